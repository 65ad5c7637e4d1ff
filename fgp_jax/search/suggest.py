"""The runs to make next."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.gp.core.sizes import MAX_RUNS, pad_rows, padded_size
from fgp_jax.inputs.known import Known, given_in
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.number import Model, process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import briefly, prepare, program
from fgp_jax.progress import shown_as
from fgp_jax.search.acquisition import Acquisition, Situation, VarianceReduction, acquisition_of
from fgp_jax.search.margins import is_tied, lacking, margin_of, pinned
from fgp_jax.search.outliers import guard, guard_limited
from fgp_jax.search.proposal import LEAST_GAP, MaskedRuns, propose, region_of, search_space
from fgp_jax.search.question import (
    Objective,
    Question,
    SubjectTo,
    as_constraints,
    model_lookup,
    question_of,
    searched_runs,
)
from fgp_jax.settings import BySettings
from fgp_jax.tracing import array_module, is_concrete, require_key, row_of

# Up to here a search takes milliseconds, and compiling it for each smaller size would take seconds.
_LEAST_CAPACITY = 40

_log = logging.getLogger("fgp_jax")


@shown_as("Searching")
def suggest(
    key: PRNGKeyArray,
    model: Surrogate,
    n: int = 1,
    *,
    goal: str | Acquisition = "improvement",
    objective: Objective = None,
    maximize: bool | Sequence[bool] = False,
    subject_to: SubjectTo = None,
    sample: Runs | None = None,
    pending: Runs | None = None,
    failed: Runs | None = None,
    space: Space | None = None,
    robust: bool = True,
    tell: Callable[[str], object] | None = None,
    known: Known = None,
) -> Runs:
    """The `n` runs to make next, within the bounds and the constraints.

    Each differs from the others, and from every made, pending and failed run, by at least a
    thousandth of some column's range. It works under `jit` and `vmap`.

    Args:
        key: places the starts of the search.
        model: any fitted model, or a posterior.
        n: how many runs. Each is chosen as if those before it had come out as predicted.
        goal: "improvement" maximises the expected improvement, to find the optimum. "variance"
            most reduces the prediction variance over the space, to improve the model. "threshold"
            most narrows the interval of `failure_probability` for `subject_to`. To tune one of
            these, or for a goal of your own, pass an `acquisitions.Acquisition`.
        objective: among several outputs, or for a curve, the number to optimise, such as "angle"
            or "max(force)"; or a formula of such numbers and of the inputs, as "angle + 3 * gap",
            which is computed and not modelled. For two or three, it seeks their Pareto front.
        maximize: whether larger outputs are better; for several objectives, also one for each.
        subject_to: limits on outputs, named in the same way: `{"heat": (None, 0.4)}`, or text
            such as `"heat <= 0.4"`, or a list of such texts.
        sample: for "threshold", the cases that may fail. By default, the whole space evenly.
        pending: runs that have been started and have no output yet.
        failed: runs that gave no output. Their surroundings are avoided too, as are those of the
            model's runs that lack an output which the search needs.
        space: where to search, if not in the model's space: the same inputs and bases, with other
            bounds or constraints.
        robust: whether to guard the search for an optimum against penalty values and heavy tails.
            Where the outputs have them, the model's spec is fitted again without the penalties, or
            to a shifted logarithm. That needs the outputs' values, so it is not done under `jit`
            or `vmap`; nor is it for a summary of curves, or a model of very many runs.
        tell: called with a sentence if that happens. By default, the logger `fgp_jax` warns.
        known: inputs that are not the search's to choose, as `{"gap": 1.5, "alloy": ["A", "B"]}`:
            for a scalar a value or the values allowed, and for a curve its coefficients. Or one run
            of a space that has only such inputs.
    """
    require_key(key)
    find, n = model_lookup(model), whole_number("n, the number of runs,", n, 1)
    goal = acquisition_of(goal)
    question = goal._asked(question_of(objective, maximize, subject_to))
    if objective is not None and not question.objectives:
        raise InputError(f"the goal {goal.name!r} needs limits in subject_to, and no objective")
    runs = searched_runs(model)
    space = search_space(runs.space, space)
    given = given_in(space, known)
    if goal._seeks_optimum:
        question, space = as_constraints(question, model, space)
    waiting, lost = _matrix("pending", pending, space), _matrix("failed", failed, space)
    names, models = map(list, zip(*map(find, question.names), strict=True))
    if len(set(names[: len(question.objectives)])) < len(question.objectives):
        raise InputError(f"the objectives must differ, got {objective!r}")
    if is_concrete(model.runs, lost, [each.runs for each in models]):
        made = np.asarray(runs.matrix)
        lost = np.concatenate([lost, *(made[lacking(runs, each)] for each in models)])
    # Under the caller's jit this gives a tracer, even if every argument is a constant.
    key, first = jax.random.fold_in(key, 0), len(question.objectives)
    ends, idle = question.ends, []
    for place, (name, each) in enumerate(zip(names, models, strict=True)):
        limit = question.limits[place - first] if place >= first else None
        if not is_concrete(key, model, waiting, lost):
            break
        if limit and is_tied(np.asarray(each.y), limit):
            if margin := margin_of(key, each, limit):
                models[place] = margin.model if margin.is_output else pinned(margin.model)
                ends[place - first] = margin.ends
            else:
                idle.append(place - first)
        elif robust and goal._seeks_optimum:
            if limit:
                guarded, ends[place - first] = guard_limited(key, each, limit)
            else:  # a logarithm would crowd a front into one of its ends
                guarded = guard(key, each, question.maximize[place], first == 1)
            models[place], lost = guarded.model, np.concatenate([lost, guarded.penalized.matrix])
            if guarded.notice:
                (tell or _log.warning)(f"{name!r}: " * (len(names) > 1) + guarded.notice)
    if len(idle) == len(models):  # with no sign of a threshold, any run may be the first to pass it
        (tell or _log.warning)("No run passes a limit, so the runs are chosen to fill the gaps.")
        goal, sample = VarianceReduction(), None
        question = Question(tuple(names), (False,) * len(names))
    else:
        models = [each for place, each in enumerate(models) if place - first not in idle]
    ends = np.delete(ends, idle, axis=0)
    cases = goal._cases(key, models, ends, sample, space)
    processes = [_roomy(each, len(waiting) + n - 1, goal.least_weight) for each in models]
    # Several outputs share one kernel, unless each is pruned to a form of its own.
    if len(processes) == 1 and _is_dear_to_compile(processes):
        processes = [processes[0].pruned_once("search")]
    region, size = region_of(space, given), roomy_size(len(lost))
    avoided = MaskedRuns(pad_rows(region.axes.to_unit(lost), size), np.arange(size) < len(lost))
    situation = Situation(processes, question.signs, ends, cases, region, models[0]._is_plain)
    with briefly():
        rows = _batch(key, BySettings(goal), situation, avoided, waiting, n)
    return Runs.from_matrix(space, rows)


def _batch(
    key: Array, goal: BySettings, situation: Situation, failed: MaskedRuns, waiting: Any, n: int
) -> Any:
    """`n` runs, each chosen as if the `waiting` ones and those before it were as predicted."""
    choose = _choose_briefly if _is_dear_to_compile(situation.processes) else _choose_often

    def believed(now: Situation, row: Any) -> Situation:
        return dataclasses.replace(now, processes=[_believe(each, row) for each in now.processes])

    if not is_concrete(key, situation, waiting, failed):

        def step(now: Situation, index: Array) -> tuple[Situation, Array]:
            row = choose(goal, key, index, now, failed)[0]
            return believed(now, row), row

        situation, _ = jax.lax.scan(lambda *state: (believed(*state), None), situation, waiting)
        return jax.lax.scan(step, situation, jnp.arange(n))[1]

    # A Python loop shares its compiled steps among all numbers of pending and suggested runs.
    axes, rows = situation.region.axes, list[np.ndarray]()
    if len(waiting) or n > 1:
        prepare(choose, goal, key, 0, situation, failed)
        prepare(_believe, situation.processes[0], np.zeros(len(axes.lower)))
    situation = functools.reduce(believed, np.asarray(waiting), situation)
    for index in range(n):
        situation = believed(situation, rows[-1]) if rows else situation
        row, is_new, value = jax.device_get(choose(goal, key, index, situation, failed))
        if not is_new:
            is_finite = axes.counts is not None and axes.counts.all()
            raise InputError(
                f"the space is full: after {index} suggestions, no run was found that differs from "
                f"all others by {LEAST_GAP:g} of a range; "
                + ("change the bounds" if is_finite else "narrow the bounds to look more closely")
            )
        if not np.isfinite(value):
            raise InputError(f"the goal {goal.value.name!r} gave no run a finite score")
        rows.append(row)
    return np.stack(rows)


def _choose(
    goal: BySettings, key: Array, index: Array, situation: Situation, failed: MaskedRuns
) -> tuple[Array, ...]:
    """One run in the user's units, whether it is new, and the highest score."""
    region, (score, promising) = situation.region, goal.value._scorer(key, situation)

    def of_unit(unit: Array, with_slopes: Any) -> Array:
        return score(region.axes.between(unit), with_slopes)

    is_brief = _is_dear_to_compile(situation.processes)
    key, search = jax.random.fold_in(key, index + 1), goal.value.search
    found = propose(key, search, region, of_unit, promising, situation.made, failed, is_brief)
    return region.valid(found[1]), *found[2:]


