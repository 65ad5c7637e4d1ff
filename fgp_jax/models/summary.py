"""A number that is read off each output curve, as a model of its own.

Its estimate m(x) mixes the summary of the predicted curve with a fit of the number itself, by
their errors on runs held out. The model is m(x) + s(x) Z(x), for the estimate's relative doubt s
and a Gaussian process Z. So it passes through the runs, and is an ordinary model in every use.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.blend import Blend, CurveDistribution
from fgp_jax.curves.readings import is_on_grid, missed_by_samples, reading_of, readings_of
from fgp_jax.errors import InputError
from fgp_jax.gp.core.conditioning import solve_at
from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.training import Scaling, Training
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.output import OutputScale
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
from fgp_jax.models.number import Model
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.settings import BySettings
from fgp_jax.tracing import array_module, is_concrete, stacked
from fgp_jax.validation.calibration import allowance, calibrate
from fgp_jax.validation.stacking import HeldOut, stack

_log = logging.getLogger("fgp_jax")
_DRAWS = 32
# With less weight than this, a part is not worth its time.
_LEAST_WEIGHT = 0.1
# The least share of the variance that is the same in every run.
_EVEN = 0.25
# The routes' weights and parameters, and the parts of the variance, have seen the held-out runs.
# That flatters the errors as much as fitting so many numbers would. It was set on simulators.
_SPENT_RUNS = 30
_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, nugget="estimate")


class Mix(NamedTuple):
    """How a summary is made of its curves and its direct fit. It is kept when runs are added."""

    weight: Any  # of the number read off the predicted curve
    bias: Any  # what is added to that number
    factors: Any  # s² is their product with `_doubts`, and is about 1
    variance: Any  # that of a typical new run's error
    between: Any  # a further variance of that kind, for a peak between the recorded times
    shares: Any = None  # of the variance, for each input; they set the ranges of Z
    noise: Any = None  # the share of `variance` that is noise


def _doubts(read: Any, direct: Any, mean: Any) -> list[Any]:
    """What errors may follow: both parts' own variances, a constant, and the estimate's size."""
    return [read, direct, 1 + 0 * mean, mean**2]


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
        doubt = factors @ jnp.stack(_doubts(variance, direct_variance, mean))
        return (mean - scaling.y_center) / scaling.y_scale, jnp.sqrt(doubt)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Model):
    """What `summarize` returns: a model of a number, which draws on a model of curves.

    Its `spec` and `parameters` are only those of the process that ties it to its runs.

    Attributes:
        curves: the model of the curves.
        direct: the fit of the number alone.
    """

    curves: CurveModel
    direct: Model
    _mix: Mix
    _held_out: Float[Array, "2 runs"]
    _reading: BySettings = dataclasses.field(metadata={"static": True})
    _is_plain: ClassVar[bool] = False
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
        y = np.asarray(self.y)
        error = np.sqrt(np.nanmean((y - np.asarray(self._held_out)[0]) ** 2))
        quality = f"RMSE {error:.4g}, Q2 {1 - (error / y.std()) ** 2:.4f}"
        parts = [
            ["from the predicted curve", f"{self.weight:.0%}"],
            ["from a fit of the number", f"{1 - self.weight:.0%}"],
        ]
        title = f"Summary {self.labels.output or self._reading.value.name!r} on {len(y)} runs"
        return laid_out(title, [["runs held out", quality]], self, parts)

    def details(self) -> str:
        return self.direct.details()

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

    def _refitter(self, fit: Any) -> Any:
        return Surrogate._refitter(self, fit)

    def _predicted_by(self, fitted: Any, rows: Any) -> Prediction:
        found = fitted.predict(self.runs[rows], observation=True)
        return Prediction(found.mean, found.std)  # folds may differ in whether they are skewed

    def _for_posterior(self) -> Model:
        raise InputError(
            "a summary has no posterior; give its fit of the number, like=model.direct"
        )

    @property
    def _curves(self) -> CurveModel:
        return self.curves

    @property
    def _least_runs(self) -> int:
        return self.curves._least_runs

    def _left_out(self, probabilities: Array | None) -> Prediction:
        """What was found with the curves held out."""
        found = np.zeros((2, self._process.size))
        found[:, np.asarray(self._process.table.rows)[: len(self.y)]] = self._held_out
        if probabilities is None:
            return Prediction(*found)
        normal = jax.scipy.special.ndtri(probabilities)[:, None]
        return Prediction(*found, found[:1] + normal * found[1:])  # type: ignore[call-arg]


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
    direct = fgp.fit(jax.random.key(0) if key is None else key, model.runs[rows], y, spec)
    direct = direct.labelled(*labels, model.labels.crashed)
    found = is_on_grid(reading.value, model.y) and _mixed(reading, model, direct, rows)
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
    own, inflation = direct.leave_one_out(), max(float(direct._process.inflation), 1)
    # At its fitted parameters, the direct fit's errors are too small by what it inflates for.
    means = np.array([mean + bias, y + (np.asarray(own.mean) - y) * inflation**0.5])
    variances = np.array([variance, np.asarray(own.std) ** 2 * inflation])
    weights = stack(HeldOut(y, means, variances, 1.0 * known))
    if weights.min() < _LEAST_WEIGHT:
        weights = np.round(weights)
    if not weights[0]:
        return None
    estimate = weights @ means
    flattered = allowance(weights, 2, known.sum()) * (1 + _SPENT_RUNS / known.sum())
    errors, counts = (y - estimate) * flattered**0.5, 1.0 * known
    doubts = np.array(_doubts(variances[0], variances[1] * (weights[1] > 0), estimate))
    # Z is what the estimate misses over s, so s must not vanish: each part has an even share.
    sizes = doubts[:, known].mean(axis=1)
    parts = (1 - _EVEN) * np.eye(4) + _EVEN * np.outer(sizes, [0, 0, 1, 0])
    factors = calibrate(errors, parts @ doubts, counts)
    factors = factors * (sizes > 0) @ parts + [0, 0, 1e-18 * y.var(), 0]
    own, typical, between = factors @ doubts, factors @ sizes, 0.0
    if (missed := missed_by_samples(reading.value, model.y[rows])).any():
        between = (
            typical * calibrate(errors + missed, own[None], counts, known=np.nan_to_num(own))[0]
        )
    mix = Mix(weights[0], bias, factors / typical, typical, between)
    return mix, np.array([estimate, np.sqrt(own)])


def _with_process(mix: Mix, curves: CurveModel, direct: Model) -> Mix:
    """The mix with what Z needs: the inputs' shares, and that of the noise."""
    noisy, latent = (
        np.asarray(direct.predict(direct.runs, observation=o).std) for o in (True, False)
    )
    variance = float(curves._blend.bands.noise) * float(curves._blend.scale) ** 2
    is_noisy = variance > 0.05 * np.nanmean(np.asarray(curves._held_out.std) ** 2)
    noise = min(np.mean(noisy**2 - latent**2) * is_noisy / mix.variance, 0.9)
    return mix._replace(shares=paired_shares(direct), noise=noise)


