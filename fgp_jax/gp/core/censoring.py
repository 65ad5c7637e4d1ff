"""Runs on a floor or a ceiling, whose latent values are known only to lie beyond it.

Given the other runs they count as independent in the likelihood. For prediction each is replaced in
turn by the noisy observation that has the same effect on the first two moments (assumed density
filtering, Opper 1998).
"""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import gaussian_loss, log_volume, regress
from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, whitener

Vector = Float[Array, "padded"]


def censored_loss(
    restricted: bool,
    matrix: Array,
    terms: Array,
    z: Vector,
    mask: Vector,
    sides: Vector,
    *known: Array | None,
) -> tuple[Array, Array, Vector, Array]:
    """Minus the log-likelihood; σ²; and the latent mean and covariance, given the other runs.

    `sides` is −1 for a run on the floor and 1 on the ceiling. `known` holds any given β and σ².
    """
    seen = mask * (sides == 0)
    cross = matrix * seen[None]
    inverse = whitener(add_diagonal(cross * seen[:, None], 1 - seen))
    fit = regress(inverse, terms * seen[:, None], z * seen, known[0])
    value, variance, _ = gaussian_loss(restricted, log_volume(inverse), fit, seen.sum(), known[1])
    explained, added = cross @ inverse.T, terms @ fit.term_whitener.T - cross @ fit.term_weights
    mean = terms @ fit.beta + cross @ fit.alpha
    left = jnp.diagonal(matrix) - jnp.sum(explained**2, axis=1) + jnp.sum(added**2, axis=1)
    std = jnp.sqrt(variance * jnp.maximum(left, LEAST_JITTER))
    value -= jnp.sum(jnp.abs(sides) * special.log_ndtr(sides * (mean - z) / std))
    return value, variance, mean, variance * (matrix - explained @ explained.T + added @ added.T)


def stand_ins(mean: Vector, covariance: Array, z: Vector, sides: Vector) -> tuple[Vector, Vector]:
    """For each run, the observation that stands for it, and that observation's noise variance."""

    def absorb(state: tuple[Array, Array], run: Array) -> tuple[tuple[Array, Array], tuple]:
        mean, covariance = state
        column, side = covariance[run], sides[run]
        own = jnp.maximum(column[run], 1e-20)
        margin = jnp.clip(side * (mean[run] - z[run]) / jnp.sqrt(own), -30, 5)
        hazard = jnp.exp(stats.norm.logpdf(margin) - special.log_ndtr(margin))
        learned = hazard * (hazard + margin)  # the share of the variance that the limit removes
        value = mean[run] + side * jnp.sqrt(own) / (hazard + margin)
        gain = jnp.abs(side) * learned / own * column
        state = (mean + gain * (value - mean[run]), covariance - jnp.outer(gain, column))
        return state, (jnp.where(side == 0, z[run], value), jnp.abs(side) * own * (1 / learned - 1))

    return jax.lax.scan(absorb, (mean, covariance), jnp.arange(len(z)))[1]
