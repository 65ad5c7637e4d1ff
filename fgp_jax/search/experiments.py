"""Measurements of one or several experiments, and what they say of the inputs that they share."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.grids import mean_by_time, on_grid
from fgp_jax.errors import ExtrapolationWarning, InputError, unknown_name
from fgp_jax.inputs.constraints import constraints_of, uniform_runs
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.known import Given, Known, axes_given, by_input, rows_of
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import straight_taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.search.calibration import Likelihood, Measured, Problem, sample_unknowns
from fgp_jax.search.question import Limit
from fgp_jax.tracing import as_floats

# Neighbouring samples are averaged, down to so many for a curve and for all experiments together.
_MOST_POINTS, _MOST_IN_ALL = 40, 240
_PATHS, _PRIOR_POINTS, _MOST_EXPERIMENTS = 600, 2000, 200
# Two unknowns cannot be told apart beyond this correlation, unless both are known to this share of
# their range anyway. One whose interval is over the last share of its range is not known at all.
_CONFOUNDED, _SETTLED, _OPEN = 0.9, 0.1, 0.7
# Of the output's spread: a misfit this large that is not white is no error of measurement.
_UNEXPLAINED = 0.2


class Target(NamedTuple):
    """One output: its full name, its model, and a row of measurements for each experiment."""

    name: str
    model: Any
    y: OutputCurve | Float[np.ndarray, "experiments"]


class Fit(NamedTuple):
    """One output's measurements beside its prediction at the best match.

    Attributes:
        measured: a row for each experiment.
        predicted: the same rows, from `predict`.
        misfit: the root mean square of their difference.
        model_error: that of the model's standard deviation.
        noise: the standard deviation of a measurement, as given or as estimated.
    """

    measured: OutputCurve | np.ndarray
    predicted: Any
    misfit: float
    model_error: float
    noise: float


class Calibrated(NamedTuple):
    """Draws of the inputs, the likeliest first; those that are unknown; each `Fit`; any notices."""

    draws: Runs
    unknown: tuple[str, ...]
    fits: dict[str, Fit]
    notices: tuple[str, ...]


def target_of(name: str, model: Any, given: Any) -> Target:
    """Check one output's measurements against its model."""
    if model._curves is not model:
        values = (
            None if isinstance(given, OutputCurve) else np.atleast_1d(as_floats("target", given))
        )
        if values is None or values.ndim > 1 or np.isinf(values).any() or np.isnan(values).all():
            raise InputError(
                f"{name!r} is a number, so its target must be one finite number for each experiment"
            )
        return Target(name, model, np.asarray(values))
    t = np.asarray(model.t)
    if not isinstance(given, OutputCurve):
        values = np.atleast_2d(as_floats("target", given))
        if values.shape[1:] != t.shape:
            raise InputError(
                f"target must be an OutputCurve, or {len(t)} values at model.t, "
                f"got {np.shape(given)}"
            )
        given = OutputCurve(t, values)
    if not given.present.any():
        raise InputError(f"target must hold the values of at least one run, got {given!r}")
    at = np.broadcast_to(given.t, given.values.shape)[~np.isnan(given.values)]
    if at.min() < t[0] - 1e-6 * np.ptp(t) or at.max() > t[-1] + 1e-6 * np.ptp(t):
        raise InputError(
            f"the target runs from {at.min():g} to {at.max():g}, beyond the model's times of "
            f"{t[0]:g} to {t[-1]:g}; cut it, or check its unit"
        )
    return Target(name, model, given)


