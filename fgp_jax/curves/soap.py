"""Adam in the eigenbases of each matrix's gradients (SOAP; Vyas and others, 2024).

The weights of a small recurrent network are strongly coupled, and plain Adam crawls along the
valleys that this makes. Turning each matrix first takes most of that coupling out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

_MOMENTUM, _MEMORY = 0.95, 0.99
# The eigenbases change slowly, and finding them takes as long as several steps.
_STEPS_PER_BASIS = 20


class _Moments(NamedTuple):
    """Running means for one matrix of weights with the gradient G."""

    mean: Float[Array, "rows columns"]
    squares: Float[Array, "rows columns"]  # of the turned gradient
    products: tuple[Array, Array]  # GG' and G'G
    bases: tuple[Array, Array]  # their eigenvectors


def scale_by_soap() -> optax.GradientTransformation:
    """The direction of each step, for weights that are all matrices."""

    def init(weights: Any) -> Any:
        def fresh(matrix: Array) -> _Moments:
            zeros: Any = np.zeros(matrix.shape, matrix.dtype)
            bases: Any = tuple(np.eye(size, dtype=matrix.dtype) for size in matrix.shape)
            return _Moments(zeros, zeros, (1e-9 * bases[0], 1e-9 * bases[1]), bases)

        return np.float32(0), [*map(fresh, jax.tree.leaves(weights))]

    def update(gradients: Any, state: Any, params: Any = None) -> Any:
        (leaves, tree), count = jax.tree.flatten(gradients), state[0] + 1
        moments = [*map(_with_gradient, state[1], leaves)]
        steps = jax.tree.unflatten(tree, [_step(each, count) for each in moments])
        is_due = count % _STEPS_PER_BASIS == 1
        return steps, (count, jax.lax.cond(is_due, _with_new_bases, lambda same: same, moments))

    return optax.GradientTransformation(init, update)


def _with_gradient(old: _Moments, gradient: Array) -> _Moments:
    turned = old.bases[0].T @ gradient @ old.bases[1]
    squares, products = jax.tree.map(
        lambda before, now: _MEMORY * before + (1 - _MEMORY) * now,
        (old.squares, old.products),
        (turned**2, (gradient @ gradient.T, gradient.T @ gradient)),
    )
    return _Moments(_MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient, squares, products, old.bases)


def _step(moments: _Moments, count: Array) -> Array:
    left, right = moments.bases
    mean = left.T @ moments.mean @ right / (1 - _MOMENTUM**count)
    return left @ (mean / (jnp.sqrt(moments.squares / (1 - _MEMORY**count)) + 1e-8)) @ right.T


def _with_new_bases(moments: list[_Moments]) -> list[_Moments]:
    def basis(product: Array) -> Array:
        return jnp.linalg.eigh(product)[1] if len(product) > 1 else jnp.ones_like(product)

    return [each._replace(bases=jax.tree.map(basis, each.products)) for each in moments]
