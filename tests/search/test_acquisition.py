import jax
import numpy as np
import pytest
from scipy import integrate, stats

from fgp_jax.search.outlook import log_improvement

value_and_slopes = jax.jit(jax.vmap(jax.value_and_grad(log_improvement, (0, 1))))


def test_it_agrees_with_quadrature_on_both_sides_of_the_series():
    z = np.array([-300, -40, -20.001, -19.999, -8, -1, 0, 3])

    def exact(z):
        area = integrate.quad(lambda u: u * np.exp(u * z - u**2 / 2), 0, 40 / max(1, -z))[0]
        return np.log(2 * area) + stats.norm.logpdf(z)

    values, (slopes, _) = value_and_slopes(2 * z, np.full(8, 4.0))
    expected = np.array([exact(each) for each in z])
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(slopes, np.exp(stats.norm.logcdf(z) - expected), rtol=1e-7)


def test_it_is_finite_with_a_finite_gradient_at_zero_variance_and_in_the_far_tail():
    gains = np.array([-1e6, -1, 0, 1, 1e6, -1e9, -1e3, 1e9])
    values, (by_gain, by_variance) = value_and_slopes(gains, np.repeat([0.0, 1.0], [5, 3]))
    assert np.isfinite([values, by_gain, by_variance]).all()
    assert (by_gain > 0).all()
    assert values[4] == pytest.approx(np.log(1e6))
