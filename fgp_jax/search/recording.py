"""Calling a Python simulator, and adding what it gives to a history."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fgp_jax.curves.endings import span_of, unpadded
from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.search.history import History, joined, judged
from fgp_jax.search.naming import PLAIN
from fgp_jax.search.question import Question
from fgp_jax.tracing import as_floats

_log = logging.getLogger("fgp_jax")


def with_run(history: History, run: Runs, simulator: Callable[[Runs], Any]) -> History:
    """The history with one more run, whose named outputs are yet to be `rejudged`."""
    errors, outputs, n = history.errors, history.outputs, len(history.y)
    given: Any
    try:
        # The simulator gets a copy, which it may change.
        given = _checked(simulator(Runs.from_matrix(run.space, np.array(run.matrix))), history)
    except Exception as error:
        given, errors = np.nan, errors | {n: described(error)}
        _log.warning("Run %d failed: %r", n, error)
    own = given if isinstance(given, dict) else {}
    if outputs or own:
        old = {name: [y[i] for i in range(n)] for name, y in (outputs or {}).items()}
        outputs = {
            name: joined([*old.get(name, [np.nan] * n), own.get(name, np.nan)])
            for name in old | own
        }
    y = np.concatenate([history.y, np.full((1, *history.y.shape[1:]), np.nan if own else given)])
    runs = history.runs.append(run)
    return dataclasses.replace(history, runs=runs, y=y, errors=errors, outputs=outputs)


def rejudged(history: History, question: Question) -> History:
    """The history as an answer to this question."""
    if history.outputs is None and np.isnan(history.y).all():  # no name can be checked yet
        count = len(question.objectives)
        y = np.full((len(history.y), count)[: 1 + (count > 1)], np.nan)
        maximize = question.maximize if count > 1 else question.maximize[0]
        return dataclasses.replace(history, y=y, maximize=maximize, _question=question)
    if history.outputs is None:
        if any(question.names):
            raise InputError(
                "objective and subject_to name outputs, so the simulator must return a dict"
            )
        return dataclasses.replace(history, maximize=question.maximize[0], _question=question)
    found = judged(history.runs, history.outputs, question)
    errors = {
        index: history.errors.get(index) or why + _early_stop(history.outputs, index)
        for index, why in found.errors.items()
    }
    for index in errors.keys() - history.errors.keys():
        _log.warning("Run %d failed: %s", index, errors[index])
    return dataclasses.replace(found, errors=errors, initial=history.initial, notice=history.notice)


def _early_stop(outputs: Mapping[str, Any], run: int) -> str:
    """Where one of the run's histories stops early, as the end of a sentence; else ""."""
    for name, y in outputs.items():
        if isinstance(y, OutputCurve):
            y, padded = unpadded(y)
            if y.present[run] and not span_of(y).has_end[run]:
                rest = " and seems padded from there" * (run in padded)
                return f"; {name!r} stops early, at {y.of_run(run)[0][-1]:g}{rest}"
    return ""


def described(error: Exception) -> str:
    """An error in words."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _checked(result: Any, history: History) -> float | dict[str, Any]:
    """One finite number, or a dict of numbers and curves in the form of the earlier runs'."""
    if not isinstance(result, Mapping | OutputCurve):
        if not np.isfinite(y := _number("the simulator's output", result)):
            raise InputError(f"the simulator returned {None if result is None else y}")
        if not history.outputs:
            return y
        if len(history.outputs) > 1:
            raise InputError(f"the simulator returned {y}, and for earlier runs a dict")
        result = dict.fromkeys(history.outputs, y)
    if history.outputs is None and np.isfinite(history.y).any():
        raise InputError("the simulator returned a dict, and for earlier runs a number")
    named = {PLAIN: result} if isinstance(result, OutputCurve) else result
    if not named or not all(isinstance(name, str) and name.strip() for name in named):
        raise InputError(f"the simulator's dict must have names as its keys, got {list(named)}")
    found: dict[str, Any] = {}
    for name, value in named.items():
        if is_curve := isinstance(value, OutputCurve):
            if len(value) != 1:
                raise InputError(f"output {name!r} must hold one run, got {len(value)}")
        elif not np.isfinite(value := _number(f"output {name!r}", value)):
            continue
        old = (history.outputs or {}).get(name, value)
        if isinstance(old, OutputCurve) != is_curve and not (is_curve and np.isnan(old).all()):
            raise InputError(f"output {name!r} is a curve in one run and a number in another")
        found[name] = value
    return dict.fromkeys(named, np.nan) | found


def _number(what: str, value: Any) -> float:
    if (y := as_floats(what, value)).size != 1:
        raise InputError(f"{what} must be one number for one run, or an OutputCurve: {y.shape}")
    return y.item()
