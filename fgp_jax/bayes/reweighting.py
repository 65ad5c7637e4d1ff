"""Leave-one-out for a posterior, whose draws must forget the run that is left out."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.gp.core.conditioning import on_latent_scale
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.prediction import Prediction, in_user_units


@functools.partial(jax.jit, static_argnums=0)
def reweighted_leave_one_out(
    structure: Structure, mixture: Mixture, probabilities: Array | None
) -> Prediction:
    """Each padded run's prediction from the others, by importance sampling.

    A draw's weight is one over its density for the run (Gelfand, Dey and Chang, 1992), cut at
    √draws times the mean weight so that no single draw decides (Ionides, 2008).
    """
    data, freedom = mixture.data, mixture.degrees_of_freedom - 1

    def one(state: Conditioned) -> tuple[Array, Array, Array]:
        precision = state.precision_diagonal(data.mask)
        misfit = state.alpha**2 / precision
        if structure.has_variance:
            variance, surprise = state.variance, misfit / state.variance
        else:
            rest = jnp.maximum(state.residual - misfit, 1e-15 * state.residual)
            variance, surprise = rest / freedom, (freedom + 1) * jnp.log1p(misfit / rest)
        mean, own = state.left_out(data.mask)
        squared_scale = own * variance / state.variance
        log_weight = (
            0.5 * (jnp.log(variance / precision) + surprise)
            - on_latent_scale(structure, mixture.frame, state.values, data)[1]
        )
        return mean, squared_scale, log_weight

    def at_run(means: Array, squared_scales: Array, log_weights: Array) -> Prediction:
        weights = jax.nn.softmax(log_weights + jnp.log(mixture.weights))
        weights = jnp.minimum(weights, 1 / math.sqrt(len(weights)))
        without = mixture._replace(weights=weights / weights.sum(), degrees_of_freedom=freedom)
        column = in_user_units(
            structure, without, means[:, None], squared_scales[:, None], probabilities
        )
        return jax.tree.map(lambda part: part[..., 0], column)

    return jax.vmap(at_run, in_axes=1, out_axes=-1)(*map_components(structure, mixture, one))
