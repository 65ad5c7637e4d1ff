"""Leave-one-out for a posterior, whose draws must forget the run that is left out."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.gp.core.conditioning import on_latent_scale
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.programs import program


@program()
def reweighted_leave_one_out(process: Process, probabilities: Array | None) -> Prediction:
    """Each padded run's prediction from the others, by importance sampling.

    A draw's weight is one over its density for the run (Gelfand, Dey and Chang, 1992), cut at
    √draws times the mean weight so that no single draw decides (Ionides, 2008).
    """
    data, freedom = process.table, process.degrees_of_freedom - 1

    def one(component: Component) -> tuple[Array, Array, Array]:
        solution = component.solution
        precision = solution.precision_diagonal(data.mask)
        misfit = solution.alpha**2 / precision
        if process.structure.has_variance:
            variance, surprise = solution.variance, misfit / solution.variance
        else:
            rest = jnp.maximum(solution.residual - misfit, 1e-15 * solution.residual)
            variance, surprise = rest / freedom, (freedom + 1) * jnp.log1p(misfit / rest)
        mean, own = solution.left_out(data.mask)
        squared_scale = own * variance / solution.variance
        log_weight = (
            0.5 * (jnp.log(variance / precision) + surprise)
            - on_latent_scale(process, solution.values)[1]
        )
        return mean, squared_scale, log_weight

    def at_run(means: Array, squared_scales: Array, log_weights: Array) -> Prediction:
        weights = jax.nn.softmax(log_weights + jnp.log(process.weights))
        weights = jnp.minimum(weights, 1 / math.sqrt(len(weights)))
        without = process.replace(weights=weights / weights.sum(), degrees_of_freedom=freedom)
        column = without.prediction(means[:, None], squared_scales[:, None], probabilities)
        return jax.tree.map(lambda part: part[..., 0], column)

    return jax.vmap(at_run, in_axes=1, out_axes=-1)(*process.map(one))
