"""Joint draws of the output at more runs than a covariance matrix could hold.

They are exact at a few anchors. Elsewhere a draw is its expectation given those, plus an
independent part that makes its variance right.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import covariance_of, projected
from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.mixture import (
    Mixture,
    component_powers,
    map_components,
    map_stacked,
    tail_factor,
)
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.structure import Structure

DRAWS = 400
_CHUNK = 1024


def many_paths(
    key: Array, structure: Structure, mixture: Mixture, matrix: np.ndarray, anchors: np.ndarray
) -> Float[np.ndarray, "draws runs"]:
    """Draws at each row of `matrix`, for a mixture that has its states."""
    anchored, found = _anchored(structure, mixture, anchors), np.empty((DRAWS, len(matrix)))
    for start in range(0, len(matrix), _CHUNK):
        rows = matrix[start : start + _CHUNK]
        piece = _paths(structure, key, start, mixture, anchored, pad_rows(rows, _CHUNK))
        found[:, start : start + _CHUNK] = np.asarray(piece)[:, : len(rows)]
    return found


@functools.partial(jax.jit, static_argnums=0)
def _anchored(structure: Structure, mixture: Mixture, anchors: Array) -> Any:
    def one(state: Conditioned) -> Any:
        seen = projected(structure, mixture.data, state, mixture.frame.inputs(anchors))
        matrix = covariance_of(structure, state, seen, seen)
        slack = 1e-6 * seen.variance + 1e-12 * state.variance
        # Of a model that is exact, the matrix is all rounding errors.
        slack += 2 * jnp.maximum(-jnp.linalg.eigvalsh(add_diagonal(matrix, slack))[0], 0)
        return seen, stable_whitener(add_diagonal(matrix, slack))[0]

    return map_components(structure, mixture, one)


@functools.partial(jax.jit, static_argnums=0)
def _paths(
    structure: Structure, key: Array, start: Array, mixture: Mixture, anchored: Any, matrix: Array
) -> Array:
    frame, data, x = mixture.frame, mixture.data, mixture.frame.inputs(matrix)
    shared = jax.random.normal(jax.random.fold_in(key, 0), (DRAWS, anchored[1].shape[-1]))
    own = jax.random.normal(jax.random.fold_in(key, start + 1), (DRAWS, len(x)))

    def one(each: tuple) -> Array:
        state, (anchors, whitener) = each
        seen = projected(structure, data, state, x)
        loadings = whitener @ covariance_of(structure, state, anchors, seen)
        rest = jnp.sqrt(jnp.maximum(seen.variance - jnp.sum(loadings**2, axis=0), 0.0))
        changes = (shared @ loadings + own * rest[None]) * jnp.sqrt(
            mixture.inflation * tail_factor(mixture)
        )
        return seen.mean[None] + changes

    chosen = jnp.searchsorted(jnp.cumsum(mixture.weights), (np.arange(DRAWS) + 0.5) / DRAWS)
    latent = map_stacked(one, (mixture.states, anchored))[chosen, np.arange(DRAWS)]
    if frame.warp is not None:
        latent = jax.vmap(frame.warp.output)(component_powers(structure, mixture)[chosen], latent)
    return frame.in_output_units(latent)
