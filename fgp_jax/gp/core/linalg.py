"""The factorisations that models need.

LAPACK is called only behind a batching rule, so that no `vmap` of a model can deadlock.
Everything else, derivatives too, is matrix products with the inverse factor.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.tracing import sequential_on_cpu

# As a share of the diagonal. A smaller pivot would be mostly rounding error.
LEAST_JITTER = 1e-12
_MOST_STRIPS = 10


@sequential_on_cpu
def _inverse_cholesky(matrix: Array) -> Array:
    return _invert_triangle(jax.lax.linalg.cholesky(matrix, symmetrize_input=False), depth=2)


def _invert_triangle(factor: Array, depth: int) -> Array:
    """By halves, since a triangular solve would spend most of its time on zeros."""
    half = len(factor) // 2
    if depth == 0 or half < 50:
        identity = jnp.eye(len(factor))
        return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    first = _invert_triangle(factor[:half, :half], depth - 1)
    last = _invert_triangle(factor[half:, half:], depth - 1)
    corner = -last @ (factor[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


def inverse_from_factor(factor: Float[Array, "n n"], side: int) -> Float[Array, "n n"]:
    """(LL')⁻¹ from L in 2n³/3 operations, by Takahashi's recurrence on strips of about `side`."""
    size = len(factor)
    side *= -(-size // (side * _MOST_STRIPS))
    inverse = jnp.zeros((0, 0))
    for start in reversed(range(0, size, side)):
        stop = min(start + side, size)
        pivot = _invert_triangle(factor[start:stop, start:stop], depth=0)
        below = factor[stop:, start:stop] @ pivot
        column = -inverse @ below
        inverse = jnp.block([[pivot.T @ pivot - below.T @ column, column.T], [column, inverse]])
    return inverse


@jax.custom_jvp
def whitener(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular W with W'W = matrix⁻¹; NaN if the matrix is not positive definite."""
    return jax.lax.rsqrt(matrix) if len(matrix) == 1 else _inverse_cholesky(matrix)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = whitener(*primals)
    change = inverse @ tangents[0] @ inverse.T
    return inverse, -(jnp.tril(change) - 0.5 * jnp.diag(jnp.diagonal(change))) @ inverse


def add_diagonal(matrix: Float[Array, "n n"], diagonal: Float[Array, "n"]) -> Float[Array, "n n"]:
    """`matrix + diag(diagonal)`, in a form that fuses with its neighbours."""
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[:, None], 0.0)


@jax.custom_jvp
def stable_whitener(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The whitener with the least jitter that works, of 0, 1e-12, 1e-11, ...; and that jitter."""
    diagonal = jnp.diagonal(matrix)

    def unfinished(state: tuple[Array, Array]) -> Array:
        inverse, jitter = state
        pivots = 1 / (jnp.diagonal(inverse) ** 2 * diagonal)
        return (jitter < 0) | (~jnp.all(pivots > LEAST_JITTER / 2) & (jitter < 0.5))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = jnp.where(state[1] < 0, 0.0, jnp.maximum(10 * state[1], LEAST_JITTER))
        return whitener(add_diagonal(matrix, jitter * diagonal)), jitter

    first = (jnp.zeros_like(matrix), jnp.full_like(diagonal[0], -1.0))
    return jax.lax.while_loop(unfinished, attempt, first)


@stable_whitener.defjvp
def _stable_whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    _, jitter = stable_whitener(jax.lax.stop_gradient(primals[0]))
    inverse, change = jax.jvp(
        lambda matrix: whitener(add_diagonal(matrix, jitter * jnp.diagonal(matrix))),
        primals,
        tangents,
    )
    return (inverse, jitter), (change, jnp.zeros_like(jitter))


@sequential_on_cpu
def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """R with RR' = matrix. Unlike Cholesky's it needs no jitter if that is singular."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0.0))[None]
