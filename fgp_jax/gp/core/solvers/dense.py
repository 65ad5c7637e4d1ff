"""The likelihood from the whole kernel matrix, with its derivative in closed form."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.gp.core.conditioning import (
    censored_sides,
    is_restricted,
    kernel_at,
    on_latent_scale,
    output_covariance,
    regressors,
    solved,
)
from fgp_jax.gp.core.gaussian import censored_loss, gaussian_loss, log_volume, regress
from fgp_jax.gp.core.linalg import LEAST_JITTER, whitener
from fgp_jax.gp.core.sizes import is_large
from fgp_jax.gp.core.training import Table, Training
from fgp_jax.gp.parts.pairs import fixed_distances
from fgp_jax.gp.parts.parameters import Values


def dense_solver(training: Training, searching: bool = False) -> Callable[[Array], Array]:
    """The loss. For a search, distances that no parameter changes are computed once."""
    structure, scaling, data = training.structure, training.scaling, training.table
    terms, n, distances = regressors(training), data.mask.sum(), None
    sides = censored_sides(training)
    if searching and structure.has_fixed_metrics and not is_large(len(data.y)):
        metrics = structure.metrics(scaling.covariances, {})
        points = structure.coordinates(scaling.background, data.x)
        distances = fixed_distances(structure.groups, metrics, points, points)

    def loss(vector: Array) -> Array:
        values = structure.unpack(vector)
        kernel = kernel_at(training, values)
        latent, log_slopes = on_latent_scale(training, values)
        matrix = output_covariance(structure, values, kernel, latent, LEAST_JITTER, distances)
        return of_matrix(values, latent, matrix) - log_slopes.sum()

    def of_matrix(values: Values, latent: Table, matrix: Array) -> Array:
        if structure.spec.objective != "leave_one_out":
            problem, known = (
                (is_restricted(structure), matrix, terms, latent.y),
                structure.known(values),
            )
            if sides is None:
                return matrix_loss(*problem, n, *known)
            return jax.lax.cond(
                sides.any(),
                lambda: censored_loss(*problem, data.mask, sides, *known)[0],
                lambda: matrix_loss(*problem, n, *known),
            )
        fit = solved(training.replace(table=latent), values, whitener(matrix))
        precision = fit.precision_diagonal(data.mask)
        variances = fit.variance / precision
        scores = jnp.log(2 * math.pi * variances) + (fit.alpha / precision) ** 2 / variances
        return 0.5 * data.mask @ scores

    return loss


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_loss(
    restricted: bool,
    matrix: Array,
    terms: Array,
    y: Array,
    n: Array,
    beta: Array | None,
    variance: Array | None,
) -> Array:
    """Minus the log-likelihood of y ~ N(Fβ, σ²K), at the best β and σ² unless they are given."""
    inverse = whitener(matrix)
    fit = regress(inverse, terms, y, beta)
    return gaussian_loss(restricted, log_volume(inverse), fit, n, variance)[0]


@functools.partial(matrix_loss.defjvp, symbolic_zeros=True)
def _matrix_loss_jvp(restricted: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, terms, y, n, beta, given = primals
    inverse = whitener(matrix)
    fit = regress(inverse, terms, y, beta)
    value, variance, by_variance = gaussian_loss(restricted, log_volume(inverse), fit, n, given)
    by_y = fit.alpha / variance
    # ∂/∂K = ½(K⁻¹ − αα'/σ²); the restricted likelihood also loses the mean's directions.
    by_matrix = inverse.T @ inverse - jnp.outer(by_y, fit.alpha)
    by_terms = -jnp.outer(by_y, fit.beta)
    if restricted:
        by_matrix -= fit.term_weights @ fit.term_weights.T
        by_terms += fit.term_weights @ fit.term_whitener
    slopes = (0.5 * by_matrix, by_terms, by_y, None, -by_y @ terms, by_variance)
    change = jnp.zeros_like(value)
    for slope, tangent in zip(slopes, tangents, strict=True):
        known = slope is not None and tangent is not None
        if known and not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            change += jnp.sum(slope * tangent)
    return value, change
