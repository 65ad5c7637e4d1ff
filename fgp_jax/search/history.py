"""Where a search stands: its runs, which keep the limits, which are best; and adding a run."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.endings import span_of, unpadded
from fgp_jax.curves.readings import named_readings
from fgp_jax.errors import InputError
from fgp_jax.gp.core.process import Process
from fgp_jax.inputs.computed import of_inputs
from fgp_jax.inputs.known import Known, distance_from, given_in
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.search.margins import margin_of, pile_of
from fgp_jax.search.outlook import LIKELY, Outlook
from fgp_jax.search.question import (
    PLAIN,
    Objective,
    Quantity,
    Question,
    SubjectTo,
    meaning,
    members,
    model_lookup,
    question_of,
)
from fgp_jax.tracing import as_floats

_log = logging.getLogger("fgp_jax")
# A search may end exactly on a limit that is computed, and rounding then puts it on either side.
_ROUNDING = 1e-13


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """What `minimize` and `history_of` return. Printing it gives a summary.

    Attributes:
        runs: every run that was tried, in order.
        y: their objective, with NaN for each that failed; for several, a column for each.
        errors: why each of those failed, by its index.
        initial: how many runs were chosen without a model.
        maximize: whether larger outputs are better; for several objectives, one for each.
        model: a model of all the runs that succeeded, or None if the loop stopped early.
        stopped: why the loop ended before its budget, or None.
        notice: how the search last dealt with penalty values or a heavy tail, or None.
        outputs: all that the simulator gave, by name, if it names its outputs; else None.
    """

    runs: Runs
    y: Float[np.ndarray, "runs *objectives"]
    errors: dict[int, str]
    initial: int
    maximize: bool | tuple[bool, ...] = False
    model: Any = None
    stopped: str | None = None
    notice: str | None = None
    outputs: dict[str, Any] | None = None
    _question: Question = Question()

    @property
    def objectives(self) -> tuple[str, ...]:
        """The name of each objective."""
        return tuple(name or "output" for name in self._question.objectives)

    @property
    def feasible(self) -> Bool[np.ndarray, "runs"]:
        """Whether each run succeeded and kept every limit."""
        return self._excess() == 0

    @property
    def best_run(self) -> Runs:
        """The feasible run with the best output. If there is none, an `InputError` says so."""
        return self.runs[self.best_index]

    @property
    def best_y(self) -> float:
        """The objective of `best_run`."""
        return float(self.y[self.best_index])

    @property
    def best_index(self) -> int:
        """The place of `best_run` among `runs`."""
        losses = self._only_loss()
        if not self.feasible.any():
            raise InputError(self._why_none())
        return int(np.nanargmin(losses))

    @property
    def best_so_far(self) -> Float[np.ndarray, "runs"]:
        """The best feasible output after each run; NaN until there is one."""
        return np.fmin.accumulate(self._only_loss()) * (-1 if self.maximize else 1)

    @property
    def pareto(self) -> np.ndarray:
        """The indices of the feasible runs that no other beats, by the first objective."""
        losses, left, front = self._losses(), np.flatnonzero(self.feasible), []
        # In this order no run beats an earlier one, so it needs no table of all pairs.
        left = left[np.lexsort(losses[left].T[::-1])]
        while len(left):
            front.append(left[0])
            best, rest = losses[left[0]], losses[left[1:]]
            left = left[1:][(rest < best).any(axis=1) | (rest == best).all(axis=1)]
        return np.array(front, dtype=int)

    @property
    def pareto_runs(self) -> Runs:
        """The runs of the Pareto front, in the order of `pareto`."""
        return self.runs[self.pareto]

    @property
    def believed_best(self) -> Runs:
        """The run with the best prediction among those that the model finds likely feasible.

        With noisy outputs it is a safer choice than `best_run`, which may have been lucky.
        """
        self._only_loss()
        if self.model is None:
            raise InputError("this history has no model; fit one, and use fgp.history_of")
        find, runs = model_lookup(self.model), self.runs[known := np.isfinite(self._excess())]
        chances, matrix = np.zeros(len(runs)), np.asarray(runs.matrix)
        chances[distance_from(self._question.given, runs) > 0] = -np.inf
        for limit in self._question.limits:
            y = values_of(limit.name, self.runs, self.outputs or {PLAIN: self.y})[1][known]
            if pile_of(y, limit) is not None:  # runs that tie exactly show no noise to allow for
                chances[limit.excess(y) > 0] = -np.inf
            elif margin := margin_of(jax.random.key(0), find(limit.name)[1], limit):
                process = process_of(margin.model).thinned()
                chances += by_chunks(functools.partial(_log_within, process, margin.ends), matrix)
        if not (likely := chances > np.log(LIKELY)).any():
            raise InputError("the model finds no run likely to keep the limits")
        means = np.asarray(fgp.predict(find(self._question.objectives[0])[1], runs).mean)
        return runs[np.where(likely, -means if self.maximize else means, np.inf).argmin()]

    def _losses(self) -> Float[np.ndarray, "runs objectives"]:
        columns = np.reshape(self.y, (len(self.y), len(self.objectives)))
        return columns * np.where(self.maximize, -1, 1)

    def _only_loss(self) -> np.ndarray:
        if len(self.objectives) > 1:
            raise InputError("with several objectives no one run is best; see pareto_runs")
        return np.where(self.feasible, self._losses()[:, 0], np.nan)

    def _excess(self) -> np.ndarray:
        """How far each run passes the limits, in their outputs' spreads; NaN if it failed."""
        total = 0 * self._losses().sum(axis=1)
        for limit in self._question.limits if np.isfinite(total).any() else ():
            y = values_of(limit.name, self.runs, self.outputs or {PLAIN: self.y})[1]
            spread = np.ptp(known) if len(known := y[np.isfinite(y)]) else 0.0
            excess = limit.excess(y) / (spread or 1.0)
            total += excess * (excess > _ROUNDING)
        return total + distance_from(self._question.given, self.runs)

    def _why_none(self) -> str:
        if np.isnan(excess := self._excess()).all():
            return f"no run has succeeded: {self.stopped or self.errors}"
        known = [f"the known {name!r}" for name, _ in self._question.given]
        limits = " and ".join([*map(str, self._question.limits), *known])
        return f"no run keeps {limits}; the nearest is at index {np.nanargmin(excess)}"

    def __str__(self) -> str:
        lines = [f"{len(self.y)} runs, of which {len(self.errors)} failed."]
        kept = self.feasible.sum()
        if self._question.limits and kept:
            lines.append(f"{kept} keep {' and '.join(map(str, self._question.limits))}.")
        if kept and len(self.objectives) > 1:
            lines.append(f"The Pareto front has the indices {self.pareto.tolist()}.")
        elif kept:
            best = f"{self.best_y:.6g}, at index {self.best_index}"
            lines.append(f"The best {self.objectives[0]} is {best}.")
        elif np.isfinite(self._excess()).any():
            lines.append(f"N{self._why_none()[1:]}.")
        if self.notice:
            lines.append(self.notice)
        if self.stopped:
            lines.append(f"Stopped early: {self.stopped}")
        return "\n".join(lines)


