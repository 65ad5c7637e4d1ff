"""A number that is read off each output curve, as a model of its own.

Its estimate m(x) mixes the summary of the predicted curve with a fit of the number itself, by
their errors on runs held out. The model is m(x) + s(x) Z(x), for the estimate's relative doubt s
and a Gaussian process Z. So it passes through the runs, and is an ordinary model in every use.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.belief import Belief, Machine
from fgp_jax.curves.blending import stacking_weights
from fgp_jax.curves.readings import Reading, is_on_grid, reading_of, readings_of
from fgp_jax.errors import InputError
from fgp_jax.gp.core.conditioning import condition
from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inspection.importance import paired_shares
from fgp_jax.inspection.summary import aligned
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.models.curve_description import named_runs
from fgp_jax.models.curve_model import CurveModel
from fgp_jax.models.labels import widened
from fgp_jax.models.number import Model
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.settings import BySettings
from fgp_jax.tracing import is_concrete, stacked

_log = logging.getLogger("fgp_jax")
_DRAWS = 32
# With less weight than this, a part is not worth its time.
_LEAST_WEIGHT = 0.1
# The share of the variance that is the same in every run.
_EVEN = 0.25
_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, nugget="estimate")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The `Drift` of a summary: its estimate m at each run, and the relative doubt s of that."""

    reading: BySettings = dataclasses.field(metadata={"static": True})
    machine: Machine
    t: Any
    direct: Process  # the fit of the number itself, whose scaling is also the summary's
    numbers: Float[
        Array, "5"
    ]  # the curves' weight, their bias, two doubts' factors, a typical variance
    with_direct: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array) -> tuple[Array, Array]:
        scaling = self.direct.scaling
        return by_chunks(jax.checkpoint(self._at), scaling.user_inputs(x))

    def _at(self, matrix: Array) -> tuple[Array, Array]:
        scaling, (weight, bias, *factors, _) = self.direct.scaling, self.numbers
        mean, variance = _read(self.reading, self.machine, self.t, self.machine.belief(matrix))
        mean, variance = weight * (mean + bias), factors[0] * variance
        if self.with_direct:
            own = self.direct.predict(matrix)
            mean, variance = mean + (1 - weight) * own.mean, variance + factors[1] * own.std**2
        return (mean - scaling.y_center) / scaling.y_scale, jnp.sqrt(_EVEN + variance)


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
    _numbers: Float[Array, "5"]
    _held_out: Float[Array, "2 runs"]
    _reading: BySettings = dataclasses.field(metadata={"static": True})
    _is_plain: ClassVar[bool] = False
    kind: ClassVar[str] = "summary"

    @property
    def weight(self) -> float:
        """The share of the estimate that comes from the curves."""
        return float(np.asarray(self._numbers)[0])

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        curves, rows = self.curves, np.arange(len(runs))
        if isinstance(y, OutputCurve):
            curves = fgp.update(curves, runs, y, noise_variance=noise_variance)
            rows, y = readings_of(self._reading.value, curves.y, np.asarray(curves.t))
            rows, y = rows[new := rows >= len(self.curves.y)] - len(self.curves.y), y[new]
        direct = fgp.update(self.direct, runs[rows], y, noise_variance=noise_variance)
        held = np.pad(self._held_out, ((0, 0), (0, len(rows))), constant_values=np.nan)
        found = tied(self._reading, curves, direct, np.asarray(self._numbers), held)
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
        facts = [
            ["from the predicted curve", f"{self.weight:.0%}"],
            ["from a fit of the number", f"{1 - self.weight:.0%}"],
            [
                "runs held out",
                f"RMSE {error:.4g}, Q2 {1 - (error / y.std()) ** 2:.4f} (slightly optimistic; "
                "cross_validate refits everything)",
            ],
        ]
        title = f"Summary {self.labels.output or self._reading.value.name!r} on {len(y)} runs"
        return "\n".join([title, *aligned(facts), *(f"Notice: {n}" for n in self.notices)])

    def details(self) -> str:
        return self.direct.details()

    def stored(self) -> Stored:
        if self._reading.value.own is not None:
            raise InputError(
                "a model file holds no code, so a summary by your own function cannot be saved; "
                "save its .curves, and summarize that again after loading"
            )
        arrays = {"numbers": self._numbers, "held_out": self._held_out}
        return Stored({"reading": self._reading.value.name}, arrays, (self.curves, self.direct))

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Any:
        curves, direct = members
        reading = BySettings(reading_of(str(document["reading"]), len(curves.t)))
        arrays = archive.array("numbers", (5,)), archive.array("held_out", (2, len(direct.y)))
        return tied(reading, curves, direct, *arrays)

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
    Where the curves add nothing, the result is that direct fit.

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
    if not is_on_grid(reading.value, model.y):
        return direct
    numbers, held = _weighed(reading, model, direct, rows)
    return (
        tied(reading, model, direct, numbers, held).labelled(*direct.labels)
        if numbers[0]
        else direct
    )


def _read(reading: BySettings, machine: Machine, t: Array, belief: Belief) -> tuple[Array, Array]:
    """The summary of each predicted curve, and its variance over draws of the curve."""
    deviations = jnp.concatenate([belief.shared, belief.own], axis=1)
    normals = np.random.default_rng(0).normal(size=(_DRAWS, deviations.shape[1]))
    normals /= np.sqrt(np.mean(normals**2, axis=0))
    changes = jnp.einsum("dk,rkt->drt", np.vstack([0 * normals[:1], normals]), deviations)
    read: Reading = reading.value
    paths = machine.fitted.in_output_units(belief.mean[None] + changes)
    values = jax.vmap(jax.vmap(functools.partial(read, t)))(paths)
    return values[0], jnp.mean((values[1:] - values[:1]) ** 2, axis=0)


