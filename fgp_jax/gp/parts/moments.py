"""Moments of a curve's values, for outputs like ∫φ(f(t))dt that no norm of differences suits."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.curve_grid import grid_points
from fgp_jax.inputs.forms import Form
from fgp_jax.splines import Basis, grid_of, kronecker, quadrature


def curve_moments(
    form: Form, covariance: Float[Array, "curves size size"], x: Float[Array, "runs curves size"]
) -> Float[Array, "runs curves 3"]:
    """∫(z − z̄)², ∫(2t − 1)z² and ∫z³ / 6, for z the centred curve over its spread between runs.

    A field's second moment sets its rim against its middle. An angle has none.
    """
    if (basis := form.basis) is None or form.turns:
        return jnp.zeros((*x.shape[:2], 3))
    if isinstance(basis, Basis):
        t, widths = grid_points(basis)
        tilt = 2 * t - 1
    else:
        rules = [quadrature(factor) for factor in basis.factors]
        t, widths = grid_of([at for at, _ in rules]), kronecker([each for _, each in rules])
        tilt = 3 * np.mean((2 * t - 1) ** 2, axis=1) - 1
    variance = jnp.sum(covariance * form.metric()[None], axis=(1, 2))
    factor = jnp.where(variance > 0, 1 / jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
    z = (x * factor[None, :, None]) @ np.asarray(basis.evaluate(t)).T
    swing = z**2 @ widths - (z @ widths) ** 2
    return jnp.stack([swing, z**2 @ (widths * tilt), z**3 @ widths / 6], axis=-1)
