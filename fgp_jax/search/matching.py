"""The inputs whose output best matches a target, and those that match about as well."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.labels import curve_values
from fgp_jax.models.new_runs import warn_if_outside
from fgp_jax.models.number import process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.search.outlook import LIKELY, log_feasible, outlooks_of
from fgp_jax.search.proposal import (
    PROMISING_RUNS,
    MaskedRuns,
    Multistart,
    Region,
    propose,
    region_of,
    search_space,
)
from fgp_jax.search.question import Question, SubjectTo, limits_of, model_lookup
from fgp_jax.tracing import as_floats, is_concrete, require_key

# Errors within so many of the model's standard deviations cannot be told from a match.
_DEVIATIONS = 2.0
_POINTS, _MOST_STAGES, _MOVES, _LAST_MOVES = 128, 40, 3, 30


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """What `match` returns. Printing it gives a summary.

    Attributes:
        best: the one run whose prediction is nearest the target.
        misfit: the root mean square of their difference, in the output's units.
        model_error: that of the model's standard deviation there.
        tolerance: the runs in `alike` have a misfit of at most √(misfit² + tolerance²).
        alike: runs that match about as well, from the best on. They are a sample, so the
            region that they show is a little too small, and may lack a far and narrow part.
    """

    best: Runs
    misfit: float
    model_error: float
    tolerance: float
    alike: Runs

    @property
    def ranges(self) -> dict[str, tuple[Any, Any]]:
        """The least and greatest value in `alike` of each input, or of each of its coefficients."""
        values = {name: np.asarray(self.alike[name]) for name in self.alike.space.names}
        return {name: (each.min(axis=0), each.max(axis=0)) for name, each in values.items()}

    def __str__(self) -> str:
        lines = [
            f"The best match is off by {self.misfit:.3g} (root mean square), where the model's own "
            f"error is about {self.model_error:.3g}.",
            f"Within {math.hypot(self.misfit, self.tolerance):.3g} of the target:",
        ]
        for name, each in self.best.space.inputs.items():
            if isinstance(each, Category):
                levels = ", ".join(np.unique(self.alike.levels(name)))
                lines.append(f"  {name}: {self.best.levels(name)[0]}, of {levels}")
            elif name in self.best.space.curves:
                gaps = np.ptp(curve_values(self.alike, name), axis=0)
                band = f"a band that is {gaps.min():.3g} to {gaps.max():.3g} wide"
                lines.append(f"  {name}: {band if gaps.any() else 'one curve'}")
            else:
                least, most = self.ranges[name]
                lines.append(f"  {name}: {self.best[name][0]:.5g}, from {least:.5g} to {most:.5g}")
        return "\n".join(lines)


class _Problem(NamedTuple):
    predictor: Any  # a process, or the blend of a model of curves
    reading: Float[Array, "times points"]  # from a prediction to the target's points
    target: Float[Array, "points"]
    limited: list
    ends: Array
    region: Region
    held: Float[Array, "width"]  # on the unit scale; NaN for a column that is searched


@shown_as("Searching")
def match(
    key: PRNGKeyArray,
    model: Surrogate,
    target: OutputCurve | ArrayLike,
    *,
    output: str | None = None,
    known: Runs | Mapping[str, Any] | None = None,
    subject_to: SubjectTo = None,
    tolerance: float | None = None,
    space: Space | None = None,
) -> Match:
    """The inputs whose predicted output is nearest a wanted or a measured one, by least squares.

    Args:
        key: places the starts of the search.
        model: any fitted model, or a posterior.
        target: an `OutputCurve` with one run, on any times within the model's; or values at
            `model.t`, with NaN where anything will do; or a number.
        output: which of several outputs, or which summary, as `objective` in `suggest`.
        known: inputs that are not searched, such as the load in the test that was measured: a
            dict of values or coefficients, or one run of a space that has only those inputs.
        subject_to: limits that a match must be likely to keep, as in `suggest`.
        tolerance: how much further misfit counts as about as good. By default it is twice the
            model's own error, with what the best misfit leaves in doubt if that is noise.
        space: where to search, as in `suggest`.
    """
    require_key(key)
    if not is_concrete(key, model, target):
        raise InputError("match is a Python loop; call it outside jit and vmap")
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be a positive number, got {tolerance!r}")
    find, limits = model_lookup(model), limits_of(subject_to)
    member: Any = find(output, curves=True)[1]
    space = search_space(model.runs.space, space)
    limited = [process_of(find(limit.name)[1]) for limit in limits]
    is_curve = member._curves is member
    problem = _Problem(
        member._blend if is_curve else process_of(member).thinned(),
        *_target(member, target),
        [each.thinned() for each in limited],
        Question(limits=limits).ends,  # type: ignore[arg-type]
        region_of(space),
        _held(model.runs.in_space(space), known),  # type: ignore[arg-type]
    )

    def judge(box: np.ndarray) -> tuple[np.ndarray, ...]:
        return by_chunks(functools.partial(_judge, is_curve, problem), box)

    start = np.asarray(_search(is_curve, key, problem))
    _, (misfit,), (doubt,) = judge(start[None])
    if not np.isfinite(misfit):
        raise InputError("no run was found that is likely to keep the limits and can be predicted")
    if tolerance is None:
        # Noise of this size could hide a further misfit, by about a χ² for each free column.
        share = min(1.0, (2 * np.isnan(problem.held).sum() + 2) / len(problem.target))
        tolerance = math.hypot(_DEVIATIONS * doubt, share**0.5 * misfit)
    seed = np.asarray(jax.random.bits(key, (4,)))
    level = math.hypot(misfit, tolerance)
    box = _sample_below(np.random.default_rng(seed), lambda box: judge(box)[1], start, level)
    matrix, misfits, doubts = judge(box)
    alike, best = Runs.from_matrix(space, matrix[np.argsort(misfits)]), misfits.argmin()
    warn_if_outside(member._first if is_curve else member, alike[0])
    return Match(alike[0], float(misfits[best]), float(doubts[best]), tolerance, alike)


def _target(model: Any, target: Any) -> tuple[Any, Any]:
    """The straight lines from the model's times to the target's, and the target's values."""
    if model._curves is not model:
        value = None if isinstance(target, OutputCurve) else as_floats("target", target)
        if value is None or value.size != 1 or not np.isfinite(value).all():
            raise InputError("this output is a number, so its target must be one finite number")
        return np.ones((1, 1)), value.reshape(1)
    t = np.asarray(model.t)  # type: ignore[attr-defined]
    if not isinstance(target, OutputCurve):
        values = as_floats("target", target)
        if values.shape not in (t.shape, (1, len(t))):
            raise InputError(
                f"target must be an OutputCurve, or {len(t)} values at model.t, got {values.shape}"
            )
        target = OutputCurve(t, values.reshape(1, -1))
    if len(target) != 1 or not target.present.all():
        raise InputError(f"target must hold the values of one run, got {target!r}")
    at, values = target.of_run(0)
    if at[0] < t[0] - 1e-6 * np.ptp(t) or at[-1] > t[-1] + 1e-6 * np.ptp(t):
        raise InputError(
            f"the target runs from {at[0]:g} to {at[-1]:g}, beyond the model's times of {t[0]:g} "
            f"to {t[-1]:g}; cut it, or check its unit"
        )
    return np.array([np.interp(at, t, row) for row in np.eye(len(t))]), values


