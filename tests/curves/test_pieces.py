import jax
import numpy as np
from scipy import optimize

import fgp_jax as fgp
from fgp_jax.curves.blending import bands_of, stacking_weights, trust_of
from fgp_jax.curves.components import shapes_of
from fgp_jax.curves.grids import common_grid, on_grid
from fgp_jax.gp.core.solvers.inducing import choose_points, kernel_coefficients, sums_of


def test_inducing_points_give_the_exact_posterior_when_they_suffice():
    def kernel(left, right):
        return 1 + 0 * left[:, 0] if right is None else jax.numpy.exp(-8 * (left - right.T) ** 2)

    rng = np.random.default_rng(0)
    x, new, mask = rng.random((200, 1)), rng.random((9, 1)), np.ones(200)
    y = np.sin(6 * x[:, 0]) + 0.1 * rng.normal(size=200)

    @jax.jit
    def approximate():
        inducing = choose_points(kernel, jax.numpy.asarray(x), mask, 30)
        sums = sums_of(kernel, inducing, x, y, 0.01, mask)
        return kernel(new, inducing.points) @ kernel_coefficients(inducing, sums, np.eye(30))

    found, cross = np.asarray(approximate()), np.exp(-8 * (new - x.T) ** 2)
    solved = np.linalg.solve(np.exp(-8 * (x - x.T) ** 2) + 0.01 * np.eye(200), cross.T)
    np.testing.assert_allclose(found[:, 0], y @ solved, atol=1e-6)
    covariance = np.exp(-8 * (new - new.T) ** 2) - cross @ solved
    np.testing.assert_allclose(found[:, 1:] @ found[:, 1:].T, covariance, atol=1e-7)


def test_stacking_agrees_with_a_general_optimiser():
    errors = np.random.default_rng(1).normal(size=(4, 30)) * [[1], [2], [0.7], [1]]
    errors[3] = 3 * errors[0]
    best = optimize.minimize(
        lambda w: np.sum((w @ errors) ** 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(stacking_weights(errors), best.x, atol=1e-5)


def test_a_route_that_runs_away_in_one_run_gets_no_weight():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(40, 20))
    means = y + rng.normal(size=(3, 40, 20)) * np.array([0.3, 0.1, 0.01])[:, None, None]
    means[2, 7] += 50
    weights = trust_of(means, np.ones_like(means), y, True).weights
    assert weights[2] == 0 and weights[1] > 0.8


def test_bands_follow_errors_that_grow_and_that_no_route_knows_of():
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 30)
    doubts = np.exp(rng.normal(size=(400, 1))) * np.ones(30)
    errors = (doubts * rng.normal(size=(400, 1)) + rng.normal(size=(400, 1))) * t
    bands = bands_of(np.zeros((200, 30)), doubts[:200] ** 2, errors[:200], t)
    holds = np.abs(errors[200:]) <= 1.645 * np.sqrt(bands.variance(doubts[200:] ** 2))
    assert 0.82 < holds[:, 3].mean() < 0.97 and 0.82 < holds[:, -1].mean() < 0.97


def test_components_are_found_through_gaps():
    rng, t = np.random.default_rng(4), np.linspace(0, 1, 40)
    whole = rng.normal(size=(30, 2)) @ np.array([np.sin(5 * t), t**2])
    seen = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    seen[:4, 25:] = np.nan
    shapes = shapes_of(seen, t)
    np.testing.assert_allclose(shapes.center + shapes.scores(seen) @ shapes.basis, whole, atol=0.1)


def test_own_grids_are_interpolated_but_not_across_gaps_or_ends():
    grids = [np.linspace(0, 1, n) for n in (21, 31, 41)] + [np.linspace(0, 0.5, 16)]
    rows = [np.sin(t) for t in grids]
    rows[0][10] = np.nan
    curve = fgp.OutputCurve(grids, rows)
    values = on_grid(curve, t := common_grid(curve))
    assert len(t) == 31 and np.nanmax(np.abs(values - np.sin(t))) < 1e-3
    np.testing.assert_array_equal(np.isnan(values[3]), t > 0.51)
    np.testing.assert_array_equal(np.isnan(values[0]), np.abs(t - 0.5) < 0.05)
