"""From rows of coefficients to points whose plain distance is the distance of the runs."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.forms import Form
from fgp_jax.inputs.space import Space


@functools.lru_cache(maxsize=64)
def _l2_factor(form: Form) -> np.ndarray:
    return np.linalg.cholesky(form.metric())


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
    factors, layout = factors or {}, space._layout
    own = [
        form.metric(factors[name]) if name in factors else _l2_factor(form)
        for name, form in zip(space.names, layout.forms, strict=True)
    ]
    depths = [
        len(factor) if name in factors else 1 + np.subtract(*np.nonzero(factor)).max()
        for name, factor in zip(space.names, own, strict=True)
    ]
    starts = np.cumsum([0, *layout.sizes])
    bands, gains = np.zeros((max(depths), starts[-1])), np.ones(starts[-1])
    for form, factor, depth, start in zip(layout.forms, own, depths, starts, strict=False):
        gains[start : start + form.size] = np.linalg.norm(factor) / np.linalg.norm(_l2_factor(form))
        for below in range(depth):
            bands[below, start : start + form.size - below] = np.diagonal(factor, -below)
    lower, upper = (logged(ends, space._axes.log) for ends in (space.lower, space.upper))
    firsts = [space.columns(name).start for name in space.names]
    stretch = np.repeat(((upper - lower) / space.scale)[firsts], layout.sizes)
    return bands * (stretch / (stretch * gains).max() if relative else stretch)


def embed(rows: Float[Array, "runs width"], bands: Array) -> Float[Array, "runs width"]:
    """`rows @ L`."""
    padded, width = jnp.pad(rows, ((0, 0), (0, len(bands) - 1))), rows.shape[1]
    parts = [padded[:, below : below + width] * bands[below, None] for below in range(len(bands))]
    return sum(parts[1:], parts[0])
