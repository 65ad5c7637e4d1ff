import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.integrate import simpson
from scipy.interpolate import BSpline

import fgp_jax as fgp
from fgp_jax import parts
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, WEIGHTED, draw, simulate
from tests.gp.test_paper_model import correlation, kriging

RUNS, NEW = draw(), draw(9, seed=1)
Y = simulate(RUNS)
K = correlation(RUNS, RUNS, RANGES["ranges"])


def test_gram_matrices_are_integrals():
    basis, t = fgp.Basis(6, 4), np.linspace(0, 1, 601)
    spline = BSpline(basis.knot_vector, np.eye(6), 3)
    for derivative in (0, 1):
        values = spline(t, nu=derivative)
        expected = simpson(values[:, :, None] * values[:, None], x=t, axis=0)
        np.testing.assert_allclose(fgp.gram(basis, derivative=derivative), expected, atol=1e-7)
    w = stats.beta(2, 5).pdf(np.r_[basis.centroids[0], basis.peaks[1:-1], basis.centroids[-1]])
    found = jax.jit(fgp.gram, static_argnums=(0, 1))(basis, parts.BetaWeights(), {"omega": (2, 5)})
    np.testing.assert_allclose(found, np.outer(w, w) / w.sum() ** 2 * fgp.gram(basis))


def test_kernel_matrices_are_the_papers():
    np.testing.assert_allclose(fgp.kernel_matrix(PAPER, RANGES, RUNS), K)
    noisy = dataclasses.replace(PAPER, nugget="estimate")
    found = fgp.kernel_matrix(noisy, RANGES | {"nugget": 0.5}, RUNS, NEW)
    np.testing.assert_allclose(found, correlation(RUNS, NEW, RANGES["ranges"]))


def test_the_mean_and_the_variance_are_estimated_or_given(tmp_path):
    model = fgp.condition(PAPER, RANGES, RUNS, Y)
    mu = np.linalg.solve(K, Y).sum() / np.linalg.inv(K).sum()
    np.testing.assert_allclose(model.mean_coefficients, [mu])
    np.testing.assert_allclose(model.variance, (Y - mu) @ np.linalg.solve(K, Y - mu) / len(Y))
    np.testing.assert_allclose(fgp.log_likelihood(PAPER, RANGES, RUNS, Y), kriging(K, Y))

    given = {"mean": -2.0, "variance": 3.0}
    expected = stats.multivariate_normal(np.full(len(Y), -2.0), 3 * K).logpdf(Y)
    np.testing.assert_allclose(fgp.log_likelihood(PAPER, RANGES, RUNS, Y, **given), expected)
    np.testing.assert_allclose(fgp.objective(PAPER, RANGES, RUNS, Y, **given), -expected)
    fewer = fgp.condition(PAPER, RANGES, RUNS[:25], Y[:25], **given)
    fgp.save(fgp.update(fewer, RUNS[25:], Y[25:]), tmp_path / "m.fgp")
    simple = fgp.load(tmp_path / "m.fgp")
    cross, prediction = correlation(NEW, RUNS, RANGES["ranges"]), fgp.predict(simple, NEW)
    np.testing.assert_allclose(prediction.mean, cross @ np.linalg.solve(K, Y + 2) - 2)
    explained = np.sum(cross.T * np.linalg.solve(K, cross.T), axis=0)
    np.testing.assert_allclose(prediction.std**2, 3 * (1 - explained))
    np.testing.assert_allclose([simple.variance, *simple.mean_coefficients], [3, -2])
    assert simple.parameters.keys() == {"ranges"}


def test_a_fit_with_a_given_mean_and_variance_ends_where_their_likelihood_is_flat():
    model = fgp.fit(KEY, RUNS, Y, PAPER, mean=1.0, variance=0.5)
    slopes = jax.grad(fgp.log_likelihood, 1)(PAPER, model.parameters, RUNS, Y, mean=1, variance=0.5)
    assert all(abs(slopes["ranges"][name] * model.ranges[name]) < 0.05 for name in "abf")
    np.testing.assert_allclose([model.variance, *model.mean_coefficients], [0.5, 1])


