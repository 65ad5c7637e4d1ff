"""Quantiles of a mixture of normal or Student-t distributions."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float

_MOST_STEPS = 100
_LEAST_SCALE = 1e-13
# Each adds two degrees of freedom, and Hill's expansion is accurate from 20 on.
_RECURRENCES = 10


class _Bracket(NamedTuple):
    point: Array
    low: Array
    high: Array
    move: Array
    steps: Array


@jax.custom_jvp
def mixture_quantile(
    probability: Float[Array, ""],
    weights: Float[Array, "components"],
    means: Float[Array, "components runs"],
    scales: Float[Array, "components runs"],
    freedom: Float[Array, ""],
) -> Float[Array, "runs"]:
    """One quantile at each run, by Newton steps inside a shrinking bracket.

    It is differentiable in all but `freedom`, which is at least 3 and may be infinite.
    """
    scales = jnp.maximum(scales, _LEAST_SCALE)
    mean = weights @ means
    spread = jnp.sqrt(weights @ (scales**2 + (means - mean[None]) ** 2))
    # By Chebyshev's inequality, for 3 degrees of freedom or more.
    reach = spread * jnp.sqrt(3 / jnp.minimum(probability, 1 - probability))
    tolerance = 1e-6 * spread + 1e-14

    def step(state: _Bracket) -> _Bracket:
        point = state.point
        below, density = _distribution((point[None] - means) / scales, freedom)
        excess = weights @ below - probability
        low = jnp.where(excess < 0, point, state.low)
        high = jnp.where(excess < 0, state.high, point)
        newton = point - excess / (weights @ (density / scales))
        # Newton's method can circle a narrow component, so its steps must shrink.
        shrinks = jnp.abs(newton - point) < 0.9 * state.move
        moved = jnp.where((newton >= low) & (newton <= high) & shrinks, newton, (low + high) / 2)
        moved = jnp.where(state.move > tolerance, moved, point)
        return _Bracket(moved, low, high, jnp.abs(moved - point), state.steps + 1)

    def unfinished(state: _Bracket) -> Array:
        return jnp.any(state.move > tolerance) & (state.steps < _MOST_STEPS)

    guess = mean + spread * special.ndtri(probability)
    first = _Bracket(guess, mean - reach, mean + reach, 2 * reach, jnp.asarray(0))
    return jax.lax.while_loop(unfinished, step, first).point


@mixture_quantile.defjvp
def _mixture_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The quantile moves so that the mixture's distribution function stays at the probability.
    _, weights, means, scales, freedom = primals
    by_probability, by_weights, by_means, by_scales, _ = tangents
    point, scales = mixture_quantile(*primals), jnp.maximum(scales, _LEAST_SCALE)
    z = (point[None] - means) / scales
    below, density = _distribution(z, freedom)
    density /= scales
    pushed = by_probability - by_weights @ below + weights @ (density * (by_means + z * by_scales))
    return point, pushed / (weights @ density)


def _distribution(z: Array, freedom: Array) -> tuple[Array, Array]:
    return jax.lax.cond(jnp.isinf(freedom), _normal, student, z, freedom)


def _normal(z: Array, freedom: Array) -> tuple[Array, Array]:
    return special.ndtr(z), stats.norm.pdf(z)


def student(z: Array, freedom: Array) -> tuple[Array, Array]:
    """The Student-t's distribution function and density.

    The tail is half the incomplete beta function I(ν/2, 1/2) at x = ν/(ν + z²), whose loop in JAX
    would take most of a prediction's time. Its recurrence in ν leads instead to where Hill's (1970)
    expansion around the normal holds.
    """
    half, ratio = freedom / 2, z**2 / freedom
    x, minus_log_x = 1 / (1 + ratio), jnp.log1p(ratio)
    log_peak = special.gammaln(half + 0.5) - special.gammaln(half)
    density = jnp.exp(log_peak - (half + 0.5) * minus_log_x) / jnp.sqrt(math.pi * freedom)
    series = jnp.ones_like(z)
    for k in reversed(range(_RECURRENCES - 1)):
        series = 1 + series * x * ((half + k + 0.5) / (half + k + 1))
    a = freedom + 2 * _RECURRENCES - 0.5
    b, y = 48 * a**2, a * minus_log_x
    correction = y + 3 - (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)
    deviate = (1 + correction / b) * jnp.sqrt(y)
    tail = 0.5 * special.erfc(deviate / math.sqrt(2)) + density * jnp.abs(z) / freedom * series
    return jnp.where(z < 0, tail, 1 - tail), density
