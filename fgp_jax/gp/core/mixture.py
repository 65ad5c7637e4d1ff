"""A fitted model as arrays: a weighted mixture of Gaussian processes on the same data.

A plain fit is a mixture of one. There is a component for each variant, or each posterior draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fgp_jax.gp.core.conditioning import condition
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table


class Mixture(NamedTuple):
    """The arrays that compiled functions of a model take."""

    frame: Frame
    data: Table  # on the model's scale
    vectors: Float[Array, "components parameters"]
    weights: Float[Array, "components"]
    # Stacked by component. None where they would not fit in memory: they are then recomputed.
    states: Conditioned | None
    # Of each component's Student-t; infinite for a normal.
    degrees_of_freedom: Float[Array, ""]
    # A factor on every predictive variance, for the uncertainty of estimated parameters.
    inflation: Float[Array, ""]
    # Each component's place among the spec's variants, unless there is one for each in order.
    sources: Int[Array, "components"] | None = None


def condition_all(structure: Structure, frame: Frame, data: Table, vectors: Array) -> Conditioned:
    """Each component, conditioned and stacked."""
    return map_stacked(lambda vector: condition(structure, frame, data, vector), vectors)


def map_components(
    structure: Structure, mixture: Mixture, function: Callable[[Conditioned], Any]
) -> Any:
    """`function` of each component in turn, stacked along a first axis."""
    if mixture.states is not None:
        return map_stacked(function, mixture.states)
    frame, data = mixture.frame, mixture.data
    return map_stacked(
        lambda vector: function(condition(structure, frame, data, vector)), mixture.vectors
    )


def component_powers(structure: Structure, mixture: Mixture) -> Float[Array, "components"]:
    """The power of each component of a model that transforms its output."""
    return structure.power(structure.unpack(mixture.vectors)) * jnp.ones(len(mixture.vectors))


def moments(
    mixture: Mixture,
    means: Float[Array, "components runs"],
    squared_scales: Float[Array, "components runs"],
) -> tuple[Float[Array, "runs"], Float[Array, "runs"]]:
    """The mixture's mean and variance, from each component's location and squared scale."""
    mean = mixture.weights @ means
    variances = squared_scales * tail_factor(mixture) + (means - mean[None]) ** 2
    return mean, mixture.weights @ variances


def tail_factor(mixture: Mixture) -> Float[Array, ""]:
    """A component's variance over its squared scale."""
    return 1 / (1 - 2 / mixture.degrees_of_freedom)


def map_stacked(function: Callable, stacked: Any) -> Any:
    """`lax.map`, without the loop for a stack of one."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(function, stacked)
    result = function(jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
