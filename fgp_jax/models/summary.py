"""A number that is read off each output curve, as a model of its own.

Its estimate m(x) mixes the summary of the predicted curve with a fit of the number itself, by
their errors on runs held out. `leaning.py` ties that to the runs.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.blend import Blend, CurveDistribution
from fgp_jax.curves.readings import is_on_grid, missed_by_samples, reading_of, readings_of
from fgp_jax.errors import InputError
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import MOST_SAMPLES
from fgp_jax.gp.core.training import Scaling
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inspection.importance import paired_shares
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.models.curve_description import laid_out, named_runs
from fgp_jax.models.curve_model import CurveModel
from fgp_jax.models.labels import widened
from fgp_jax.models.leaning import (
    LeaningModel,
    doubt_factors,
    doubts_of,
    honestly_left_out,
    noise_of,
    tied_fields,
)
from fgp_jax.models.number import Model, fit_exactly
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.settings import BySettings
from fgp_jax.tracing import array_module, is_concrete
from fgp_jax.validation.calibration import allowance, calibrate
from fgp_jax.validation.stacking import HeldOut, stack

_log = logging.getLogger("fgp_jax")
_DRAWS = 32
# Learned norms take time as the cube of a curve's size, so beyond this the direct fit has none.
_FEW_SAMPLES = 100
_PLAIN = ModelSpec(
    kernel=Radial(Matern52()), standardize=True, prior=True, nugget="estimate", starts=1
)
# With less weight than this, a part is not worth its time.
_LEAST_WEIGHT = 0.1
# The routes' weights and parameters, and the parts of the variance, have seen the held-out runs.
# That flatters the errors as much as fitting so many numbers would. It was set on simulators.
_SPENT_RUNS = 30


class Mix(NamedTuple):
    """How a summary is made of its curves and its direct fit. It is kept when runs are added."""

    weight: Any  # of the number read off the predicted curve
    bias: Any  # what is added to that number
    factors: Any  # s² is their product with `doubts_of`, and is about 1
    variance: Any  # that of a typical new run's error
    between: Any  # a further variance of that kind, for a peak between the recorded times
    shares: Any = None  # of the variance, for each input; they set the ranges of Z
    noise: Any = None  # the share of `variance` that is noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SummaryDrift:
    """The `Drift` of a summary: its estimate m at each run, and the relative doubt s of that."""

    reading: BySettings = dataclasses.field(metadata={"static": True})
    blend: Blend
    t: Any
    direct: Process | None  # the fit of the number itself, if it has any weight
    scaling: Scaling  # that fit's, which is also the summary's
    mix: Mix

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return by_chunks(jax.checkpoint(self._at), self.scaling.user_inputs(x))

    def _at(self, matrix: Array) -> tuple[Array, Array]:
        scaling, (weight, bias, factors, *_) = self.scaling, self.mix
        mean, variance = _read(self.reading, self.blend, self.t, self.blend.distribution(matrix))
        mean, direct_variance = weight * (mean + bias), jnp.zeros_like(mean)
        if self.direct is not None:
            own = self.direct.predict(matrix)
            mean, direct_variance = mean + (1 - weight) * own.mean, own.std**2
        doubt = factors @ jnp.stack(doubts_of(variance, direct_variance, mean))
        return (mean - scaling.y_center) / scaling.y_scale, jnp.sqrt(doubt)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(LeaningModel):
    """What `summarize` returns: a model of a number, which draws on a model of curves.

    Its `spec` and `parameters` are only those of the process that ties it to its runs.

    Attributes:
        curves: the model of the curves.
        direct: the fit of the number alone.
    """

    curves: CurveModel
    _mix: Mix
    _reading: BySettings = dataclasses.field(metadata={"static": True})
    kind: ClassVar[str] = "summary"

    @property
    def weight(self) -> float:
        """The share of the estimate that comes from the curves."""
        return float(self._mix.weight)

    def predict(self, new: Runs, *, observation: bool = False, quantiles: Any = None) -> Prediction:
        model = self._between_samples()
        return Model.predict(model, new, observation=observation, quantiles=quantiles)

    def sample_paths(self, key: Array, new: Runs, n: int = 1, *, observation: bool = False) -> Any:
        return Model.sample_paths(self._between_samples(), key, new, n, observation=observation)

    def covariance(self, new: Runs, *, observation: bool = False) -> Array:
        return Model.covariance(self._between_samples(), new, observation=observation)

    def _between_samples(self) -> Self:
        """With the doubt of a peak between the times. No run lessens it, so searches do without."""
        process: Any = self._as_number()._process
        own, xp = process.solutions, array_module(process)
        arrays = (self._mix.between, own.variance, process.scaling.y_scale, own.values["nugget"])
        between, variance, scale, nugget = map(xp.asarray, arrays)
        added = between / (variance * scale**2)
        own = own._replace(values=own.values | {"nugget": nugget + added})
        process = process.replace(solutions=own, unresolved=(added / (nugget + added))[0])
        return dataclasses.replace(self, _process=process)

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        curves, rows = self.curves, np.arange(len(runs))
        if isinstance(y, OutputCurve):
            curves = fgp.update(curves, runs, y, noise_variance=noise_variance)
            rows, y = readings_of(self._reading.value, curves.y, np.asarray(curves.t))
            rows, y = rows[new := rows >= len(self.curves.y)] - len(self.curves.y), y[new]
        direct = fgp.update(self.direct, runs[rows], y, noise_variance=noise_variance)
        held = np.pad(self._held_out, ((0, 0), (0, len(rows))), constant_values=np.nan)
        found = tied(self._reading, curves, direct, jax.device_get(self._mix), held)
        return found.labelled(*widened(self.labels, runs))  # type: ignore[return-value]

    def refit(self, key: Array, rows: Any) -> Model:
        unseen = np.delete(np.asarray(self.runs.matrix), rows, axis=0)
        seen = [
            not (row == unseen).all(axis=1).any() for row in np.asarray(self.curves.runs.matrix)
        ]
        curves = self.curves.refit(key, np.flatnonzero(seen))
        return summarize(curves, self._reading.value, self.direct.spec, key=key)

    @property
    def notices(self) -> list[str]:
        """Those of the curves and of the direct fit."""
        return list(dict.fromkeys(self.curves.notices + self.direct.notices))

    def describe(self) -> str:
        parts = [
            ["from the predicted curve", f"{self.weight:.0%}"],
            ["from a fit of the number", f"{1 - self.weight:.0%}"],
        ]
        title = f"Summary {self.labels.output or self._reading.value.name!r} on {len(self.y)} runs"
        return laid_out(title, [self._held_out_row()], self, parts)

    def stored(self) -> Stored:
        if self._reading.value.own is not None:
            raise InputError(
                "a model file holds no code, so a summary by your own function cannot be saved; "
                "save its .curves, and summarize that again after loading"
            )
        arrays = names.by_name(names.MIX, self._mix, "mix/") | {"held_out": self._held_out}
        return Stored({"reading": self._reading.value.name}, arrays, (self.curves, self.direct))

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Any:
        curves, direct = members
        reading = BySettings(reading_of(str(document["reading"]), len(curves.t)))
        if "numbers" in archive:  # version 2, which leaves Z to be found again
            weight, bias, read, own, variance = archive.array("numbers", (5,))
            mix = Mix(weight, bias, np.array([read, own, 0.25, 0.0]), variance, 0.0)
        else:
            shapes = {"factors": (4,), "shares": (len(direct.space.names),)}
            found = {k: archive.array(f"mix/{k}", shapes.get(k, ())) for k in names.MIX}
            mix = Mix(**names.by_field(names.MIX, found))
        require_finite_arrays(mix)
        return tied(reading, curves, direct, mix, archive.array("held_out", (2, len(direct.y))))

    @property
    def _curves(self) -> CurveModel:
        return self.curves

    @property
    def _least_runs(self) -> int:
        return self.curves._least_runs


@shown_as("Summarizing")
def summarize(
    model: CurveModel,
    function: str | Callable[[Array], Array],
    spec: ModelSpec | None = None,
    *,
    key: PRNGKeyArray | None = None,
) -> Model:
    """A model of one number of each output curve, for `predict`, `suggest` and all the rest.

    The number is also fitted directly, and the two are weighed by their errors on runs held out.
    Where the curves add nothing, the result is that direct fit. The intervals of a "max" or a
    "min" allow for a peak that lies between the recorded times.

    Args:
        model: a model of curves.
        function: "max", "min", "first", "last", "mean" or "integral", which leave out a run that
            stops too early to show them; "end", the value at each run's own end; or any JAX
            function from one curve's values at `model.t`, which may be uneven, to a number.
        spec: the model of the direct fit; `auto_model()` by default.
        key: places the starts of that fit's search; by default, a fixed one.
    """
    if not isinstance(model, CurveModel):
        cure = "; choose one output, as model[name]" * isinstance(model, fgp.Models)
        cure += "; that takes six runs or more" * isinstance(model, fgp.RecordModel)
        raise InputError(f"summarize needs a model of curves, got {type(model).__name__}{cure}")
    if not is_concrete(model):
        raise InputError("call summarize outside jit, vmap and grad; its result works inside them")
    reading = BySettings(reading_of(function, len(model.t)))
    rows, y = readings_of(reading.value, model.y, np.asarray(model.t))
    if len(rows) < 6:
        raise InputError(
            f"only {len(rows)} runs have all the values that this summary needs; 'end' is the "
            "value at each run's own end"
        )
    name = f"{reading.value.name}({model.labels.output or 'curve'})"
    if len(cut := np.setdiff1d(np.flatnonzero(model.y.present), rows)):
        _log.warning(
            "%s leaves out runs that lack a start or end: %s.", name, named_runs(model, cut)
        )
    is_plain = not model.labels.ids and len(rows) == len(model.y)
    labels = (name, () if is_plain else [*map(model.labels.run, rows)], model.labels.extents)
    key, runs = jax.random.key(0) if key is None else key, model.runs[rows]
    is_read = runs.space.width <= MOST_SAMPLES or not runs.space._sampled
    if not runs.space._sampled:
        direct = fgp.fit(key, runs, y, spec)
    elif is_read:
        # The curves need every sample, so the process that is tied to them must hold those too.
        direct = fit_exactly(key, runs, y, _PLAIN if runs.space.width > _FEW_SAMPLES else spec)
    else:
        _log.warning("%s is fitted as a number, which sees only the inputs' outlines.", name)
        direct = fgp.fit(key, runs, y, spec)
    direct = direct.labelled(*labels, model.labels.crashed)
    found = is_read and is_on_grid(reading.value, model.y) and _mixed(reading, model, direct, rows)
    return tied(reading, model, direct, *found).labelled(*direct.labels) if found else direct


def _read(
    reading: BySettings, blend: Blend, t: Array, curves: CurveDistribution
) -> tuple[Array, Array]:
    """The summary of each predicted curve, and its variance over draws of the curve."""
    deviations = jnp.concatenate([curves.shared, curves.own], axis=1)
    normals = np.random.default_rng(0).normal(size=(_DRAWS, deviations.shape[1]))
    normals /= np.sqrt(np.mean(normals**2, axis=0))
    changes = jnp.einsum("dk,rkt->drt", np.vstack([0 * normals[:1], normals]), deviations)
    paths = blend.in_output_units(curves.mean[None] + changes)
    values = jax.vmap(jax.vmap(functools.partial(reading.value, t)))(paths)
    return values[0], jnp.mean((values[1:] - values[:1]) ** 2, axis=0)


@program(static=1, effort=1)
def _read_held_out(
    reading: BySettings, blend: Blend, t: Array, matrix: Array, mean: Array, std: Array
) -> tuple[Array, Array]:
    """The same around held-out curves, with the model's deviations stretched to their bands."""
    _, variance, *deviations = blend.distribution(matrix)
    stretch = (std / blend.scale / jnp.sqrt(variance))[:, None]
    shared, own = (each * stretch for each in deviations)
    held = CurveDistribution((mean - blend.center) / blend.scale, variance, shared, own)
    return _read(reading, blend, t, held)


