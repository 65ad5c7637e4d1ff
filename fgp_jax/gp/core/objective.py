"""What a search minimises: the solver's loss, and the priors."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fgp_jax.gp.core.conditioning import censored_sides, is_restricted
from fgp_jax.gp.core.priors import BoundedPrior
from fgp_jax.gp.core.solvers import loss_function
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.parameters import ABSENT


def objective_function(
    training: Training, prior: BoundedPrior, searching: bool = False
) -> Callable[[Array], Array]:
    """The objective on the model's scale, as a function of the search vector."""
    loss = loss_function(training, searching)
    return (
        (lambda vector: loss(vector) + prior.penalty(vector))
        if training.structure.spec.prior
        else loss
    )


def units_of_loss(training: Training) -> Float[Array, ""]:
    """What a loss on the model's scale lacks of that of the outputs in the user's units."""
    structure, scaling, data = training.structure, training.scaling, training.table
    sides = censored_sides(training)
    exact = data.mask.sum() - (0 if sides is None else jnp.abs(sides).sum())
    return (exact - is_restricted(structure) * structure.terms) * jnp.log(scaling.y_scale)


def nearest_variant(priors: BoundedPrior, vector: Float[Array, "parameters"]) -> Int[Array, ""]:
    """The variant that has the same parts as `vector`, and holds the most values that it has."""
    held, gaps = priors.lower == priors.upper, jnp.abs(vector[None] - priors.center)
    other_parts = (vector == ABSENT)[None] != (priors.upper == ABSENT)
    moved = held & (gaps > 1e-3)
    unlike = 1e9 * other_parts.sum(axis=1) + 1e6 * moved.sum(axis=1) - 1e3 * held.sum(axis=1)
    return jnp.argmin(unlike + jnp.sum(jnp.minimum(gaps / priors.spread, 5) ** 2, axis=1) / 2)
