"""A fitted model of an output curve, as the user sees it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.belief import Fitted, Machine
from fgp_jax.curves.grids import mean_by_time, on_grid
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.prediction import Prediction, checked_probabilities
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.models.curve_description import curve_notices, describe_curves
from fgp_jax.models.labels import widened
from fgp_jax.models.new_runs import in_model_space, joint_matrix, warn_if_outside
from fgp_jax.models.number import Model
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import AnyArray, array_module, is_concrete, map_stacked, require_key, row_of

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CurvePrediction(Prediction):
    """A `Prediction` with a column for each of the times `t`. Its bands are pointwise."""

    mean: Float[Array, "runs times"]
    std: Float[Array, "runs times"]
    quantiles: Float[Array, "probabilities runs times"] | None = None
    t: Float[AnyArray, "times"] = dataclasses.field(kw_only=True)
    _limits: Any = dataclasses.field(default=(-np.inf, np.inf), repr=False)

    def interval(
        self, level: float = 0.9
    ) -> tuple[Float[AnyArray, "runs times"], Float[AnyArray, "runs times"]]:
        """The central interval at each time, within any floor and ceiling."""
        xp = array_module(self)
        floor, ceiling = (xp.asarray(each)[..., None, None] for each in self._limits)
        lower, upper = Prediction.interval(self, level)
        return xp.clip(lower, floor, ceiling), xp.clip(upper, floor, ceiling)


class HeldOut(NamedTuple):
    """Each training run as the other runs predict it, in the user's units; NaN if none did."""

    mean: Float[np.ndarray, "runs times"]
    std: Float[np.ndarray, "runs times"]  # without noise
    errors: Float[np.ndarray, "tried"]  # each route's root mean square


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurveModel(Surrogate):
    """What `fit` returns for an `OutputCurve`. It is a pytree, and printing it gives a summary.

    Attributes:
        runs: the training runs.
        y: their output curves, with gaps in place of any padding.
        t: the times at which it predicts: the runs' common grid; or else an even one, with more
            times wherever the runs resolve something finer.
    """

    runs: Runs
    y: OutputCurve
    t: Float[AnyArray, "times"]
    _scores: Model  # stacked
    _fitted: Fitted
    _held_out: HeldOut
    _allowed: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _tried: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _used: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    kind: ClassVar[str] = "curves"
    _to_number: ClassVar[str] = 'read one off the curves, as in fgp.summarize(model, "max")'

    @property
    def spec(self) -> ModelSpec:
        """The model of each principal component's score."""
        return self._scores.spec

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each route that was tried."""
        used = dict(zip(self._used, np.asarray(self._fitted.trust.weights).tolist(), strict=True))
        return {name: used.get(name, 0.0) for name in self._tried}

    @property
    def held_out_errors(self) -> dict[str, float]:
        """The RMSE on held-out runs of each route and of their "blend", over the runs' spread.

        The spread is the root of the mean, over the times, of the variance between runs.
        """
        t = np.asarray(self.t)
        values = on_grid(self.y, t)
        spread = np.sqrt(np.nanmean((values - mean_by_time(values, t)) ** 2)) or 1.0
        blend = np.sqrt(np.nanmean((values - self._held_out.mean) ** 2))
        errors = [*np.asarray(self._held_out.errors), blend]
        return {k: float(e / spread) for k, e in zip((*self._tried, "blend"), errors, strict=True)}

    @property
    def held_out(self) -> CurvePrediction:
        """Each training run as the other runs predict it, noise included, from the fit itself.

        It is slightly optimistic, since the weights and the causal routes' parameters have seen
        all runs; `cross_validate` refits those too. Runs that `update` added have NaN.
        """
        fitted, (mean, std, _) = jax.device_get(self._fitted), self._held_out
        std = np.sqrt(std**2 + fitted.scale**2 * fitted.bands.noise)
        mean, std = jax.device_put((mean, std))
        return CurvePrediction(mean, std, t=self.t, _limits=tuple(fitted.limits))

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        return curve_notices(self)

    @property
    def _curves(self) -> Self:
        return self

    @property
    def _machine(self) -> Machine:
        require_float64()
        return Machine(self._scores._process, self._fitted)

    @property
    def _first(self) -> Model:
        """A model of a number on the same runs."""
        return row_of(self._scores, 0)

    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> CurvePrediction:
        first, machine = self._first, self._machine
        matrix = in_model_space(first, new)[0].matrix
        warn_if_outside(first, new)
        mean, std = by_chunks(functools.partial(_moments, machine, bool(observation)), matrix)
        xp = array_module(mean, machine)
        limits, found = tuple(xp.asarray(self._fitted.limits)), None
        if (probabilities := checked_probabilities(quantiles)) is not None:
            ndtri = scipy.special.ndtri if is_concrete(probabilities) else jax.scipy.special.ndtri
            found = ndtri(probabilities)[:, None, None] * std[None] + mean[None]
            found = array_module(found).clip(found, *limits)
        mean, std, found = jax.device_put((mean, std, found))
        return CurvePrediction(mean, std, found, t=self.t, _limits=limits)

    def sample_paths(
        self, key: Array, new: Runs, n: int = 1, *, observation: bool = False
    ) -> Float[Array, "n runs times"]:
        require_key(key)
        matrix = joint_matrix(self._first, new)
        return _paths(whole_number("n", n, 1), self._machine, bool(observation), key, matrix)

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        from fgp_jax.models.curve_fit import update_curves  # which makes this class

        refuse_known_noise(noise_variance)
        return update_curves(self, runs, y).labelled(*widened(self.labels, runs))  # type: ignore[return-value]

    def refit(self, key: Array, rows: Any) -> "CurveModel":
        data = self.runs[rows], self.y[rows]
        return fgp.fit(key, *data, self.spec, routes=self._allowed, unpad=False)

    def _predicted_by(self, fitted: Any, rows: Any) -> Any:
        found = fitted.predict(self.runs[rows], observation=True)
        # With grids of their own, fewer runs may cover another stretch.
        curves = (OutputCurve(fitted.t, part) for part in (found.mean, found.std))
        return [on_grid(curve, np.asarray(self.t)).T for curve in curves]

    def _joined(self, prediction: Any) -> CurvePrediction:
        limits = tuple(np.asarray(self._fitted.limits))
        return CurvePrediction(prediction[0].T, prediction[1].T, t=self.t, _limits=limits)

    def describe(self) -> str:
        return describe_curves(self)

    def stored(self) -> Stored:
        from fgp_jax.models.curve_file import stored_curves

        return stored_curves(self)

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Any:
        from fgp_jax.models.curve_file import read_curves

        return read_curves(archive, document, members)


def refuse_known_noise(noise_variance: Any) -> None:
    """A model of curves estimates its noise."""
    if noise_variance is not None:
        raise InputError("a model of curves estimates its noise; leave noise_variance out")


@program(effort=1)
def _moments(machine: Machine, observation: Array, matrix: Array) -> tuple[Array, Array]:
    fitted, belief = machine.fitted, machine.belief(matrix)
    std = jnp.sqrt(belief.variance + observation * fitted.bands.noise)
    return fitted.in_output_units(belief.mean), fitted.scale * std


@program(static=1, effort=1)
def _paths(n: int, machine: Machine, observation: Array, key: Array, matrix: Array) -> Array:
    fitted, belief = machine.fitted, machine.belief(matrix)
    shared_key, own_key, noise_key = jax.random.split(key, 3)
    count = len(fitted.shapes.basis)
    further = belief.own.shape[1] - count + 1

    # Each score is drawn jointly over the runs. What no route explains varies like the last one.
    def draws(each: tuple[Array, Any]) -> Array:
        return each[1].draw(each[0], matrix, n * further)

    scores = map_stacked(draws, (jax.random.split(own_key, count), machine.scores))
    means, stds = (each[:, None] for each in machine.score_moments(matrix))
    normals = jnp.clip((scores - means) / (stds + 1e-6), -6, 6).reshape(count, further, n, -1)
    normals = jnp.concatenate([normals[:-1, 0], normals[-1]])
    paths = belief.mean[None] + jnp.einsum("knr,rkt->nrt", normals, belief.own)
    shared = jax.random.normal(shared_key, (n, belief.shared.shape[1]))
    paths += jnp.einsum("nk,rkt->nrt", shared, belief.shared)
    paths += jnp.sqrt(observation * fitted.bands.noise) * jax.random.normal(noise_key, paths.shape)
    return fitted.in_output_units(paths)
