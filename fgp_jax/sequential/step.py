"""One step of a search, for Python's loop and the shell's: fit what is asked about, and suggest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

import fgp_jax as fgp
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.sequential.history import History
from fgp_jax.sequential.naming import values_of
from fgp_jax.sequential.suggest import suggest


def succeeded(history: History) -> np.ndarray:
    """Whether each run gave every number that the search needs."""
    return np.isfinite(history._excess())


def fitted(key: Array, history: History, spec: ModelSpec, rows: Any = np.s_[:]) -> Any:
    """A model of each of those numbers. A summary is fitted as a number, which is far quicker."""
    if history.outputs is None:
        rows = np.isfinite(history.y)
        return fgp.fit(key, history.runs[rows], history.y[rows], spec)
    y = {
        name: y[rows]
        for name, y in (values_of(n, history.outputs) for n in history._question.names)
    }
    return fgp.fit(key, history.runs[rows], y, spec)


def next_run(
    keys: tuple[Array, Array],
    history: History,
    spec: ModelSpec,
    pending: np.ndarray,
    robust: bool,
    tell: Callable[[str], object],
) -> Runs:
    """The run to make next. `pending` marks the history's runs that have not yet ended."""
    question, is_named = history._question, history.outputs is not None
    return suggest(
        keys[1],
        fitted(keys[0], history, spec, ~pending),
        objective=question.objectives if is_named else None,  # type: ignore[arg-type]
        maximize=question.maximize,
        subject_to={limit.name: limit[1:] for limit in question.limits},  # type: ignore[misc]
        pending=history.runs[pending],
        # Named outputs show by themselves which runs lack one.
        failed=None if is_named else history.runs[~succeeded(history) & ~pending],
        robust=robust,
        tell=tell,
    )
