"""Means: regressors whose coefficients are estimated in closed form."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Mean:
    """The base class of trends, for `ModelSpec(mean=...)`: regressors with fitted coefficients.

    For your own, write a frozen dataclass with `__call__(levels)`. It gets each scalar's value and
    each curve's average, a row for each run, and returns a column for each regressor, ones first.
    """

    def __call__(self, levels: Float[Array, "runs inputs"]) -> Float[Array, "runs terms"]:
        """The regressors, from each scalar's value and each curve's average over its domain."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class ConstantMean(Mean):
    """One estimated constant, the paper's μ, to which predictions return far from all runs."""

    def __call__(self, levels: Array) -> Array:
        return jnp.ones((len(levels), 1))


@dataclasses.dataclass(frozen=True)
class LinearMean(Mean):
    """A trend with a constant, and a slope for each scalar and for each curve's average.

    For a slope at every t, which may need more terms than there are runs, add a `Linear` kernel.
    """

    def __call__(self, levels: Array) -> Array:
        return jnp.concatenate([jnp.ones((len(levels), 1)), levels], axis=1)
