"""What a search is asked: which outputs to make least or greatest, and within which limits.

There is one way to name a number: an output as in `charge`, a summary as in `max(force)`, or any
formula of those and of the inputs.
"""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

import fgp_jax as fgp
from fgp_jax.errors import InputError
from fgp_jax.gp.core.sizes import MOST_SAMPLES
from fgp_jax.inputs.computed import require_computable
from fgp_jax.inputs.formulas import (
    LONGEST,
    SUMMARIES,
    Node,
    Vocabulary,
    constant_of,
    parse,
    sides_of,
)
from fgp_jax.inputs.known import Given
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.surrogate import checked_model

# What an output without a name is called.
PLAIN = "y"
MOST_OBJECTIVES = 3
Ends: TypeAlias = tuple[float | None, float | None]
# By name, as text like "heat <= 0.4", or for a model of one number its two ends alone.
SubjectTo: TypeAlias = Mapping[str, Ends] | str | Sequence[str] | Ends | None
Objective: TypeAlias = str | Sequence[str] | None

# A number with a decimal comma or a unit, which is no formula.
_MISTYPED = re.compile(r"[-+]?[\d.]+(,\d+|\s*[\w%°]+)")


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
    """The checked arguments `objective`, `maximize`, `subject_to` and `known`."""

    objectives: tuple[str | None, ...] = (None,)
    maximize: tuple[bool, ...] = (False,)
    limits: tuple[Limit, ...] = ()
    given: Given = ()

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
    objective: Objective, maximize: bool | Sequence[bool], subject_to: SubjectTo, given: Given = ()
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
    return Question(objectives, directions, limits_of(subject_to), given)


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
    """A limit for each inequality. Its formula is read later, once the outputs are known."""
    (sides, signs), found = sides_of(text), []
    ends = [constant_of(each) for each in sides]
    for place, sign in enumerate(signs):
        less, more = (place, place + 1)[::sign]
        if ends[less] is None and ends[more] is None:
            if any(_MISTYPED.fullmatch(sides[each]) for each in (less, more)):
                break
            found.append(Limit(f"{sides[less]} - ({sides[more]})", -math.inf, 0.0))
        elif ends[less] is None or ends[more] is None:
            found.append(
                _checked(sides[less if ends[less] is None else more], (ends[less], ends[more]))
            )
    if not (all(sides) and 0 < len(found) == len(signs)):
        raise InputError(f"cannot read the limit {text!r}; write it like 'max(heat) <= 0.4'")
    return found


class Quantity(NamedTuple):
    """An output, and for a curve the summary that makes it a number."""

    output: str
    summary: str | None = None

    def __str__(self) -> str:
        return f"{self.summary}({self.output})" if self.summary else self.output


class Formula(NamedTuple):
    """A number that is worked out from inputs and outputs.

    Attributes:
        text: as it was written.
        tree: as it was parsed.
        outputs: what each of its leaves that is no input stands for.
    """

    text: str
    tree: Node
    outputs: dict[Node, Quantity]

    def __str__(self) -> str:
        return self.text


def meaning(
    text: str | None, is_curve: Mapping[str, bool], space: Space | None, curves: bool = False
) -> Quantity | Formula:
    """What `text` names among these outputs and inputs: a number, or if `curves` a whole curve."""
    if text is None:
        if len(is_curve) == 1 and (curves or not any(is_curve.values())):
            return Quantity(*is_curve)
        whole = (Quantity(n, "max" if c and not curves else None) for n, c in is_curve.items())
        choices = ", ".join([repr(str(each)) for each in whole][:6])
        where = "as output= or --output" if curves else "as --objective, objective= or in a limit"
        raise InputError(f"say which output is meant {where}, such as {choices}")
    inputs = [name for name in (space.names if space else ()) if name not in is_curve]
    name = text if text in is_curve else "" if text.strip() in inputs else _spelling(is_curve, text)
    if name and (curves or not is_curve[name]):
        return Quantity(name)
    # An output may go by a looser spelling, of several words too.
    loose = {run: _spelling(is_curve, run) for run in _phrases(text) if run not in inputs}
    outputs = {run: own for run, own in loose.items() if own} | {each: each for each in is_curve}
    timed = [k for k, own in outputs.items() if is_curve[own]]
    timed += [name for name in inputs if space and name in space.curves]
    tree = parse(text, Vocabulary([*outputs, *inputs], timed, "output"))
    found = {leaf: _quantity(leaf, outputs) for leaf in tree.leaves if outputs.keys() & leaf.names}
    for leaf in tree.leaves:
        if space and leaf not in found:
            require_computable(leaf, space)
    if not tree.names:
        raise InputError(f"{text!r} depends on no output and no input")
    return found[tree] if tree in found else Formula(text.strip(), tree, found)


