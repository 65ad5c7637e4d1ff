"""The whole loop of efficient global optimisation: design, run, fit, suggest."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.designs.hypercubes import design_given
from fgp_jax.designs.search import check_space
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.constraints import constraints_of, feasible
from fgp_jax.inputs.known import Given, Known, as_known, axes_given, given_in
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.curve_model import checked_routes
from fgp_jax.models.low_fidelity import CoarseSummary, for_each_output, tried_on
from fgp_jax.progress import shown_as
from fgp_jax.runtime import require_float64
from fgp_jax.search.acquisition import BUILT_IN, Acquisition, acquisition_of
from fgp_jax.search.history import History, curve_flags, described, numbers_of, rejudged, with_run
from fgp_jax.search.margins import is_tied
from fgp_jax.search.question import (
    Limit,
    Objective,
    Quantity,
    Question,
    SubjectTo,
    meaning,
    question_of,
)
from fgp_jax.search.suggest import suggest
from fgp_jax.tracing import is_concrete, require_key

# A peak has a kink wherever it jumps to another time, and the peak within a stretch has fewer.
_STRETCHES = 4
_LEAST_CURVES, _LEAST_FINE_RUNS = 6, 4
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
    known: Known = None,
    low_fidelity: Any = None,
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
        known: inputs that are given, or kept to a few values, as in `suggest`.
        low_fidelity: a cheaper stand-in for the simulator that each fit leans on, as in `fit`.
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
    strategy = Strategy(
        checked_spec(spec, QUICK), robust, acquisition_of(goal), routes, low_fidelity
    )
    question = question_of(objective, maximize, subject_to, given_in(space, known))
    needed = strategy.least_runs(space)
    strategy.check(space)
    strategy.goal._asked(question)
    history, planned = _start(
        jax.random.fold_in(key, 0), space, budget, initial, needed, question.given
    )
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
                strategy.outputs(history, history._question.names)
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
    key: PRNGKeyArray,
    space: Space,
    budget: int,
    initial: int | Runs | History | None,
    needed: int,
    given: Given,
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
        planned = design_given(key, space, initial_size(initial, budget, needed), given)
        if (
            axes_given(space, given).counts is not None
        ):  # among few possible runs, a design may repeat some
            planned = planned[np.sort(np.unique(planned.matrix, axis=0, return_index=True)[1])]
    return History(nothing, np.zeros(0), {}, len(planned)), planned


def _farthest_run(key: PRNGKeyArray, tried: Runs, given: Given) -> Runs:
    """Of some random runs, the one farthest from all that were tried."""
    space, axes = tried.space, axes_given(tried.space, given)
    box = np.asarray(jax.random.uniform(key, (64, space.width)))
    unit, made = constraints_of(space, given).feasible(box), axes.to_unit(np.asarray(tried.matrix))
    squared = np.sum(axes.gaps(unit[:, None], made[None]) ** 2, axis=2)
    return Runs.from_matrix(space, axes.valid(unit))[squared.min(axis=1, initial=np.inf).argmax()]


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
    low_fidelity: Any = None
    # Each summary of a coarse model's curves, which is made only once.
    _summaries: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)

    def least_runs(self, space: Space) -> int:
        """The fewest results that a model can be fitted to."""
        needed = structure_of(self.spec, space).least_runs
        needed = needed if self.low_fidelity is None else max(needed, _LEAST_FINE_RUNS)
        return needed if self.routes is None else max(needed + 1, _LEAST_CURVES)

    def check(self, space: Space) -> None:
        """Refuse a coarse model that does not fit the space, before any run is made."""
        given = self.low_fidelity
        runs = Runs.from_unit(space, feasible(space, np.full((2, space.width), 0.5)))
        for each in given.values() if isinstance(given, Mapping) else [given] * (given is not None):
            if not callable(each):
                tried_on(each, runs)

    def fit(self, key: Array, history: History) -> Any:
        """A model of each number that the history's question names, or of its curves."""
        if history.outputs is not None:
            return self._fitted(key, history, self.outputs(history, history._question.names))
        rows = np.isfinite(history.y)
        problem = (history.runs[rows], history.y[rows], self.spec)
        model = fgp.fit(key, *problem, low_fidelity=self.low_fidelity)
        return model.labelled(crashed=np.asarray(history.runs.matrix)[~rows])

    def next_run(self, keys: Any, history: History, pending: np.ndarray, tell: Callable) -> Runs:
        """The run to make next. `pending` marks the history's runs that have not yet ended."""
        question, runs = self.goal._asked(history._question), history.runs
        if len(runs) < history.initial or succeeded(history).sum() < self.least_runs(runs.space):
            return _farthest_run(keys[0], runs, question.given)
        options: dict[str, Any] = {"goal": self.goal, "robust": self.robust, "tell": tell}
        if history.outputs is None:
            model = self.fit(keys[0], history)
            options["failed"] = runs[np.isnan(history.y) & ~pending]
            options["subject_to"] = {limit.name: limit[1:] for limit in question.limits}
        else:  # a model of named outputs knows by itself which runs lack one
            is_split = (
                self.routes is None and self.low_fidelity is None and self.goal._seeks_optimum
            )
            parts = [_stretches(limit, history) if is_split else {} for limit in question.limits]
            whole = [
                limit.name for limit, own in zip(question.limits, parts, strict=True) if not own
            ]
            y = self.outputs(history, [*question.objectives, *whole], any(parts))
            options |= {"objective": question.objectives or None, "subject_to": {}}
            for limit, own in zip(question.limits, parts, strict=True):
                y |= own
                options["subject_to"] |= dict.fromkeys(own or [limit.name], limit[1:])
            model = self._fitted(keys[0], history, y, ~pending)
        options |= {"maximize": question.maximize or False, "known": as_known(question.given)}
        return suggest(keys[1], model, pending=runs[pending], **options)

    def outputs(
        self, history: History, names: Sequence[str | None], may_be_none: bool = False
    ) -> dict[str, Any]:
        """What to fit. Without routes a summary is fitted as a number, which is far quicker."""
        outputs = history.outputs or {}
        needed = _quantities(history, names) if outputs else {}
        if self.routes is not None:
            if not any(each.summary for each in needed.values()):
                raise InputError(
                    "routes needs an objective or a limit of a curve, like 'max(force)'"
                )
            return {each.output: outputs[each.output] for each in needed.values()}
        if not (needed or may_be_none):  # all is computed, but the runs that fail must be known
            return {"success": 0 * history._excess()}
        return {name: numbers_of(quantity, outputs) for name, quantity in needed.items()}

    def _fitted(
        self, key: Array, history: History, y: dict[str, Any], rows: Any = slice(None)
    ) -> Any:
        runs, coarse = history.runs[rows], self.low_fidelity
        if coarse is not None:
            coarse = for_each_output(coarse, runs, history.outputs or {})
            if self.routes is None:
                needed = _quantities(history, history._question.names).items()
                coarse = {k: self._coarse(coarse[q.output], q.summary) for k, q in needed}
            coarse = {k: each for k, each in coarse.items() if k in y and each is not None} or None
        y = {name: values[rows] for name, values in y.items()}
        return fgp.fit(key, runs, y, self.spec, routes=self.routes, low_fidelity=coarse)

    def _coarse(self, given: Any, summary: str | None) -> Any:
        """The coarse output, or that summary of it if it is a curve."""
        if given is None or summary is None:
            return given
        if not isinstance(given, fgp.CurveModel):
            return CoarseSummary(given, summary) if callable(given) else given
        if (id(given), summary) not in self._summaries:
            self._summaries[id(given), summary] = fgp.summarize(given, summary, given.spec)
        return self._summaries[id(given), summary]


