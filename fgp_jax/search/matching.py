"""The inputs whose outputs best match a target or measurements, and how well those fix them."""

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
from fgp_jax.errors import InputError, checked_level, unknown_name
from fgp_jax.inputs.clouds import sample_below
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import straight_taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.labels import curve_values
from fgp_jax.models.new_runs import warn_if_outside
from fgp_jax.models.number import process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.search.experiments import Calibrated, Fit, Target, experiments_of, target_of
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
from fgp_jax.tracing import is_concrete, require_key

# Errors within so many of the model's standard deviations cannot be told from a match.
_DEVIATIONS = 2.0


def _lacking() -> Calibrated:
    raise InputError("this match has no measurements, since it does not come from fgp.match")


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

    For several outputs or experiments, `best` is the likeliest draw of the posterior, and `alike`
    are all its draws. Both have the first experiment's known inputs. `misfit` and `model_error` are
    then those of the first output; `fits` has each one's.
    """

    best: Runs
    misfit: float
    model_error: float
    tolerance: float
    alike: Runs
    # The posterior, which for one target is sampled only if it is asked for.
    _calibrated: Callable[[], Calibrated] = dataclasses.field(default=_lacking, repr=False)
    _is_posterior: bool = dataclasses.field(default=False, repr=False)

    @property
    def draws(self) -> Runs:
        """Draws of the posterior: a uniform prior within the space, given the measurements."""
        return self._calibrated().draws

    @property
    def fits(self) -> dict[str, Fit]:
        """By output, the measurements beside their predictions, and the misfit and the noise."""
        return self._calibrated().fits

    @property
    def notices(self) -> list[str]:
        """Plain sentences on unknowns that the data cannot fix, and data that no input explains."""
        return list(self._calibrated().notices)

    def interval(self, name: str, level: float = 0.9) -> tuple[Any, Any]:
        """The central posterior interval of an unknown scalar, or of a curve's coefficients."""
        tail, unknown = (1 - checked_level(level)) / 2, self._calibrated().unknown
        if name not in unknown:
            raise unknown_name("unknown input", name, unknown)
        if isinstance(self.best.space.inputs[name], Category):
            raise InputError(f"{name!r} is a category; count its levels in draws.levels({name!r})")
        lower, upper = np.quantile(np.asarray(self.draws[name]), [tail, 1 - tail], axis=0)
        return (lower, upper) if lower.ndim else (float(lower), float(upper))

    @property
    def ranges(self) -> dict[str, tuple[Any, Any]]:
        """The least and greatest value in `alike` of each input, or of each of its coefficients."""
        values = {name: np.asarray(self.alike[name]) for name in self.alike.space.names}
        return {name: (each.min(axis=0), each.max(axis=0)) for name, each in values.items()}

    def _posterior_lines(self) -> list[str]:
        lines = ["The best match, with 90% intervals:"]
        for name in self._calibrated().unknown:
            if isinstance(self.best.space.inputs[name], Category):
                levels, counts = np.unique(self.draws.levels(name), return_counts=True)
                shares = (
                    f"{k} {n / counts.sum():.0%}" for k, n in zip(levels, counts, strict=True)
                )
                lines.append(f"  {name}: {', '.join(shares)}")
            elif name in self.best.space.curves:
                gaps = np.ptp(
                    np.quantile(curve_values(self.draws, name), [0.05, 0.95], axis=0), axis=0
                )
                lines.append(f"  {name}: a band that is {gaps.min():.3g} to {gaps.max():.3g} wide")
            else:
                lower, upper = self.interval(name)
                lines.append(f"  {name}: {self.best[name][0]:.5g}, from {lower:.5g} to {upper:.5g}")
        lines += [
            f"{name!r} is off by {each.misfit:.3g} (root mean square); the model's own error is "
            f"about {each.model_error:.3g}, and the noise {each.noise:.2g}."
            for name, each in self.fits.items()
        ]
        return lines + [f"Notice: {notice}" for notice in self.notices]

    def __str__(self) -> str:
        if self._is_posterior:
            return "\n".join(self._posterior_lines())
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


