"""Variants: one model under several sets of priors, whose fits are averaged."""

import dataclasses
from typing import Literal

import jax
import numpy as np

from fgp_jax.errors import InputError, whole_number


@dataclasses.dataclass(frozen=True)
class Prior:
    """A `Variant`'s change to one parameter's prior. What is None stays as its part declared it.

    Attributes:
        parameter: its name, as in `Model.parameters`.
        center: the prior's median. For "ranges", in units of the square root of the input count.
        spread: the prior's standard deviation. 0 holds the parameter at `center`, and with a
            `center` of 0 leaves an optional part out.
        start: where the first search starts, in the units of `center`.
        only: the kind of input to whose values alone it applies.
        if_present: whether it is passed over, and no error, in a model without the parameter.

    For a parameter with several values, each number may be a tuple of them.
    """

    parameter: str
    center: float | tuple[float, ...] | None = None
    spread: float | tuple[float, ...] | None = None
    start: float | tuple[float, ...] | None = None
    only: Literal["scalars", "curves"] | None = None
    if_present: bool = False

    def __post_init__(self) -> None:
        for name in ("center", "spread", "start"):
            if np.ndim(value := getattr(self, name)):
                object.__setattr__(self, name, tuple(np.ravel(value).tolist()))
            elif isinstance(value, np.ndarray | jax.Array):
                object.__setattr__(self, name, float(value))
        if self.spread is not None and not np.all(np.greater_equal(self.spread, 0)):
            raise InputError(f"the spread of {self.parameter!r} must be at least 0")
        if self.only not in (None, "scalars", "curves"):
            raise InputError(f"only must be 'scalars', 'curves' or None, got {self.only!r}")


@dataclasses.dataclass(frozen=True)
class Variant:
    """One hypothesis on the simulator, as a set of priors, for `ModelSpec(variants=...)`.

    Each variant is fitted, and their predictions are averaged. Of two priors on one parameter, the
    later counts.

    Attributes:
        name: what summaries call it.
        priors: its changes to the declared priors.
        most_runs: with more runs than this it is not tried, for its cost.
        needs: a parameter without which it is not tried, such as a curve's where there is none.
        restarts: how often its searches are made again, from other random starts.
        baseline: whether it stands for "there is little to learn". Averaging by held-out runs then
            gives it half of the prior, so that the best of many others does not win by chance.
    """

    name: str
    priors: tuple[Prior, ...] = ()
    most_runs: int | None = None
    needs: str | None = None
    restarts: int = 0
    baseline: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", tuple(self.priors))
        if not all(isinstance(prior, Prior) for prior in self.priors):
            raise InputError(f"the priors of variant {self.name!r} must be parts.Prior objects")
        whole_number("restarts", self.restarts, 0)
