"""Joint draws of the output at more runs than a covariance matrix could hold.

They are exact at a few anchors. Elsewhere a draw is its expectation given those, plus an
independent part that makes its variance right.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.prediction import evenly_by_weight
from fgp_jax.gp.core.process import Component, Process, Projection
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.programs import program

DRAWS = 400
_CHUNK = 1024


def many_paths(
    key: Array, process: Process, matrix: np.ndarray, anchors: np.ndarray
) -> Float[np.ndarray, "draws runs"]:
    """Draws at each row of `matrix`, for a process that has its solutions at hand."""
    anchored, found = _anchored(process, anchors), np.empty((DRAWS, len(matrix)))
    for start in range(0, len(matrix), _CHUNK):
        rows = matrix[start : start + _CHUNK]
        piece = _paths(key, start, process, anchored, pad_rows(rows, _CHUNK))
        found[:, start : start + _CHUNK] = np.asarray(piece)[:, : len(rows)]
    return found


@program()
def _anchored(process: Process, anchors: Array) -> Any:
    def one(component: Component) -> Any:
        seen = component.project(process.scaling.inputs(anchors))
        slack = 1e-6 * seen.variance + 1e-12 * component.solution.variance
        matrix = component.covariance(seen, seen)
        # Of a model that is exact, the matrix is all rounding errors.
        slack += 2 * jnp.maximum(-jnp.linalg.eigvalsh(add_diagonal(matrix, slack))[0], 0)
        return seen, stable_whitener(add_diagonal(matrix, slack))[0]

    return process.map(one)


@program(effort=1)
def _paths(key: Array, start: Array, process: Process, anchored: Any, matrix: Array) -> Array:
    scaling, x = process.scaling, process.scaling.inputs(matrix)
    shared = jax.random.normal(jax.random.fold_in(key, 0), (DRAWS, anchored[1].shape[-1]))
    own = jax.random.normal(jax.random.fold_in(key, start + 1), (DRAWS, len(x)))

    def one(component: Component, anchors: Projection, whitener: Array) -> Array:
        seen = component.project(x)
        loadings = whitener @ component.covariance(anchors, seen)
        rest = jnp.sqrt(jnp.maximum(seen.variance - jnp.sum(loadings**2, axis=0), 0.0))
        stretch = jnp.sqrt(process.inflation * process.tail_factor)
        return seen.mean[None] + (shared @ loadings + own * rest[None]) * stretch

    chosen = evenly_by_weight(process.weights, DRAWS)
    latent = process.map(one, *anchored)[chosen, np.arange(DRAWS)]
    if scaling.warp is not None and (powers := process.powers) is not None:
        latent = jax.vmap(scaling.warp.output)(powers[chosen], latent)
    return scaling.in_output_units(latent)
