"""Tying an estimate from other models to the runs, so that it is an ordinary model in every use.

The model is m(x) + s(x) Z(x), for the estimate m, its relative doubt s, and a Gaussian process Z
that makes it pass through the runs. A summary leans so on its curves, and a fine simulator's model
on a coarse one's.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.conditioning import solve_at
from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Drift, Process
from fgp_jax.gp.core.status import Status
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.tracing import stacked
from fgp_jax.validation.calibration import calibrate

_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, nugget="estimate")
# The least share of the variance that is the same in every run.
_EVEN = 0.25
_Fields = tuple[Runs, Any, None, Array, Status, Process]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LeaningModel(Model):
    """A model of a number whose `spec` and `parameters` are only those of the process Z.

    Attributes:
        direct: the fit of the number to these runs alone.
    """

    direct: Model
    _held_out: Float[Array, "2 runs"]
    _is_plain: ClassVar[bool] = False

    def details(self) -> str:
        return self.direct.details()

    def _held_out_row(self) -> list[str]:
        """How well it predicts, as a row of its summary."""
        y = np.asarray(self.y)
        error = np.sqrt(np.nanmean((y - np.asarray(self._held_out)[0]) ** 2))
        return ["runs held out", f"RMSE {error:.4g}, Q2 {1 - (error / y.std()) ** 2:.4f}"]

    def _refitter(self, fit: Any) -> Any:
        return Surrogate._refitter(self, fit)

    def _predicted_by(self, fitted: Any, rows: Any) -> Prediction:
        found = fitted.predict(self.runs[rows], observation=True)
        return Prediction(found.mean, found.std)  # folds may differ in whether they are skewed

    def _for_posterior(self) -> Model:
        raise InputError(
            f"a {self.kind} has no posterior; give its fit of the number, like=model.direct"
        )

    def _left_out(self, probabilities: Array | None) -> Prediction:
        """What was found on the runs held out when it was made."""
        found = np.zeros((2, self._process.size))
        found[:, np.asarray(self._process.table.rows)[: len(self.y)]] = self._held_out
        if probabilities is None:
            return Prediction(*found)
        normal = jax.scipy.special.ndtri(probabilities)[:, None]
        return Prediction(*found, found[:1] + normal * found[1:])  # type: ignore[call-arg]


def doubts_of(first: Any, second: Any, mean: Any) -> list[Any]:
    """What errors may follow: two variances of the estimate's parts, a constant, and its size."""
    return [first, second, 1 + 0 * mean, mean**2]


def honestly_left_out(direct: Model) -> tuple[np.ndarray, np.ndarray]:
    """Leave-one-out means and variances, with errors as large as those on new runs."""
    y, own = np.asarray(direct.y), direct.leave_one_out()
    # At its fitted parameters, the errors are too small by what it inflates for.
    inflation = max(float(direct._process.inflation), 1)
    return y + (np.asarray(own.mean) - y) * inflation**0.5, np.asarray(own.std) ** 2 * inflation


def noise_of(model: Model) -> float:
    """The variance of the noise in a typical run."""
    noisy, latent = (
        np.asarray(model.predict(model.runs, observation=o).std) for o in (True, False)
    )
    return float(np.mean(noisy**2 - latent**2))


def doubt_factors(errors: np.ndarray, doubts: np.ndarray, known: np.ndarray) -> tuple[Any, Any]:
    """The factors on `doubts_of` that give held-out errors' variance, and that of a typical run."""
    # Z is what the estimate misses over s, so s must not vanish: each part has an even share.
    sizes = doubts[:, known].mean(axis=1)
    parts = (1 - _EVEN) * np.eye(4) + _EVEN * np.outer(sizes, [0, 0, 1, 0])
    factors = calibrate(errors, parts @ doubts, 1.0 * known)
    factors = factors * (sizes > 0) @ parts + [0, 0, 1e-18 * sizes[3] + 1e-300, 0]
    return factors, factors @ sizes


def tied_fields(direct: Model, drift: Drift, shares: Any, noise: Any, variance: Any) -> _Fields:
    """The fields of a `Model` with this drift, which works in the direct fit's scaling.

    Args:
        direct: gives the runs and their outputs.
        drift: the estimate and its relative doubt.
        shares: of the variance, for each input. They set the ranges of Z.
        noise: the share of `variance` that is noise.
        variance: that of a typical new run's error.
    """
    runs, y, process = direct.runs, np.asarray(direct.y), direct._process
    # Z is about half known midway between runs, and wholly at a run, but for noise.
    shares, noise = (shares + 0.03) / (shares + 0.03).sum(), float(noise)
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
    training = own.replace(scaling=scaling, table=scaling.scaled(table))
    tie = _tie(training, vector, drift, (1 - noise) * variance)
    status = direct.status._replace(evaluations=0 * direct.status.evaluations)
    return runs, y, None, direct.log_likelihood, status, tie


@program()
def _tie(training: Training, vector: Array, drift: Drift, variance: Array) -> Process:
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
