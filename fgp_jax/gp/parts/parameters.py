"""How a part of a model declares what must be estimated."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fgp_jax.errors import InputError
from fgp_jax.tracing import array_module

Values = dict[str, Array]

# The logarithm that stands for 0. It is finite, so searches and files need no special case.
ABSENT = -1000.0


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A quantity to estimate, as a part declares it in `parameters`: its prior, bounds and start.

    Attributes:
        center: the prior's median.
        spread: the prior's standard deviation: of the logarithm, if `log`.
        lower: the least value searched.
        upper: the greatest value searched.
        shape: the shape of one value. `center` and `spread` may be tuples of that length.
        per: whether a kernel needs one value for the model, for each input or for each curve.
            Norms and weightings always get one for each curve.
        log: whether the quantity is positive, and is searched by its logarithm.
        start: the first start, around which the others are drawn. By default, `center`.
        optional: whether it may be 0, which leaves its part out of the model.
        is_range: whether it is a θ for each input. Its values here are then multiples of the
            training runs' spread, and `max_range` caps it.
        inputs: the names of the only inputs that have a value; by default, all.
        needs_curves: whether it exists only in a space that has curves.
    """

    center: float | tuple[float, ...]
    spread: float | tuple[float, ...]
    lower: float
    upper: float
    shape: tuple[int, ...] = ()
    per: Literal["model", "input", "curve"] = "model"
    log: bool = True
    start: float | None = None
    optional: bool = False
    is_range: bool = False
    inputs: tuple[str, ...] | None = None
    needs_curves: bool = False

    def _value(self, searched: Any) -> Any:
        return array_module(searched).exp(searched) if self.log else searched

    def _searched(self, value: Any) -> Any:
        xp = array_module(value)
        if self.log and self.optional:
            return xp.where(value == 0, ABSENT, xp.log(xp.where(value == 0, 1.0, value)))
        return xp.log(value) if self.log else value


class Part:
    """A piece of a model. Its settings are static under jit; write it as a frozen dataclass."""

    def parameters(self) -> dict[str, Parameter]:
        """What this part needs estimated, by name."""
        return {}


def merged_parameters(*declarations: dict[str, Parameter]) -> dict[str, Parameter]:
    """The declarations of several parts, which must not share a name."""
    merged: dict[str, Parameter] = {}
    for declared in declarations:
        if shared := merged.keys() & declared.keys():
            raise InputError(f"two parts of the model both name a parameter {min(shared)!r}")
        merged |= declared
    return merged


def unless_absent(values: Array, shape: tuple[int, ...], compute: Callable[[], Array]) -> Array:
    """What an optional part adds; zeros, which cost nothing, if all its `values` are 0."""
    if isinstance(values, np.ndarray):  # known while tracing
        return compute() if values.any() else jnp.zeros(shape)
    return jax.lax.cond(jnp.any(values != 0), compute, lambda: jnp.zeros(shape))
