"""What differs only by rounding: inputs that are constant, and runs that repeat."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.tracing import array_module

# What six significant digits lose. Runs this close, as a share of each input's spread, are one.
ROUNDING = 1e-5
_DOUBLE_ROUNDING = 1e-13


def varying_columns(
    matrix: Float[Array, "runs width"],
    scale: Float[Array, "width"],
    owners: Int[np.ndarray, "width"] | None = None,
) -> Bool[Array, "width"]:
    """Whether each column's input varies by more than rounding. `owners` numbers their inputs.

    A tiny relative spread is real if it fills the input's declared `scale` with many values, as
    a time stamp's does.
    """
    xp = array_module(matrix, scale)
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    inside = (matrix > low[None]) & (matrix < high[None])
    middle = xp.where(inside, matrix, low[None]).max(axis=0)
    many_values = (inside & (matrix != middle[None])).any(axis=0)
    spread, size, many_values = (
        _largest_by_input(each, owners)
        for each in (high - low, xp.maximum(-low, high), 1.0 * many_values)
    )
    fills_scale = (spread > 1e-3 * scale) & (many_values > 0)
    return (spread > _DOUBLE_ROUNDING * xp.maximum(size, scale / 10)) & (
        (spread > ROUNDING * size) | fills_scale
    )


def resolutions(
    matrix: Float[Array, "runs width"], scale: Float[Array, "width"], owners: np.ndarray
) -> tuple[Float[Array, "width"], Bool[Array, "width"]]:
    """The difference in each column that is only rounding, and whether its input varies by more."""
    xp, varies = array_module(matrix, scale), varying_columns(matrix, scale, owners)
    spread = _largest_by_input(matrix.max(axis=0) - matrix.min(axis=0), owners)
    least = _DOUBLE_ROUNDING * _largest_by_input(xp.abs(matrix).max(axis=0) + scale, owners)
    return xp.where(varies, ROUNDING * spread, 2 * spread + least), varies


def distinct_rows(
    matrix: Float[Array, "runs width"],
    resolution: Float[Array, "width"],
    exact: Bool[Array, "runs"],
    y: Float[Array, "runs"] | None,
) -> Int[Array, "runs"]:
    """Number the distinct runs in their order, and give each run its number.

    Only `exact` runs can repeat another. With `y`, they do only if their outputs are equal
    too, but for rounding.
    """
    xp, index = array_module(matrix, resolution, exact, y), np.arange(len(matrix))
    x = (matrix - matrix[:1]) / resolution[None]
    # Equal runs are neighbours once sorted along a direction that no design is aligned with.
    order = xp.lexsort((x @ np.cos(np.arange(1.0, x.shape[1] + 1)), exact))
    same = (xp.abs(xp.diff(x[order], axis=0)).max(axis=1) <= 1) & exact[order][:-1]
    if xp is np and not same.any():
        return index  # type: ignore[return-value]

    def groups(same: Any) -> Any:
        return xp.concatenate([xp.zeros(1, int), xp.cumsum(~same)])

    if y is not None:
        group = groups(same)[1:]
        differs = xp.abs(xp.diff(y[order] / 2)) > ROUNDING * xp.ptp(y / 2)  # halves cannot overflow
        same &= sums_by(group, 1.0 * (same & differs), len(y))[group] == 0
    group = groups(same)[xp.argsort(order)]
    first = _scattered("min", group, index, np.full(len(index), len(index)))[group]
    return (xp.cumsum(first == index) - 1)[first]


def sums_by(rows: Int[Array, "runs"], values: Any, size: int) -> Any:
    """The sum of the `values` that go to each of `size` rows."""
    return _scattered("add", rows, values, np.zeros((size, *values.shape[1:])))


def _scattered(how: str, rows: Any, values: Any, into: np.ndarray) -> Any:
    if array_module(rows, values) is not np:
        return getattr(jax.numpy.asarray(into).at[rows], how)(values)
    {"add": np.add, "min": np.minimum}[how].at(into, np.asarray(rows), np.asarray(values))
    return into


def _largest_by_input(values: Any, owners: np.ndarray | None) -> Any:
    if owners is None or owners[-1] == len(owners) - 1:
        return values
    member = np.arange(owners[-1] + 1)[:, None] == owners[None]
    return array_module(values).where(member, values[None], 0.0).max(axis=1)[owners]