def _quantities(history: History, names: Sequence[str | None]) -> dict[str, Quantity]:
    """The outputs and summaries that these numbers need, by the text that stands for each."""
    found: dict[str, Quantity] = {}
    for name in names:
        own = meaning(name, curve_flags(history.outputs or {}), history.runs.space)
        if isinstance(own, Quantity):
            found[str(own)] = own
        else:
            found |= {k.text if q.summary else str(q): q for k, q in own.outputs.items()}
    return found


def _stretches(limit: Limit, history: History) -> dict[str, np.ndarray]:
    """For a limit on a peak, numbers that all keep it if and only if the peak does; else none."""
    outputs = history.outputs or {}
    quantity = meaning(limit.name, curve_flags(outputs), history.runs.space)
    if not isinstance(quantity, Quantity):
        return {}
    whole, summary = numbers_of(quantity, outputs), quantity.summary
    is_peak = (summary, np.inf) in (("max", -limit.lower), ("min", limit.upper))
    if not is_peak or is_tied(whole, limit):
        return {}
    curve, extreme = outputs[quantity.output], np.max if summary == "max" else np.min
    found = np.full((_STRETCHES, len(curve)), np.nan)
    for run in np.flatnonzero(np.isfinite(whole)):
        values = np.repeat(curve.of_run(run)[1], _STRETCHES)  # so that no stretch is empty
        found[:, run] = extreme(values.reshape(_STRETCHES, -1), axis=1)
    return {f"{limit.name} in stretch {i}": each for i, each in enumerate(found, 1)}
