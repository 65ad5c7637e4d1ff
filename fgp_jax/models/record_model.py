"""A model of one long run or a few, such as a logger's record, which predicts over any length."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import fgp_jax as fgp
from fgp_jax.curves.grids import at_steps
from fgp_jax.curves.hidden import Hidden, HiddenState, lesson_of
from fgp_jax.curves.records import (
    RecordBands,
    fit_stretches,
    middle,
    on_own_axis,
    shared_steps,
    simulated,
    timed_names,
)
from fgp_jax.curves.tapes import head_of, tape_of
from fgp_jax.curves.timeline import curves_on_axis
from fgp_jax.errors import ExtrapolationWarning, InputError, warn, whole_number
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.inspection.summary import aligned
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.declarations import part_from_json, part_to_json
from fgp_jax.models.curve_file import read_nested, read_runs, write_nested, write_runs
from fgp_jax.models.curve_prediction import CurvePrediction, curve_prediction, require_curves
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import briefly
from fgp_jax.settings import BySettings
from fgp_jax.tracing import AnyArray, array_module, is_concrete, require_key

# With fewer values a network only learns them by heart.
LEAST_VALUES = 200
# An input may pass the range that it had by this share of that range before a warning.
_SLACK = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RecordModel(Surrogate):
    """What `fit` returns for an `OutputCurve` of fewer than six runs, which must then be long.

    It is the route with hidden states alone, judged on stretches of time that were held out. It
    predicts runs of any length that have the same time step, and is a pytree.

    Attributes:
        runs: the runs that it was fitted to.
        y: their output curves.
        t: the even times at which it steps through them.
        later: the runs and curves that each `update` has added.
    """

    runs: Runs
    y: OutputCurve
    t: Float[AnyArray, "times"]
    later: tuple[tuple[Runs, OutputCurve], ...]
    _state: HiddenState
    _units: Float[AnyArray, "2"]  # the output is the first plus the second times standard units
    _held: Float[AnyArray, "runs times"]
    _bands: RecordBands
    _step: float = dataclasses.field(metadata={"static": True})
    _route: BySettings[Hidden] = dataclasses.field(metadata={"static": True})
    kind: ClassVar[str] = "record"
    _to_number: ClassVar[str] = (
        "this one has too few runs to compare whole runs, so it only predicts and draws curves"
    )

    @property
    def weights(self) -> dict[str, float]:
        """The one route, by name."""
        return {self._route.value.name: 1.0}

    @property
    def held_out(self) -> CurvePrediction:
        """Each time as the one network that did not see its stretch predicts it, noise included.

        It is pessimistic, since the model is all networks together, trained on all stretches.
        """
        held, bands = jax.device_get((self._held, self._bands))
        variance = bands.settled(held) * self._route.value.pessimism + bands.noise
        return self._prediction(self.t, held, variance, None)

    @property
    def held_out_errors(self) -> dict[str, float]:
        """The RMSE of `held_out` over the output's standard deviation, as a `CurveModel` has it."""
        errors = self._standard(self.y, np.asarray(self.t)) - np.asarray(self._held)
        return dict.fromkeys([*self.weights, "blend"], float(np.sqrt(np.nanmean(errors**2))))

    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> CurvePrediction:
        t, members = self._members(new)
        bands = jax.device_get(self._bands) if is_concrete(self) else self._bands
        variance = bands.variance(members) + bool(observation) * bands.noise
        return self._prediction(t, middle(members), variance, quantiles)

    def sample_paths(
        self, key: Array, new: Runs, n: int = 1, *, observation: bool = False
    ) -> Float[Array, "n runs times"]:
        require_key(key)
        members, bands = self._members(new)[1], self._bands
        shape = (whole_number("n", n, 1), *members.shape[1:])
        shocks, noise = jax.random.normal(key, (2, *shape))

        def step(error: Array, shock: Array) -> tuple[Array, Array]:
            return bands.persistence * error + jnp.sqrt(1 - bands.persistence**2) * shock, error

        errors = jax.lax.scan(step, shocks[..., -1], jnp.moveaxis(shocks, 2, 0))[1]
        paths = jnp.moveaxis(errors, 0, 2) * jnp.sqrt(bands.variance(members))[None]
        paths += middle(members)[None] + jnp.sqrt(bool(observation) * bands.noise) * noise
        return self._units[0] + self._units[1] * jnp.clip(paths, *self._state.limits)

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        """The networks train on, on all records, of any length. The bands stay as they were."""
        if noise_variance is not None:
            raise InputError("a model of curves estimates its noise; leave noise_variance out")
        require_curves(runs, y, self)
        state, records = jax.device_get(self._state), []
        for own, curve in ((self.runs, self.y), *self.later, (runs, y)):
            own, t, head = on_own_axis(self.space, self._timed, self._step, own)
            records.append((tape_of(state.gauges, head, own), self._standard(curve, t)))
        if np.isnan(records[-1][1]).all():
            raise InputError(f"the output has no value from {t[0]:g} to {t[-1]:g}, as inputs do")
        lesson, rng = lesson_of(records), np.random.default_rng(len(records))
        with briefly():
            members = self._route.value.trained_on(rng, lesson, 0, state.members)
        state = state._replace(members=members, limits=lesson.limits)
        grown = dataclasses.replace(self, _state=state, later=(*self.later, (own, y)))
        return grown.labelled(*self.labels)

    def refit(self, key: Array, rows: Any) -> Surrogate:
        return fgp.fit(key, self.runs[rows], self.y[rows], routes=[self._route.value], unpad=False)

    def cross_validate(self, key: Array, folds: int = 5, **options: Any) -> Any:  # type: ignore[override]
        raise InputError(
            "there are too few runs to hold whole ones out; model.held_out has each stretch of "
            "time as a network that did not see it predicts it"
        )

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        t, found, (center, scale) = np.asarray(self.t), [], np.asarray(self._units)
        if (error := self.held_out_errors["blend"]) > 0.7:
            found.append(
                f"On stretches held out the error is {error:.0%} of the output's spread. The "
                "record may be too short, or an input that matters may be missing."
            )
        if (gaps := np.isnan(self._standard(self.y, t))).any():
            found.append(
                f"The output has no value at {gaps.mean():.1%} of the steps; skipped those."
            )
        if outside := int(np.sum(abs(self.y.t - t.mean()) > (np.ptp(t) + self._step) / 2)):
            found.append(f"Left out the output at {outside:,} times that the inputs do not cover.")
        for side, limit in zip(("below", "above"), np.asarray(self._state.limits), strict=True):
            if np.isfinite(limit):
                level = center + scale * limit
                found.append(f"The output rests on {level:g}, so no prediction goes {side} that.")
        if fixed := [name for name in self.space.names if not np.ptp(self.runs[name])]:
            found.append(
                f"These inputs never vary, so have no effect: {', '.join(map(repr, fixed))}."
            )
        if self.later:
            found.append("The errors and bands are from before the records that were added.")
        return found

    def describe(self) -> str:
        t, scale, bands = np.asarray(self.t), float(self._units[1]), jax.device_get(self._bands)
        values, (lower, upper) = at_steps(self.y, t), self.held_out.interval(0.9)
        covered = np.mean(((lower <= values) & (values <= upper))[~np.isnan(values)])
        error, noise = self.held_out_errors["blend"], float(bands.noise) ** 0.5
        unsettled = int(np.sum(bands.start > bands.settled(np.asarray(self._held)).mean()))
        start = f"widens the bands for {unsettled} steps"
        facts = [
            ["stretches held out", f"RMSE {error * scale:.4g}, {error:.1%} of the output's spread"],
            ["90% bands", f"hold {covered:.0%} of those values"],
            [
                "noise",
                f"standard deviation {noise * scale:.3g}"
                if noise > error / 4
                else "none to speak of",
            ],
            ["an unknown start", "is never forgotten" if unsettled == len(bands.start) else start],
            ["times", f"{len(t):,}, from {t[0]:g} to {t[-1]:g} in steps of {self._step:g}"],
        ]
        output = "" if self.labels.output is None else f" of {self.labels.output!r}"
        count = len(self.y) + sum(len(y) for _, y in self.later)
        blocks = [
            [f"Model of {count} record{'s' * (count > 1)}{output}"],
            ["How well it predicts (pessimistic: by one network at a time)", *aligned(facts)],
            *([f"Notice: {notice}"] for notice in self.notices),
        ]
        return "\n\n".join(map("\n".join, blocks))

    def stored(self) -> Stored:
        arrays: dict[str, Any] = {}
        records = enumerate(((self.runs, self.y), *self.later))
        # The head follows from the rest, and is as long as the record.
        values = (self._state._replace(head=None), self._units, self._held, self._bands)  # type: ignore[arg-type]
        document = {
            "records": [write_runs(arrays, f"records/{i}/", *each) for i, each in records],
            "fitted": write_nested(arrays, "fitted", jax.device_get(values)),
            "route": part_to_json(self._route.value),
            "timed": self._timed,
            "step": self._step,
        }
        return Stored(document | {"space": document["records"][0]}, arrays, ())

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        spaces = enumerate(document["records"])
        (runs, y), *later = (read_runs(archive, f"records/{i}/", each) for i, each in spaces)
        state, units, held, bands = read_nested(archive, "fitted", document["fitted"])
        route, step = part_from_json(document["route"], (Hidden, *archive.parts)), document["step"]
        require_finite_arrays(state.members, state.gauges, units, held, bands)
        _, t, head = on_own_axis(runs.space, document["timed"], step, runs)
        if held.shape != (len(runs), len(t)):
            raise ValueError("its curves do not have one length")
        fitted = (state._replace(head=head), units, held, bands)
        return cls(runs, y, t, tuple(later), *fitted, step, BySettings(route))

    @property
    def _timed(self) -> list[str]:
        return timed_names(self.space, self._state.head)

    def _standard(self, y: OutputCurve, t: np.ndarray) -> np.ndarray:
        center, scale = np.asarray(self._units)
        return (at_steps(y, t) - center) / scale

    def _members(self, new: Runs) -> tuple[np.ndarray, Any]:
        """The times of the runs, and each network's curves in standard units."""
        runs, t, head = on_own_axis(self.space, self._timed, self._step, new)
        state = self._state
        if is_concrete(self, runs):
            self._warn_if_outside(runs)
            state = state._replace(gauges=jax.device_get(state.gauges))
        return t, simulated(state, tape_of(state.gauges, head, runs))

    def _prediction(self, t: Any, mean: Any, variance: Any, quantiles: Any) -> CurvePrediction:
        xp = array_module(self, mean)
        (center, scale), limits = xp.asarray(self._units), xp.asarray(self._state.limits)
        moments = center + scale * mean, scale**2 * variance
        return curve_prediction(t, *moments, center + scale * limits, quantiles)

    def _warn_if_outside(self, new: Runs) -> None:
        found = []
        for name, declared in self.space.inputs.items():
            values, *seen = (
                _values(runs, name) for runs in (new, self.runs, *(r for r, _ in self.later))
            )
            every = np.concatenate(seen)
            low, high = every.min(), every.max()
            slack = _SLACK * (high - low) + 1e-9 * max(abs(low), abs(high))
            if isinstance(declared, Category):
                found += [f"{name!r} has a new level"] * (not np.isin(values, every).all())
            elif values.min() < low - slack or values.max() > high + slack:
                reach = f"goes from {values.min():.6g} to {values.max():.6g}"
                found.append(f"{name!r} {reach}, and was within [{low:.6g}, {high:.6g}]")
        if found:
            warn(
                "extrapolating beyond the training range: " + "; ".join(found), ExtrapolationWarning
            )


