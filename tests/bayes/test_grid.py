"""A model of two ranges against numerical integration, with NumPy and SciPy alone."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import fgp_jax as fgp

pytestmark = pytest.mark.slow

SPACE = fgp.Space({"a": (0, 1), "b": (0, 1)})
X, NEW = np.split(np.random.default_rng(0).random((14, 2)), [10])
Y = 5 + 3 * np.sin(5 * X[:, 0]) + 2 * X[:, 1]
AXIS = np.linspace(-6, 6, 121)
LOG_RANGES = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)


def correlation(left, right):
    r = 3**0.5 * np.abs(left[:, None] - right) / np.exp(LOG_RANGES)[:, None, None]
    return np.prod((1 + r) * np.exp(-r), axis=-1)


def integrate(x, y, new):
    """Each grid point's posterior probability, and its Student-t at `new`."""
    matrix = correlation(x, x) + 1e-12 * np.eye(len(x))
    inverse, cross, freedom = np.linalg.inv(matrix), correlation(new, x), len(x) - 1
    information = inverse.sum(axis=(1, 2))
    mu = inverse.sum(axis=1) @ y / information
    residual = y - mu[:, None]
    squares = np.einsum("gi,gij,gj->g", residual, inverse, residual)
    log_p = -(np.linalg.slogdet(matrix)[1] + np.log(information) + freedom * np.log(squares)) / 2
    log_p += stats.norm.logpdf(LOG_RANGES[:, 0], np.log(0.7 * 24**0.5 * X[:, 0].std()), 1.5)
    log_p += stats.gamma.logpdf(np.exp(LOG_RANGES[:, 1]), 2, scale=2) + LOG_RANGES[:, 1]
    kriging = cross @ inverse
    mean = mu[:, None] + np.einsum("gni,gi->gn", kriging, residual)
    share = 1 - np.sum(kriging * cross, -1) + (1 - kriging.sum(-1)) ** 2 / information[:, None]
    scale = np.sqrt(np.maximum(share, 1e-16) * squares[:, None] / freedom)
    return special.softmax(log_p), stats.t(freedom, mean, scale)


def assert_matches(prediction, row, weights, student, tolerance):
    mean = weights @ student.mean()
    std = np.sqrt(weights @ (student.var() + (student.mean() - mean) ** 2))
    np.testing.assert_allclose((prediction.mean[row] - mean) / std, 0, atol=tolerance)
    np.testing.assert_allclose(prediction.std[row], std, rtol=tolerance)
    for probability, quantile in zip((0.05, 0.95), prediction.quantiles, strict=True):
        below = weights @ student.cdf(np.asarray(quantile[row]))
        np.testing.assert_allclose(below, probability, atol=tolerance / 5)


@pytest.fixture(scope="module")
def sampled():
    """One range has the default prior and the other the user's."""
    runs, spec = fgp.Runs.from_unit(SPACE, X), fgp.paper_model("matern32")
    priors = {"ranges": {"b": dist.Gamma(2.0, 0.5)}}
    return fgp.sample_posterior(
        jax.random.key(0), runs, Y, spec, priors=priors, draws=2000, keep=4000
    )


def test_draws_follow_the_integrated_posterior(sampled):
    weights, _ = integrate(X, Y, NEW)
    draws = np.log([sampled.draws["ranges"][name].ravel() for name in "ab"])
    for own, other_axis in zip(draws, (1, 0), strict=True):
        exact = weights.reshape(len(AXIS), -1).sum(axis=other_axis).cumsum()
        found = (own[:, None] < AXIS + 0.05).mean(axis=0)
        assert np.abs(found - exact).max() < 0.03
    exact = np.cov(LOG_RANGES.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(np.cov(draws), exact, rtol=0.12)


def test_predictions_are_the_integrated_student_mixture(sampled):
    prediction = fgp.predict(sampled, fgp.Runs.from_unit(SPACE, NEW), quantiles=(0.05, 0.95))
    assert_matches(prediction, slice(None), *integrate(X, Y, NEW), tolerance=0.03)


def test_leave_one_out_is_the_posterior_without_the_run(sampled):
    prediction = fgp.leave_one_out(sampled, quantiles=(0.05, 0.95))
    for i in range(len(X)):
        exact = integrate(np.delete(X, i, axis=0), np.delete(Y, i), X[i : i + 1])
        assert_matches(prediction, slice(i, i + 1), *exact, tolerance=0.1)
