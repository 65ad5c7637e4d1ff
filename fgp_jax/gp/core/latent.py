"""One conditioned Gaussian process at new runs, on the model's scale."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import Conditioned, covariance
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table


def latent_mean(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None = None
) -> Float[Array, "runs"]:
    """The kriging mean."""
    cross = covariance(structure, state.values, state.metrics, x, data.x, residual)
    return structure.regressors(x) @ state.regression.beta + cross @ state.regression.alpha


def latent_variance(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None = None
) -> Float[Array, "runs"]:
    """The kriging variance, with the uncertainty of the mean's coefficients."""
    explained, added = _projections(structure, data, state, x, residual)
    prior = covariance(structure, state.values, state.metrics, x, None)
    share = prior - jnp.sum(explained**2, axis=1) + jnp.sum(added**2, axis=1)
    return state.variance * jnp.maximum(share, 0.0)


def latent_covariance(
    structure: Structure, data: Table, state: Conditioned, left: Array, right: Array
) -> Float[Array, "left right"]:
    """The kriging covariance between two sets of runs."""
    explained, added = _projections(structure, data, state, left, None)
    other_explained, other_added = _projections(structure, data, state, right, None)
    prior = covariance(structure, state.values, state.metrics, left, right)
    return state.variance * (prior - explained @ other_explained.T + added @ other_added.T)


def _projections(
    structure: Structure, data: Table, state: Conditioned, x: Array, residual: Array | None
) -> tuple[Array, Array]:
    """Factors of the covariance that the runs explain, and that the unknown mean adds."""
    fit = state.regression
    cross = covariance(structure, state.values, state.metrics, x, data.x, residual)
    cross *= data.mask[None]
    added = structure.regressors(x) @ fit.term_whitener.T - cross @ fit.term_weights
    return cross @ fit.whitener.T, added
