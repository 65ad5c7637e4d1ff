"""Distances between runs. Each is δ'Mδ for a difference δ of coefficients and a small matrix M."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs
from fgp_jax.splines import Basis, cross_gram, gram
from fgp_jax.tracing import array_module, as_floats, is_concrete


def safe_sqrt(squared: Array) -> Array:
    """The square root, with a gradient of 0 at 0. NaN stays NaN."""
    zero = squared <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def euclidean_factor(basis: Basis) -> Float[np.ndarray, "size size"]:
    """L with LL' = J: the L2 distance of two curves is the plain distance of `coefficients @ L`."""
    return np.linalg.cholesky(gram(basis))


def distances(
    runs: Runs,
    other: Runs | None = None,
    *,
    name: str | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, "runs other"]:
    """The paper's combined distance D between all pairs of runs, on the unit scale.

    D² sums (x − x')² over the scalars and the squared L2 distance δ'Jδ over the curves. A curve
    may have different bases in `runs` and `other`; the distance is still exact.

    Args:
        runs: one run for each row of the result.
        other: one run for each column; `runs` by default.
        name: one input, for the distance in it alone.
        weights: for any curve, one weight for each basis function, which gives δ'WJWδ.
    """
    other = runs if other is None else other
    weights = weights or {}
    for weighted in weights:
        runs.space.curve(weighted)
    names = runs.space.names if name is None else (name,)
    squares = [_squared(runs, other, each, weights.get(each)) for each in names]
    total = sum(squares[1:], squares[0])
    return jax.device_put(np.sqrt(np.maximum(total, 0))) if is_concrete(total) else safe_sqrt(total)


def _squared(runs: Runs, other: Runs, name: str, weights: ArrayLike | None) -> Array:
    columns = runs.space.columns(name)
    lower, width = runs.space.lower[columns.start], runs.space.scale[columns.start]
    xp = array_module(runs, other, weights)
    blocks = (xp.asarray(r.matrix)[:, r.space.columns(name)] for r in (runs, other))
    left, right = ((block - lower) / width for block in blocks)
    first, second = (r.space.bases[r.space.names.index(name)] for r in (runs, other))
    if (
        name in runs.space.curves
        and runs.space.curve(name).domain != other.space.curve(name).domain
    ):
        raise InputError(f"curve {name!r} has different domains in the two sets of runs")
    if weights is not None:
        diagonal = as_floats(f"weights of {name!r}", weights)
        if first != second or diagonal.shape != (first.size,):
            raise InputError(
                f"weights of {name!r} need one basis in both sets of runs and shape "
                f"({first.size},), got {diagonal.shape}"
            )
        left, right = left * diagonal[None], right * diagonal[None]
    if first == second:
        factor = euclidean_factor(first)
        return xp.sum(xp.square((left @ factor)[:, None] - (right @ factor)[None]), axis=-1)
    own = xp.sum(left @ gram(first) * left, axis=1)[:, None]
    theirs = xp.sum(right @ gram(second) * right, axis=1)[None]
    return own + theirs - 2 * left @ cross_gram(first, second) @ right.T
