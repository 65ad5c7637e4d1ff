"""What a model of curves believes of new runs, as pure functions of its arrays."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.curves.blending import DISAGREEMENT, Bands, Trust, blended
from fgp_jax.curves.causal import Limits, Route, first_values, march
from fgp_jax.curves.components import Shapes
from fgp_jax.curves.features import Reader
from fgp_jax.gp.core.process import Process
from fgp_jax.tracing import AnyArray, map_stacked


class Stepper(NamedTuple):
    """The causal routes, stacked, and what they share."""

    routes: Route
    start: Route | None
    reader: Reader
    bounds: Limits
    to_times: Float[AnyArray, "nodes times"] | None

    def curves(self, matrix: Array) -> tuple[Array, Float[Array, "routes runs draws times"]]:
        """Each route's curves, and deviations whose squares sum to their variance."""
        runs = self.reader(matrix)
        first = first_values(self.start, runs, self.bounds)
        found = map_stacked(lambda route: march(route, runs, first, self.bounds), self.routes)
        means, draws = (each if self.to_times is None else each @ self.to_times for each in found)
        return means, draws / draws.shape[2] ** 0.5


class Fitted(NamedTuple):
    """All that a model of curves has learned, but its scores' models. y is in standard units."""

    center: Float[Array, ""]
    scale: Float[Array, ""]
    limits: Float[Array, "2"]  # a floor and a ceiling that runs sit on, in the user's units
    shapes: Shapes
    stepper: Stepper | None
    trust: Trust
    bands: Bands

    def in_output_units(self, y: Array) -> Array:
        """Curves in the user's units, within any floor and ceiling."""
        return jnp.clip(self.center + self.scale * y, *self.limits)


class Belief(NamedTuple):
    """Curves are `mean` plus standard normal multiples of the deviations, in standard units."""

    mean: Float[Array, "runs times"]
    variance: Float[Array, "runs times"]
    shared: Float[Array, "runs draws times"]  # whose multiples are the same in every run
    own: Float[Array, "runs kinds times"]  # one for each score, then the rest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Machine:
    """What compiled functions take in place of a model of curves."""

    scores: Process  # stacked
    fitted: Fitted

    def score_moments(self, matrix: Array) -> tuple[Array, Float[Array, "components runs"]]:
        """Each score's predicted mean and standard deviation."""

        def one(process: Process) -> tuple[Array, Array]:
            found = process.predict(matrix)
            return found.mean, found.std

        return map_stacked(one, self.scores)

    def belief(self, matrix: Float[Array, "runs width"]) -> Belief:
        """For runs in the user's units."""
        shapes, stepper, trust, bands = self.fitted[3:]
        scores, stds = self.score_moments(matrix)
        means = (shapes.center[None] + scores.T @ shapes.basis)[None]
        own = stds.T[..., None] * shapes.basis[None]
        variances, draws = jnp.sum(own**2, axis=1)[None], own[None, :, :0][:0]
        if stepper is not None:
            stepped, draws = stepper.curves(matrix)
            means = jnp.concatenate([means, stepped])
            variances = jnp.concatenate([variances, jnp.sum(draws**2, axis=2)])
        weights, mean, variance = blended(trust, means, variances)
        factors = weights * jnp.sqrt(trust.inflations)[:, None]
        apart = jnp.sqrt(DISAGREEMENT * abs(weights) + 1e-30)[..., None] * (means - mean[None])
        own = jnp.concatenate([factors[0, :, None, None] * own, apart.swapaxes(0, 1)], axis=1)
        shared = (factors[1:, :, None, None] * draws).swapaxes(0, 1)
        shared = shared.reshape(len(mean), len(draws) * draws.shape[2], mean.shape[1])
        rest = jnp.broadcast_to(bands.residuals[None], (len(mean), *bands.residuals.shape))
        stretch = bands.stretch[None, None]
        own = jnp.concatenate([own * stretch, rest], axis=1)
        return Belief(mean, bands.variance(variance), shared * stretch, own)
