"""A Gaussian process at given parameters, conditioned on its runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import (
    LEAST_RESIDUAL,
    Solution,
    censored_loss,
    gaussian_loss,
    log_volume,
    regress,
    stand_ins,
)
from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, stable_whitener
from fgp_jax.gp.core.sizes import STRIP_ROWS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, Training
from fgp_jax.gp.parts.parameters import Values


def kernel_at(training: Training, values: Values) -> Callable[..., Array]:
    """The kernel between two sets of runs on the model's scale; its diagonal if one is None."""
    structure, scaling = training.structure, training.scaling
    return structure.kernel(
        values, structure.metrics(scaling.covariances, values), scaling.background
    )


def noise_shares(structure: Structure, values: Values, noise: Array) -> Array:
    """Each run's noise variance over σ²."""
    known = noise / values["variance"] if structure.known_noise else jnp.zeros_like(noise)
    return known + structure.nugget(values)


def diagonal_extra(structure: Structure, values: Values, data: Table) -> Float[Array, "padded"]:
    """What K's diagonal has beyond the kernel: noise, or 1 for padding."""
    return jnp.where(data.mask > 0, noise_shares(structure, values, data.noise), 1.0)


def on_latent_scale(training: Training, values: Values) -> tuple[Table, Float[Array, "padded"]]:
    """The data after any transformation, and the log of its slope at each run that is exact."""
    structure, scaling, data = training.structure, training.scaling, training.table
    if scaling.warp is None:
        return data, jnp.zeros_like(data.y)
    z, log_slopes = scaling.warp.latent(structure.power(values), data.y)
    log_slopes *= training.uncensored
    return data._replace(y=z * data.mask, noise=data.noise * jnp.exp(2 * log_slopes)), log_slopes


def censored_sides(training: Training) -> Float[Array, "padded"] | None:
    """−1 for a run on the floor and 1 on the ceiling. With many runs, those count as exact."""
    structure, scaling, data = training.structure, training.scaling, training.table
    if scaling.warp is None or is_large(len(data.y)) or structure.spec.objective == "leave_one_out":
        return None
    assert structure.spec.output is not None
    return scaling.warp.sides(data.y) * data.mask if structure.spec.output.censors else None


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


def regressors(training: Training) -> Float[Array, "padded terms"]:
    """F, with zero rows for padding."""
    data = training.table
    return training.structure.regressors(training.scaling.background, data.x) * data.mask[:, None]


def is_restricted(structure: Structure) -> bool:
    """Whether the objective integrates the mean out."""
    return structure.spec.objective == "restricted" and structure.estimated_terms > 0


def solved(
    training: Training, values: Values, inverse: Array, jitter: Array | float = 0.0
) -> Solution:
    """The process whose K has the whitener `inverse`, with σ² as the objective estimates it."""
    structure, data = training.structure, training.table
    beta, variance = structure.known(values)
    fit, n = regress(inverse, regressors(training), data.y, beta), data.mask.sum()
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


def solve_at(training: Training, vector: Array) -> Solution:
    """Condition on the runs at the parameters in `vector`. It is differentiable."""
    structure, scaling, data = training.structure, training.scaling, training.table
    values = structure.unpack(vector)
    metrics = structure.metrics(scaling.covariances, values)
    latent, log_slopes = on_latent_scale(training, values)
    kernel = structure.kernel(values, metrics, scaling.background)
    matrix, exact = output_covariance(structure, values, kernel, latent), data.mask
    if (sides := censored_sides(training)) is not None:

        def replaced() -> tuple[Array, ...]:
            steady = add_diagonal(matrix, LEAST_JITTER * jnp.diagonal(matrix))
            problem = (regressors(training), latent.y, data.mask, sides)
            loss, variance, mean, spread = censored_loss(
                False, steady, *problem, *structure.known(values)
            )
            outputs, noise = stand_ins(mean, spread, latent.y, sides)
            return outputs, noise / variance, loss, variance

        nothing = (latent.y, jnp.zeros_like(sides), jnp.zeros(()), jnp.ones(()))
        outputs, shares, loss, variance = jax.lax.cond(sides.any(), replaced, lambda: nothing)
        matrix, latent = add_diagonal(matrix, shares), latent._replace(y=outputs)
        exact = data.mask - jnp.abs(sides)
    solution = solved(training.replace(table=latent), values, *stable_whitener(matrix))
    if sides is not None:
        solution = solution._replace(
            log_likelihood=jnp.where(sides.any(), -loss, solution.log_likelihood),
            stand_in_noise=shares,
            variance=jnp.where(sides.any(), variance, solution.variance),
        )
    value = solution.log_likelihood + log_slopes.sum() - exact.sum() * jnp.log(scaling.y_scale)
    return solution._replace(metrics=metrics, background=scaling.background, log_likelihood=value)