@dataclasses.dataclass(frozen=True, eq=False)
class Experiments:
    """Everything that `match` was told.

    Attributes:
        space: where the inputs may lie.
        targets: the outputs that were measured.
        given: the known inputs of the first experiment.
        settings: each experiment's known columns, and NaN in the others.
        noises: by output, the standard deviation of a measurement, if it was given.
        limits: on outputs, each with its model.
    """

    space: Space
    targets: Sequence[Target]
    given: Given
    settings: Float[np.ndarray, "experiments width"]
    noises: Mapping[str, float]
    limits: Sequence[tuple[Limit, Any]]

    def runs(self, matrix: Float[np.ndarray, "points width"]) -> Runs:
        """Each experiment at each of these values of the unknowns."""
        rows = np.where(np.isnan(self.settings)[None], matrix[:, None], self.settings[None])
        return Runs.from_matrix(self.space, rows.reshape(-1, self.space.width))

    def calibrated(self, key: Array) -> Calibrated:
        """Sample the posterior, and judge the fit at its best."""
        space, is_free = self.space, np.isnan(self.settings[0])
        axes, constraints = axes_given(space, self.given), constraints_of(space, self.given)
        plain, rng = (
            constraints._replace(formulas=None),
            np.random.default_rng(np.asarray(jax.random.bits(key, (4,)))),
        )
        readers, measured = zip(
            *(_measured(each, self.noises.get(each.name)) for each in self.targets), strict=True
        )

        def unit(box: np.ndarray) -> np.ndarray:
            whole = np.full((len(box), space.width), 0.5)
            whole[:, is_free] = box
            return np.asarray(plain.feasible(whole))

        def predicted(box: np.ndarray) -> list[np.ndarray]:
            runs, found = self.runs(axes.valid(unit(box))), [np.zeros((len(box), 0))]
            for limit, model in self.limits:
                own = jax.device_get(model.predict(runs))
                room = np.minimum(own.mean - limit.lower, limit.upper - own.mean)
                found.append(
                    room.reshape(len(box), -1)
                    / (np.sqrt(np.mean(own.std**2)) + 1e-6 * np.std(model.y))
                )
            means = [np.asarray(each.model.predict(runs).mean) for each in self.targets]
            pairs = zip(means, readers, strict=True)
            return [
                *(mean.reshape(len(box), -1) @ reader for mean, reader in pairs),
                np.hstack(found),
            ]

        def covariances(box: np.ndarray) -> list[np.ndarray]:
            runs = self.runs(axes.valid(unit(box[None])))
            paths = (each.model.sample_paths(key, runs, _PATHS) for each in self.targets)
            pairs = zip(paths, readers, strict=True)
            return [
                np.atleast_2d(np.cov((np.reshape(own, (_PATHS, -1)) @ reader).T))
                for own, reader in pairs
            ]

        def coordinates(box: np.ndarray) -> np.ndarray:
            return space._layout.coordinates(space._axes.to_unit(axes.valid(unit(box))))

        def is_allowed(box: np.ndarray) -> Any:
            return constraints.formulas is None or constraints.formulas.excess(unit(box)) <= 0

        prior = rng.random((_PRIOR_POINTS, space.width))
        if constraints.formulas is not None:
            prior = np.asarray(plain.box_coordinates(uniform_runs(key, space, prior, self.given)))
        problem = Problem(
            measured, int(is_free.sum()), predicted, covariances, coordinates, is_allowed
        )
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            box, likelihoods = sample_unknowns(rng, problem, prior[:, is_free].clip(0, 1))
        draws = Runs.from_matrix(space, axes.valid(unit(box)))
        unknown = tuple(name for name in space.names if is_free[space.columns(name).start])
        best, fits, notices = self.runs(np.asarray(draws.matrix[:1])), {}, []
        for target, reader, likelihood in zip(self.targets, readers, likelihoods, strict=True):
            fits[target.name], said = _fit(target, best, reader, likelihood)
            notices += said
        return Calibrated(draws, unknown, fits, (*notices, *_on_unknowns(draws, unknown)))


def experiments_of(
    space: Space, targets: Sequence[Target], known: Known, noise: Any, limits: Sequence[Any]
) -> Experiments:
    """Check that the measurements and the known inputs are of the same experiments."""
    counts = {each.name: len(each.y) for each in targets}
    if len(set(counts.values())) > 1 or (count := len(targets[0].y)) > _MOST_EXPERIMENTS:
        raise InputError(
            f"each output needs a row for each of the same experiments, up to {_MOST_EXPERIMENTS}, "
            f"with NaN where it was not measured; got {counts}"
        )
    settings, given = np.full((count, space.width), np.nan), []
    for name, value in by_input(space, known).items():
        rows = rows_of(space, name, value)
        if count == 1 < len(rows) and name in space.scalars and not isinstance(value, Runs):
            given.append((name, tuple(np.unique(rows).tolist())))  # the values allowed
            continue
        if len(rows) not in (1, count):
            each = f", or one for each of the {count} experiments" * (count > 1)
            raise InputError(f"known must hold one run{each}, got {len(rows)} of {name!r}")
        settings[:, space.columns(name)] = rows
        given.append((name, tuple(rows[0].tolist())))
    if not np.isnan(settings).any():
        raise InputError("every input is known, so nothing is left to search; use fgp.predict")
    noises = dict(noise) if isinstance(noise, Mapping) else dict.fromkeys(counts, noise)
    for name, std in noises.items():
        if name not in counts:
            raise unknown_name("output in noise,", name, counts)
        if std is not None and not (np.ndim(std) == 0 and 0 <= as_floats("noise", std) < np.inf):
            raise InputError(f"noise must be a standard deviation for each output, got {std!r}")
    noises = {name: float(std) for name, std in noises.items() if std is not None}
    return Experiments(space, targets, tuple(sorted(given)), settings, noises, limits)


