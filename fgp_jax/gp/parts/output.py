"""The scale on which the output is a Gaussian process, and limits that runs can sit on."""

import dataclasses
import math
import numbers
from typing import Literal

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.parameters import Parameter, Part


@dataclasses.dataclass(frozen=True)
class OutputScale(Part):
    """For `ModelSpec(output=...)`: a power transformation, and limits that outputs can sit on.

    Outputs of one sign, or with a limit, get Box and Cox's transformation of their distance from
    0 or from the limit. Others get Yeo and Johnson's.

    Attributes:
        power: "estimate", or a number from 0, the logarithm, through 1, no change, to 2.
        floor: the least possible output; "detect" for the least one seen, if several different
            runs give exactly it; None for no floor.
        ceiling: the same for the greatest.
    """

    power: float | Literal["estimate"] = "estimate"
    floor: float | Literal["detect"] | None = "detect"
    ceiling: float | Literal["detect"] | None = "detect"

    def __post_init__(self) -> None:
        if self.power != "estimate" and not (_is_number(self.power) and 0 <= self.power <= 2):
            raise InputError(f"power must be 'estimate' or from 0 to 2, got {self.power!r}")
        for name, limit in (("floor", self.floor), ("ceiling", self.ceiling)):
            if limit not in ("detect", None) and not _is_number(limit):
                raise InputError(f"{name} must be 'detect', None or a number, got {limit!r}")
        if _is_number(self.floor) and _is_number(self.ceiling) and self.floor >= self.ceiling:  # type: ignore[operator]
            raise InputError(f"the floor, {self.floor}, must be below the ceiling, {self.ceiling}")

    @property
    def censors(self) -> bool:
        """Whether there may be a floor or a ceiling."""
        return self.floor is not None or self.ceiling is not None

    def parameters(self) -> dict[str, Parameter]:
        return (
            {"power": Parameter(1.0, 0.5, 0.0, 2.0, log=False)} if self.power == "estimate" else {}
        )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
