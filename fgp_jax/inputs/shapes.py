"""A curve's constraints as limits on its coefficients, on the unit scale.

A spline starts at its first coefficient and ends at its last. Its derivative is a spline too, whose
coefficients are the steps between neighbouring coefficients over the gaps between their Greville
sites. So limits on those steps hold for the slope at every t.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.splines import Basis
from fgp_jax.tracing import array_module

TOLERANCE = 1e-9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Round:
    """The coefficients that are placed together, and the nearest ones placed before them."""

    chosen: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    neighbours: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    least: Float[np.ndarray, "2 size"]  # of a coefficient minus each neighbour
    most: Float[np.ndarray, "2 size"]

    def interval(self, placed: Any) -> tuple[Any, Any]:
        """The lowest and highest value that the neighbours and the bounds leave open."""
        beside = placed[:, np.array(self.neighbours)]
        lows, highs = beside + self.least[None], beside + self.most[None]
        low = _larger(_larger(lows[:, 0], lows[:, 1]), 0.0)
        return low, -_larger(_larger(-highs[:, 0], -highs[:, 1]), -1.0)


class Limits(NamedTuple):
    """One curve's constraints as arrays, so that compiled code serves all their values."""

    fixed: dict[int, float]  # by column
    least: Float[np.ndarray, "size-1"]  # of each coefficient minus the one before
    most: Float[np.ndarray, "size-1"]
    rounds: tuple[Round, ...]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.least) + 1

    def excess(self, coefficients: Any) -> Float[Array, "runs"]:
        """How far each curve's coefficients pass the limits; 0 if they do not."""
        xp = array_module(self, coefficients)
        steps = xp.diff(coefficients)
        ends = [xp.abs(coefficients[:, [at]] - value) for at, value in self.fixed.items()]
        excesses = [self.least[None] - steps, steps - self.most[None], *ends]
        return xp.concatenate(excesses, axis=1).max(axis=1, initial=0.0)

    def from_box(self, box: Any) -> Float[Array, "runs size"]:
        """Map the unit box onto the feasible coefficients.

        The middle coefficient is placed first, then the middle of each half, and so on. Each goes
        to the share given by `box` of the interval that those placed before it leave open.
        """
        xp, placed = array_module(self, box), box
        for column, value in self.fixed.items():
            placed = xp.where(np.arange(self.size)[None] == column, value, placed)
        for turn in self.rounds:
            low, high = turn.interval(placed)
            placed = xp.where(np.array([turn.chosen]), low + (high - low) * box, placed)
        return placed

    def to_box(self, coefficients: Any) -> Float[Array, "runs size"]:
        """The inverse of `from_box`. A coefficient that has no room to move keeps its value."""
        xp, box = array_module(self, coefficients), coefficients
        for turn in self.rounds:
            low, high = turn.interval(coefficients)
            free = np.array([turn.chosen]) & (high - low > TOLERANCE)
            box = xp.where(free, (coefficients - low) / xp.where(free, high - low, 1.0), box)
        return box


@dataclasses.dataclass(frozen=True)
class Shape:
    """The curves of `basis` within [0, 1] that meet some constraints.

    Attributes:
        direction: 1 for increasing, -1 for decreasing, 0 for either.
    """

    basis: Basis
    direction: int
    start: float | None
    end: float | None
    max_slope: float | None

    @functools.cached_property
    def limits(self) -> Limits:
        """What the constraints ask of the coefficients."""
        return Limits(self._fixed(), *self._steps(), tuple(self._rounds()))

    def _steps(self) -> tuple[Float[np.ndarray, "size-1"], Float[np.ndarray, "size-1"]]:
        size, order, knots = self.basis.size, self.basis.order, self.basis.knot_vector
        largest = np.ones(size - 1)
        if self.max_slope is not None:
            gaps = (knots[order : size + order - 1] - knots[1:size]) / (order - 1)
            largest = np.minimum(self.max_slope * gaps, 1.0)
        return -largest * (self.direction <= 0), largest * (self.direction >= 0)

    def _fixed(self) -> dict[int, float]:
        ends = ((0, self.start), (self.basis.size - 1, self.end))
        return {column: value for column, value in ends if value is not None}

    def _rounds(self) -> Iterator[Round]:
        size = self.basis.size
        index = np.arange(size)
        fall, rise = (np.concatenate([[0.0], np.cumsum(limit)]) for limit in self._steps())
        done = np.isin(index, list(self._fixed()))
        while not done.all():
            before = np.maximum.accumulate(np.where(done, index, -1))
            after = np.minimum.accumulate(np.where(done, index, size)[::-1])[::-1]
            chosen = ~done & (index == (before + after) // 2)
            exists = np.stack([before >= 0, after < size])
            before, after = np.maximum(before, 0), np.minimum(after, size - 1)
            least = np.where(exists, [fall - fall[before], rise - rise[after]], -np.inf)
            most = np.where(exists, [rise - rise[before], fall - fall[after]], np.inf)
            neighbours = tuple(before.tolist()), tuple(after.tolist())
            yield Round(tuple(chosen.tolist()), neighbours, least, most)
            done = done | chosen


def _larger(first: Any, second: Any) -> Any:
    # At a tie, `maximum` would halve the gradient. Ties are the rule on the faces of the box.
    return array_module(first, second).where(first >= second, first, second)
