"""What every model of curves takes in and gives back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.prediction import Prediction, checked_probabilities
from fgp_jax.gp.core.training import require_runs
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import AnyArray, array_module, is_concrete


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


def curve_prediction(
    t: Any, mean: Any, variance: Any, limits: Any, quantiles: Sequence[float] | None
) -> CurvePrediction:
    """Normal values at each time, whose quantiles are cut off at a floor and a ceiling."""
    xp = array_module(mean, limits)
    std, limits, found = xp.sqrt(variance), tuple(xp.asarray(limits)), None
    if (probabilities := checked_probabilities(quantiles)) is not None:
        ndtri = scipy.special.ndtri if is_concrete(probabilities) else jax.scipy.special.ndtri
        found = ndtri(probabilities)[:, None, None] * std[None] + mean[None]
        found = array_module(found).clip(found, *limits)
    mean, std, found = jax.device_put((mean, std, found))
    return CurvePrediction(mean, std, found, t=t, _limits=limits)


def require_curves(runs: Runs, y: Any, *others: Any) -> None:
    """Refuse anything but a curve for each run, and values that are being traced."""
    require_runs(runs)
    if not isinstance(y, OutputCurve):
        raise InputError(f"this output is a curve, so y must be a fgp.OutputCurve, got {type(y)}")
    if not is_concrete(runs, y, others):
        raise InputError(
            "a model of curves chooses its routes and components from the values, so make it "
            "outside jit, vmap and grad; it can be used inside them"
        )
    if len(y) != len(runs):
        raise InputError(f"got {len(y)} output curves for {len(runs)} runs")
