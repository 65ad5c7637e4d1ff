import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgp_jax import compilation


@functools.partial(jax.jit, static_argnums=0)
def power_of_exp(power, x):
    return jnp.exp(x) ** power


@pytest.mark.parametrize("entries", [1, 10**9])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_a_call_gives_the_same_whatever_its_size_and_caller(entries, wrap):
    x = np.linspace(0, 1, 5)
    found = wrap(lambda: compilation.call_once(power_of_exp, entries, 1, 3, x))()
    np.testing.assert_allclose(found, np.exp(3 * x), rtol=1e-14)


def test_a_second_call_compiles_nothing(compilations):
    compilation.call_once(power_of_exp, 1, 1, 2, np.zeros(3))
    with compilations() as seen:
        compilation.call_once(power_of_exp, 1, 1, 2, np.ones(3))
    assert seen == []
