"""The named criteria: sums of one term for each pair of runs."""

import dataclasses
import functools
import itertools
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

# Keeps the term of two equal runs finite, so that a chain can move away from them.
SMALLEST_SQUARE = 1e-14
# Written out column by column, a sum joins one vectorised loop over the runs. That pays for many
# runs, and takes long to compile for many columns.
MIN_UNROLLED_RUNS, MAX_UNROLLED_WIDTH = 64, 64


def squared_distances(points: Float[Array, "width *runs"], one: Float[Array, "width"]) -> Array:
    """The squared distance from each of `points` to `one`."""
    if points.size < MIN_UNROLLED_RUNS * len(one) or len(one) > MAX_UNROLLED_WIDTH:
        return jnp.square(points - one.reshape((-1,) + (1,) * (points.ndim - 1))).sum(axis=0)
    squares = [jnp.square(points[column] - one[column]) for column in range(len(one))]
    return functools.reduce(jnp.add, squares)


@dataclasses.dataclass(frozen=True)
class InversePower:
    """The sum of D^-power over the pairs of runs.

    Attributes:
        power: the paper's q.
        by_worst_pair: whether finished designs are ranked by their largest term, not their sum.
    """

    power: int
    by_worst_pair: bool = False

    def terms(self, points: Float[Array, "width *runs"], one: Float[Array, "width"]) -> Array:
        """The term of each pair that `one` forms with `points`."""
        inverse = 1 / (squared_distances(points, one) + SMALLEST_SQUARE)
        even = inverse ** (self.power // 2)
        return even * jnp.sqrt(inverse) if self.power % 2 else even


@dataclasses.dataclass(frozen=True)
class Projection:
    """The sum over pairs of 1 / Π d², with one distance d for each input (Joseph, Gul and Ba 2015).

    Attributes:
        sizes: the number of columns in each input.
        floors: what is added to each d². Runs must share the values of an input that has few.
    """

    sizes: tuple[int, ...]
    floors: tuple[float, ...] = ()
    by_worst_pair = False

    def terms(self, points: Float[Array, "width *runs"], one: Float[Array, "width"]) -> Array:
        """The term of each pair that `one` forms with `points`."""
        # e^-3 is the geometric mean of d² on [0, 1], so a long product stays within range.
        squares = [
            math.e**3 * squared_distances(points[stop - size : stop], one[stop - size : stop])
            for size, stop in zip(self.sizes, itertools.accumulate(self.sizes), strict=True)
        ]
        if self.floors:
            squares = [s + math.e**3 * f for s, f in zip(squares, self.floors, strict=True)]
        return 1 / functools.reduce(jnp.multiply, [each + SMALLEST_SQUARE for each in squares])
