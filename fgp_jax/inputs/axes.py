"""The map between the user's units and the unit scale, on which designs and searches work."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fgp_jax.tracing import array_module


class Axes(NamedTuple):
    """One entry for each column, as arrays so that compiled code serves all bounds.

    Attributes:
        lower: the value at 0.
        upper: the value at 1.
        log: which columns are even in their logarithm; None if none is.
        counts: how many values each column of whole numbers has, else 0; None if there is none.
        periodic: in which columns 1 is the same as 0; None if in none.
        listed: by column, the only values that it takes. On the unit scale they are evenly spaced,
            and are treated as whole numbers are.
        held: the value of each column that is given, else NaN; None if none is.
    """

    lower: Float[np.ndarray, "width"]
    upper: Float[np.ndarray, "width"]
    log: Bool[np.ndarray, "width"] | None = None
    counts: Float[np.ndarray, "width"] | None = None
    periodic: Bool[np.ndarray, "width"] | None = None
    listed: dict[int, np.ndarray] | None = None
    held: Float[np.ndarray, "width"] | None = None

    @property
    def restricts(self) -> bool:
        """Whether `snapped` moves any point."""
        return self.counts is not None or self.held is not None

    def listing(self, column: int, values: Sequence[float]) -> "Axes":
        """With this column kept to these increasing values."""
        is_own = np.arange(len(self.lower)) == column
        counts = np.where(is_own, len(values), 0.0 if self.counts is None else self.counts)
        periodic = None if self.periodic is None else self.periodic & ~is_own
        listed = (self.listed or {}) | {column: np.array(values)}
        return self._replace(counts=counts, periodic=periodic, listed=listed)

    def to_unit(self, matrix: Any) -> Any:
        """Values in the user's units, with each column's bounds at 0 and 1."""
        lower, upper = (_like(matrix, logged(end, self.log)) for end in (self.lower, self.upper))
        unit = (logged(matrix, self.log) - lower) / (upper - lower)
        return self._by_list(unit, matrix, _along)

    def between(self, unit: Any) -> Any:
        """The inverse of `to_unit`, which may give values between whole numbers."""
        lower, upper = (_like(unit, logged(end, self.log)) for end in (self.lower, self.upper))
        matrix = unlogged((1 - unit) * lower + unit * upper, self.log)
        matrix = self._by_list(matrix, unit, lambda at, values, even: _along(at, even, values))
        return self.holding(matrix)

    def from_unit(self, unit: Any) -> Any:
        """Valid values in the user's units. Each whole number has an equal share of [0, 1]."""
        values = self.between(unit)
        if self.counts is None:
            return values
        xp, counts = array_module(self, unit), _like(unit, self.counts)
        # The nudge keeps a value that `to_unit` put on the edge of its share inside it.
        index = xp.minimum(xp.floor(unit * counts + 1e-9), counts - 1)
        in_shares = (unit >= 0) & (unit <= 1)
        if self.log is not None:
            in_shares &= ~_like(unit, self.log)
        whole = xp.where(in_shares, _like(unit, self.lower) + index, xp.round(values))
        places = xp.maximum(xp.nan_to_num(index), 0).astype(int)
        whole = self._by_list(whole, places, lambda at, values, _: xp.asarray(values)[at])
        return self.holding(xp.where(counts > 0, whole, values))

    def valid(self, unit: Any) -> Any:
        """`from_unit`, with no value rounded to beyond its bounds. Those given may lie there."""
        matrix = self.from_unit(unit)
        ends = (_like(matrix, end) for end in (self.lower, self.upper))
        inside = array_module(self, matrix).clip(matrix, *ends)
        return self.holding(self._by_list(inside, matrix, lambda at, *_: at))

    def holding(self, matrix: Any) -> Any:
        """With the given values in their columns."""
        if self.held is None:
            return matrix
        xp, held = array_module(self, matrix), _like(matrix, self.held)
        return xp.where(xp.isnan(held), matrix, held)

    def snapped(self, unit: Any) -> Any:
        """The same points, moved to where `from_unit` takes them."""
        if not self.restricts:
            return unit
        xp = array_module(self, unit)
        moves = False if self.counts is None else _like(unit, self.counts) > 0
        moves |= False if self.held is None else ~xp.isnan(_like(unit, self.held))
        return xp.where(moves, self.to_unit(self.from_unit(unit)), unit)

    def _by_list(self, rows: Any, source: Any, change: Callable[..., Any]) -> Any:
        """`rows`, with each listed column as `change(that of source, values, their places)`."""
        for column, values in (self.listed or {}).items():
            own = change(source[..., column], values, np.linspace(0, 1, len(values)))
            is_own = _like(rows, np.arange(rows.shape[-1]) == column)
            rows = array_module(rows, own).where(is_own, own[..., None], rows)
        return rows

    def wrapped(self, unit: Any) -> Any:
        """The same points, with each periodic column in [0, 1)."""
        if self.periodic is None:
            return unit
        return array_module(self, unit).where(_like(unit, self.periodic), unit % 1, unit)

    def gaps(self, first: Any, second: Any) -> Any:
        """The size of each difference on the unit scale, the short way round where there is one."""
        gaps = abs(first - second)
        if self.periodic is None:
            return gaps
        xp = array_module(self, gaps)
        return xp.where(_like(gaps, self.periodic), abs(gaps - xp.round(gaps)), gaps)


def _along(at: Any, points: Any, values: Any) -> Any:
    """Straight lines through the points, which go on beyond their ends."""
    xp = array_module(at, points, values)
    beyond = at - xp.clip(at, points[0], points[-1])
    return xp.interp(at, points, values) + beyond * (values[-1] - values[0]) / (
        points[-1] - points[0]
    )


def logged(values: Any, log: Any) -> Any:
    """`values` with the logarithm in the columns of `log`. Padding, which is 0, stays 0."""
    if log is None:
        return values
    xp, log = array_module(values, log), _like(values, log)
    return xp.where(log, xp.log(xp.where(log & (values != 0), values, 1.0)), values)


def unlogged(values: Any, log: Any) -> Any:
    """The inverse of `logged`."""
    if log is None:
        return values
    xp, log = array_module(values, log), _like(values, log)
    return xp.where(log, xp.exp(xp.where(log, values, 0.0)), values)


def _like(rows: Any, by_column: Any) -> Any:
    return by_column.reshape((1,) * (rows.ndim - 1) + (-1,))
