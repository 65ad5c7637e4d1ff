"""Means: regressors whose coefficients are estimated in closed form."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Mean:
    """The regressors of a model's mean. A subclass defines the call, with a constant first."""

    def __call__(self, levels: Float[Array, "runs inputs"]) -> Float[Array, "runs terms"]:
        """The regressors, from each scalar's value and each curve's average over its domain."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class ConstantMean(Mean):
    """The paper's μ."""

    def __call__(self, levels: Array) -> Array:
        return jnp.ones((len(levels), 1))


@dataclasses.dataclass(frozen=True)
class LinearMean(Mean):
    """μ plus a slope for each scalar and for each curve's average.

    For a slope at every t, which may need more terms than there are runs, add a `Linear` kernel.
    """

    def __call__(self, levels: Array) -> Array:
        return jnp.concatenate([jnp.ones((len(levels), 1)), levels], axis=1)