def named(text: str | None, is_curve: Mapping[str, bool], curves: bool = False) -> Quantity:
    """The same where it must be one output, or a summary of one."""
    if isinstance(found := meaning(text, is_curve, None, curves), Formula):
        raise InputError(f"name one output here, and not the formula {text!r}")
    return found


def _phrases(text: str) -> list[str]:
    """Each run of words, alone and with the unit in brackets that follows it."""
    found = re.findall(r"([^\W\d]\w*(?: +\w+)*)( +[(\[][^()\[\]]*[)\]])?", text[:LONGEST])
    bare = [words for words, _ in found if words.lower() not in SUMMARIES]
    return bare + [words + unit for words, unit in found if unit and words in bare]


def _quantity(leaf: Node, outputs: Mapping[str, str]) -> Quantity:
    if leaf.kind == "name":
        return Quantity(outputs[leaf.value])
    if leaf.parts[0].kind != "name":
        raise InputError(
            f"in {leaf.text!r}, an output curve must stand alone in its summary; for any other "
            "function of it, use fgp.summarize"
        )
    return Quantity(outputs[leaf.parts[0].value], leaf.value)


def _spelling(names: Collection[str], text: str) -> str:
    """The one name that is `text`, but for its case or a unit in brackets; else ""."""

    def bare(name: str) -> str:
        return re.sub(r"\s+[(\[][^()\[\]]*[)\]]$", "", name.strip()).casefold().replace("_", " ")

    forms: list[Callable[[str], str]] = [str.strip, lambda name: name.strip().casefold(), bare]
    found = ([name for name in names if form(name) == form(text)] for form in forms)
    return next((alike[0] for alike in found if len(alike) == 1), "")


def as_constraints(question: Question, model: Any, space: Space) -> tuple[Question, Space]:
    """The question without the limits that are formulas of the inputs, and the space with them."""
    is_curve, texts, kept = {k: e._curves is e for k, e in members(model).items()}, [], []
    for limit in question.limits:
        found = meaning(limit.name, is_curve, space)
        if isinstance(found, Quantity) or found.outputs:
            kept.append(limit)
            continue
        ends = zip((">=", "<="), limit[1:], strict=True)
        texts += [f"{found.text} {sign} {end!r}" for sign, end in ends if math.isfinite(end)]
    if texts:
        space = Space(space.scalars, space.curves, constraints=[*space.constraints, *texts])
    return dataclasses.replace(question, limits=tuple(kept)), space


def members(model: Any) -> Mapping[str, Any]:
    """Each output's model, by name."""
    return {name or PLAIN: each for name, each in checked_model(model).outputs.items()}


def searched_runs(model: Any) -> Runs:
    """The runs as a search sees them: by their outlines, unless its models hold every sample."""
    are_whole = all(each.space._sampled for each in members(model).values())
    return model.runs if are_whole and model.space.width <= MOST_SAMPLES else model.runs._outlined()


def model_lookup(model: Any) -> Callable[..., tuple[str, Any]]:
    """A function from a name to its full spelling and its model. It makes each summary once."""
    outputs = members(model)
    is_curve = {name: each._curves is each for name, each in outputs.items()}

    @functools.cache
    def model_of(quantity: Quantity) -> Any:
        own = outputs[quantity.output]
        if not quantity.summary:
            return own
        found = fgp.summarize(own, quantity.summary, own.spec)
        if found.space._sampled and not searched_runs(model).space._sampled:
            return fgp.fit(jax.random.key(0), found.runs, found.y, own.spec)
        return found

    @functools.cache
    def find(text: str | None, curves: bool = False) -> tuple[str, Any]:
        if isinstance(found := meaning(text, is_curve, model.space, curves), Quantity):
            return str(found), model_of(found)
        from fgp_jax.search.formula_model import formula_model

        models = {leaf: model_of(quantity) for leaf, quantity in found.outputs.items()}
        return found.text, formula_model(found.text, found.tree, searched_runs(model), models)

    return find
