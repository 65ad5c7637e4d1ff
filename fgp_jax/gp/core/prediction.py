"""The predictive distribution, from the components' latent ones to the output's units."""

import dataclasses
import functools
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from fgp_jax.errors import InputError, checked_level
from fgp_jax.gp.core.quantiles import mixture_quantile
from fgp_jax.gp.core.training import Scaling
from fgp_jax.gp.core.warping import Warp, output_moments
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, map_stacked

# A skewed prediction keeps so many components, whatever the model, so that any two can be joined.
_KEPT, _BISECTIONS = 8, 24
_NO_LIMIT = 1e300


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """The predictive distribution at each run, in the output's units.

    Attributes:
        mean: the prediction.
        std: its standard deviation.
        quantiles: one row for each probability that was asked for, or None.
    """

    mean: Float[Array, "runs"]
    std: Float[Array, "runs"]
    quantiles: Float[Array, "probabilities runs"] | None = None
    # For a transformed output, rows of: weights, powers, latent means and deviations, the warp.
    _skewed: Float[Array, "rows runs"] | None = dataclasses.field(default=None, repr=False)

    def interval(
        self, level: float = 0.9
    ) -> tuple[Float[AnyArray, "runs"], Float[AnyArray, "runs"]]:
        """The central interval. For a transformed output it is skewed, and within any limits.

        Otherwise it is that of a normal with this mean and standard deviation. A posterior's
        distribution is not quite normal; for its exact one, ask for `quantiles`.
        """
        xp, upper = array_module(self), 0.5 + checked_level(level) / 2
        if self._skewed is not None:
            rows = xp.moveaxis(xp.asarray(self._skewed), -2, 0)
            return _quantile(1 - upper, rows), _quantile(upper, rows)
        mean, std = xp.asarray(self.mean), xp.asarray(self.std)
        reach = statistics.NormalDist().inv_cdf(upper) * std
        return mean - reach, mean + reach


class Mixture(NamedTuple):
    """How the components of a process make one distribution of the output."""

    scaling: Scaling
    weights: Float[Array, "components"]
    powers: Float[Array, "components"] | None  # if the output is transformed
    degrees_of_freedom: Float[Array, ""]

    def prediction(
        self,
        means: Float[Array, "components runs"],
        squared_scales: Float[Array, "components runs"],
        probabilities: Array | None,
    ) -> Prediction:
        """The prediction, if the components have these latent locations and squared scales."""
        scaling, weights, skewed, quantiles = self.scaling, self.weights, None, None
        variances = squared_scales / (1 - 2 / self.degrees_of_freedom)
        if (warp := scaling.warp) is None:
            parts = (weights, means, safe_sqrt(squared_scales), self.degrees_of_freedom)

            def quantile(p: Array) -> Array:
                return scaling.y_center + scaling.y_scale * mixture_quantile(p, *parts)

        else:
            assert self.powers is not None
            skewed = self._packed(means, stds := safe_sqrt(variances))
            quantile = functools.partial(_quantile, rows=skewed)
            means, variances = map_stacked(
                lambda each: output_moments(warp, *each), (self.powers, means, stds)
            )
        if probabilities is not None:
            quantiles = jax.lax.map(quantile, probabilities)
        mean = weights @ means
        std = scaling.y_scale * safe_sqrt(weights @ (variances + (means - mean[None]) ** 2))
        return Prediction(scaling.in_output_units(mean), std, quantiles, skewed)

    def _packed(self, means: Array, stds: Array) -> Float[Array, "rows runs"]:
        scaling, weights, powers, count = self.scaling, self.weights, self.powers, len(self.weights)
        assert scaling.warp is not None and scaling.y_limits is not None and powers is not None
        chosen: Any
        if count <= _KEPT:
            chosen, weights = np.arange(_KEPT) % count, jnp.pad(weights, (0, _KEPT - count))
        else:
            chosen, weights = evenly_by_weight(weights, _KEPT), jnp.full(_KEPT, 1 / _KEPT)
        numbers = [*scaling.warp[:2], scaling.y_center, scaling.y_scale, *scaling.y_limits]
        limited = jnp.clip(jnp.array(numbers), -_NO_LIMIT, _NO_LIMIT)
        shared = jnp.concatenate([limited, weights, powers[chosen]])
        shared = jnp.broadcast_to(shared[:, None], (len(shared), means.shape[1]))
        return jnp.concatenate([shared, means[chosen], stds[chosen]])


def evenly_by_weight(weights: Float[Array, "components"], count: int) -> Array:
    """So many components, each as often as its weight asks."""
    return jnp.searchsorted(jnp.cumsum(weights), (np.arange(count) + 0.5) / count)


def checked_probabilities(quantiles: Sequence[float] | None) -> Array | None:
    """The probabilities of the quantiles asked for."""
    if quantiles is None:
        return None
    probabilities = as_floats("quantiles", quantiles).reshape(-1)
    if is_concrete(probabilities) and not ((probabilities > 0) & (probabilities < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, got {quantiles}")
    return probabilities


def _quantile(probability: Any, rows: Any) -> Any:
    """By bisection between the components' own quantiles, then along a straight line."""
    xp = array_module(probability, rows)
    special: Any = scipy.special if xp is np else jax.scipy.special
    bend, reach, center, scale, floor, ceiling = rows[:6]
    warp = Warp(bend[None], reach[None], -np.inf, np.inf)  # type: ignore[arg-type]
    weights, powers, means, stds = rows[6:].reshape(4, _KEPT, *rows.shape[1:])
    own = warp.output(powers, means + stds * special.ndtri(probability))

    def excess(y: Any) -> Any:
        below = special.ndtr((warp.latent(powers, y[None])[0] - means) / (stds + 1e-15))
        return xp.sum(weights * below, axis=0) - probability

    def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        is_below = excess(middle := (ends[0] + ends[1]) / 2) < 0
        return xp.where(is_below, middle, ends[0]), xp.where(is_below, ends[1], middle)

    ends = (own.min(axis=0), own.max(axis=0))
    if xp is np:
        low, high = functools.reduce(lambda ends, i: halve(i, ends), range(_BISECTIONS), ends)
    else:
        low, high = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, halve, ends))
    lack, rise = -excess(low), excess(high) - excess(low)
    along = low + (high - low) * xp.clip(lack / xp.where(rise > 1e-12, rise, 1.0), 0, 1)
    agreed = xp.sum(weights * own, axis=0)
    agreed = xp.where(high - low > 1e-11, xp.clip(agreed, low, high), agreed)
    return xp.clip(center + scale * xp.where(rise > 1e-12, along, agreed), floor, ceiling)
