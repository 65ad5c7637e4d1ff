"""The number to optimise among several outputs, as in `charge` or `max(force)`."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import trapezoid

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.tables.cells.names import spelling
from fgp_jax.tables.curves.outputs import Outputs
from fgp_jax.tables.notices import listed, quoted

# Those that `fgp.summarize` knows by name, in NumPy, since JAX would compile for each run's grid.
_SUMMARIES: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "max": lambda t, y: y.max(),
    "min": lambda t, y: y.min(),
    "first": lambda t, y: y[0],
    "last": lambda t, y: y[-1],
    "mean": lambda t, y: trapezoid(y, t) / np.ptp(t) if len(t) > 1 else y[0],
    "integral": lambda t, y: trapezoid(y, t),
}


class Objective(NamedTuple):
    """An output, and for a curve the summary that makes it a number."""

    output: str
    summary: str | None = None

    def __str__(self) -> str:
        return f"{self.summary}({self.output})" if self.summary else self.output


def chosen_objective(text: str | None, is_curve: Mapping[str, bool]) -> Objective:
    """What `text` names among these outputs. One number needs no naming."""
    if text is None:
        if list(is_curve.values()) == [False]:
            return Objective(*is_curve)
        choices = [quoted(Objective(n, "max" if curve else None)) for n, curve in is_curve.items()]
        raise InputError(
            f"say which number to optimise with --objective, such as {listed(choices)}"
        )
    call = None if text in is_curve else re.fullmatch(r"\s*(\w+)\s*\((.+)\)\s*", text)
    if call and spelling(is_curve, call[2].strip()):
        wanted, summary = call[2].strip(), call[1].lower()
    else:
        wanted, summary = text, None
    if not (name := spelling(is_curve, wanted)):
        raise unknown_name("output", call[2] if call else text, is_curve)
    if summary and summary not in _SUMMARIES:
        raise unknown_name("summary", summary, _SUMMARIES)
    if summary and not is_curve[name]:
        raise InputError(f"{quoted(name)} is a number, so give it as the objective by itself")
    if is_curve[name] and not summary:
        raise InputError(
            f"{quoted(name)} is a curve; optimise a number of it, such as "
            f"{quoted(Objective(name, 'max'))}, with one of {listed(list(_SUMMARIES))}"
        )
    return Objective(name, summary)


def objective_values(text: str | None, y: Outputs, plain: str) -> tuple[Objective, np.ndarray]:
    """The objective in each run, or NaN. `plain` is the name of an output that has none."""
    outputs = y if isinstance(y, dict) else {plain: y}
    goal = chosen_objective(text, {n: isinstance(v, OutputCurve) for n, v in outputs.items()})
    found = outputs[goal.output]
    if not isinstance(found, OutputCurve):
        return goal, found
    summary, runs = _SUMMARIES[goal.summary or ""], map(found.of_run, range(len(found)))
    return goal, np.array([summary(t, values) if len(t) else np.nan for t, values in runs])