def _held(runs: Runs, known: Runs | Mapping[str, Any] | None) -> np.ndarray:
    space, held = runs.space, np.full(runs.space.width, np.nan)
    if isinstance(known, Runs) and len(known) != 1:
        raise InputError(f"known must hold one run, got {len(known)}")
    given = known.space.names if isinstance(known, Runs) else list(known or ())
    for name in given:
        if name not in space.names:
            raise unknown_name("input in known,", name, space.names)
    values = {name: runs[:1][name] for name in space.names}
    if isinstance(known, Runs):
        parts: Any = (
            {k: v for k, v in own.items() if k in given} for own in (space.scalars, space.curves)
        )
        known = known.in_space(Space(*parts))
        values |= {name: known[name] for name in given}
    else:
        values |= {name: [value] for name, value in (known or {}).items()}
    unit = np.asarray(Runs(space, values).unit)[0]
    for name in given:
        held[space.columns(name)] = unit[space.columns(name)]
    if space.constraints and set(given) & set(space.scalars):
        raise InputError(
            "a known scalar could break the space's constraints; pass a space without them"
        )
    if not np.isnan(held).any():
        raise InputError("every input is known, so nothing is left to search; use fgp.predict")
    return held


def _errors(is_curve: bool, problem: _Problem, unit: Array, with_slopes: Any) -> tuple[Array, ...]:
    """The runs, their mean squared misfit and variance, and the log of their feasibility."""
    axes, predictor = problem.region.axes, problem.predictor
    matrix = axes.between(jnp.where(jnp.isnan(problem.held)[None], unit, problem.held[None]))
    if is_curve:
        mean, variance = predictor.moments(matrix)
    else:
        found = predictor.predict(matrix)
        mean, variance = found.mean[:, None], found.std[:, None] ** 2
    squared = jnp.mean((mean @ problem.reading - problem.target[None]) ** 2, axis=1)
    chances = log_feasible(outlooks_of(problem.limited)(matrix, with_slopes), problem.ends)
    return matrix, squared, jnp.mean(variance @ problem.reading, axis=1), chances


