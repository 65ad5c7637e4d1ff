"""A Gaussian process at given parameters, conditioned on its runs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener, whitener
from fgp_jax.gp.core.structure import Metrics, Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Values

# From this size on, a kernel matrix is built in pieces, to bound the memory of its gradient.
MANY_RUNS, _STRIP_ROWS = 600, 50
# Keeps a constant output's likelihood finite.
_LEAST_RESIDUAL = 1e-30


class Regression(NamedTuple):
    """Generalised least squares for the mean, given the whitener W of the kernel matrix K."""

    whitener: Float[Array, "padded padded"]
    beta: Float[Array, "terms"]
    alpha: Float[Array, "padded"]  # K⁻¹(y − Fβ)
    residual: Float[Array, ""]  # (y − Fβ)'K⁻¹(y − Fβ)
    term_whitener: Float[Array, "terms terms"]  # V with V'V = (F'K⁻¹F)⁻¹
    term_weights: Float[Array, "padded terms"]  # K⁻¹FV'

    def precision_diagonal(self, mask: Array) -> Float[Array, "padded"]:
        """One over each run's leave-one-out variance in units of σ², with the mean re-estimated."""
        diagonal = jnp.sum(self.whitener**2, axis=0) - jnp.sum(self.term_weights**2, axis=1)
        return jnp.where(mask > 0, diagonal, 1.0)


class Conditioned(NamedTuple):
    """All that prediction needs, on the model's scale."""

    values: Values
    metrics: Metrics
    regression: Regression
    variance: Float[Array, ""]  # σ²
    jitter: Float[Array, ""]


def covariance(
    structure: Structure,
    values: Values,
    metrics: Metrics,
    left: Float[Array, "left width"],
    right: Float[Array, "right width"] | None,
    residual: Float[Array, "left inputs"] | None = None,
    distances: Float[Array, "inputs left right"] | None = None,
) -> Array:
    """The kernel between two sets of runs on the model's scale; its diagonal without `right`."""
    pairs = Pairs(structure.groups, *metrics, values["ranges"], left, right, residual, distances)
    return structure.spec.kernel(pairs, values)


def noise_shares(structure: Structure, values: Values, noise: Array) -> Array:
    """Each run's noise variance over σ²."""
    known = noise / values["variance"] if structure.known_noise else jnp.zeros_like(noise)
    return known + structure.nugget(values)


def diagonal_extra(
    structure: Structure, values: Values, metrics: Metrics, data: Table, jitter: float
) -> Float[Array, "padded"]:
    """What K's diagonal has beyond the kernel: noise and jitter, or 1 for padding."""
    extra = noise_shares(structure, values, data.noise)
    if jitter:
        extra += jitter * covariance(structure, values, metrics, data.x, None)
    return jnp.where(data.mask > 0, extra, 1.0)


def kernel_matrix(
    structure: Structure,
    values: Values,
    metrics: Metrics,
    data: Table,
    jitter: float = 0,
    distances: Float[Array, "inputs padded padded"] | None = None,
) -> Float[Array, "padded padded"]:
    """K, the covariance of the outputs over σ². Padding gets rows of the identity."""
    size = len(data.x)

    def rows(x: Array, mask: Array) -> Array:
        block = covariance(structure, values, metrics, x, data.x, distances=distances)
        return block * jnp.outer(mask, data.mask)

    if size < MANY_RUNS:
        matrix = rows(data.x, data.mask)
    else:
        strips = data.x.reshape(size // _STRIP_ROWS, _STRIP_ROWS, -1)
        masks = data.mask.reshape(-1, _STRIP_ROWS)
        matrix = jax.lax.map(jax.checkpoint(lambda strip: rows(*strip)), (strips, masks))
        matrix = matrix.reshape(size, size)
    return add_diagonal(matrix, diagonal_extra(structure, values, metrics, data, jitter))


def regressors(structure: Structure, data: Table) -> Float[Array, "padded terms"]:
    """F, with zero rows for padding."""
    return structure.regressors(data.x) * data.mask[:, None]


def regress(inverse: Array, terms: Array, y: Array) -> Regression:
    """Estimate the mean's coefficients, given K's whitener."""
    fit = regress_by(lambda b: inverse @ b, lambda b: (b.T @ inverse).T, terms, y)
    return fit._replace(whitener=inverse)


def regress_by(times: Callable, times_transpose: Callable, terms: Array, y: Array) -> Regression:
    """The same from products with W and W', where W itself is not formed."""
    white_terms, white_y = times(terms), times(y)
    information = white_terms.T @ white_terms
    if len(information) > 1:  # a constant or repeated input makes the regressors dependent
        diagonal = jnp.diagonal(information)
        information = add_diagonal(information, jnp.where(diagonal > 0, 1e-12 * diagonal, 1.0))
    term_whitener = whitener(information)
    orthonormal = white_terms @ term_whitener.T
    projection = white_y @ orthonormal
    white_residual = white_y - orthonormal @ projection
    return Regression(
        whitener=jnp.zeros((0, 0)),
        beta=projection @ term_whitener,
        alpha=times_transpose(white_residual),
        residual=white_residual @ white_residual + _LEAST_RESIDUAL,
        term_whitener=term_whitener,
        term_weights=times_transpose(orthonormal),
    )


def process_variance(structure: Structure, values: Values, fit: Regression, mask: Array) -> Array:
    """σ², as the model's objective estimates it."""
    if structure.known_noise:
        return values["variance"]
    if structure.spec.objective == "leave_one_out":
        return (jnp.sum(fit.alpha**2 / fit.precision_diagonal(mask)) + _LEAST_RESIDUAL) / mask.sum()
    lost = len(fit.beta) if structure.spec.objective == "restricted" else 0
    return fit.residual / (mask.sum() - lost)


def condition(structure: Structure, frame: Frame, data: Table, vector: Array) -> Conditioned:
    """Condition on scaled `data` at the parameters in `vector`. It is differentiable."""
    values = structure.unpack(vector)
    metrics = structure.metrics(frame.covariances, values)
    inverse, jitter = stable_whitener(kernel_matrix(structure, values, metrics, data))
    fit = regress(inverse, regressors(structure, data), data.y)
    variance = process_variance(structure, values, fit, data.mask)
    return Conditioned(values, metrics, fit, variance, jitter)