_choose_briefly, _choose_often = program(static=1)(_choose), program(static=1, effort=1)(_choose)


@program()
def _believe(process: Process, row: Float[Array, "width"]) -> Process:
    """The process as if this run had come out as predicted: the kriging believer."""
    data, x = process.table, process.scaling.inputs(row[None])
    noise, place = data.noise @ data.mask / data.mask.sum(), jnp.argmin(data.mask)
    offset, scale = process.drift_at(x)

    def median(component: Component) -> Array:
        mean = component.solution.left_out(component.process.table.mask)[0][place]
        return component.to_output(offset[0] + scale[0] * mean)

    # With any output at first, the new run's leave-one-out mean is its prediction. So two passes
    # through one step spare a second copy of the kernel.
    def add(y: Array, _: None) -> tuple[Array, Process]:
        grown = process.with_run(x[0], y, noise)
        return process.weights @ grown.map(median), grown

    grown = row_of(jax.lax.scan(add, jnp.zeros(()), length=2)[1], 1)
    assert process.solutions is not None
    # An invented output says nothing about σ².
    solutions = grown.solutions._replace(variance=process.solutions.variance)
    return process.replace(table=grown.table, solutions=solutions)


def _is_dear_to_compile(processes: list[Process]) -> bool:
    """Whether compiling outweighs many searches: for the default model or a summary of few runs."""
    return any(
        each.size <= 100 and (each.structure.spec.averaging == "held_out" or each.drift is not None)
        for each in processes
    )


def _roomy(model: Model, more: int, least_weight: float) -> Process:
    """The components that matter, with room for so many more runs."""
    if is_concrete(model.status) and not model.status.ok:
        raise InputError(f"the model cannot be used: its fit {model.status}")
    if (total := min(len(model.y), len(model._process.table.y)) + more) > MAX_RUNS:
        raise InputError(f"made, pending and suggested runs exceed the limit of {MAX_RUNS:,}")
    process = process_of(model).thinned()
    weights = array_module(process.weights).asarray(process.weights)
    weights = weights * (weights >= least_weight * weights.max())
    process = process.replace(weights=weights / weights.sum(), sources=None)
    return jax.device_put(process.with_capacity(padded_size(max(total, _LEAST_CAPACITY))))


def _matrix(name: str, runs: Runs | None, space: Space) -> Any:
    if runs is None:
        return np.zeros((0, space.width))
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(f"{name} must be one set of fgp.Runs, got {type(runs).__name__}")
    try:
        return array_module(runs).asarray(runs.in_space(space).matrix)
    except InputError as error:
        raise InputError(f"{name} runs: {error}") from None
