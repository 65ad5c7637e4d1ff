"""What a search is asked: which outputs to make least or greatest, and within which limits."""

import dataclasses
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fgp_jax.errors import InputError

MOST_OBJECTIVES = 3
Ends: TypeAlias = tuple[float | None, float | None]
# By name, as text like "heat <= 0.4", or for a model of one number its two ends alone.
SubjectTo: TypeAlias = Mapping[str, Ends] | str | Sequence[str] | Ends | None
Objective: TypeAlias = str | Sequence[str] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SIGN = "<=|>=|<|>|≤|≥"
_LIMIT = re.compile(rf"(?:({_NUMBER})\s*({_SIGN}))?\s*([^<>≤≥]+?)\s*(?:({_SIGN})\s*({_NUMBER}))?")


class Limit(NamedTuple):
    """The range in which an output must lie. An open end is infinite."""

    name: str | None
    lower: float
    upper: float

    def excess(self, y: np.ndarray) -> np.ndarray:
        """How far each value lies outside; NaN for one that is missing."""
        return np.maximum(np.maximum(self.lower - y, y - self.upper), 0.0)

    def __str__(self) -> str:
        name = self.name or "the output"
        if self.upper == math.inf:
            return f"{name} >= {self.lower:g}"
        return f"{self.lower:g} <= " * (self.lower > -math.inf) + f"{name} <= {self.upper:g}"


@dataclasses.dataclass(frozen=True)
class Question:
    """The checked arguments `objective`, `maximize` and `subject_to`."""

    objectives: tuple[str | None, ...] = (None,)
    maximize: tuple[bool, ...] = (False,)
    limits: tuple[Limit, ...] = ()

    @property
    def signs(self) -> np.ndarray:
        """What turns each objective into a loss."""
        return np.where(self.maximize, -1.0, 1.0)

    @property
    def names(self) -> list[str | None]:
        """The objectives, then the output of each limit."""
        return [*self.objectives, *(limit.name for limit in self.limits)]


def question_of(
    objective: Objective, maximize: bool | Sequence[bool], subject_to: SubjectTo
) -> Question:
    """Check the arguments, as far as that needs no outputs."""
    several = isinstance(objective, list | tuple)
    objectives: tuple[Any, ...] = tuple(objective) if several else (objective,)  # type: ignore[arg-type]
    if objective is not None and not all(isinstance(name, str) for name in objectives):
        raise InputError(
            f"objective must be a name, such as 'max(force)', or a list of them, got {objective!r}"
        )
    if not 0 < len(objectives) == len(set(objectives)) <= MOST_OBJECTIVES:
        raise InputError(f"give 1 to {MOST_OBJECTIVES} different objectives, got {objective!r}")
    if np.shape(maximize) not in ((), (len(objectives),)) or np.asarray(maximize).dtype.kind == "U":
        raise InputError(
            f"maximize must be True or False, or one of them for each objective, got {maximize!r}"
        )
    directions = tuple(map(bool, np.broadcast_to(maximize, len(objectives))))
    return Question(objectives, directions, limits_of(subject_to))


def limits_of(given: Any) -> tuple[Limit, ...]:
    """The limits that `subject_to` states, with one for each name."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        stated = [_checked(name, ends) for name, ends in given.items()]
    elif isinstance(given, str):
        stated = _parsed(given)
    elif isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        stated = [limit for text in given for limit in _parsed(text)]
    else:
        stated = [_checked(None, given)]
    joined: dict[str | None, Limit] = {}
    for name, lower, upper in stated:
        old = joined.get(name, Limit(name, lower, upper))
        joined[name] = limit = Limit(name, max(lower, old.lower), min(upper, old.upper))
        if not limit.lower < limit.upper:
            raise InputError(f"the limit {limit} leaves no room; to hit a value, use fgp.match")
    return tuple(joined.values())


def _checked(name: Any, ends: Any) -> Limit:
    def is_end(end: Any) -> bool:
        real = isinstance(end, numbers.Real) or (hasattr(end, "dtype") and not np.ndim(end))
        return end is None or (real and not math.isnan(end))

    is_pair = isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2
    if is_pair and isinstance(name, str | None) and all(map(is_end, ends)):
        lower = -math.inf if ends[0] is None else float(ends[0])
        upper = math.inf if ends[1] is None else float(ends[1])
        if math.isfinite(lower) or math.isfinite(upper):
            return Limit(name, lower, upper)
    raise InputError(
        "subject_to needs each output's least and greatest value, with None for one open end, as "
        f"in {{'heat': (None, 0.4)}}; got {ends!r}" + f" for {name!r}" * (name is not None)
    )


def _parsed(text: str) -> list[Limit]:
    if not (found := _LIMIT.fullmatch(text.strip())) or not (found[1] or found[5]):
        raise InputError(f"cannot read the limit {text!r}; write it like 'max(heat) <= 0.4'")
    sides = ((found[1], found[2], ">≥"), (found[5], found[4], "<≤"))
    return [
        _checked(found[3], (None, float(end)) if sign[0] in upper else (float(end), None))
        for end, sign, upper in sides
        if end
    ]
