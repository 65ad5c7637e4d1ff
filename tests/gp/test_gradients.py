import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.linalg import whitener
from fgp_jax.gp.core.solvers import loss_function
from fgp_jax.gp.core.solvers.dense import matrix_loss
from fgp_jax.gp.fitting.minimizers import minimize_in_box
from fgp_jax.gp.parts.weightings import weight_sites
from fgp_jax.splines import gram
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, WEIGHTED, draw, simulate

RUNS = draw()
Y = simulate(RUNS)


def plain_loss(restricted, matrix, terms, y, variance):
    inverse, n = jnp.linalg.inv(matrix), len(y) - restricted * terms.shape[1]
    information = terms.T @ inverse @ terms
    residual = y - terms @ jnp.linalg.solve(information, terms.T @ inverse @ y)
    square = residual @ inverse @ residual
    variance = square / n if variance is None else variance
    volume = jnp.linalg.slogdet(matrix)[1] + restricted * jnp.linalg.slogdet(information)[1]
    return 0.5 * (volume + n * jnp.log(2 * np.pi * variance) + square / variance)


@pytest.mark.parametrize(("restricted", "variance"), [(False, None), (True, None), (True, 0.7)])
def test_closed_form_gradient_agrees_with_autodiff(restricted, variance):
    rng = np.random.default_rng(0)
    root, terms, y = rng.normal(size=(8, 12)), rng.normal(size=(8, 2)), rng.normal(size=8)

    def ours(a):
        return matrix_loss(restricted, a[0] @ a[0].T, a[1], a[2], 8.0, None, a[3])

    def plain(a):
        return plain_loss(restricted, a[0] @ a[0].T, *a[1:])

    found, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(f))((root, terms, y, variance)))
        for f in (ours, plain)
    )
    for left, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(left, right, atol=1e-9)


def test_weighted_loss_and_gradient_agree_with_a_plain_model_also_at_flat_weights():
    basis, identity = SPACE.curve("f").basis, np.eye(len(Y))

    def plain(vector):
        ranges, omega, matrix = jnp.exp(vector[:4]), jnp.exp(vector[4:]).reshape(2, 2), 1.0
        for i, name in enumerate(SPACE.names):
            gaps = RUNS[name][:, None] - RUNS[name][None]
            if name in SPACE.curves:
                weights = jax.scipy.stats.beta.pdf(weight_sites(basis), *omega[i - 2])
                gaps = gaps * (weights / weights.sum())[None, None]
            squared = gaps**2 if gaps.ndim == 2 else jnp.sum(gaps @ gram(basis) * gaps, axis=-1)
            r = jnp.sqrt(5 * squared + identity) * (1 - identity) / ranges[i]
            matrix *= (1 + r + r**2 / 3) * jnp.exp(-r)
        return plain_loss(False, matrix, np.ones((len(Y), 1)), Y, None)

    def ours(vector):
        ranges = dict(zip(SPACE.names, jnp.exp(vector[:4]), strict=True))
        omega = dict(zip("fg", jnp.exp(vector[4:]).reshape(2, 2), strict=True))
        return fgp.objective(WEIGHTED, {"ranges": ranges, "omega": omega}, RUNS, Y)

    ours, plain = (jax.jit(jax.value_and_grad(each)) for each in (ours, plain))
    flat = np.log([*RANGES["ranges"].values(), 1, 1, 1, 1])
    for vector in (flat, np.random.default_rng(1).normal(size=8) - 0.5):
        for found, expected in zip(ours(vector), plain(vector), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5)


def test_whitener_has_first_and_second_derivatives():
    root = np.random.default_rng(0).normal(size=(4, 7))
    check_grads(jax.jit(lambda a: whitener(a @ a.T)), (root,), order=2, modes=["rev"])


@pytest.mark.parametrize(
    ("profile", "curvature"), [(parts.Matern52(), 5 / 3), (parts.Matern32(), 3)]
)
def test_matern_is_smooth_at_zero_distance(profile, curvature):
    hessian = jax.jit(jax.hessian(lambda x: profile(x @ x)))(np.zeros(2))
    np.testing.assert_allclose(hessian, -curvature * np.eye(2))


def test_likelihood_and_prediction_are_differentiable_also_at_a_training_run():
    @jax.jit
    def summary(theta, y, row):
        fixed = {"ranges": RANGES["ranges"] | {"f": theta}}
        model = fgp.fit(KEY, RUNS, y, PAPER, fixed=fixed)
        prediction = fgp.predict(model, fgp.Runs.from_matrix(SPACE, row))
        return model.log_likelihood + prediction.mean[0] + prediction.std[1]

    rows = np.r_[RUNS.matrix[:1], draw(1, seed=5).matrix]
    check_grads(summary, (0.6, Y, rows), order=1, modes=["rev"], eps=1e-6, atol=1e-4, rtol=1e-4)


def test_bounded_search_agrees_with_scipy():
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    start, lower, upper = np.full(4, -0.5), np.full(4, -2.0), np.array([2, 0.6, 2, 2])
    ours = minimize_in_box(rosenbrock, start, lower, upper, max_evaluations=300, tolerance=1e-12)
    theirs = optimize.minimize(rosenbrock, start, bounds=np.c_[lower, upper], tol=1e-14)
    assert ours.converged
    np.testing.assert_allclose(ours.point, theirs.x, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_tiles_of_a_large_matrix_agree_with_differentiating_the_whole(weighted):
    runs, spec = draw(590), fgp.paper_model(weighted=weighted, nugget="estimate")
    given = {"noise_variance": np.full(590, 1e-3), "mean": 0.3} if weighted else {}
    parameters = fgp.initial_parameters(spec, runs, noise_variance=given.get("noise_variance"))
    found, expected = (
        jax.value_and_grad(f, 1)(spec, parameters, runs, simulate(runs), **given)
        for f in (fgp.objective, fgp.log_likelihood)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, -b, rtol=1e-6), found, expected)


@pytest.mark.slow
def test_many_runs_have_second_derivatives_and_derivatives_in_the_data():
    space, spec = fgp.Space({"a": (0, 1)}), fgp.paper_model(nugget=0.01)
    runs = draw(501, space=space)
    y, step = np.sin(9 * runs["a"]), np.random.default_rng(0).normal(size=501)

    def along(s, t):
        moved = fgp.Runs(space, {"a": runs["a"] + t * step / 100})
        return fgp.objective(spec, {"ranges": {"a": 0.3 + s}}, moved, y + t * step / 10)

    slope = jax.jit(jax.grad(along))
    found = (*jax.jit(jax.jacfwd(slope, (0, 1)))(0.0, 0.0), jax.jit(jax.grad(along, 1))(0.0, 0.0))
    h = 1e-4
    differences = [slope(h, 0.0) - slope(-h, 0.0), slope(0.0, h) - slope(0.0, -h)]
    differences.append(along(0.0, h) - along(0.0, -h))
    np.testing.assert_allclose(found, np.array(differences) / (2 * h), rtol=1e-4)


@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
def test_distances_computed_once_give_the_plain_gradient(kernel):
    *problem, vector = at_parameters(fgp.paper_model(kernel), RANGES, RUNS, Y, None, None, None)
    found, expected = (
        jax.jit(jax.grad(lambda v, s=searching: loss_function(*problem, s)(v)))(vector)
        for searching in (True, False)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)