def test_prior_draws_have_the_kernels_covariance():
    spec = dataclasses.replace(PAPER, nugget=0.5)
    for observation in (False, True):
        given = {"mean": 5.0, "variance": 4.0, "observation": observation}
        draws = np.asarray(fgp.sample_prior(KEY, spec, RANGES, RUNS, 40_000, **given))
        np.testing.assert_allclose(draws.mean(axis=0), 5, atol=0.05)
        np.testing.assert_allclose(np.cov(draws.T) / 4, K + observation * np.eye(28) / 2, atol=0.04)


def test_unconstrained_parameters_are_logarithms_where_they_are_positive():
    spec = fgp.auto_model()
    parameters = fgp.initial_parameters(spec, RUNS, variant="free weights")
    free = fgp.to_unconstrained(spec, parameters)
    np.testing.assert_allclose(free["ranges"]["f"], np.log(parameters["ranges"]["f"]))
    np.testing.assert_array_equal(free["weight_terms"]["f"], parameters["weight_terms"]["f"])
    assert parameters["moment_weight"]["f"] == 0 and np.isfinite(ravel_pytree(free)[0]).all()
    jax.tree.map(np.testing.assert_allclose, fgp.from_unconstrained(spec, free), parameters)


@pytest.mark.parametrize("objective", ["likelihood", "leave_one_out"])
@pytest.mark.slow
def test_second_derivatives_in_everything_agree_with_differences(objective):
    spec = dataclasses.replace(WEIGHTED, objective=objective, prior=True, standardize=True)
    # Runs that share a curve are at a distance of 0, where a square root has no derivative.
    runs = fgp.Runs(SPACE, {n: RUNS[n] for n in "abg"} | {"f": RUNS["f"][np.arange(28) % 20]})
    start, unravel = ravel_pytree((fgp.initial_parameters(spec, runs), runs, Y))
    direction = np.random.default_rng(0).normal(size=len(start)) / 20

    def along(step):
        parameters, runs, y = unravel(start + step * direction)
        drawn = fgp.sample_prior(KEY, spec, parameters, runs)[0, 3]
        entry = fgp.kernel_matrix(spec, parameters, runs)[0, 20]
        both = [f(spec, parameters, runs, y) for f in (fgp.objective, fgp.log_likelihood)]
        return jnp.array([drawn, entry, *both] if objective == "likelihood" else both[:1])

    low, middle, high = jax.jit(jax.vmap(along))(np.array([-1e-3, 0, 1e-3]))
    second = jax.jit(jax.hessian(along))(0.0)
    np.testing.assert_allclose(second, (low - 2 * middle + high) / 1e-6, rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgp.log_likelihood(WEIGHTED, RANGES, RUNS, Y), r"lack omega\[f\], omega\[g\]"),
        (lambda: fgp.condition(PAPER, RANGES | {"variance": 2}, RUNS, Y), "argument variance="),
        (lambda: fgp.condition(PAPER, RANGES, RUNS, Y, variance=0), "variance must be positive"),
        (lambda: fgp.condition(PAPER, RANGES, RUNS, Y, mean=[1, 2]), "mean must be one number"),
        (lambda: fgp.sample_prior(KEY, PAPER, RANGES | {"variance": 2}, RUNS), "output's units"),
        (lambda: fgp.initial_parameters(PAPER, RUNS, variant="x"), "unknown variant"),
        (lambda: fgp.gram(fgp.Basis(), parts.BetaWeights()), "needs a value for 'omega'"),
        (lambda: fgp.gram(fgp.Basis(), parts.BetaWeights(), np.ones(2)), "must be a dict"),
        (lambda: fgp.to_unconstrained(PAPER, {"range": {}}), "did you mean 'ranges'"),
        (lambda: fgp.fit(KEY, RUNS, Y, optimizer="adam"), "optimizer must be"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(fgp.InputError, match=message):
        call()


def test_cross_validation_keeps_what_was_given():
    model = fgp.fit(KEY, RUNS, Y, PAPER, mean=1.0, variance=0.5)
    seen = []

    def refit(*data, **options):
        seen.append([*options["mean"], options["variance"]])
        return model

    fgp.cross_validate(KEY, model, 2, refit=refit)
    np.testing.assert_allclose(seen, [[1, 0.5]] * 2)
