"""The chance that an output keeps within its limits."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from fgp_jax.gp.core.process import Process

# Of outputs whose variance is 1. It is far below rounding error, and keeps z² finite.
LEAST_VARIANCE = 1e-24
_OPEN = 1e9
_TAIL = -20.0


def latent_ends(process: Process, ends: Float[Array, "2"]) -> Float[Array, "components 2"]:
    """Limits in the user's units on each component's latent scale, where an open end is far out."""
    scaling = process.scaling
    latent = jnp.clip((ends - scaling.y_center) / scaling.y_scale, -_OPEN, _OPEN)
    if (warp := scaling.warp) is None or scaling.y_limits is None:
        return jnp.broadcast_to(latent[None], (len(process.weights), 2))
    warped = jax.vmap(lambda power: warp.latent(power, latent)[0])
    latent = jnp.clip(warped(process.powers), -_OPEN, _OPEN)
    # Every latent value below the floor gives the floor itself, and likewise above.
    floor, ceiling = scaling.y_limits
    below = jnp.stack([ends[0] <= floor, ends[1] < floor])
    above = jnp.stack([ends[0] > ceiling, ends[1] >= ceiling])
    return jnp.where(below[None], -_OPEN, jnp.where(above[None], _OPEN, latent))


def standard_ends(
    process: Process, ends: Array, matrix: Float[Array, "runs width"]
) -> Float[Array, "2 components runs"]:
    """How many standard deviations each end lies above each prediction."""
    means, scales = process.latent(process.scaling.inputs(matrix))
    stds = jnp.sqrt(scales * process.tail_factor + LEAST_VARIANCE)
    return (latent_ends(process, ends).T[..., None] - means[None]) / stds[None]


def log_within(
    process: Process, ends: Array, matrix: Float[Array, "runs width"]
) -> Float[Array, "runs"]:
    """The log of the chance at each run, which keeps its gradient where the chance underflows."""
    lower, upper = standard_ends(process, ends, matrix)
    # Mirrored into the lower tail, where the difference does not cancel.
    lower, upper = jnp.where(
        (lower + upper > 0)[None], *jnp.array([[-upper, -lower], [lower, upper]])
    )
    values = log_difference(_log_below(upper), _log_below(lower))
    return jax.nn.logsumexp(values + jnp.log(process.weights)[:, None], axis=0)


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) − exp(smaller)), kept finite where the two are equal."""
    return larger + jnp.log(-jnp.expm1(jnp.minimum(smaller - larger, -1e-15)))


def _log_below(z: Array) -> Array:
    """log Φ(z). JAX's own has no usable derivative millions of deviations out."""
    near, far = jnp.clip(z, _TAIL, -_TAIL), jnp.where(z < _TAIL, z, _TAIL)
    w = far**-2
    tail = (
        jnp.log((1 - w * (1 - 3 * w * (1 - 5 * w))) / -far) - (far**2 + math.log(2 * math.pi)) / 2
    )
    return jnp.where(z < _TAIL, tail, jnp.log(special.ndtr(near)))
