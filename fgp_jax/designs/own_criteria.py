"""A user's function of the distances, as a criterion."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fgp_jax.designs.terms import SMALLEST_SQUARE, squared_distances
from fgp_jax.errors import InputError
from fgp_jax.tracing import is_concrete

DistanceFunction = Callable[[Array], Any]

MAX_WHOLE_PAIRS = 500_000
_PROBES = 32


@dataclasses.dataclass(frozen=True)
class _Own:
    """Compiled code is found by what the function computes, and not by which object it is.

    So a new lambda of the same formula compiles nothing, and one whose settings changed does.
    """

    function: DistanceFunction = dataclasses.field(compare=False)
    fingerprint: tuple[str | bytes, ...]
    by_worst_pair = False


class OwnTerms(_Own):
    """The sum over the pairs of runs of a function of each pair's distance."""

    def terms(self, points: Float[Array, "width *runs"], one: Float[Array, "width"]) -> Array:
        """The term of each pair that `one` forms with `points`."""
        apart = jnp.sqrt(squared_distances(points, one) + SMALLEST_SQUARE)
        return jnp.asarray(self.function(apart.ravel()), float).reshape(apart.shape)


class OwnTotal(_Own):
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


def _values(function: DistanceFunction, apart: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(function(jax.device_put(apart)), float)


def _acts_on_each(function: DistanceFunction) -> bool:
    """Whether a term depends on its own distance alone."""
    apart = _probes(_PROBES)
    try:
        whole, part = _values(function, apart), _values(function, apart[7:2:-1])
    except (TypeError, ValueError, IndexError):  # it needs the true number of distances
        return False
    return whole.shape == apart.shape and np.allclose(whole[7:2:-1], part, 1e-9, 0, equal_nan=True)


def _fingerprint(function: DistanceFunction, count: int) -> tuple[str | bytes, ...]:
    # The text of a program leaves out its arrays, and those of any jitted function inside it.
    program = _traced(function, count)
    arrays = [*program.consts, _values(function, _probes(count))]
    return (str(program), *(np.asarray(array).tobytes() for array in arrays))
