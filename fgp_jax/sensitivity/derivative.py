"""How the output responds, on average, to raising a curve at each time."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.gp.core.conditioning import Conditioned
from fgp_jax.gp.core.latent import latent_covariance, latent_mean
from fgp_jax.gp.core.mixture import Mixture, map_components, moments
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import Prediction
from fgp_jax.gp.models.thinning import few_components
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.inputs.runs import Runs
from fgp_jax.sensitivity.distribution import REPLICATES, distribution_of
from fgp_jax.splines import gram
from fgp_jax.tracing import array_module, as_floats

_COVARIANCE_POINTS = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MeanDerivative:
    """g(t), such that adding a small δ(t) to the curve adds ∫ g(t) δ(t) dt to the mean output.

    Attributes:
        t: points in the curve's domain.
        mean: g at each, in the output's units for each unit of the curve and of its domain.
        std: its standard deviation, from the surrogate's uncertainty and the error of integration.
        name: the curve.
        distribution: what was assumed of the inputs, in words.
    """

    t: Float[Array, "points"]
    mean: Float[Array, "points"]
    std: Float[Array, "points"]
    name: str = dataclasses.field(metadata={"static": True})
    distribution: str = dataclasses.field(metadata={"static": True})

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "points"], Float[Array, "points"]]:
        """The central interval at each t."""
        return Prediction(self.mean, self.std).interval(level)


def mean_derivative(
    key: PRNGKeyArray,
    model: Model,
    name: str,
    t: ArrayLike | None = None,
    *,
    sample: Runs | None = None,
    points: int = 2048,
) -> MeanDerivative:
    """The signed derivative of the output with respect to f(t), averaged over the inputs.

    It is a spline in the curve's basis, since the runs tell nothing of finer changes. It works
    under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        name: the curve.
        t: points in the curve's domain; by default, an even grid.
        sample: runs to draw inputs from, as for `sobol_indices`.
        points: the least number of quasi-random points to integrate with.
    """
    structure, mixture = arrays_of(model)
    space, curve = model.space, model.space.curve(name)
    grid = np.linspace(*curve.domain, max(201, 8 * curve.size))
    at = as_floats("t", grid if t is None else t).reshape(-1)
    # The gradient in the coefficients is ∫ g B dt, so the Gram matrix turns it into g.
    dual = np.linalg.inv(gram(curve.basis)) / (curve.domain[1] - curve.domain[0])
    readout = curve.basis.evaluate(curve.unit_time(at, repr(name))) @ dual
    distribution = distribution_of(model, sample)
    runs, columns = distribution.draw(key, points)[0], np.eye(space.width)[space.columns(name)]
    readout = array_module(readout).pad(readout, ((0, roomy_size(len(at), 256) - len(at)), (0, 0)))
    found = _derivative(structure, few_components(structure, mixture), runs, columns, readout)
    mean, std = (jax.device_put(array_module(each).asarray(each)[: len(at)]) for each in found)
    return MeanDerivative(at, mean, std, name, str(distribution))


@functools.partial(jax.jit, static_argnums=0)
def _derivative(
    structure: Structure,
    mixture: Mixture,
    runs: Float[Array, "replicates each width"],
    columns: Float[Array, "size width"],
    readout: Float[Array, "points size"],
) -> tuple[Array, Array]:
    frame, data, zero = mixture.frame, mixture.data, jnp.zeros(len(columns))
    x = jax.vmap(frame.inputs)(runs)
    few = x[0, :_COVARIANCE_POINTS]

    def shifted(x: Array, shift: Array) -> Array:
        return x + (shift @ columns)[None]

    def one(state: Conditioned) -> tuple[Array, Array]:
        def mean(shift: Array, block: Array) -> Array:
            return latent_mean(structure, data, state, shifted(block, shift)).mean()

        def covariance(left: Array, right: Array) -> Array:
            pairs = shifted(few, left), shifted(few, right)
            return latent_covariance(structure, data, state, *pairs).mean()

        slopes = jax.lax.map(functools.partial(jax.grad(mean), zero), x) @ readout.T
        # The gradient of the mean output is normal, with this mixed derivative as its covariance.
        _, mixed = jax.linearize(functools.partial(jax.grad(covariance), zero), zero)
        matrix = jax.lax.map(mixed, jnp.eye(len(zero))) * mixture.inflation
        variance = jnp.maximum(jnp.sum(readout @ matrix * readout, axis=1), 0.0)
        return slopes.mean(axis=0), variance + slopes.var(axis=0, ddof=1) / REPLICATES

    mean, variance = moments(mixture, *map_components(structure, mixture, one))
    units = frame.y_scale / (columns[0] @ frame.x_scale)
    return units * mean, units * safe_sqrt(variance)