@program(static=1, effort=1)
def _search(is_curve: bool, key: Array, problem: _Problem) -> Array:
    """The best point of the box."""

    def score(unit: Array, with_slopes: Any) -> Array:
        _, squared, variance, chances = _errors(is_curve, problem, unit, with_slopes)
        # Far below the model's own error, a smaller misfit means nothing.
        floor = 1e-4 * jax.lax.stop_gradient(variance) + 1e-300
        return (
            -jnp.log(squared + floor) - 1e3 * jnp.maximum(math.log(LIKELY) + 0.1 - chances, 0) ** 2
        )

    width = len(problem.held)
    nowhere = MaskedRuns(jnp.full((1, width), 9.0), jnp.ones(1))
    centres = problem.region.constraints.feasible(jax.random.uniform(key, (PROMISING_RUNS, width)))
    none = nowhere._replace(mask=jnp.zeros(1))
    return propose(key, Multistart(), problem.region, score, centres, nowhere, none)[0]


@program(static=1, effort=1)
def _judge(is_curve: bool, problem: _Problem, box: Array) -> tuple[Array, ...]:
    """Points of the box as runs, their misfit or infinity if infeasible, and the model's error."""
    axes, constraints = problem.region.axes, problem.region.constraints
    unit = constraints.feasible(box)
    matrix, squared, variance, chances = _errors(is_curve, problem, unit, False)
    whole = axes.counts is not None and axes.counts[None] > 0
    matrix = jnp.where(whole, jnp.round(matrix), matrix)
    allowed = chances > math.log(LIKELY)
    if constraints.linear is not None:  # whole numbers may leave a gap
        allowed &= constraints.linear.excess(unit) < 1e-6
    return matrix, jnp.where(allowed, jnp.sqrt(squared), jnp.inf), jnp.sqrt(variance)


def _sample_below(
    rng: np.random.Generator,
    function: Callable[[np.ndarray], np.ndarray],
    start: Float[np.ndarray, "width"],
    level: float,
) -> Float[np.ndarray, "points width"]:
    """Points all over the part of the box with values up to `level`, of which `start` is one.

    A cloud shrinks to its better third stage by stage, as in subset simulation (Au and Beck, 2001),
    so it can keep several regions. Its points move by differences of others (ter Braak, 2006).
    """
    points = np.vstack([start, rng.random((_POINTS - 1, len(start)))])
    values, found, reach = function(points), [start[None]], 0.5
    for stage in range(_MOST_STAGES):
        bound = max(level, np.sort(np.nan_to_num(values, nan=np.inf))[_POINTS // 3])
        bound = level if stage == _MOST_STAGES - 1 else bound
        low = np.flatnonzero(values <= bound)
        rows = np.where(values <= bound, np.arange(_POINTS), rng.choice(low, _POINTS))
        points, values = points[rows], values[rows]
        for move in range(_MOVES if bound > level else _LAST_MOVES):
            steps = reach * (rng.permutation(points) - rng.permutation(points))
            steps += 1e-4 * rng.normal(size=points.shape)
            # Reflected at the walls, where most steps in many dimensions would else be lost.
            tried = np.abs((points + steps + 1) % 2 - 1)
            tried[0] = start
            accepted = (new := function(tried)) <= bound
            points = np.where(accepted[:, None], tried, points)
            values = np.where(accepted, new, values)
            reach = min(1.0, reach * np.exp(accepted.mean() - 0.3))
            if bound <= level and move % 4 == 3:
                found.append(points)
        if bound <= level:
            break
    return np.unique(np.concatenate(found), axis=0)
