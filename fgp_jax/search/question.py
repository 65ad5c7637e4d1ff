"""What a search is asked: which outputs to make least or greatest, and within which limits.

There is one way to name a number among a simulator's outputs, as in `charge` or `max(force)`.
"""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import fgp_jax as fgp
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.models.surrogate import checked_model

# What an output without a name is called.
PLAIN = "y"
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
    def ends(self) -> np.ndarray:
        """A row for each limit, with its lower and upper end."""
        return np.array([limit[1:] for limit in self.limits]).reshape(-1, 2)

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


class Quantity(NamedTuple):
    """An output, and for a curve the summary that makes it a number."""

    output: str
    summary: str | None = None

    def __str__(self) -> str:
        return f"{self.summary}({self.output})" if self.summary else self.output


def named(text: str | None, is_curve: Mapping[str, bool], curves: bool = False) -> Quantity:
    """What `text` names among these outputs: a number, or if `curves` also a whole curve."""
    if text is None:
        if len(is_curve) == 1 and (curves or not any(is_curve.values())):
            return Quantity(*is_curve)
        whole = (Quantity(n, "max" if c and not curves else None) for n, c in is_curve.items())
        choices = ", ".join([repr(str(each)) for each in whole][:6])
        where = "as output= or --output" if curves else "as --objective, objective= or in a limit"
        raise InputError(f"say which output is meant {where}, such as {choices}")
    call = None if text in is_curve else re.fullmatch(r"\s*(\w+)\s*\((.+)\)\s*", text)
    if call and _spelling(is_curve, call[2]):
        wanted, summary = call[2], call[1].lower()
    else:
        wanted, summary = text, None
    if not (name := _spelling(is_curve, wanted)):
        raise unknown_name("output", call[2] if call else text, is_curve)
    if not (summary or is_curve[name]):
        return Quantity(name)
    from fgp_jax.curves.readings import NAMED  # only now, so that a number's search starts sooner

    if summary and summary not in NAMED:
        raise unknown_name("summary", summary, NAMED)
    if not is_curve[name]:
        raise InputError(f"{name!r} is a number, so name it by itself")
    if not (summary or curves):
        raise InputError(
            f"{name!r} is a curve; name a number of it, such as 'max({name})', with one of "
            + ", ".join(NAMED)
        )
    return Quantity(name, summary)


def _spelling(names: Collection[str], text: str) -> str:
    """The one name that is `text`, but for its case or a unit in brackets; else ""."""

    def bare(name: str) -> str:
        return re.sub(r"\s+[(\[][^()\[\]]*[)\]]$", "", name.strip()).casefold().replace("_", " ")

    forms: list[Callable[[str], str]] = [str.strip, lambda name: name.strip().casefold(), bare]
    found = ([name for name in names if form(name) == form(text)] for form in forms)
    return next((alike[0] for alike in found if len(alike) == 1), "")


def members(model: Any) -> Mapping[str, Any]:
    """Each output's model, by name."""
    return {name or PLAIN: each for name, each in checked_model(model).outputs.items()}


def model_lookup(model: Any) -> Callable[..., tuple[str, Any]]:
    """A function from a name to its full spelling and its model. It makes each summary once."""
    outputs = members(model)
    is_curve = {name: each._curves is each for name, each in outputs.items()}

    @functools.cache
    def model_of(quantity: Quantity) -> Any:
        own = outputs[quantity.output]
        return fgp.summarize(own, quantity.summary, own.spec) if quantity.summary else own

    def find(text: str | None, curves: bool = False) -> tuple[str, Any]:
        quantity = named(text, is_curve, curves)
        return str(quantity), model_of(quantity)

    return find
