"""The objectives that parameters are chosen by."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import (
    MANY_RUNS,
    Conditioned,
    kernel_matrix,
    process_variance,
    regress,
    regressors,
)
from fgp_jax.gp.core.gaussian_loss import gaussian_loss, log_volume, loss_parts
from fgp_jax.gp.core.linalg import LEAST_JITTER, whitener
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.tiled_likelihood import tiled_loss
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.parts.pairs import fixed_distances


def loss(structure: Structure, frame: Frame, data: Table, vector: Array) -> Float[Array, ""]:
    """Minus the log of the model's objective, without its prior, on scaled `data`.

    A constant tiny jitter keeps it smooth. It is NaN where the kernel matrix still fails.
    """
    return loss_function(structure, frame, data)(vector)


def loss_function(structure: Structure, frame: Frame, data: Table) -> Callable[[Array], Array]:
    """`loss` as a function of the vector, with all that does not depend on it computed once."""
    objective, many = structure.spec.objective, len(data.y) >= MANY_RUNS
    if many and objective != "leave_one_out":
        return functools.partial(tiled_loss, structure, frame, data)
    terms, n, distances = regressors(structure, data), data.mask.sum(), None
    if structure.has_fixed_metrics and not many:
        matrices = structure.metrics(frame.covariances, {}).matrices
        distances = fixed_distances(structure.groups, matrices, data.x, data.x)

    def at(vector: Array) -> Array:
        values = structure.unpack(vector)
        metrics = structure.metrics(frame.covariances, values)
        matrix = kernel_matrix(structure, values, metrics, data, LEAST_JITTER, distances)
        if objective != "leave_one_out":
            variance = values["variance"] if structure.known_noise else None
            return gaussian_loss(objective == "restricted", matrix, terms, data.y, n, variance)
        fit = regress(whitener(matrix), terms, data.y)
        precision = fit.precision_diagonal(data.mask)
        variances = process_variance(structure, values, fit, data.mask) / precision
        scores = jnp.log(2 * math.pi * variances) + (fit.alpha / precision) ** 2 / variances
        return 0.5 * data.mask @ scores

    return at


def log_likelihood(structure: Structure, frame: Frame, data: Table, state: Conditioned) -> Array:
    """The log-likelihood of the outputs in the user's units, with the mean and σ² profiled out."""
    n, variance = data.mask.sum(), state.variance if structure.known_noise else None
    padding = (len(data.mask) - n) * jnp.log1p(state.jitter) / 2
    volume = log_volume(state.regression.whitener) - padding
    return -loss_parts(False, volume, state.regression, n, variance)[0] - n * jnp.log(frame.y_scale)
