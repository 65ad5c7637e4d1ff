"""A Gaussian process on very many points, through a few inducing points.

With W the whitener of the inducing points' kernel matrix, the process is φ(x)'w for the features
φ(x) = W k(x) and standard normal weights w. What the features miss of a point's variance counts as
its noise (Snelson and Ghahramani, 2006). The data enter only through sums over the points, so time
is linear in their number, memory does not grow with it, and leaving points out is a subtraction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener

# The kernel between two sets of points; its diagonal if the second is None.
Covariance = Callable[[Array, Array | None], Array]
# As a share of a point's prior variance. Less than this is rounding error.
_EXPLAINED = 1e-11


class Inducing(NamedTuple):
    """The inducing points and their whitener, which is 0 for those that were not needed."""

    points: Float[Array, "inducing size"]
    whitener: Float[Array, "inducing inducing"]


class Sums(NamedTuple):
    """All that is needed of some points: Φ'Λ⁻¹Φ and Φ'Λ⁻¹y, for their noise variances Λ."""

    information: Float[Array, "inducing inducing"]
    projection: Float[Array, "inducing"]


def choose_points(
    kernel: Covariance, x: Float[Array, "points size"], mask: Array, count: int
) -> Inducing:
    """Greedily, the point that those before it explain least: a pivoted Cholesky factorisation."""
    prior = kernel(x, None)

    def add(state: tuple[Array, Array], row: Array) -> tuple[tuple, tuple]:
        factor, left = state
        pivot: Int[Array, ""] = jnp.argmax(left / prior)
        needed = left[pivot] > _EXPLAINED * prior[pivot]
        column = kernel(x[pivot][None], x)[0] - factor[:, pivot] @ factor
        column *= needed * jax.lax.rsqrt(jnp.where(needed, left[pivot], 1.0))
        left = jnp.maximum(left - column**2, 0.0).at[pivot].set(0.0)
        return (factor.at[row].set(column), left), (pivot, needed)

    first = (jnp.zeros((count, len(x))), prior * mask)
    pivots, needed = jax.lax.scan(add, first, jnp.arange(count))[1]
    both = jnp.outer(needed, needed)
    matrix = add_diagonal(kernel(x[pivots], x[pivots]) * both, 1.0 * ~needed)
    return Inducing(x[pivots], stable_whitener(matrix)[0] * both)


def sums_of(
    kernel: Covariance, inducing: Inducing, x: Array, y: Array, noise: Array, mask: Array
) -> Sums:
    """The sums over these points, whose own noise variance is `noise`."""
    features, missed = features_of(kernel, inducing, x)
    return weighted_sums(features, y, mask / (noise + missed))


def features_of(kernel: Covariance, inducing: Inducing, x: Array) -> tuple[Array, Array]:
    """φ at each point, and what that misses of the point's variance."""
    features = kernel(x, inducing.points) @ inducing.whitener.T
    return features, jnp.maximum(kernel(x, None) - jnp.sum(features**2, axis=1), 0.0)


def weighted_sums(features: Array, y: Array, precisions: Array) -> Sums:
    """The sums over points with these features, and one over their noise variances."""
    weighted = features * precisions[:, None]
    return Sums(weighted.T @ features, y @ weighted)


def kernel_coefficients(
    inducing: Inducing, sums: Sums, normals: Float[Array, "inducing draws"]
) -> Float[Array, "inducing 1+draws"]:
    """C such that k(x)'C is the posterior mean, then a deviation from it for each of `normals`."""
    root = stable_whitener(add_diagonal(sums.information, jnp.ones(len(normals))))[0]
    white = jnp.concatenate([(root @ sums.projection)[:, None], normals], axis=1)
    return inducing.whitener.T @ (root.T @ white)
