"""The likelihood and its gradient for many runs, from one triangle of the kernel matrix.

The kernel is computed in tiles that stay in the processor's cache, and again for the gradient, so
memory holds a few n × n matrices however many inputs there are.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import covariance, diagonal_extra, regress_by, regressors
from fgp_jax.gp.core.gaussian_loss import loss_parts
from fgp_jax.gp.core.linalg import LEAST_JITTER, add_diagonal, inverse_from_factor
from fgp_jax.gp.core.structure import Metrics, Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.parts.pairs import fixed_distances
from fgp_jax.gp.parts.parameters import Values
from fgp_jax.tracing import sequential_on_cpu

Parameters = tuple[Values, Metrics]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def tiled_loss(structure: Structure, frame: Frame, data: Table, vector: Array) -> Array:
    """`likelihood.loss`, differentiable in `vector` alone."""
    return sequential_on_cpu(lambda *a: _evaluate(structure, *a)[0])(frame, data, vector)


@functools.partial(tiled_loss.defjvp, symbolic_zeros=True)
def _tiled_loss_jvp(structure: Structure, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    if not all(isinstance(tangent, zero) for tangent in jax.tree.leaves(tangents[:2])):
        raise NotImplementedError("for this many runs the loss has no derivative in the data")

    def both(*arrays: Array) -> tuple[Array, Array]:
        value, gradient = _evaluate(structure, *arrays)  # type: ignore[arg-type]
        return value, gradient()

    value, gradient = sequential_on_cpu(both)(*primals)
    return value, gradient @ tangents[2]


def _evaluate(
    structure: Structure, frame: Frame, data: Table, vector: Array
) -> tuple[Array, Callable[[], Array]]:
    """The loss, and a function that goes on to its gradient."""
    size = len(data.y)
    side = 250 if size % 250 == 0 else 100
    corners = jnp.asarray(side * np.argwhere(np.tri(size // side)))

    def prepare(vector: Array) -> tuple[Parameters, Array]:
        values = structure.unpack(vector)
        metrics = structure.metrics(frame.covariances, values)
        return (values, metrics), diagonal_extra(structure, values, metrics, data, LEAST_JITTER)

    (parameters, extra), pull_back = jax.vjp(prepare, vector)

    def part(array: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, side)

    def tile(corner: Array, parameters: Parameters) -> Float[Array, "side side"]:
        left, right = (part(data.x, start) for start in corner)
        known = None
        if structure.has_fixed_metrics:
            metrics = jax.lax.stop_gradient(parameters[1].matrices)
            known = fixed_distances(structure.groups, metrics, left, right)
        block = covariance(structure, *parameters, left, right, distances=known)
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
    fit = regress_by(solve, functools.partial(solve, trans=1), regressors(structure, data), data.y)
    restricted = structure.spec.objective == "restricted"
    given = parameters[0]["variance"] if structure.known_noise else None
    volume = jnp.log(jnp.diagonal(factor)).sum()
    value, variance, by_variance = loss_parts(restricted, volume, fit, data.mask.sum(), given)

    def gradient() -> Array:
        inverse = inverse_from_factor(factor, side)
        removed = fit.alpha[:, None] / jnp.sqrt(variance)
        if restricted:
            removed = jnp.concatenate([removed, fit.term_weights], axis=1)

        def add(total: Parameters, corner: Array) -> tuple[Parameters, None]:
            slope = jax.lax.dynamic_slice(inverse, tuple(corner), (side, side))
            slope -= part(removed, corner[0]) @ part(removed, corner[1]).T
            slope *= jnp.where(corner[0] == corner[1], 0.5, 1.0)  # the rest stand for two tiles
            (more,) = jax.vjp(functools.partial(tile, corner), parameters)[1](slope)
            return jax.tree.map(jnp.add, total, more), None

        (by_values, by_metrics), _ = jax.lax.scan(
            add, jax.tree.map(jnp.zeros_like, parameters), corners
        )
        if structure.known_noise:
            by_values["variance"] += by_variance
        by_extra = 0.5 * (jnp.diagonal(inverse) - jnp.sum(removed**2, axis=1))
        return pull_back(((by_values, by_metrics), by_extra))[0]

    return value, gradient
