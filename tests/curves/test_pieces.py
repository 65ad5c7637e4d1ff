import jax
import numpy as np

import fgp_jax as fgp
from fgp_jax.curves.blend import size_bands, weigh_routes
from fgp_jax.curves.components import shapes_of
from fgp_jax.curves.grids import common_grid, on_grid
from fgp_jax.gp.core.solvers.inducing import choose_points, kernel_coefficients, sums_of
from fgp_jax.validation.stacking import HeldOut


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


def test_a_route_that_runs_away_in_one_run_gets_no_weight():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(40, 20))
    means = y + rng.normal(size=(3, 40, 20)) * np.array([0.3, 0.1, 0.01])[:, None, None]
    means[2, 7] += 50
    weights = weigh_routes(HeldOut(y, means, np.ones_like(means), np.ones_like(y)), True).weights
    assert weights[2] == 0 and weights[1] > 0.8


def test_bands_follow_errors_that_grow_and_that_no_route_knows_of():
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 30)
    doubts = np.exp(rng.normal(size=(400, 1))) * np.ones(30)
    errors = (doubts * rng.normal(size=(400, 1)) + rng.normal(size=(400, 1))) * t
    mean = np.zeros((200, 30))
    bands = size_bands(mean, doubts[:200] ** 2, fgp.OutputCurve(t, errors[:200]), 1.0, 0.0)
    holds = np.abs(errors[200:]) <= 1.645 * np.sqrt(bands.variance(mean, doubts[200:] ** 2))
    assert 0.82 < holds[:, 3].mean() < 0.97 and 0.82 < holds[:, -1].mean() < 0.97


def test_bands_are_wider_where_the_output_is_larger():
    rng, t = np.random.default_rng(5), np.linspace(0, 1, 30)
    mean = np.exp(rng.normal(size=(800, 1))) * (1 + t)
    y, own = mean * (1 + 0.1 * rng.normal(size=(800, 1))), np.ones((400, 30))
    bands = size_bands(mean[:400], own, fgp.OutputCurve(t, y[:400]), 1.0, 0.0)
    holds = np.abs(y - mean)[400:] <= 1.645 * np.sqrt(bands.variance(mean[400:], own))
    is_large = mean[400:, 0] > np.quantile(mean[:, 0], 0.75)
    assert 0.82 < holds[is_large].mean() < 0.97 and 0.82 < holds[~is_large].mean() < 0.97


def test_components_are_found_through_gaps():
    rng, t = np.random.default_rng(4), np.linspace(0, 1, 40)
    whole = rng.normal(size=(30, 2)) @ np.array([np.sin(5 * t), t**2])
    seen = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    seen[:4, 25:] = np.nan
    shapes = shapes_of(fgp.OutputCurve(t, seen), 10, 1e-4)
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
