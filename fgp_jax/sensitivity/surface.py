"""A model's predicted mean as a plain function, without the cost of its variance."""

import jax
from jaxtyping import Array, Float

from fgp_jax.gp.core.latent import median_output
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure

# Of outputs on the model's scale. It gives a constant output shares of 0.
LEAST_VARIANCE = 1e-20


def predicted_mean(
    structure: Structure, mixture: Mixture, x: Float[Array, "runs width"]
) -> Float[Array, "runs"]:
    """The mean over the components of their medians, as a standardised output."""
    # Checkpointing keeps the memory of a gradient to that of one component.
    mean = jax.checkpoint(
        lambda state: median_output(structure, mixture.frame, mixture.data, state, x)
    )
    return mixture.weights @ map_components(structure, mixture, mean)