def _values(runs: Runs, name: str) -> np.ndarray:
    """An input's values in all runs. A spline's coefficients may lie far beyond its own."""
    if not isinstance(curve := runs.space.inputs[name], Curve) or curve.outline:
        return np.ravel(runs[name])
    return np.ravel(runs.curve(name, np.linspace(*curve.domain, curve.size)))


def fit_record(key: Array, runs: Runs, y: OutputCurve, route: Hidden) -> RecordModel:
    """Train the networks, each without some stretches of time, and size the bands on those."""
    times = np.sort(y.t[~np.isnan(y.t)])
    curves = {name: runs.space.curve(name) for name in curves_on_axis(runs.space, times)}
    own = np.median([np.median(np.diff(row[~np.isnan(row)])) for row in np.atleast_2d(y.t)])
    steps = [np.ptp(each.domain) / (each.size - 1) for each in curves.values() if each.outline]
    step = min(steps) if steps and min(steps) < 1.1 * own else own
    t = shared_steps(curves, step)
    values, head = at_steps(y, t), head_of(runs.space, t, False, curves)
    units = np.array([np.nanmean(values), np.nanstd(values)])
    if not units[1] > 0:
        raise InputError(f"the output is {units[0]:g} at all times, so there is nothing to learn")
    with briefly():
        state, held, bands = fit_stretches(
            key, route, runs, head, t, (values - units[0]) / units[1]
        )
    fitted = (state, units, held, bands, float(t[1] - t[0]), BySettings(route))
    return RecordModel(_of_any_length(runs, list(curves)), y, t, (), *fitted)


def _of_any_length(runs: Runs, timed: list[str]) -> Runs:
    """The runs in a space which tells the reader that later tables may cover other times."""
    old = runs.space
    marks = {name: old.origins.get(name, Origin())._replace(lengths="any") for name in timed}
    space = Space(old.scalars, old.curves, constraints=old.constraints, origins=old.origins | marks)
    return Runs.tree_unflatten(space, (runs.matrix,))