@program(static=1, effort=1)
def _read_held_out(
    reading: BySettings, machine: Machine, t: Array, matrix: Array, mean: Array, std: Array
) -> tuple[Array, Array]:
    """The same around held-out curves, with the model's deviations stretched to their bands."""
    fitted, belief = machine.fitted, machine.belief(matrix)
    stretch = (std / fitted.scale / jnp.sqrt(belief.variance))[:, None]
    held = Belief((mean - fitted.center) / fitted.scale, std, *(d * stretch for d in belief[2:]))
    return _read(reading, machine, t, held)


def _weighed(
    reading: BySettings, model: CurveModel, direct: Model, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Estimate.numbers` with the typical variance last, and the held-out means and deviations."""
    y, (means, stds, _) = np.asarray(direct.y), model._held_out
    read = functools.partial(_read_held_out, reading, model._machine, model.t)
    mean, variance = by_chunks(read, np.asarray(model.runs.matrix)[rows], means[rows], stds[rows])
    known = np.isfinite(mean + variance)
    if known.sum() < 6 or not np.ptp(y):
        return np.zeros(5), np.zeros(0)
    # Noise raises a peak, and a smooth prediction lowers it. Chance alone would not.
    errors = (y - mean)[known]
    bias = errors.mean() * (abs(errors.mean()) > 3 * errors.std() / np.sqrt(known.sum()))
    own, inflation = fgp.leave_one_out(direct), float(direct._process.inflation)
    # At its fitted parameters, the direct fit's errors are too small by what it inflates for.
    own_errors, own_variance = (y - own.mean) * inflation**0.5, np.asarray(own.std) ** 2
    both = np.array([y - mean - bias, own_errors])
    weight = stacking_weights(both[:, known])[0]
    weight = float(np.round(weight) if abs(weight - 0.5) > 0.5 - _LEAST_WEIGHT else weight)
    errors = np.array([weight, 1 - weight]) @ both
    doubts = np.array([variance, own_variance]) + 1e-300
    shares = (np.array([weight, 1 - weight]) ** 2 * np.mean(both[:, known] ** 2, axis=1)) + 1e-300
    factors = (1 - _EVEN) * shares / shares.sum() / doubts[:, known].mean(axis=1)
    scales = np.sqrt(_EVEN + factors @ doubts)
    typical = np.quantile(np.abs(errors / scales)[known], 0.9, method="higher") / 1.645
    typical = max(typical, 1e-9 * y.std())
    return np.array([weight, bias, *factors, typical**2]), np.array([y - errors, typical * scales])


def tied(
    reading: BySettings, curves: CurveModel, direct: Model, numbers: Any, held: np.ndarray
) -> Summary:
    """The summary whose estimate has these numbers, tied to the direct fit's runs."""
    runs, y, process = direct.runs, np.asarray(direct.y), direct._process
    # Z is about half known midway between runs, and wholly at a run, but for noise.
    shares = paired_shares(direct)
    shares = (shares + 0.03) / (shares + 0.03).sum()
    reach = 0.8 * len(y) ** (-(shares**2).sum() / 2)
    ranges = dict(zip(runs.space.names, reach / np.sqrt(shares), strict=True))
    noisy, latent = (
        np.asarray(fgp.predict(direct, runs, observation=o).std) for o in (True, False)
    )
    has_noise = float(curves._fitted.bands.noise) * float(curves._fitted.scale) ** 2
    is_noisy = has_noise > 0.05 * np.nanmean(np.asarray(curves._held_out.std) ** 2)
    noise = min(np.mean(noisy**2 - latent**2) * is_noisy / numbers[4], 0.9)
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
    estimate = Estimate(reading, curves._machine, curves.t, process, numbers, bool(numbers[0] < 1))  # type: ignore[arg-type]
    tie = _tie(
        own.replace(scaling=scaling, table=scaling.scaled(table)),
        vector,
        estimate,
        (1 - noise) * numbers[4],
    )
    status = direct.status._replace(evaluations=0 * direct.status.evaluations)
    found = (runs, y, None, direct.log_likelihood, status, tie)
    return Summary(*found, curves, direct, numbers, held, reading)  # type: ignore[arg-type]


@program()
def _tie(training: Training, vector: Array, estimate: Estimate, variance: Array) -> Process:
    structure, scaling, data = training.structure, training.scaling, training.table
    vector = vector.at[structure.entries["mean_coefficients"]].set(0.0)
    offsets, scales = estimate(data.x)
    left = data._replace(y=(data.y - offsets) / scales * data.mask)
    plain = scaling._replace(y_shape=None, y_limits=None)
    solution = condition(Training(structure, plain, left), vector)
    # So large that a typical new run, which is like one left out, has the typical variance.
    shares = 1 / solution.precision_diagonal(data.mask) - structure.nugget(solution.values)
    share = jnp.maximum(shares @ data.mask / data.mask.sum(), 0.01)
    solution = solution._replace(variance=variance / scaling.y_scale**2 / share)
    return Process.of(training, vector[None], jnp.ones(1), stacked([solution]), drift=estimate)
