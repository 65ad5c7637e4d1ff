"""One conditioned Gaussian process at new runs, on the model's scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import kernel_of
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table


def guidance(state: Conditioned, x: Array) -> tuple[Array, Array]:
    """The offset and the scale of the process at each run: 0 and 1, unless it has a guide."""
    return (jnp.zeros(len(x)), jnp.ones(len(x))) if state.guide is None else state.guide(x)


def latent_mean(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None = None
) -> Float[Array, "runs"]:
    """The kriging mean."""
    cross = kernel_of(structure, state)(x, data.x, residual)
    return _mean(state, structure.regressors(state.background, x), cross, *guidance(state, x))


def _mean(state: Conditioned, terms: Array, cross: Array, offset: Array, scale: Array) -> Array:
    return offset + scale * (terms @ state.beta + cross @ state.alpha)


class Projected(NamedTuple):
    """Some runs, with all that their covariance with others needs of the training runs."""

    x: Float[Array, "runs width"]
    explained: Float[Array, "runs padded"]  # a factor of the covariance that the runs explain
    added: Float[Array, "runs terms"]  # and of that which the unknown mean adds
    scale: Float[Array, "runs"]
    mean: Float[Array, "runs"]
    variance: Float[Array, "runs"]  # with the uncertainty of the mean's coefficients


def projected(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None = None
) -> Projected:
    """These runs as the process sees them."""
    kernel = kernel_of(structure, state)
    cross = kernel(x, data.x, residual) * data.mask[None]
    terms = structure.regressors(state.background, x)
    added = terms @ state.term_whitener.T - cross @ state.term_weights
    explained, (offset, scale) = cross @ state.whitener.T, guidance(state, x)
    share = kernel(x, None) - jnp.sum(explained**2, axis=1) + jnp.sum(added**2, axis=1)
    variance = state.variance * jnp.maximum(share, 0) * scale**2
    return Projected(
        x, explained, added, scale, _mean(state, terms, cross, offset, scale), variance
    )


def covariance_of(
    structure: Structure, state: Conditioned, left: Projected, right: Projected
) -> Float[Array, "left right"]:
    """The kriging covariance between two sets of runs."""
    prior = kernel_of(structure, state)(left.x, right.x)
    shares = prior - left.explained @ right.explained.T + left.added @ right.added.T
    return state.variance * shares * jnp.outer(left.scale, right.scale)


def as_output(structure: Structure, frame: Frame, state: Conditioned, z: Array) -> Array:
    """Latent values as standardised outputs, within any floor and ceiling."""
    return z if frame.warp is None else frame.warp.output(structure.power(state.values), z)


def output_slopes(structure: Structure, frame: Frame, state: Conditioned, z: Array) -> Array:
    """How fast the output changes with each latent value, were there no floor or ceiling."""
    if frame.warp is None:
        return jnp.ones_like(z)
    power = structure.power(state.values)
    return jnp.exp(-frame.warp.latent(power, frame.warp.output(power, z, limited=False))[1])


def median_output(
    structure: Structure, frame: Frame, data: Table, state: Conditioned, x: Array
) -> Float[Array, "runs"]:
    """The kriging mean as a standardised output."""
    return as_output(structure, frame, state, latent_mean(structure, data, state, x))
