"""Moments of a curve's values, for outputs like ∫φ(f(t))dt that no norm of differences suits."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.curve_grid import grid_points
from fgp_jax.splines import Basis, gram


def curve_moments(
    basis: Basis, covariance: Float[Array, "curves size size"], x: Float[Array, "runs curves size"]
) -> Float[Array, "runs curves 3"]:
    """∫(z − z̄)², ∫(2t − 1)z² and ∫z³ / 6, for z the centred curve over its spread between runs."""
    t, widths = grid_points(basis)
    variance = jnp.sum(covariance * gram(basis)[None], axis=(1, 2))
    factor = jnp.where(variance > 0, 1 / jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
    z = (x * factor[None, :, None]) @ np.asarray(basis.evaluate(t)).T
    swing = z**2 @ widths - (z @ widths) ** 2
    return jnp.stack([swing, z**2 @ (widths * (2 * t - 1)), z**3 @ widths / 6], axis=-1)
