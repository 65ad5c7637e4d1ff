"""A Gaussian process at given parameters, conditioned on its runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.censoring import censored_loss, stand_ins
from fgp_jax.gp.core.gaussian import (
    LEAST_RESIDUAL,
    Conditioned,
    gaussian_loss,
    log_volume,
    regress,
)
from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, stable_whitener
from fgp_jax.gp.core.sizes import STRIP_ROWS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.parts.parameters import Values


def kernel_at(structure: Structure, frame: Frame, values: Values) -> Callable[..., Array]:
    """The kernel between two sets of runs on the model's scale; its diagonal if one is None."""
    return structure.kernel(values, structure.metrics(frame.covariances, values), frame.background)


def kernel_of(structure: Structure, state: Conditioned) -> Callable[..., Array]:
    """The same for a conditioned process."""
    return structure.kernel(state.values, state.metrics, state.background)


def noise_shares(structure: Structure, values: Values, noise: Array) -> Array:
    """Each run's noise variance over σ²."""
    known = noise / values["variance"] if structure.known_noise else jnp.zeros_like(noise)
    return known + structure.nugget(values)


def diagonal_extra(structure: Structure, values: Values, data: Table) -> Float[Array, "padded"]:
    """What K's diagonal has beyond the kernel: noise, or 1 for padding."""
    return jnp.where(data.mask > 0, noise_shares(structure, values, data.noise), 1.0)


def on_latent_scale(
    structure: Structure, frame: Frame, values: Values, data: Table
) -> tuple[Table, Float[Array, "padded"]]:
    """The data after any transformation, and the log of its slope at each run that is exact."""
    if frame.warp is None:
        return data, jnp.zeros_like(data.y)
    z, log_slopes = frame.warp.latent(structure.power(values), data.y)
    log_slopes *= data.mask * (frame.warp.sides(data.y) == 0)
    return data._replace(y=z * data.mask, noise=data.noise * jnp.exp(2 * log_slopes)), log_slopes


def censored_sides(
    structure: Structure, frame: Frame, data: Table
) -> Float[Array, "padded"] | None:
    """−1 for a run on the floor and 1 on the ceiling. With many runs, those count as exact."""
    if frame.warp is None or is_large(len(data.y)) or structure.spec.objective == "leave_one_out":
        return None
    assert structure.spec.output is not None
    return frame.warp.sides(data.y) * data.mask if structure.spec.output.censors else None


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
    return add_diagonal(
        matrix, diagonal_extra(structure, values, data) + jitter * jnp.diagonal(matrix)
    )


def regressors(structure: Structure, frame: Frame, data: Table) -> Float[Array, "padded terms"]:
    """F, with zero rows for padding."""
    return structure.regressors(frame.background, data.x) * data.mask[:, None]


def is_restricted(structure: Structure) -> bool:
    """Whether the objective integrates the mean out."""
    return structure.spec.objective == "restricted" and structure.estimated_terms > 0


def solved(
    structure: Structure,
    frame: Frame,
    values: Values,
    data: Table,
    inverse: Array,
    jitter: Array | float = 0.0,
) -> Conditioned:
    """The process whose K has the whitener `inverse`, with σ² as the objective estimates it."""
    beta, variance = structure.known(values)
    fit, n = regress(inverse, regressors(structure, frame, data), data.y, beta), data.mask.sum()
    volume = log_volume(inverse) - (len(data.mask) - n) * jnp.log1p(jitter) / 2
    value = -gaussian_loss(False, volume, fit, n, variance)[0]
    if variance is None and structure.spec.objective == "leave_one_out":
        variance = (jnp.sum(fit.alpha**2 / fit.precision_diagonal(data.mask)) + LEAST_RESIDUAL) / n
    elif variance is None:
        variance = fit.residual / (n - is_restricted(structure) * structure.terms)
    found: dict[str, Any] = {
        "values": values,
        "outputs": data.y,
        "variance": variance,
        "log_likelihood": value,
    }
    return fit._replace(jitter=jnp.asarray(jitter), stand_in_noise=jnp.zeros_like(data.y), **found)


def condition(structure: Structure, frame: Frame, data: Table, vector: Array) -> Conditioned:
    """Condition on scaled `data` at the parameters in `vector`. It is differentiable."""
    values = structure.unpack(vector)
    metrics = structure.metrics(frame.covariances, values)
    latent, log_slopes = on_latent_scale(structure, frame, values, data)
    kernel = structure.kernel(values, metrics, frame.background)
    matrix, exact = output_covariance(structure, values, kernel, latent), data.mask
    if (sides := censored_sides(structure, frame, data)) is not None:

        def replaced() -> tuple[Array, ...]:
            steady = add_diagonal(matrix, LEAST_JITTER * jnp.diagonal(matrix))
            problem = (regressors(structure, frame, data), latent.y, data.mask, sides)
            loss, variance, mean, spread = censored_loss(
                False, steady, *problem, *structure.known(values)
            )
            outputs, noise = stand_ins(mean, spread, latent.y, sides)
            return outputs, noise / variance, loss, variance

        nothing = (latent.y, jnp.zeros_like(sides), jnp.zeros(()), jnp.ones(()))
        outputs, shares, loss, variance = jax.lax.cond(sides.any(), replaced, lambda: nothing)
        matrix, latent = add_diagonal(matrix, shares), latent._replace(y=outputs)
        exact = data.mask - jnp.abs(sides)
    state = solved(structure, frame, values, latent, *stable_whitener(matrix))
    if sides is not None:
        state = state._replace(
            log_likelihood=jnp.where(sides.any(), -loss, state.log_likelihood),
            stand_in_noise=shares,
            variance=jnp.where(sides.any(), variance, state.variance),
        )
    value = state.log_likelihood + log_slopes.sum() - exact.sum() * jnp.log(frame.y_scale)
    return state._replace(metrics=metrics, background=frame.background, log_likelihood=value)
