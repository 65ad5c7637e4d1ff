"""The likelihood and its gradient for many runs, from one triangle of the kernel matrix.

The kernel is computed in tiles that stay in the processor's cache, and again for the gradient, so
memory holds a few n × n matrices however many inputs there are. Every derivative but the first in
the parameters is left to the dense solver.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import diagonal_extra, is_restricted, on_latent_scale, regressors
from fgp_jax.gp.core.gaussian import gaussian_loss, regress_by
from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, inverse_from_factor
from fgp_jax.gp.core.sizes import tile_side
from fgp_jax.gp.core.solvers.dense import dense_solver
from fgp_jax.gp.core.structure import Matrices
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.pairs import fixed_distances
from fgp_jax.gp.parts.parameters import Values
from fgp_jax.tracing import jvp_where_moving, moves, sequential_on_cpu


def tiled_solver(training: Training, searching: bool = False) -> Callable[[Array], Array]:
    """The loss."""
    return functools.partial(_loss, training)


def _dense_loss(training: Training, vector: Array) -> Array:
    return dense_solver(training)(vector)


@jax.custom_jvp
def _loss(training: Training, vector: Array) -> Array:
    return sequential_on_cpu(lambda *a: _evaluate(*a)[0])(training, vector)


@functools.partial(_loss.defjvp, symbolic_zeros=True)
def _loss_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if moves(tangents[0]):
        return jvp_where_moving(_dense_loss, primals, tangents)
    value, gradient = _loss_and_gradient(*primals)
    return value, gradient @ tangents[1]


@jax.custom_jvp
def _loss_and_gradient(*arrays: Any) -> tuple[Array, Array]:
    def both(*arrays: Any) -> tuple[Array, Array]:
        value, gradient = _evaluate(*arrays)
        return value, gradient()

    return sequential_on_cpu(both)(*arrays)


@functools.partial(_loss_and_gradient.defjvp, symbolic_zeros=True)
def _loss_and_gradient_jvp(primals: tuple, tangents: tuple) -> Any:
    both = jax.value_and_grad(_dense_loss, argnums=1)
    return jvp_where_moving(both, primals, tangents)


def _evaluate(training: Training, vector: Array) -> tuple[Array, Callable[[], Array]]:
    """The loss, and a function that goes on to its gradient."""
    structure, scaling, data = training.structure, training.scaling, training.table
    size = training.size
    side = tile_side(size)
    corners = jnp.asarray(side * np.argwhere(np.tri(size // side)))

    def prepare(vector: Array) -> tuple[tuple[Values, Matrices], Array, Array, Array]:
        values = structure.unpack(vector)
        metrics = structure.metrics(scaling.covariances, values)
        kernel = structure.kernel(values, metrics, scaling.background)
        latent, log_slopes = on_latent_scale(training, values)
        jitter = LEAST_JITTER * kernel(data.x, None) * data.mask
        extra = diagonal_extra(structure, values, latent) + jitter
        return (values, metrics), extra, latent.y, log_slopes.sum()

    (parameters, extra, y, stretch), pull_back = jax.vjp(prepare, vector)

    def part(array: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, side)

    def tile(corner: Array, parameters: tuple[Values, Matrices]) -> Float[Array, "side side"]:
        left, right = (part(data.x, start) for start in corner)
        known = None
        if structure.has_fixed_metrics:
            metrics = jax.lax.stop_gradient(parameters[1])
            points = [structure.coordinates(scaling.background, x) for x in (left, right)]
            known = fixed_distances(structure.groups, metrics, *points)
        block = structure.kernel(*parameters, scaling.background)(left, right, None, known)
        return block * jnp.outer(part(data.mask, corner[0]), part(data.mask, corner[1]))

    def place(matrix: Array, corner: Array) -> tuple[Array, None]:
        block = add_diagonal(
            tile(corner, parameters), part(extra, corner[0]) * (corner[0] == corner[1])
        )
        # Stored transposed, which is the order that LAPACK reads without a copy.
        return jax.lax.dynamic_update_slice(matrix, block.T, tuple(corner[::-1])), None

    transposed, _ = jax.lax.scan(place, jnp.zeros((size, size)), corners)
    factor = jax.lax.linalg.cholesky(transposed.T, symmetrize_input=False)
    solve = functools.partial(jax.scipy.linalg.solve_triangular, factor, lower=True)
    (beta, given), terms = structure.known(parameters[0]), regressors(training)
    fit = regress_by(solve, functools.partial(solve, trans=1), terms, y, beta)
    restricted, volume = is_restricted(structure), jnp.log(jnp.diagonal(factor)).sum()
    value, variance, by_variance = gaussian_loss(restricted, volume, fit, data.mask.sum(), given)

    def gradient() -> Array:
        inverse = inverse_from_factor(factor, side)
        removed = fit.alpha[:, None] / jnp.sqrt(variance)
        if restricted:
            removed = jnp.concatenate([removed, fit.term_weights], axis=1)

        def add(total: Any, corner: Array) -> tuple[Any, None]:
            slope = jax.lax.dynamic_slice(inverse, tuple(corner), (side, side))
            slope -= part(removed, corner[0]) @ part(removed, corner[1]).T
            slope *= jnp.where(corner[0] == corner[1], 0.5, 1.0)  # the rest stand for two tiles
            (more,) = jax.vjp(functools.partial(tile, corner), parameters)[1](slope)
            return jax.tree.map(jnp.add, total, more), None

        (by_values, by_metrics), _ = jax.lax.scan(
            add, jax.tree.map(jnp.zeros_like, parameters), corners
        )
        if given is not None:
            by_values["variance"] += by_variance
        if beta is not None:
            by_values["mean_coefficients"] -= fit.alpha @ terms / variance
        by_extra = 0.5 * (jnp.diagonal(inverse) - jnp.sum(removed**2, axis=1))
        return pull_back(((by_values, by_metrics), by_extra, fit.alpha / variance, -jnp.ones(())))[
            0
        ]

    return value - stretch, gradient