@shown_as("Searching")
def match(
    key: PRNGKeyArray,
    model: Surrogate,
    target: OutputCurve | ArrayLike | Mapping[str, OutputCurve | ArrayLike],
    *,
    output: str | None = None,
    known: Runs | Mapping[str, Any] | None = None,
    subject_to: SubjectTo = None,
    tolerance: float | None = None,
    space: Space | None = None,
    noise: float | Mapping[str, float] | None = None,
) -> Match:
    """The inputs whose predicted outputs are nearest to wanted or measured ones.

    One target is matched by least squares. Several outputs or experiments, which share the inputs
    that are not known, are each weighed by their noise and by the model's error: a calibration.

    Args:
        key: places the starts of the search.
        model: any fitted model, or a posterior.
        target: an `OutputCurve` on any times within the model's; or values at `model.t`, with NaN
            where anything will do; or a number. It has a row for each experiment. For several
            outputs, a dict of those by the name of an output, a summary or a formula.
        output: which of several outputs, or which summary, as `objective` in `suggest`.
        known: inputs that are not searched, such as the load in the test that was measured: a
            dict of values or coefficients, or runs of a space that has only those inputs. Each is
            one for all experiments, or has a row for each.
        subject_to: limits that a match must be likely to keep, as in `suggest`.
        tolerance: how much further misfit counts as about as good. By default it is twice the
            model's own error, with what the best misfit leaves in doubt if that is noise.
        space: where to search, as in `suggest`.
        noise: the standard deviation of a measurement, or a dict of those by output. By default it
            is estimated. How errors are correlated along a curve is always estimated.
    """
    require_key(key)
    if not is_concrete(key, model, target):
        raise InputError("match is a Python loop; call it outside jit and vmap")
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be a positive number, got {tolerance!r}")
    find, limits = model_lookup(model), limits_of(subject_to)
    if isinstance(target, Mapping) and (output is not None or not target):
        raise InputError("a dict of targets must name at least one output, and takes no output=")
    stated = target if isinstance(target, Mapping) else {output: target}
    targets = [target_of(*find(name, True), each) for name, each in stated.items()]
    space = search_space(targets[0].model.space, space)
    if isinstance(noise, Mapping):
        noise = {find(name, True)[0]: std for name, std in noise.items()}
    limited = [(limit, find(limit.name)[1]) for limit in limits]
    experiments = experiments_of(space, targets, known, noise, limited)
    calibrated = functools.cache(
        shown_as("Calibrating")(functools.partial(experiments.calibrated, key))
    )
    if isinstance(target, Mapping) or len(targets[0].y) > 1 or noise is not None:
        if tolerance is not None:
            raise InputError("tolerance is for one target without noise; a calibration needs none")
        draws, first = calibrated().draws, next(iter(calibrated().fits.values()))
        reach = _DEVIATIONS * first.model_error
        return Match(draws[0], first.misfit, first.model_error, reach, draws, calibrated, True)
    member = targets[0].model
    is_curve = member._curves is member
    problem = _Problem(
        member._blend if is_curve else process_of(member).thinned(),
        *_reading(targets[0]),
        [process_of(each).thinned() for _, each in limited],
        Question(limits=limits).ends,  # type: ignore[arg-type]
        region_of(space, experiments.given),
    )

    def judge(box: np.ndarray) -> tuple[np.ndarray, ...]:
        return by_chunks(functools.partial(_judge, is_curve, problem), box)

    start = np.asarray(_search(is_curve, key, problem))
    _, (misfit,), (doubt,) = judge(start[None])
    if not np.isfinite(misfit):
        raise InputError("no run was found that is likely to keep the limits and can be predicted")
    if tolerance is None:
        # Noise of this size could hide a further misfit, by about a χ² for each free column.
        share = min(1.0, (2 * np.isnan(experiments.settings).sum() + 2) / len(problem.target))
        tolerance = math.hypot(_DEVIATIONS * doubt, share**0.5 * misfit)
    seed = np.asarray(jax.random.bits(key, (4,)))
    level = math.hypot(misfit, tolerance)
    box = sample_below(np.random.default_rng(seed), lambda box: judge(box)[1], start, level)
    matrix, misfits, doubts = judge(box)
    alike, best = Runs.from_matrix(space, matrix[np.argsort(misfits)]), misfits.argmin()
    warn_if_outside(member._first if is_curve else member, alike[0])
    return Match(alike[0], float(misfits[best]), float(doubts[best]), tolerance, alike, calibrated)


def _reading(target: Target) -> tuple[Any, Any]:
    """The straight lines from the model's times to the one target's, and the target's values."""
    if not isinstance(target.y, OutputCurve):
        return np.ones((1, 1)), target.y
    t, (at, values) = np.asarray(target.model.t), target.y.of_run(0)
    return straight_taps(t, at)(np.eye(len(t))), values


def _errors(is_curve: bool, problem: _Problem, unit: Array, with_slopes: Any) -> tuple[Array, ...]:
    """The runs, their mean squared misfit and variance, and the log of their feasibility."""
    axes, predictor = problem.region.axes, problem.predictor
    matrix = axes.between(unit)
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

    width = len(problem.region.shares)
    nowhere = MaskedRuns(jnp.full((1, width), 9.0), jnp.ones(1))
    centres = problem.region.constraints.feasible(jax.random.uniform(key, (PROMISING_RUNS, width)))
    none = nowhere._replace(mask=jnp.zeros(1))
    return propose(key, Multistart(), problem.region, score, centres, nowhere, none)[0]


@program(static=1, effort=1)
def _judge(is_curve: bool, problem: _Problem, box: Array) -> tuple[Array, ...]:
    """Points of the box as runs, their misfit or infinity if infeasible, and the model's error."""
    constraints = problem.region.constraints
    unit = constraints.feasible(box)
    _, squared, variance, chances = _errors(is_curve, problem, unit, False)
    matrix = problem.region.axes.valid(unit)
    allowed = chances > math.log(LIKELY)
    if constraints.linear is not None:  # whole numbers may leave a gap
        allowed &= constraints.linear.excess(unit) < 1e-6
    return matrix, jnp.where(allowed, jnp.sqrt(squared), jnp.inf), jnp.sqrt(variance)
