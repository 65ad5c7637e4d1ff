"""How well a fitted variant explains its runs, once its estimated parameters are allowed for.

Leave-one-out at fitted parameters flatters a variant that has many. So the parameters forget each
run too, by one Fisher scoring step from the fit to all runs, as in the approximate leave-one-out of
Rad and Maleki (2020). The same Fisher information gives Laplace's approximation of the evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.core.conditioning import kernel_at, on_latent_scale, output_covariance
from fgp_jax.gp.core.gaussian import Conditioned, log_volume
from fgp_jax.gp.core.latent import as_output
from fgp_jax.gp.core.linalg import add_diagonal, whitener
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table

# One step cannot be trusted where a run all but decides a parameter alone.
_MOST_LEVERAGE = 0.6


class Record(NamedTuple):
    """What a variant is judged by. Padding and censored runs have zeros."""

    errors: Float[Array, "padded"]  # held out, in standardised outputs
    surprises: Float[Array, "padded"]  # squared latent errors, over the predicted variances
    log_densities: Float[Array, "padded"]  # of each run given the others, at the fitted parameters
    occam: Float[Array, ""]  # the log of how much the runs narrow the parameters' prior


def record_of(
    structure: Structure,
    most_free: int,
    frame: Frame,
    data: Table,
    box: Box,
    point: Float[Array, "parameters"],
    state: Conditioned,
) -> Record:
    """The record of the fit that ended at `point`, in which at most `most_free` entries moved."""
    precision = state.whitener.T @ state.whitener - state.term_weights @ state.term_weights.T
    precision *= jnp.outer(data.mask, data.mask)
    diagonal = jnp.where(data.mask > 0, jnp.diagonal(precision), 1.0)
    errors, std = state.alpha / diagonal, jnp.sqrt(state.variance / diagonal)

    def matrix_and_outputs(vector: Array) -> tuple[Array, Array]:
        values = structure.unpack(vector)
        latent = on_latent_scale(structure, frame, values, data)[0]
        kernel = kernel_at(structure, frame, values)
        return output_covariance(structure, values, kernel, latent), latent.y

    def along(entry: Array) -> tuple[Array, Array, Array]:
        """For a step of one prior deviation: Q dK, dz, and the change of each standard error."""
        step = box.spread * (jnp.arange(len(point)) == entry)
        by_matrix, by_z = jax.jvp(matrix_and_outputs, (point,), (step,))[1]
        product = precision @ by_matrix
        by_alpha = precision @ by_z - product @ state.alpha
        by_errors = (by_alpha + errors * jnp.sum(product * precision, axis=1)) / diagonal
        return product, by_z, by_errors / std

    def still(entry: Array) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(precision), jnp.zeros_like(std), jnp.zeros_like(std)

    moves = (point > box.lower) & (point < box.upper)
    products, by_z, by_errors = jax.lax.map(
        lambda entry: jax.lax.cond(moves[entry], along, still, entry),
        jnp.argsort(~moves, stable=True)[:most_free],
    )
    information = _information(structure, data, state, precision, products, by_z)
    # The prior adds the identity, and the trace of the diagonal outweighs rounding errors.
    inverse = whitener(add_diagonal(information, 1 + 1e-6 * jnp.diagonal(information)))
    leverages = jnp.minimum(jnp.sum((inverse @ by_errors) ** 2, axis=0), _MOST_LEVERAGE)
    # Where the information is only rounding error, each parameter costs what Akaike's does.
    works = jnp.isfinite(inverse).all()
    held = errors / (1 - jnp.where(works, leverages, moves.sum() / (moves.sum() + data.mask.sum())))
    exact = data.mask if frame.warp is None else data.mask * (frame.warp.sides(data.y) == 0)
    log_slopes = on_latent_scale(structure, frame, state.values, data)[1]
    return Record(
        exact * (data.y - as_output(structure, frame, state, state.outputs - held)),
        exact * (held / std) ** 2,
        exact * (log_slopes - jnp.log(std) - (errors / std) ** 2 / 2),
        jnp.where(works, log_volume(inverse), moves.sum()),
    )


def _information(
    structure: Structure,
    data: Table,
    state: Conditioned,
    precision: Float[Array, "padded padded"],
    products: Float[Array, "free padded padded"],
    by_z: Float[Array, "free padded"],
) -> Float[Array, "free free"]:
    """Fisher's information ½ tr(Q dK Q dK), with that of a change of scale, less what σ² takes."""
    flat, turned = (each.reshape(len(products), -1) for each in (products, products.swapaxes(1, 2)))
    information = flat @ turned.T / 2 + by_z @ precision @ by_z.T / state.variance
    if structure.has_variance:
        return information
    traces, stretches = jnp.trace(products, axis1=1, axis2=2), by_z @ state.alpha
    information -= jnp.outer(traces, traces) / (2 * (data.mask.sum() - structure.estimated_terms))
    return information - jnp.outer(stretches, stretches) / (state.residual * state.variance)
