"""One conditioned Gaussian process at new runs, on the model's scale."""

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
    offset, scale = guidance(state, x)
    trend = structure.regressors(state.background, x) @ state.beta
    return offset + scale * (trend + cross @ state.alpha)


def latent_variance(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None = None
) -> Float[Array, "runs"]:
    """The kriging variance, with the uncertainty of the mean's coefficients."""
    explained, added = _projections(structure, data, state, x, residual)
    prior = kernel_of(structure, state)(x, None)
    share = prior - jnp.sum(explained**2, axis=1) + jnp.sum(added**2, axis=1)
    return state.variance * jnp.maximum(share, 0.0) * guidance(state, x)[1] ** 2


def latent_covariance(
    structure: Structure, data: Table, state: Conditioned, left: Array, right: Array
) -> Float[Array, "left right"]:
    """The kriging covariance between two sets of runs."""
    explained, added = _projections(structure, data, state, left, None)
    other_explained, other_added = _projections(structure, data, state, right, None)
    prior = kernel_of(structure, state)(left, right)
    shares = prior - explained @ other_explained.T + added @ other_added.T
    return state.variance * shares * jnp.outer(guidance(state, left)[1], guidance(state, right)[1])


def _projections(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None
) -> tuple[Array, Array]:
    """Factors of the covariance that the runs explain, and that the unknown mean adds."""
    cross = kernel_of(structure, state)(x, data.x, residual)
    cross *= data.mask[None]
    added = (
        structure.regressors(state.background, x) @ state.term_whitener.T
        - cross @ state.term_weights
    )
    return cross @ state.whitener.T, added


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
