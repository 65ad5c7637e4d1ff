"""Distances between runs. Each is δ'Mδ for a difference δ of coefficients and a small matrix M."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.runs import Runs
from fgp_jax.splines import cross_gram, gram
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete


def safe_sqrt(squared: Array) -> Array:
    """The square root, with a gradient of 0 at 0. NaN stays NaN."""
    zero = squared <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def squared_distances(
    left: Float[Array, "left size"],
    right: Float[Array, "right size"],
    metric: Float[AnyArray, "size size"] | None = None,
    exact: bool = False,
) -> Float[Array, "left right"]:
    """δ'Mδ for each pair of rows, with the identity as the default M.

    It is off by a rounding error of the rows' own squares, unless it is `exact`, which is slower.
    """
    if left.shape[1] == 1:
        return (left - right.T) ** 2 * (1.0 if metric is None else metric[0, 0])
    if exact:
        gaps = left[:, None] - right[None]
        return ((gaps if metric is None else gaps @ metric) * gaps).sum(axis=-1)
    mapped = (left, right) if metric is None else (left @ metric, right @ metric)
    return expanded_square(left, mapped[0], right, mapped[1])


def expanded_square(a: Array, mapped_a: Array, b: Array, mapped_b: Array) -> Array:
    """a'Ma − 2a'Mb + b'Mb as one matrix product: XLA's sums of rows are far slower on a CPU."""
    xp = array_module(a, mapped_a, b, mapped_b)
    own, theirs = (xp.sum(x * y, axis=1, keepdims=True) for x, y in ((a, mapped_a), (b, mapped_b)))
    left = xp.concatenate([-2 * mapped_a, own, xp.ones_like(own)], axis=1)
    return left @ xp.concatenate([b, xp.ones_like(theirs), theirs], axis=1).T


def distances(
    runs: Runs,
    other: Runs | None = None,
    *,
    name: str | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, "runs other"]:
    """The matrix of distances between runs on the unit scale: the paper's combined distance D.

    D² sums (x − x')² over the scalars and the squared L2 distance δ'Jδ over the curves. A curve
    may have different bases in `runs` and `other`; the distance is still exact. Two levels of a
    category are 1 apart, and angles are apart by their chord on a circle of circumference 1.

    Args:
        runs: one run for each row of the result.
        other: one run for each column; `runs` by default.
        name: one input, for the distance in it alone.
        weights: for any curve, one weight for each basis function, which gives δ'WJWδ.
    """
    other = runs if other is None else other
    weights = weights or {}
    for weighted in weights:
        runs.space._spline(weighted)
    names = runs.space.names if name is None else (name,)
    squares = [_squared(runs, other, each, weights.get(each)) for each in names]
    total = sum(squares[1:], squares[0])
    return jax.device_put(np.sqrt(np.maximum(total, 0))) if is_concrete(total) else safe_sqrt(total)


def _squared(runs: Runs, other: Runs, name: str, weights: ArrayLike | None) -> Array:
    columns = runs.space.columns(name)
    declared, xp = runs.space.inputs[name], array_module(runs, other, weights)
    if not (declared._form.is_plain and other.space.inputs.get(name, declared)._form.is_plain):
        if weights is not None:
            raise InputError(f"{name!r} is an angle, whose coefficients take no weights")
        alone = runs.space._only([name])
        points = (declared._form.coordinates(r.in_space(alone).unit) for r in (runs, other))
        return squared_distances(next(points), next(points), declared._form.metric(), exact=True)
    log = None if runs.space._axes.log is None else runs.space._axes.log[columns]
    lower, width = logged(runs.space.lower[columns], log)[0], runs.space.scale[columns.start]
    blocks = (logged(xp.asarray(r.matrix)[:, r.space.columns(name)], log) for r in (runs, other))
    left, right = ((block - lower) / width for block in blocks)
    first, second = (r.space.bases[r.space.names.index(name)] for r in (runs, other))
    if (
        name in runs.space.curves
        and runs.space._spline(name).domain != other.space._spline(name).domain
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
        return squared_distances(left, right, gram(first), exact=True)
    # Both are curves in the two bases taken together.
    cross = cross_gram(first, second)
    metric = np.block([[gram(first), cross], [cross.T, gram(second)]])
    left, right = xp.pad(left, ((0, 0), (0, second.size))), xp.pad(right, ((0, 0), (first.size, 0)))
    return squared_distances(left, right, metric)