@program()
def _log_within(process: Process, ends: jax.Array, matrix: jax.Array) -> jax.Array:
    return Outlook.at(process, matrix).log_within(ends)


def history_of(
    model: Surrogate,
    *,
    objective: Objective = None,
    maximize: bool | Sequence[bool] = False,
    subject_to: SubjectTo = None,
    known: Known = None,
) -> History:
    """A model's runs as a `History`, for their best run or their Pareto front.

    `objective`, `maximize` and `subject_to` say what is best, as in `suggest`, and only runs that
    agree with `known` count. The result can also be given to `minimize` as `initial`, to go on
    from these runs.
    """
    n, outputs = len(model.runs) if members(model) else 0, {}
    for (name, each), rows in zip(
        members(model).items(), getattr(model, "_rows", [np.arange(n)]), strict=True
    ):
        place = dict(zip(np.asarray(rows).tolist(), range(n), strict=False))
        y = each.y if isinstance(each.y, OutputCurve) else np.asarray(each.y)
        outputs[name] = joined([y[place[i]] if i in place else np.nan for i in range(n)])
    question = question_of(objective, maximize, subject_to, given_in(model.space, known))
    return dataclasses.replace(judged(model.runs, outputs, question), model=model)


def judged(runs: Runs, outputs: Mapping[str, Any], question: Question) -> History:
    """The history of runs with these outputs. One that lacks a number that is needed has failed."""
    names, columns = zip(*(values_of(name, runs, outputs) for name in question.names), strict=True)
    count, lacks = len(question.objectives), np.isnan(columns)
    errors = {
        int(run): f"it gave no {names[lacks[:, run].argmax()]}"
        for run in np.flatnonzero(lacks.any(axis=0))
    }
    limits = (
        old._replace(name=new) for old, new in zip(question.limits, names[count:], strict=True)
    )
    question = Question(names[:count], question.maximize, tuple(limits), question.given)
    y = columns[0] if count == 1 else np.column_stack(columns[:count])
    maximize = question.maximize[0] if count == 1 else question.maximize
    return History(runs, y, errors, len(runs), maximize, outputs=dict(outputs), _question=question)