def _measured(target: Target, noise: float | None) -> tuple[np.ndarray, Measured]:
    """The matrix from all experiments' predictions to the points that count, and those points."""
    (_, model, y), columns = target, []
    if not isinstance(y, OutputCurve):
        rows, spread = np.flatnonzero(~np.isnan(y)), float(np.std(model.y)) or 1.0
        return np.eye(len(y))[:, rows], Measured(
            y[rows], rows, 0 * rows, 1 + 0 * rows, spread, noise
        )
    t, points = np.asarray(model.t), []
    most = int(np.clip(_MOST_IN_ALL // y.present.sum(), 4, _MOST_POINTS))
    for run in np.flatnonzero(y.present):
        at, values = y.of_run(run)
        taps = straight_taps(t, at)
        for part in np.array_split(np.arange(len(at)), min(len(at), most)):
            places = run * len(t) + taps.columns[part].ravel()
            columns.append(
                np.bincount(places, taps.weights[part].ravel() / len(part), len(y) * len(t))
            )
            points.append(
                (values[part].mean(), run, (at[part].mean() - t[0]) / np.ptp(t), len(part))
            )
    seen = on_grid(model.y, t)
    spread = float(np.sqrt(np.nanmean((seen - mean_by_time(seen, t)[None]) ** 2))) or 1.0
    return np.transpose(columns), Measured(*np.array(points).T, spread, noise)  # type: ignore[call-arg]


def _fit(
    target: Target, best: Runs, reader: np.ndarray, likelihood: Likelihood
) -> tuple[Fit, list[str]]:
    """How well the best match explains one output, and a notice if it does not."""
    (name, model, y), measured = target, likelihood.measured
    found = jax.device_get(model.predict(best))
    noise, chance = likelihood.verdict(mean := found.mean.ravel() @ reader)
    left, error = mean - measured.values, np.sqrt(np.mean(found.std.ravel() ** 2 @ reader))
    if isinstance(y, OutputCurve):
        runs = [(y.of_run(run), found.mean[run]) for run in np.flatnonzero(y.present)]
        every = np.concatenate([np.interp(at, found.t, own) - values for (at, values), own in runs])
    else:
        every = left
    fit = Fit(y, found, float(np.sqrt(np.mean(every**2))), float(error), noise)
    # What neighbouring points share is not the jitter of an instrument.
    is_next = np.diff(measured.experiments) == 0
    lasting = np.mean((left[1:] * left[:-1])[is_next] if is_next.any() else left**2)
    is_large = lasting > max(3 * error, _UNEXPLAINED * measured.spread) ** 2
    if not (is_large if measured.noise is None else chance < 1e-3):
        return fit, []
    return fit, [
        f"No input explains {name!r}: the best match is off by {fit.misfit:.3g}, more than noise "
        "and the model's error account for. The simulator may lack an effect, or a known input, a "
        "bound or a unit may be wrong. Do not rely on the intervals."
    ]


def _on_unknowns(draws: Runs, unknown: Sequence[str]) -> list[str]:
    """Which numbers the data leave open, tie together, or push against a bound."""
    space, found = draws.space, []
    names = [k for k in unknown if k in space.scalars and not isinstance(space.inputs[k], Category)]
    unit = {name: np.asarray(draws.unit)[:, space.columns(name).start] for name in names}
    widths = {name: np.ptp(np.quantile(values, [0.05, 0.95])) for name, values in unit.items()}
    tied: set[str] = set()
    for pair in itertools.combinations([name for name in names if widths[name] > 0], 2):
        ranks = [np.argsort(np.argsort(unit[name])) for name in pair]
        is_open = any(widths[name] > _SETTLED for name in pair)
        if is_open and abs(np.corrcoef(ranks[0], ranks[1])[0, 1]) > _CONFOUNDED:
            tied.update(pair)
            found.append(
                f"The data cannot tell {pair[0]!r} and {pair[1]!r} apart: a change in one is made "
                "up for by the other. Measure one of them, or add an experiment of another kind."
            )
    for name in names:
        if widths[name] > _OPEN and name not in tied:
            found.append(f"The data say little of {name!r}, whose interval is most of its range.")
        elif (
            space.inputs[name]._form.is_plain
            and widths[name] > 0
            and abs(np.median(unit[name]) - 0.5) > 0.49
        ):
            found.append(f"{name!r} lies against a bound, and may really be beyond it.")
    return found
