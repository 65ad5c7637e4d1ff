"""What a design is judged by: a function of the distances between its runs, to be made small.

A named criterion is a sum of one term for each pair of runs. A user's own may be that too, or any
function of all the distances.
"""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.distances import distances
from fgp_jax.inputs.runs import Runs
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import array_module, is_concrete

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
class MaxProjection:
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


DistanceFunction = Callable[[Array], Any]

MAX_WHOLE_PAIRS = 500_000
_PROBES = 32


@dataclasses.dataclass(frozen=True)
class _OwnCriterion:
    """Compiled code is found by what the function computes, and not by which object it is.

    So a new lambda of the same formula compiles nothing, and one whose settings changed does.
    """

    function: DistanceFunction = dataclasses.field(compare=False)
    fingerprint: tuple[str | bytes, ...]
    by_worst_pair = False


class OwnTerms(_OwnCriterion):
    """The sum over the pairs of runs of a function of each pair's distance."""

    def terms(self, points: Float[Array, "width *runs"], one: Float[Array, "width"]) -> Array:
        """The term of each pair that `one` forms with `points`."""
        apart = jnp.sqrt(squared_distances(points, one) + SMALLEST_SQUARE)
        return jnp.asarray(self.function(apart.ravel()), float).reshape(apart.shape)


class OwnTotal(_OwnCriterion):
    """A function of all distances at once, which each proposal has to evaluate in full."""

    def total(self, points: Float[Array, "width runs"], pairs: Int[Array, "2 pairs"]) -> Array:
        """The criterion of these pairs of `points`."""
        squares = jnp.square(points.T[pairs[0]] - points.T[pairs[1]]) @ jnp.ones(len(points))
        return jnp.asarray(self.function(jnp.sqrt(squares + SMALLEST_SQUARE)), float).sum()


def own_criterion(function: DistanceFunction, pairs: int) -> OwnTerms | OwnTotal:
    """The criterion for a function of the distances of so many pairs of runs."""
    pairs = max(pairs, 1)
    program = _traced(function, pairs)
    shapes = [each.shape for each in program.out_avals]
    if shapes not in ([()], [(pairs,)]):
        raise InputError(
            f"criterion must return one number, or one for each of the {pairs} distances; "
            f"got shape {', '.join(map(str, shapes)) or None}"
        )
    if shapes != [()] and _acts_on_each(function):
        return OwnTerms(function, _fingerprint(function, _PROBES))
    if pairs > MAX_WHOLE_PAIRS:
        raise InputError(
            f"{pairs:,} distances are too many for a criterion of all of them at once, the limit "
            f"is {MAX_WHOLE_PAIRS:,}; return one term for each distance, as in lambda d: d**-5"
        )
    return OwnTotal(function, _fingerprint(function, pairs))


def _traced(function: DistanceFunction, count: int) -> Any:
    try:
        # JAX remembers its trace of a function, even if that function's settings have changed.
        program = jax.make_jaxpr(lambda d: function(d))(jax.ShapeDtypeStruct((count,), float))
    except (TypeError, IndexError) as error:
        raise InputError(
            "criterion must be a function of one array of distances, written with jax.numpy; "
            f"it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if not is_concrete(program.consts):
        raise InputError("criterion may not depend on a value that jit or vmap traces")
    return program


def _probes(count: int) -> np.ndarray:
    """Distances from 0.01 to 10, in no order."""
    return 10 ** (3 * (np.arange(count) * 0.618034 % 1) - 2)


def _evaluated(function: DistanceFunction, apart: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(function(jax.device_put(apart)), float)


def _acts_on_each(function: DistanceFunction) -> bool:
    """Whether a term depends on its own distance alone."""
    apart = _probes(_PROBES)
    try:
        whole, part = _evaluated(function, apart), _evaluated(function, apart[7:2:-1])
    except (TypeError, ValueError, IndexError):  # it needs the true number of distances
        return False
    return whole.shape == apart.shape and np.allclose(whole[7:2:-1], part, 1e-9, 0, equal_nan=True)


def _fingerprint(function: DistanceFunction, count: int) -> tuple[str | bytes, ...]:
    # The text of a program leaves out its arrays, and those of any jitted function inside it.
    program = _traced(function, count)
    arrays = [*program.consts, _evaluated(function, _probes(count))]
    return (str(program), *(np.asarray(array).tobytes() for array in arrays))


Criterion = InversePower | MaxProjection | OwnTerms | OwnTotal
CriterionChoice = str | DistanceFunction


def named_criterion(name: str, sizes: tuple[int, ...]) -> Criterion:
    """The criterion that users call `name`, for groups of columns of these sizes."""
    criteria: dict[str, Criterion] = {
        "phi_q": InversePower(5),
        "maximin": InversePower(32, by_worst_pair=True),
        "maxpro": MaxProjection(sizes),
    }
    if not isinstance(name, str) or name not in criteria:
        raise unknown_name("criterion", name, criteria)
    return criteria[name]


def phi_q(runs: Runs, *, q: float = 5, name: str | None = None) -> Float[Array, ""]:
    """How well a design fills its space, as one number. Smaller is better.

    It is Morris and Mitchell's Φ_q = (Σ D^-q)^(1/q), over the `distances` D of all pairs of runs.

    Args:
        runs: at least two runs. Two equal ones give infinity.
        q: a positive power. With `math.inf`, the result is 1 over the smallest distance.
        name: one input, to judge its candidate set alone.
    """
    require_float64()
    if not isinstance(runs, Runs) or len(runs) < 2:
        raise InputError(f"phi_q needs a fgp.Runs with at least 2 runs, got {runs!r}")
    if isinstance(q, bool) or not isinstance(q, numbers.Real) or not q > 0:
        raise InputError(f"q must be a positive number, got {q!r}")
    xp = array_module(found := distances(runs, name=name))
    apart = xp.where(xp.tri(len(runs), k=-1, dtype=bool), xp.asarray(found), xp.inf)
    nearest = apart.min()
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = xp.where(nearest > 0, nearest / apart, 1.0)
        return jax.device_put((1 if q == math.inf else xp.sum(relative**q) ** (1 / q)) / nearest)
