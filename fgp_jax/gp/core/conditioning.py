"""A Gaussian process at given parameters, conditioned on its runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import (
    LEAST_RESIDUAL,
    Conditioned,
    gaussian_loss,
    log_volume,
    regress,
)
from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.sizes import STRIP_ROWS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.parts.parameters import Values


def kernel_at(structure: Structure, frame: Frame, values: Values) -> Callable[..., Array]:
    """The kernel between two sets of runs on the model's scale; its diagonal if one is None."""
    return structure.kernel(values, structure.metrics(frame.covariances, values), frame.covariances)


def kernel_of(structure: Structure, state: Conditioned) -> Callable[..., Array]:
    """The same for a conditioned process."""
    return structure.kernel(state.values, state.metrics, state.covariances)


def noise_shares(structure: Structure, values: Values, noise: Array) -> Array:
    """Each run's noise variance over σ²."""
    known = noise / values["variance"] if structure.known_noise else jnp.zeros_like(noise)
    return known + structure.nugget(values)


def diagonal_extra(
    structure: Structure, values: Values, kernel: Callable[..., Array], data: Table, jitter: float
) -> Float[Array, "padded"]:
    """What K's diagonal has beyond the kernel: noise and jitter, or 1 for padding."""
    extra = noise_shares(structure, values, data.noise)
    if jitter:
        extra += jitter * kernel(data.x, None)
    return jnp.where(data.mask > 0, extra, 1.0)


def in_strips(rows: Callable[..., Array], *columns: Array) -> Array:
    """`rows(*columns)`, a few rows at a time if there are many, to bound a gradient's memory."""
    if not is_large(size := len(columns[0])):
        return rows(*columns)
    strips = [each.reshape(size // STRIP_ROWS, STRIP_ROWS, *each.shape[1:]) for each in columns]
    return jax.lax.map(jax.checkpoint(lambda strip: rows(*strip)), strips).reshape(size, -1)


def output_covariance(
    structure: Structure,
    values: Values,
    kernel: Callable[..., Array],
    data: Table,
    jitter: float = 0,
    distances: Float[Array, "inputs padded padded"] | None = None,
) -> Float[Array, "padded padded"]:
    """K, the covariance of the outputs over σ². Padding gets rows of the identity."""

    def rows(x: Array, mask: Array) -> Array:
        return kernel(x, data.x, None, distances) * jnp.outer(mask, data.mask)

    matrix = in_strips(rows, data.x, data.mask)
    return add_diagonal(matrix, diagonal_extra(structure, values, kernel, data, jitter))


def regressors(structure: Structure, data: Table) -> Float[Array, "padded terms"]:
    """F, with zero rows for padding."""
    return structure.regressors(data.x) * data.mask[:, None]


def is_restricted(structure: Structure) -> bool:
    """Whether the objective integrates the mean out."""
    return structure.spec.objective == "restricted" and structure.estimated_terms > 0


def solved(structure: Structure, values: Values, data: Table, inverse: Array) -> Conditioned:
    """The process whose K has the whitener `inverse`, with σ² as the objective estimates it."""
    beta, variance = structure.known(values)
    fit, n = regress(inverse, regressors(structure, data), data.y, beta), data.mask.sum()
    if variance is None and structure.spec.objective == "leave_one_out":
        variance = (jnp.sum(fit.alpha**2 / fit.precision_diagonal(data.mask)) + LEAST_RESIDUAL) / n
    elif variance is None:
        variance = fit.residual / (n - is_restricted(structure) * structure.terms)
    return fit._replace(values=values, variance=variance)


def condition(structure: Structure, frame: Frame, data: Table, vector: Array) -> Conditioned:
    """Condition on scaled `data` at the parameters in `vector`. It is differentiable."""
    values = structure.unpack(vector)
    metrics = structure.metrics(frame.covariances, values)
    kernel = structure.kernel(values, metrics, frame.covariances)
    inverse, jitter = stable_whitener(output_covariance(structure, values, kernel, data))
    state = solved(structure, values, data, inverse)
    return state._replace(jitter=jitter, metrics=metrics, covariances=frame.covariances)


def log_likelihood_of(structure: Structure, frame: Frame, data: Table, state: Conditioned) -> Array:
    """A conditioned process's log-likelihood of the outputs in the user's units."""
    n, variance = data.mask.sum(), structure.known(state.values)[1]
    volume = log_volume(state.whitener) - (len(data.mask) - n) * jnp.log1p(state.jitter) / 2
    return -gaussian_loss(False, volume, state, n, variance)[0] - n * jnp.log(frame.y_scale)
