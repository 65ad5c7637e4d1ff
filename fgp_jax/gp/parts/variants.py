"""Variants: one model under several sets of priors, whose fits are averaged."""

import dataclasses

from fgp_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Prior:
    """A change to the declaration of one parameter. What is None stays as it was declared.

    Attributes:
        parameter: its name, as in `Model.parameters`.
        center: the prior's median. For "ranges", in units of the square root of the input count.
        spread: the prior's standard deviation. 0 holds the parameter at `center`, and with a
            `center` of 0 leaves an optional part out.
        start: where the first search starts, in the units of `center`.
    """

    parameter: str
    center: float | None = None
    spread: float | None = None
    start: float | None = None

    def __post_init__(self) -> None:
        if self.spread is not None and not self.spread >= 0:
            raise InputError(f"the spread of {self.parameter!r} must be at least 0")


@dataclasses.dataclass(frozen=True)
class Variant:
    """One hypothesis on the simulator, as priors. Of two on one parameter, the later counts."""

    name: str
    priors: tuple[Prior, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", tuple(self.priors))
        if not all(isinstance(prior, Prior) for prior in self.priors):
            raise InputError(f"the priors of variant {self.name!r} must be parts.Prior objects")
