"""The likelihood of a kernel matrix, with its derivative in closed form."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.gp.core.conditioning import Regression, regress
from fgp_jax.gp.core.linalg import whitener


def log_volume(inverse: Array) -> Array:
    """½ log det K, from K's whitener."""
    return -jnp.sum(jnp.log(jnp.diagonal(inverse)))


def loss_parts(
    restricted: bool, volume: Array, fit: Regression, n: Array, variance: Array | None
) -> tuple[Array, Array, Array]:
    """The loss, σ², and the loss's derivative in σ²."""
    if restricted:
        volume, n = volume + log_volume(fit.term_whitener), n - len(fit.beta)
    variance = fit.residual / n if variance is None else variance
    value = volume + 0.5 * (n * jnp.log(2 * math.pi * variance) + fit.residual / variance)
    return value, variance, 0.5 * (n - fit.residual / variance) / variance


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def gaussian_loss(
    restricted: bool, matrix: Array, terms: Array, y: Array, n: Array, variance: Array | None
) -> Array:
    """Minus the log-likelihood of y ~ N(Fβ, σ²K), at the best β and, unless it is given, σ²."""
    inverse = whitener(matrix)
    return loss_parts(restricted, log_volume(inverse), regress(inverse, terms, y), n, variance)[0]


@functools.partial(gaussian_loss.defjvp, symbolic_zeros=True)
def _gaussian_loss_jvp(restricted: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, terms, y, n, given = primals
    inverse = whitener(matrix)
    fit = regress(inverse, terms, y)
    value, variance, by_variance = loss_parts(restricted, log_volume(inverse), fit, n, given)
    by_y = fit.alpha / variance
    # ∂/∂K = ½(K⁻¹ − αα'/σ²); the restricted likelihood also loses the mean's directions.
    by_matrix = inverse.T @ inverse - jnp.outer(by_y, fit.alpha)
    by_terms = -jnp.outer(by_y, fit.beta)
    if restricted:
        by_matrix -= fit.term_weights @ fit.term_weights.T
        by_terms += fit.term_weights @ fit.term_whitener
    slopes = (0.5 * by_matrix, by_terms, by_y, None, by_variance)
    change = jnp.zeros_like(value)
    for slope, tangent in zip(slopes, tangents, strict=True):
        known = slope is not None and tangent is not None
        if known and not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            change += jnp.sum(slope * tangent)
    return value, change
