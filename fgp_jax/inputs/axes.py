"""The map between the user's units and the unit scale, on which designs and searches work."""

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
    """

    lower: Float[np.ndarray, "width"]
    upper: Float[np.ndarray, "width"]
    log: Bool[np.ndarray, "width"] | None = None
    counts: Float[np.ndarray, "width"] | None = None
    periodic: Bool[np.ndarray, "width"] | None = None

    def to_unit(self, matrix: Any) -> Any:
        """Values in the user's units, with each column's bounds at 0 and 1."""
        lower, upper = (_like(matrix, logged(end, self.log)) for end in (self.lower, self.upper))
        return (logged(matrix, self.log) - lower) / (upper - lower)

    def between(self, unit: Any) -> Any:
        """The inverse of `to_unit`, which may give values between whole numbers."""
        lower, upper = (_like(unit, logged(end, self.log)) for end in (self.lower, self.upper))
        return unlogged((1 - unit) * lower + unit * upper, self.log)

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
        return xp.where(counts > 0, whole, values)

    def snapped(self, unit: Any) -> Any:
        """The same points, moved to where `from_unit` takes them."""
        if self.counts is None:
            return unit
        whole = self.to_unit(self.from_unit(unit))
        return array_module(self, unit).where(_like(unit, self.counts) > 0, whole, unit)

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
