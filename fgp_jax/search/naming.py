"""The one way to name a number among a simulator's outputs, as in `charge` or `max(force)`."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

import fgp_jax as fgp
from fgp_jax.curves.endings import unpadded
from fgp_jax.curves.readings import NAMED, named_readings
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.models.number import Model
from fgp_jax.models.surrogate import checked_model

# What an output without a name is called.
PLAIN = "y"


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
    if summary and summary not in NAMED:
        raise unknown_name("summary", summary, NAMED)
    if summary and not is_curve[name]:
        raise InputError(f"{name!r} is a number, so name it by itself")
    if is_curve[name] and not (summary or curves):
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


def values_of(text: str | None, outputs: Mapping[str, Any]) -> tuple[str, np.ndarray]:
    """The full name of that number, and its value in each run or NaN."""
    quantity = named(text, {name: isinstance(y, OutputCurve) for name, y in outputs.items()})
    if not isinstance(found := outputs[quantity.output], OutputCurve):
        return str(quantity), np.asarray(found)
    return str(quantity), named_readings(quantity.summary or "", unpadded(found)[0])


def members(model: Any) -> Mapping[str, Any]:
    """Each output's model, by name."""
    return {name or PLAIN: each for name, each in checked_model(model).outputs.items()}


class Finder:
    """Gives the models of the numbers that are named, and makes each summary only once."""

    def __init__(self, model: Any) -> None:
        self._members, self._made = members(model), dict[Quantity, Model]()

    def __call__(self, text: str | None, curves: bool = False) -> tuple[str, Any]:
        is_curve = {name: each._curves is each for name, each in self._members.items()}
        quantity = named(text, is_curve, curves)
        member = self._members[quantity.output]
        if quantity.summary and quantity not in self._made:
            self._made[quantity] = fgp.summarize(member, quantity.summary, member.spec)
        return str(quantity), self._made.get(quantity, member)
