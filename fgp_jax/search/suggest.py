"""The runs to make next."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import MAX_RUNS, pad_rows, padded_size
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.number import Model, process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.progress import shown_as
from fgp_jax.search.choice import Aim, believe, choose
from fgp_jax.search.margins import is_tied, lacking, margin_of
from fgp_jax.search.naming import Finder
from fgp_jax.search.proposal import LEAST_GAP, Tried, region_of, search_space
from fgp_jax.search.question import Objective, Question, SubjectTo, question_of
from fgp_jax.search.regions import pinned
from fgp_jax.search.risk import doubtful_cases
from fgp_jax.search.taming import tame, tame_limited
from fgp_jax.tracing import array_module, is_concrete, require_key

GOALS = ("improvement", "variance", "threshold")
# Up to here a search takes milliseconds, and compiling it for each smaller size would take seconds.
_LEAST_CAPACITY = 40

_log = logging.getLogger("fgp_jax")


@shown_as("Searching")
def suggest(
    key: PRNGKeyArray,
    model: Surrogate,
    n: int = 1,
    *,
    goal: Literal["improvement", "variance", "threshold"] = "improvement",
    objective: Objective = None,
    maximize: bool | Sequence[bool] = False,
    subject_to: SubjectTo = None,
    sample: Runs | None = None,
    pending: Runs | None = None,
    failed: Runs | None = None,
    space: Space | None = None,
    robust: bool = True,
    tell: Callable[[str], object] | None = None,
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
            most narrows the interval of `failure_probability` for `subject_to`.
        objective: among several outputs, or for a curve, the number to optimise, such as "angle"
            or "max(force)". For a list of two or three, it seeks their Pareto front.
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
    """
    require_key(key)
    find, n = Finder(model), whole_number("n, the number of runs,", n, 1)
    question = _question(goal, objective, maximize, subject_to, sample)
    space = search_space(model.runs.space, space)
    waiting, lost = _matrix("pending", pending, space), _matrix("failed", failed, space)
    names, models = map(list, zip(*map(find, question.names), strict=True))
    if len(set(names[: len(question.objectives)])) < len(question.objectives):
        raise InputError(f"the objectives must differ, got {objective!r}")
    if is_concrete(model.runs, lost, [each.runs for each in models]):
        made = np.asarray(model.runs.matrix)
        lost = np.concatenate([lost, *(made[lacking(model.runs, each)] for each in models)])
    ends = np.array([limit[1:] for limit in question.limits]).reshape(-1, 2)
    # Under the caller's jit this gives a tracer, even if every argument is a constant.
    key, first = jax.random.fold_in(key, 0), len(question.objectives)
    idle = []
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
        elif robust and goal == "improvement":
            if limit:
                tamed, ends[place - first] = tame_limited(key, each, limit)
            else:  # a logarithm would crowd a front into one of its ends
                tamed = tame(key, each, question.maximize[place], first == 1)
            models[place], lost = tamed.model, np.concatenate([lost, tamed.penalized.matrix])
            if tamed.notice:
                (tell or _log.warning)(f"{name!r}: " * (len(names) > 1) + tamed.notice)
    if len(idle) == len(models):  # with no sign of a threshold, any run may be the first to pass it
        (tell or _log.warning)("No run passes a limit, so the runs are chosen to fill the gaps.")
        goal, question = "variance", Question(tuple(names), (False,) * len(names))
    else:
        models = [each for place, each in enumerate(models) if place - first not in idle]
    ends = np.delete(ends, idle, axis=0)
    cases = doubtful_cases(key, models, ends, sample, space) if goal == "threshold" else None
    processes = [_roomy(each, len(waiting) + n - 1) for each in models]
    size = roomy_size(len(lost))
    avoided = Tried(pad_rows(space._axes.to_unit(lost), size), pad_rows(np.ones(len(lost)), size))
    aim = Aim(question.signs, ends, cases)  # type: ignore[arg-type]
    chosen = functools.partial(choose, goal, region_of(space), key, aim)

    def believed(processes: list[Process], row: Any) -> list[Process]:
        return [believe(each, row) for each in processes]

    if not is_concrete(key, processes, waiting, lost, cases):

        def step(processes: list[Process], index: Array) -> tuple[list[Process], Array]:
            row, _ = chosen(index, processes, avoided)
            return believed(processes, row), row

        processes, _ = jax.lax.scan(lambda *state: (believed(*state), None), processes, waiting)
        return Runs.from_matrix(space, jax.lax.scan(step, processes, jnp.arange(n))[1])

    # A Python loop shares its compiled steps among all numbers of pending and suggested runs.
    processes = functools.reduce(believed, np.asarray(waiting), processes)
    rows: list[np.ndarray] = []
    is_finite = space._axes.counts is not None and space._axes.counts.all()
    for index in range(n):
        if rows:
            processes = believed(processes, rows[-1])
        row, is_new = jax.device_get(chosen(index, processes, avoided))
        if not is_new:
            raise InputError(
                f"the space is full: after {index} suggestions, no run was found that differs from "
                f"all others by {LEAST_GAP:g} of a range; "
                + ("change the bounds" if is_finite else "narrow the bounds to look more closely")
            )
        rows.append(row)
    return Runs.from_matrix(space, np.stack(rows))


def _question(
    goal: str, objective: Objective, maximize: Any, subject_to: SubjectTo, sample: Runs | None
) -> Question:
    """The question, without arguments that its goal would ignore."""
    if goal not in GOALS:
        raise unknown_name("goal", goal, GOALS)
    question = question_of(objective, maximize, subject_to)
    if goal == "threshold":
        if objective is not None or not question.limits:
            raise InputError("the goal 'threshold' needs limits in subject_to, and no objective")
        return Question((), (), question.limits)
    if sample is not None:
        raise InputError("a sample is for the goal 'threshold'")
    if goal == "variance" and question.limits:
        raise InputError("the goal 'variance' takes no limits; 'threshold' learns where they lie")
    return question


def _roomy(model: Model, more: int) -> Process:
    """A few of the model's components, with room for so many more runs."""
    if is_concrete(model.status) and not model.status.ok:
        raise InputError(f"the model cannot be used: its fit {model.status}")
    if (total := min(len(model.y), len(model._process.table.y)) + more) > MAX_RUNS:
        raise InputError(f"made, pending and suggested runs exceed the limit of {MAX_RUNS:,}")
    process = process_of(model).thinned()
    capacity = padded_size(max(total, _LEAST_CAPACITY))
    return jax.device_put(process.with_capacity(capacity))


def _matrix(name: str, runs: Runs | None, space: Space) -> Any:
    if runs is None:
        return np.zeros((0, space.width))
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(f"{name} must be one set of fgp.Runs, got {type(runs).__name__}")
    try:
        return array_module(runs).asarray(runs.in_space(space).matrix)
    except InputError as error:
        raise InputError(f"{name} runs: {error}") from None