def values_of(text: str | None, runs: Runs, outputs: Mapping[str, Any]) -> tuple[str, np.ndarray]:
    """The full name of that number, and its value in each run or NaN."""
    found = meaning(text, curve_flags(outputs), runs.space)
    if isinstance(found, Quantity):
        return str(found), numbers_of(found, outputs)
    of_input = of_inputs(runs.space, np.asarray(runs.matrix))
    values = found.tree.evaluate(
        lambda leaf: (
            numbers_of(found.outputs[leaf], outputs) if leaf in found.outputs else of_input(leaf)
        )
    )
    # A run that gave nothing has failed, whatever can be computed of it.
    gave = [y.present if isinstance(y, OutputCurve) else ~np.isnan(y) for y in outputs.values()]
    return found.text, np.where(np.isfinite(values) & np.any(gave, axis=0), values, np.nan)


def numbers_of(quantity: Quantity, outputs: Mapping[str, Any]) -> np.ndarray:
    """An output, or a summary of one, in each run."""
    if not isinstance(found := outputs[quantity.output], OutputCurve):
        return np.asarray(found)
    return named_readings(quantity.summary or "", unpadded(found)[0])


def curve_flags(outputs: Mapping[str, Any]) -> dict[str, bool]:
    """Whether each output is a curve."""
    return {name: isinstance(y, OutputCurve) for name, y in outputs.items()}


def joined(values: Sequence[Any]) -> Any:
    """One output of all runs, from each one's number, curve or NaN."""
    if not any(isinstance(each, OutputCurve) for each in values):
        return np.array(values, dtype=float)
    first = next(each for each in values if isinstance(each, OutputCurve))
    gap = OutputCurve(first.t, first.values * np.nan)
    curves = [each if isinstance(each, OutputCurve) else gap for each in values]
    return OutputCurve([c.t.ravel() for c in curves], [c.values[0] for c in curves])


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
        if not any(question.names):
            return dataclasses.replace(history, maximize=question.maximize[0], _question=question)
        try:
            for name in question.names:
                meaning(name, {PLAIN: False}, history.runs.space)
        except InputError as error:
            raise InputError(
                "objective and subject_to name outputs, so the simulator must return a dict; a "
                f"lone number is called {PLAIN!r}: {error}"
            ) from None
        y = history.y.reshape(len(history.y), -1)[:, 0]
        history = dataclasses.replace(history, outputs={PLAIN: y})
    assert history.outputs is not None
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
