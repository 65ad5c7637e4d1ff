import jax
import numpy as np
import pytest
from scipy import stats

from fgp_jax.gp.core.quantiles import mixture_quantile, student

quantile = jax.jit(mixture_quantile)
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.dirichlet(np.ones(5))
MEANS = RANDOM.normal(size=(5, 200))
SCALES = np.exp(RANDOM.normal(-1, 1.5, size=(5, 200)))


@pytest.mark.parametrize("freedom", [3.0, 4.5, 19.0, 300.0, 1e4])
def test_student_agrees_with_scipy_far_into_the_tail(freedom):
    tail = stats.t.ppf(np.logspace(-14, -0.4, 50), freedom)
    z = np.concatenate([tail, [0.0], -tail])
    below, density = jax.jit(student)(z, freedom)
    np.testing.assert_allclose(below, stats.t.cdf(z, freedom), rtol=1e-9)
    np.testing.assert_allclose(density, stats.t.pdf(z, freedom), rtol=1e-9)


@pytest.mark.parametrize("freedom", [3.0, 20.0, np.inf])
@pytest.mark.parametrize("probability", [1e-6, 0.05, 0.5, 0.99])
def test_quantiles_of_uneven_mixtures(probability, freedom):
    found = np.asarray(quantile(probability, WEIGHTS, MEANS, SCALES, freedom))
    reach = 1e-5 * np.maximum(SCALES.max(axis=0), 1)
    low, high = (WEIGHTS @ stats.t.cdf(found + s * reach, freedom, MEANS, SCALES) for s in (-1, 1))
    assert (low <= probability).all() and (probability <= high).all()


def test_a_certain_prediction_is_its_own_quantile():
    means = np.tile(MEANS[0], (5, 1))
    np.testing.assert_allclose(quantile(0.9, WEIGHTS, means, 0 * SCALES, 9.0), MEANS[0], atol=1e-11)


def test_the_gradient_agrees_with_differences():
    def total(shift):
        weights = WEIGHTS + shift * np.array([0.1, -0.1, 0, 0, 0])
        moved = MEANS * (1 + shift), SCALES + 1 + shift
        return mixture_quantile(0.8 + 0.1 * shift, weights, *moved, 7.0).sum()

    both = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rtol=1e-5)
