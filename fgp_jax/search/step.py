"""One step of a search, for Python's loop and the shell's: fit what is asked about, and suggest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

import fgp_jax as fgp
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.search.history import History
from fgp_jax.search.margins import is_tied
from fgp_jax.search.naming import named, values_of
from fgp_jax.search.question import Limit
from fgp_jax.search.suggest import suggest

# A peak has a kink wherever it jumps to another time, and the peak within a stretch has fewer.
_STRETCHES = 4


def succeeded(history: History) -> np.ndarray:
    """Whether each run gave every number that the search needs."""
    return np.isfinite(history._excess())


def fitted(key: Array, history: History, spec: ModelSpec) -> Any:
    """A model of each of those numbers. A summary is fitted as a number, which is far quicker."""
    if history.outputs is None:
        rows = np.isfinite(history.y)
        model = fgp.fit(key, history.runs[rows], history.y[rows], spec)
        return model.labelled(crashed=np.asarray(history.runs.matrix)[~rows])
    y = dict(values_of(name, history.outputs) for name in history._question.names)
    return fgp.fit(key, history.runs, y, spec)


def next_run(
    keys: tuple[Array, Array],
    history: History,
    spec: ModelSpec,
    pending: np.ndarray,
    robust: bool,
    tell: Callable[[str], object],
) -> Runs:
    """The run to make next. `pending` marks the history's runs that have not yet ended."""
    question, runs, outputs = history._question, history.runs, history.outputs
    options: dict[str, Any] = {"maximize": question.maximize, "robust": robust, "tell": tell}
    if outputs is None:
        model, options["failed"] = (
            fitted(keys[0], history, spec),
            runs[np.isnan(history.y) & ~pending],
        )
    else:  # a model of named outputs knows by itself which runs lack one
        y = dict(values_of(name, outputs) for name in question.objectives)
        options |= {"objective": list(y), "subject_to": {}}
        for limit in question.limits:
            y |= (parts := _limited_numbers(limit, outputs))
            options["subject_to"] |= dict.fromkeys(parts, limit[1:])
        model = fgp.fit(keys[0], runs[~pending], {k: v[~pending] for k, v in y.items()}, spec)
    return suggest(keys[1], model, pending=runs[pending], **options)


def _limited_numbers(limit: Limit, outputs: dict[str, Any]) -> dict[str, np.ndarray]:
    """Numbers that all keep the limit if and only if its output does."""
    output, summary = named(limit.name, {k: isinstance(y, OutputCurve) for k, y in outputs.items()})
    name, whole = values_of(limit.name, outputs)
    is_peak = (summary, np.inf) in (("max", -limit.lower), ("min", limit.upper))
    if not is_peak or is_tied(whole, limit):
        return {name: whole}
    curve, extreme = outputs[output], np.max if summary == "max" else np.min
    found = np.full((_STRETCHES, len(curve)), np.nan)
    for run in np.flatnonzero(np.isfinite(whole)):
        values = np.repeat(curve.of_run(run)[1], _STRETCHES)  # so that no stretch is empty
        found[:, run] = extreme(values.reshape(_STRETCHES, -1), axis=1)
    return {f"{limit.name} in stretch {i}": each for i, each in enumerate(found, 1)}
