"""How a part of a model declares what must be estimated."""

import dataclasses
from typing import Literal

from jaxtyping import Array

Values = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One estimated quantity: its prior, its search bounds and where searches start.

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
    """

    center: float | tuple[float, ...]
    spread: float | tuple[float, ...]
    lower: float
    upper: float
    shape: tuple[int, ...] = ()
    per: Literal["model", "input", "curve"] = "model"
    log: bool = True
    start: float | None = None


class Part:
    """A piece of a model. Subclasses are frozen dataclasses, so that they are static under jit."""

    def parameters(self) -> dict[str, Parameter]:
        """What this part needs estimated, by name."""
        return {}
