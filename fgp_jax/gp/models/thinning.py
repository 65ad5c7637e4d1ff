"""A few of a mixture's components, for work that cannot afford them all."""

import functools

import jax
import jax.numpy as jnp

from fgp_jax.gp.core.mixture import Mixture, condition_all
from fgp_jax.gp.core.structure import Structure

_MOST_COMPONENTS = 16
_MOST_BYTES = 2**29


def few_components(structure: Structure, mixture: Mixture) -> Mixture:
    """The mixture with every state at hand, thinned evenly by weight if it has many components."""
    count, size = len(mixture.weights), len(mixture.data.y)
    most = max(1, min(_MOST_COMPONENTS, _MOST_BYTES // (8 * size**2)))
    if mixture.states is not None and count <= most:
        return mixture
    return _thinned(structure, min(count, most), mixture)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _thinned(structure: Structure, count: int, mixture: Mixture) -> Mixture:
    vectors, weights = mixture.vectors, mixture.weights
    if count < len(weights):
        chosen = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(count) + 0.5) / count)
        vectors, weights = vectors[chosen], jnp.full(count, 1 / count)
    states = condition_all(structure, mixture.frame, mixture.data, vectors)
    return mixture._replace(vectors=vectors, weights=weights, states=states, sources=None)