def _mixed(
    reading: BySettings, model: CurveModel, direct: Model, rows: np.ndarray
) -> tuple[Mix, np.ndarray] | None:
    """The mix, and its held-out means and deviations; None if the curves add nothing."""
    y, (means, stds, _) = np.asarray(direct.y), model._held_out
    read = functools.partial(_read_held_out, reading, model._blend, model.t)
    mean, variance = by_chunks(read, np.asarray(model.runs.matrix)[rows], means[rows], stds[rows])
    known = np.isfinite(mean + variance)
    if known.sum() < 6 or not np.ptp(y):
        return None
    # Noise raises a peak, and a smooth prediction lowers it. Chance alone would not.
    errors = (y - mean)[known]
    bias = errors.mean() * (abs(errors.mean()) > 3 * errors.std() / np.sqrt(known.sum()))
    means, variances = np.stack([(mean + bias, variance), honestly_left_out(direct)], axis=1)
    weights = stack(HeldOut(y, means, variances, 1.0 * known))
    if weights.min() < _LEAST_WEIGHT:
        weights = np.round(weights)
    if not weights[0]:
        return None
    estimate = weights @ means
    flattered = allowance(weights, 2, known.sum()) * (1 + _SPENT_RUNS / known.sum())
    errors, counts = (y - estimate) * flattered**0.5, 1.0 * known
    doubts = np.array(doubts_of(variances[0], variances[1] * (weights[1] > 0), estimate))
    factors, typical = doubt_factors(errors, doubts, known)
    own, between = factors @ doubts, 0.0
    if (missed := missed_by_samples(reading.value, model.y[rows])).any():
        between = (
            typical * calibrate(errors + missed, own[None], counts, known=np.nan_to_num(own))[0]
        )
    mix = Mix(weights[0], bias, factors / typical, typical, between)
    return mix, np.array([estimate, np.sqrt(own)])


def _with_process(mix: Mix, curves: CurveModel, direct: Model) -> Mix:
    """The mix with what Z needs: the inputs' shares, and that of the noise."""
    variance = float(curves._blend.bands.noise) * float(curves._blend.scale) ** 2
    is_noisy = variance > 0.05 * np.nanmean(np.asarray(curves._held_out.std) ** 2)
    noise = min(noise_of(direct) * is_noisy / mix.variance, 0.9)
    return mix._replace(shares=paired_shares(direct), noise=noise)


def tied(
    reading: BySettings, curves: CurveModel, direct: Model, mix: Mix, held: np.ndarray
) -> Summary:
    """The summary with this mix, tied to the direct fit's runs."""
    mix, process = (
        _with_process(mix, curves, direct) if mix.shares is None else mix,
        direct._process,
    )
    weighted = process if mix.weight < 1 else None
    drift = SummaryDrift(reading, curves._blend, curves.t, weighted, process.scaling, mix)
    fields = tied_fields(direct, drift, mix.shares, mix.noise, mix.variance)
    return Summary(*fields, direct, held, curves, mix, reading)  # type: ignore[arg-type]
