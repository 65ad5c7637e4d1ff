"""From rows of coefficients to points whose plain distance is the distance of the runs."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.inputs.distances import euclidean_factor
from fgp_jax.inputs.space import Space

_l2_factor = functools.lru_cache(maxsize=64)(euclidean_factor)


def factor_bands(
    space: Space, factors: Mapping[str, np.ndarray] | None = None, relative: bool = True
) -> Float[np.ndarray, "bands width"]:
    """The diagonals of L, with LL' the matrix of the combined distance on the unit scale.

    Basis functions overlap only `order` at a time, so in the L2 norm the other diagonals are zero.

    Args:
        space: the inputs.
        factors: the lower triangular L of each curve that has another norm.
        relative: whether all distances may be off by a common factor. That changes no design of
            the named criteria, and keeps their high powers within range.
    """
    factors, inputs = factors or {}, list(zip(space.names, space.bases, strict=True))
    depths = [basis.size if name in factors else basis.order for name, basis in inputs]
    bands, gains = np.zeros((max(depths), space.width)), np.ones(space.width)
    for (name, basis), depth in zip(inputs, depths, strict=True):
        factor, columns = factors.get(name, _l2_factor(basis)), space.columns(name)
        gains[columns] = np.linalg.norm(factor) / np.linalg.norm(_l2_factor(basis))
        for below in range(depth):
            bands[below, columns.start : columns.stop - below] = np.diagonal(factor, -below)
    stretch = (space.upper - space.lower) / space.scale
    return bands * (stretch / (stretch * gains).max() if relative else stretch)


def embed(rows: Float[Array, "runs width"], bands: Array) -> Float[Array, "runs width"]:
    """`rows @ L`."""
    padded, width = jnp.pad(rows, ((0, 0), (0, len(bands) - 1))), rows.shape[1]
    parts = [padded[:, below : below + width] * bands[below, None] for below in range(len(bands))]
    return sum(parts[1:], parts[0])
