"""How well a fitted variant explains its runs, once its estimated parameters are allowed for.

Leave-one-out at fitted parameters flatters a variant that has many. So the parameters forget each
run too, by one Fisher scoring step from the fit to all runs, as in the approximate leave-one-out of
Rad and Maleki (2020). The same Fisher information gives Laplace's approximation of the evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import kernel_at, on_latent_scale, output_covariance
from fgp_jax.gp.core.gaussian import Solution, log_volume
from fgp_jax.gp.core.linalg import add_diagonal, whitener
from fgp_jax.gp.core.priors import BoundedPrior, most_free
from fgp_jax.gp.core.sizes import is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, Training

# One step cannot be trusted where a run all but decides a parameter alone.
_MOST_LEVERAGE = 0.6


class Record(NamedTuple):
    """What a variant is judged by: each run as the others predict it, on the latent scale."""

    means: Float[Array, "padded"]
    variances: Float[Array, "padded"]
    log_densities: Float[Array, "padded"]  # at the fitted parameters
    occam: Float[Array, ""]  # the log of how much the runs narrow the parameters' prior


def record_of(training: Training, prior: BoundedPrior, point: Array, solution: Solution) -> Record:
    """The record of the fit that ended at `point`."""
    data, moves = training.table, (point > prior.lower) & (point < prior.upper)
    diagonal = solution.precision_diagonal(data.mask)
    errors, std = solution.alpha / diagonal, jnp.sqrt(solution.variance / diagonal)
    # With many runs each parameter costs what Akaike's does; so too where rounding hides its cost.
    leverages, occam = moves.sum() / (moves.sum() + data.mask.sum()), 1.0 * moves.sum()
    if not is_large(training.size):
        own, inverse = _leverages(training, prior.spread, moves, point, solution, errors, std)
        works = jnp.isfinite(inverse).all()
        leverages = jnp.where(works, own, leverages)
        occam = jnp.where(works, log_volume(inverse), occam)
    log_slopes = on_latent_scale(training, solution.values)[1]
    densities = training.uncensored * (log_slopes - jnp.log(std) - (errors / std) ** 2 / 2)
    return Record(solution.outputs - errors / (1 - leverages), std**2, densities, occam)


def _leverages(
    training: Training,
    spread: Array,
    moves: Array,
    point: Array,
    solution: Solution,
    errors: Array,
    std: Array,
) -> tuple[Float[Array, "padded"], Float[Array, "free free"]]:
    """Each run's hold on the parameters, and the whitener of their posterior precision."""
    structure, data = training.structure, training.table
    precision = (
        solution.whitener.T @ solution.whitener - solution.term_weights @ solution.term_weights.T
    )
    precision *= jnp.outer(data.mask, data.mask)
    diagonal = jnp.where(data.mask > 0, jnp.diagonal(precision), 1.0)

    def matrix_and_outputs(vector: Array) -> tuple[Array, Array]:
        values = structure.unpack(vector)
        latent = on_latent_scale(training, values)[0]
        kernel = kernel_at(training, values)
        return output_covariance(structure, values, kernel, latent), latent.y

    def along(entry: Array) -> tuple[Array, Array, Array]:
        """For a step of one prior deviation: Q dK, dz, and the change of each standard error."""
        step = spread * (jnp.arange(len(point)) == entry)
        by_matrix, by_z = jax.jvp(matrix_and_outputs, (point,), (step,))[1]
        product = precision @ by_matrix
        by_alpha = precision @ by_z - product @ solution.alpha
        by_errors = (by_alpha + errors * jnp.sum(product * precision, axis=1)) / diagonal
        return product, by_z, by_errors / std

    def still(entry: Array) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(precision), jnp.zeros_like(std), jnp.zeros_like(std)

    products, by_z, by_errors = jax.lax.map(
        lambda entry: jax.lax.cond(moves[entry], along, still, entry),
        jnp.argsort(~moves, stable=True)[: most_free(structure)],
    )
    information = _information(structure, data, solution, precision, products, by_z)
    # The prior adds the identity, and the trace of the diagonal outweighs rounding errors.
    inverse = whitener(add_diagonal(information, 1 + 1e-6 * jnp.diagonal(information)))
    return jnp.minimum(jnp.sum((inverse @ by_errors) ** 2, axis=0), _MOST_LEVERAGE), inverse


def _information(
    structure: Structure,
    data: Table,
    solution: Solution,
    precision: Float[Array, "padded padded"],
    products: Float[Array, "free padded padded"],
    by_z: Float[Array, "free padded"],
) -> Float[Array, "free free"]:
    """Fisher's information ½ tr(Q dK Q dK), with that of a change of scale, less what σ² takes."""
    flat, turned = (each.reshape(len(products), -1) for each in (products, products.swapaxes(1, 2)))
    information = flat @ turned.T / 2 + by_z @ precision @ by_z.T / solution.variance
    if structure.has_variance:
        return information
    traces, stretches = jnp.trace(products, axis1=1, axis2=2), by_z @ solution.alpha
    information -= jnp.outer(traces, traces) / (2 * (data.mask.sum() - structure.estimated_terms))
    return information - jnp.outer(stretches, stretches) / (solution.residual * solution.variance)
