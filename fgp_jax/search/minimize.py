"""The whole loop of efficient global optimisation: design, run, fit, suggest."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fgp_jax.designs.hypercubes import design, unit_runs
from fgp_jax.designs.search import check_space
from fgp_jax.errors import InputError
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.constraints import feasible
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.progress import shown_as
from fgp_jax.runtime import require_float64
from fgp_jax.search.budget import check_budget, initial_size, require_within_budget
from fgp_jax.search.history import History
from fgp_jax.search.question import Objective, Question, SubjectTo, question_of
from fgp_jax.search.recording import described, rejudged, with_run
from fgp_jax.search.step import fitted, next_run, succeeded
from fgp_jax.tracing import is_concrete, require_key

_log = logging.getLogger("fgp_jax")


@shown_as("Minimizing")
def minimize(
    key: PRNGKeyArray,
    simulator: Callable[[Runs], Any],
    space: Space,
    budget: int,
    *,
    initial: int | Runs | History | None = None,
    objective: Objective = None,
    maximize: bool | Sequence[bool] = False,
    subject_to: SubjectTo = None,
    spec: ModelSpec | None = None,
    callback: Callable[[History], object] | None = None,
    robust: bool = True,
) -> History:
    """Find the run with the least output, in `budget` calls of the simulator.

    A run fails if the simulator raises or gives no finite number. That is logged and recorded, and
    the search goes on away from it. The history is also returned, with the reason in `stopped`,
    after Ctrl-C, if every initial run fails, or if anything else goes wrong between runs.

    Args:
        key: a JAX random key.
        simulator: any function, JAX or not, from `Runs` that hold one run to its output: a
            number, an `OutputCurve`, or a dict of them by name, with NaN for any that a run lacks.
        space: the inputs.
        budget: the number of runs in all, initial and failed ones included.
        initial: the size of the space-filling design that comes first, or runs to make in its
            place, or an earlier history to go on from. By default, a third of the budget.
        objective: the output or the summary to optimise, or two or three of them, as in `suggest`.
        maximize: whether to seek the greatest output instead.
        subject_to: limits on outputs, as in `suggest`.
        spec: the model to fit after each run; `auto_model(quick=True)` by default.
        callback: called with the history after each run. If it returns True, the loop stops.
        robust: whether to guard the search against penalty values and heavy tails, as `suggest`
            does. The history keeps the outputs as they came, and its `notice` says what was done.
    """
    require_float64()
    require_key(key)
    check_space(space)
    if not is_concrete(key):
        raise InputError("minimize is a Python loop; under jit or vmap, use fit and suggest")
    for name, function in (("simulator", simulator), ("callback", callback or print)):
        if not callable(function):
            raise InputError(f"{name} must be a function, got {type(function).__name__}")
    check_budget(budget)
    spec = checked_spec(spec, QUICK)
    needed = structure_of(spec, space).least_runs
    question = question_of(objective, maximize, subject_to)
    history, planned = _start(jax.random.fold_in(key, 0), space, budget, initial, needed)
    if isinstance(initial, History):
        _require_same_question(initial, question)
    history, first = rejudged(history, question), len(history.y)
    try:
        for index in range(first, budget):
            if index < len(planned):
                run = planned[index]
            elif not succeeded(history).any() and index >= max(first + 1, history.initial):
                reason = f"every run failed, the first with {history.errors[0]}"
                return _stopped(history, reason)
            else:
                own_key = jax.random.fold_in(key, index + 1)
                run, history = _next_run(own_key, history, spec, needed, robust)
            history = with_run(history, run, simulator)
            history = rejudged(history, question)  # apart, so that a wrong name loses no run
            answer = callback(history) if callback else None
            # Only a truth value counts, and not whatever a last call happened to return.
            if isinstance(answer, bool | np.bool_) and answer:
                return dataclasses.replace(history, stopped="the callback asked to stop")
        if succeeded(history).sum() < needed:
            return history
        return dataclasses.replace(history, model=fitted(key, history, spec))
    except KeyboardInterrupt:
        return _stopped(history, "interrupted")
    except Exception as error:  # the runs may have taken days, so nothing may lose them
        return _stopped(history, described(error))


def _require_same_question(history: History, question: Question) -> None:
    """Refuse to go on where an argument seems to have been forgotten."""
    if history._question.limits and not question.limits:
        raise InputError("the history was made with limits; pass subject_to again, or wider ones")
    is_same = question.objectives in ((None,), history._question.objectives)
    if is_same and tuple(np.atleast_1d(history.maximize)) != question.maximize:
        raise InputError(f"the history was made with maximize={history.maximize}; pass that again")


def _start(
    key: PRNGKeyArray, space: Space, budget: int, initial: int | Runs | History | None, needed: int
) -> tuple[History, Runs]:
    """The history so far, and the runs that need no model."""
    nothing = Runs.from_matrix(space, np.zeros((0, space.width)))
    if isinstance(initial, History):
        runs = initial.runs.in_space(space)
        if len(runs) > budget:
            raise InputError(f"budget ({budget}) must include the history's {len(runs)} runs")
        return dataclasses.replace(initial, runs=runs, model=None, stopped=None), nothing
    if isinstance(initial, Runs):
        require_runs(initial)
        require_within_budget(len(initial), budget)
        planned = initial.in_space(space)
    else:
        planned = design(key, space, initial_size(initial, budget, needed))
        if space._axes.counts is not None:  # among few possible runs, a design may repeat some
            planned = planned[np.sort(np.unique(planned.matrix, axis=0, return_index=True)[1])]
    return History(nothing, np.zeros(0), {}, len(planned)), planned


def _next_run(
    key: PRNGKeyArray, history: History, spec: ModelSpec, needed: int, robust: bool
) -> tuple[Runs, History]:
    """The run to make, and the history with any notice on how it was chosen."""
    if len(history.y) < history.initial or succeeded(history).sum() < needed:
        return _farthest_run(key, history.runs.space, history.runs), history
    notices: list[str] = []
    keys, pending = (key, jax.random.fold_in(key, 1)), np.zeros(len(history.y), bool)
    run = next_run(keys, history, spec, pending, robust, notices.append)
    if notices and history.notice is None:
        _log.warning(notices[0])
    return run, dataclasses.replace(history, notice=notices[0]) if notices else history


def _farthest_run(key: PRNGKeyArray, space: Space, tried: Runs) -> Runs:
    """Of some random runs, the one farthest from all that were tried."""
    unit = feasible(space, np.asarray(jax.random.uniform(key, (64, space.width))))
    squared = np.sum(space._axes.gaps(unit[:, None], np.asarray(tried.unit)[None]) ** 2, axis=2)
    return unit_runs(space, unit)[squared.min(axis=1, initial=np.inf).argmax()]


def _stopped(history: History, reason: str) -> History:
    _log.warning("The search stopped after %d runs: %r", len(history.y), reason)
    return dataclasses.replace(history, stopped=reason)
