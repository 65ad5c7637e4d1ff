"""A curve's constraints as limits on its coefficients, on the unit scale.

A spline starts at its first coefficient and ends at its last. Its derivative is a spline too, whose
coefficients are the steps between neighbouring coefficients over the gaps between their Greville
sites. So limits on those steps hold for the slope at every t.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.splines import Basis
from fgp_jax.tracing import array_module

TOLERANCE = 1e-9


class Round(NamedTuple):
    """The coefficients that are placed together, and the nearest ones placed before them."""

    chosen: Bool[np.ndarray, "size"]
    neighbours: Int[np.ndarray, "2 size"]
    least: Float[np.ndarray, "2 size"]  # of a coefficient minus each neighbour
    most: Float[np.ndarray, "2 size"]

    def interval(self, placed: Any) -> tuple[Any, Any]:
        """The lowest and highest value that the neighbours and the bounds leave open."""
        beside = placed[:, self.neighbours]
        lows, highs = beside + self.least[None], beside + self.most[None]
        low = _larger(_larger(lows[:, 0], lows[:, 1]), 0.0)
        return low, -_larger(_larger(-highs[:, 0], -highs[:, 1]), -1.0)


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

    def steps(self) -> tuple[Float[np.ndarray, "size-1"], Float[np.ndarray, "size-1"]]:
        """The least and the greatest difference of each coefficient from the one before."""
        size, order, knots = self.basis.size, self.basis.order, self.basis.knot_vector
        largest = np.ones(size - 1)
        if self.max_slope is not None:
            gaps = (knots[order : size + order - 1] - knots[1:size]) / (order - 1)
            largest = np.minimum(self.max_slope * gaps, 1.0)
        return -largest * (self.direction <= 0), largest * (self.direction >= 0)

    def excess(self, coefficients: Any) -> Float[Array, "runs"]:
        """How far each curve's coefficients pass the limits; 0 if they do not."""
        xp, (least, most) = array_module(coefficients), self.steps()
        steps = xp.diff(coefficients)
        ends = [xp.abs(coefficients[:, [at]] - value) for at, value in self._fixed().items()]
        excesses = xp.concatenate([least[None] - steps, steps - most[None], *ends], axis=1)
        return excesses.max(axis=1, initial=0.0)

    def from_box(self, box: Any) -> Float[Array, "runs size"]:
        """Map the unit box onto the feasible coefficients.

        The middle coefficient is placed first, then the middle of each half, and so on. Each goes
        to the share given by `box` of the interval that those placed before it leave open.
        """
        xp, placed = array_module(box), box
        for column, value in self._fixed().items():
            placed = xp.where(np.arange(self.basis.size)[None] == column, value, placed)
        for turn in self._rounds():
            low, high = turn.interval(placed)
            placed = xp.where(turn.chosen[None], low + (high - low) * box, placed)
        return placed

    def to_box(self, coefficients: Any) -> Float[Array, "runs size"]:
        """The inverse of `from_box`. A coefficient that has no room to move keeps its value."""
        xp, box = array_module(coefficients), coefficients
        for turn in self._rounds():
            low, high = turn.interval(coefficients)
            free = turn.chosen[None] & (high - low > TOLERANCE)
            box = xp.where(free, (coefficients - low) / xp.where(free, high - low, 1.0), box)
        return box

    def _fixed(self) -> dict[int, float]:
        ends = ((0, self.start), (self.basis.size - 1, self.end))
        return {column: value for column, value in ends if value is not None}

    def _rounds(self) -> Iterator[Round]:
        size = self.basis.size
        index = np.arange(size)
        fall, rise = (np.concatenate([[0.0], np.cumsum(limit)]) for limit in self.steps())
        done = np.isin(index, list(self._fixed()))
        while not done.all():
            before = np.maximum.accumulate(np.where(done, index, -1))
            after = np.minimum.accumulate(np.where(done, index, size)[::-1])[::-1]
            chosen = ~done & (index == (before + after) // 2)
            exists = np.stack([before >= 0, after < size])
            before, after = np.maximum(before, 0), np.minimum(after, size - 1)
            least = np.where(exists, [fall - fall[before], rise - rise[after]], -np.inf)
            most = np.where(exists, [rise - rise[before], fall - fall[after]], np.inf)
            yield Round(chosen, np.stack([before, after]), least, most)
            done = done | chosen


def _larger(first: Any, second: Any) -> Any:
    # At a tie, `maximum` would halve the gradient. Ties are the rule on the faces of the box.
    return array_module(first, second).where(first >= second, first, second)
