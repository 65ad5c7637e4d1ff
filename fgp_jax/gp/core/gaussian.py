"""y ~ N(Fβ, σ²K): the estimates of β and σ², and the one likelihood that every solver computes.

A run on a floor or a ceiling is censored: its latent value is known only to lie beyond the limit.
Given the other runs, such runs count as independent in the likelihood. For prediction each is
replaced in turn by the noisy observation that has the same effect on the first two moments (assumed
density filtering, Opper 1998).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, whitener
from fgp_jax.gp.core.structure import Matrices
from fgp_jax.gp.parts.pairs import Background
from fgp_jax.gp.parts.parameters import Values
from fgp_jax.tracing import array_module

# Keeps a constant output's likelihood finite.
LEAST_RESIDUAL = 1e-30

Vector = Float[Array, "padded"]


class Solution(NamedTuple):
    """The kriging equations of one Gaussian process, solved: all that prediction needs.

    `regress` fills in the first five fields, which are all that a likelihood needs.
    """

    beta: Float[Array, "terms"]
    alpha: Float[Array, "padded"]  # K⁻¹(y − Fβ)
    residual: Float[Array, ""]  # (y − Fβ)'K⁻¹(y − Fβ)
    term_whitener: Float[Array, "terms terms"]  # V with V'V = (F'K⁻¹F)⁻¹; 0 if β is given
    term_weights: Float[Array, "padded terms"]  # K⁻¹FV'
    whitener: Float[Array, "padded padded"] = None  # type: ignore[assignment]
    variance: Float[Array, ""] = None  # type: ignore[assignment]
    jitter: Float[Array, ""] = None  # type: ignore[assignment]
    values: Values = None  # type: ignore[assignment]
    metrics: Matrices = ()
    background: Background = None  # type: ignore[assignment]
    outputs: Float[Array, "padded"] = None  # type: ignore[assignment]  # on the latent scale
    # The noise variance of what stands for a censored run in `outputs`, over σ².
    stand_in_noise: Float[Array, "padded"] = None  # type: ignore[assignment]
    log_likelihood: Float[Array, ""] = None  # type: ignore[assignment]

    def precision_diagonal(self, mask: Array) -> Float[Array, "padded"]:
        """One over each run's leave-one-out variance in units of σ², with the mean re-estimated."""
        diagonal = (self.whitener**2).sum(axis=0) - (self.term_weights**2).sum(axis=1)
        xp = array_module(diagonal, mask)
        return xp.where(xp.asarray(mask) > 0, diagonal, 1.0)

    def left_out(self, mask: Array) -> tuple[Float[Array, "padded"], Float[Array, "padded"]]:
        """Each run's latent mean and variance given the others, with the mean re-estimated."""
        precision = self.precision_diagonal(mask)
        share = array_module(precision).maximum(
            1 / precision - self.stand_in_noise, 1e-9 / precision
        )
        return self.outputs - self.alpha / precision, self.variance * share


def regress(inverse: Array, terms: Array, y: Array, beta: Array | None) -> Solution:
    """Generalised least squares for β, unless it is given, from the whitener W of K."""
    fit = regress_by(lambda b: inverse @ b, lambda b: (b.T @ inverse).T, terms, y, beta)
    return fit._replace(whitener=inverse)


def regress_by(
    times: Callable, times_transpose: Callable, terms: Array, y: Array, beta: Array | None
) -> Solution:
    """The same from products with W and W', where W itself is not formed."""
    if beta is None:
        white_terms, white_y = times(terms), times(y)
        information = white_terms.T @ white_terms
        if len(information) > 1:  # a constant or repeated input makes the regressors dependent
            diagonal = jnp.diagonal(information)
            information = add_diagonal(information, jnp.where(diagonal > 0, 1e-12 * diagonal, 1.0))
        term_whitener = whitener(information)
        orthonormal = white_terms @ term_whitener.T
        projection = white_y @ orthonormal
        beta, white = projection @ term_whitener, white_y - orthonormal @ projection
        term_weights = times_transpose(orthonormal)
    else:
        white = times(y - terms @ beta)
        term_whitener, term_weights = jnp.zeros((len(beta),) * 2), jnp.zeros_like(terms)
    residual = white @ white + LEAST_RESIDUAL
    return Solution(beta, times_transpose(white), residual, term_whitener, term_weights)


def log_volume(inverse: Array) -> Array:
    """½ log det K, from K's whitener."""
    return -jnp.sum(jnp.log(jnp.diagonal(inverse)))


def gaussian_loss(
    restricted: bool, volume: Array, fit: Solution, n: Array, variance: Array | None
) -> tuple[Array, Array, Array]:
    """Minus the log-likelihood; σ², which is the best unless given; and the derivative in σ²."""
    if restricted:
        volume, n = volume + log_volume(fit.term_whitener), n - len(fit.beta)
    variance = fit.residual / n if variance is None else variance
    value = volume + 0.5 * (n * jnp.log(2 * math.pi * variance) + fit.residual / variance)
    return value, variance, 0.5 * (n - fit.residual / variance) / variance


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