def tied(
    reading: BySettings, curves: CurveModel, direct: Model, mix: Mix, held: np.ndarray
) -> Summary:
    """The summary with this mix, tied to the direct fit's runs."""
    runs, y, process = direct.runs, np.asarray(direct.y), direct._process
    mix = _with_process(mix, curves, direct) if mix.shares is None else mix
    # Z is about half known midway between runs, and wholly at a run, but for noise.
    shares, noise = (mix.shares + 0.03) / (mix.shares + 0.03).sum(), float(mix.noise)
    reach = 0.8 * len(y) ** (-(shares**2).sum() / 2)
    ranges = dict(zip(runs.space.names, reach / np.sqrt(shares), strict=True))
    spec, limits = _SPEC, process.scaling.y_limits
    if limits is not None and np.isfinite(limits).any():
        ends = (float(end) if np.isfinite(end) else None for end in np.asarray(limits))
        spec = dataclasses.replace(spec, output=OutputScale(1, *ends))
    parameters = {"ranges": ranges, "nugget": max(noise, 1e-8) / (1 - noise)}
    parameters |= {k: v for k, v in direct.parameters.items() if k.startswith("likeness")}
    own, vector = at_parameters(spec, parameters, runs, y, None, y.mean(), 1.0)  # type: ignore[arg-type]
    scaling, data = own.scaling, own.table
    # The direct fit keeps its scaling through updates, and the estimate works in that one.
    table = data._replace(
        x=scaling.user_inputs(data.x),
        y=scaling.y_center + scaling.y_scale * data.y,
    )
    scales = {k: getattr(process.scaling, k) for k in scaling._fields[:5]}
    scaling = scaling._replace(**scales)
    if limits is not None and spec.output is not None:
        scaling = scaling._replace(y_shape=np.array([0.0, 1.0]))  # type: ignore[arg-type]
    weighted = process if mix.weight < 1 else None
    drift = SummaryDrift(reading, curves._blend, curves.t, weighted, process.scaling, mix)
    training = own.replace(scaling=scaling, table=scaling.scaled(table))
    tie = _tie(training, vector, drift, (1 - noise) * mix.variance)
    status = direct.status._replace(evaluations=0 * direct.status.evaluations)
    found = (runs, y, None, direct.log_likelihood, status, tie)
    return Summary(*found, curves, direct, mix, held, reading)  # type: ignore[arg-type]


@program()
def _tie(training: Training, vector: Array, drift: SummaryDrift, variance: Array) -> Process:
    structure, scaling, data = training.structure, training.scaling, training.table
    vector = vector.at[structure.entries["mean_coefficients"]].set(0.0)
    offsets, scales = drift(data.x)
    left = data._replace(y=(data.y - offsets) / scales * data.mask)
    plain = scaling._replace(y_shape=None, y_limits=None)
    solution = solve_at(Training(structure, plain, left), vector)
    # So large that a typical new run, which is like one left out, has the typical variance.
    shares = 1 / solution.precision_diagonal(data.mask) - structure.nugget(solution.values)
    share = jnp.maximum(shares @ data.mask / data.mask.sum(), 0.01)
    solution = solution._replace(variance=variance / scaling.y_scale**2 / share)
    return Process.of(training, vector[None], jnp.ones(1), stacked([solution]), drift=drift)
