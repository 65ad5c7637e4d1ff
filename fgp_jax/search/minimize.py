"""The whole loop of efficient global optimisation: design, run, fit, suggest."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.designs.hypercubes import design, unit_runs
from fgp_jax.designs.search import check_space
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.constraints import feasible
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.curve_model import checked_routes
from fgp_jax.progress import shown_as
from fgp_jax.runtime import require_float64
from fgp_jax.search.acquisition import BUILT_IN, Acquisition, acquisition_of
from fgp_jax.search.history import History, described, rejudged, values_of, with_run
from fgp_jax.search.margins import is_tied
from fgp_jax.search.question import Limit, Objective, Question, SubjectTo, named, question_of
from fgp_jax.search.suggest import suggest
from fgp_jax.tracing import is_concrete, require_key

# A peak has a kink wherever it jumps to another time, and the peak within a stretch has fewer.
_STRETCHES = 4
_LEAST_CURVES = 6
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
    goal: str | Acquisition = "improvement",
    routes: Sequence["str | fgp.routes.Route"] | None = None,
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
        goal: how each run is chosen: an `acquisitions.Acquisition` or its name, as in `suggest`.
        routes: if given, curves are fitted with these routes, as by `fit`, and a summary such as
            "max(force)" comes from `summarize`. Otherwise it is fitted as a number, far sooner.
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
    checked_routes(routes)
    strategy = Strategy(checked_spec(spec, QUICK), robust, acquisition_of(goal), routes)
    question, needed = question_of(objective, maximize, subject_to), strategy.least_runs(space)
    strategy.goal._asked(question)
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
                keys, notices = (own_key, jax.random.fold_in(own_key, 1)), list[str]()
                run = strategy.next_run(keys, history, np.zeros(index, bool), notices.append)
                if notices and history.notice is None:
                    _log.warning(notices[0])
                history = dataclasses.replace(history, notice=[*notices, history.notice][0])
            history = with_run(history, run, simulator)
            history = rejudged(history, question)  # apart, so that a wrong name loses no run
            if routes is not None and succeeded(history).any():  # refuse them early
                strategy.outputs(history.outputs or {}, history._question.names)
            answer = callback(history) if callback else None
            # Only a truth value counts, and not whatever a last call happened to return.
            if isinstance(answer, bool | np.bool_) and answer:
                return dataclasses.replace(history, stopped="the callback asked to stop")
        if succeeded(history).sum() < needed:
            return history
        return dataclasses.replace(history, model=strategy.fit(key, history))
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


def _farthest_run(key: PRNGKeyArray, tried: Runs) -> Runs:
    """Of some random runs, the one farthest from all that were tried."""
    space = tried.space
    unit = feasible(space, np.asarray(jax.random.uniform(key, (64, space.width))))
    squared = np.sum(space._axes.gaps(unit[:, None], np.asarray(tried.unit)[None]) ** 2, axis=2)
    return unit_runs(space, unit)[squared.min(axis=1, initial=np.inf).argmax()]


def _stopped(history: History, reason: str) -> History:
    _log.warning("The search stopped after %d runs: %r", len(history.y), reason)
    return dataclasses.replace(history, stopped=reason)


def check_budget(budget: int) -> None:
    """Refuse a number of runs that no model could hold."""
    if whole_number("budget", budget, 2) > MAX_RUNS:
        raise InputError(f"a budget of {budget:,} exceeds the limit of {MAX_RUNS:,} runs")


def initial_size(initial: int | None, budget: int, needed: int) -> int:
    """The size of the first design, where a model needs `needed` results."""
    if initial is None:
        return min(budget, max(needed + 1, budget // 3))
    require_within_budget(whole_number("initial", initial, 2), budget)
    return int(initial)


def require_within_budget(initial: int, budget: int) -> None:
    """Refuse more initial runs than there are runs in all."""
    if initial > budget:
        raise InputError(f"budget ({budget}) must include the {initial} initial runs")


def succeeded(history: History) -> np.ndarray:
    """Whether each run gave every number that the search needs."""
    return np.isfinite(history._excess())


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How Python's loop and the shell's fit and suggest. The fields are as in `minimize`."""

    spec: ModelSpec
    robust: bool
    goal: Acquisition = BUILT_IN["improvement"]
    routes: Any = None

    def least_runs(self, space: Space) -> int:
        """The fewest results that a model can be fitted to."""
        needed = structure_of(self.spec, space).least_runs
        return needed if self.routes is None else max(needed + 1, _LEAST_CURVES)

    def fit(self, key: Array, history: History) -> Any:
        """A model of each number that the history's question names, or of its curves."""
        if history.outputs is not None:
            y = self.outputs(history.outputs, history._question.names)
            return fgp.fit(key, history.runs, y, self.spec, routes=self.routes)
        rows = np.isfinite(history.y)
        model = fgp.fit(key, history.runs[rows], history.y[rows], self.spec)
        return model.labelled(crashed=np.asarray(history.runs.matrix)[~rows])

    def next_run(self, keys: Any, history: History, pending: np.ndarray, tell: Callable) -> Runs:
        """The run to make next. `pending` marks the history's runs that have not yet ended."""
        question, runs, outputs = self.goal._asked(history._question), history.runs, history.outputs
        if len(runs) < history.initial or succeeded(history).sum() < self.least_runs(runs.space):
            return _farthest_run(keys[0], runs)
        options: dict[str, Any] = {"goal": self.goal, "robust": self.robust, "tell": tell}
        if outputs is None:
            model = self.fit(keys[0], history)
            options["failed"] = runs[np.isnan(history.y) & ~pending]
            options["subject_to"] = {limit.name: limit[1:] for limit in question.limits}
        else:  # a model of named outputs knows by itself which runs lack one
            is_split = self.routes is None and self.goal._seeks_optimum
            y = self.outputs(outputs, question.objectives if is_split else question.names)
            options |= {"objective": question.objectives or None, "subject_to": {}}
            for limit in question.limits:
                y |= (parts := _limited_numbers(limit, outputs) if is_split else {})
                options["subject_to"] |= dict.fromkeys(parts or [limit.name], limit[1:])
            y = {name: values[~pending] for name, values in y.items()}
            model = fgp.fit(keys[0], runs[~pending], y, self.spec, routes=self.routes)
        maximize = question.maximize or False
        return suggest(keys[1], model, maximize=maximize, pending=runs[pending], **options)

    def outputs(self, outputs: dict[str, Any], names: Sequence[str | None]) -> dict[str, Any]:
        """What to fit. Without routes a summary is fitted as a number, which is far quicker."""
        if self.routes is None:
            return dict(values_of(name, outputs) for name in names)
        is_curve = {name: isinstance(y, OutputCurve) for name, y in outputs.items()}
        used = [named(name, is_curve).output for name in names if outputs]
        if not any(is_curve[name] for name in used):
            raise InputError("routes needs an objective or a limit of a curve, like 'max(force)'")
        return {name: outputs[name] for name in used}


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
