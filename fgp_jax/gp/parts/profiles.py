"""Correlation as a function of distance: the paper's g."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.inputs.distances import safe_sqrt


@dataclasses.dataclass(frozen=True)
class Profile:
    """The base class of correlation functions, for `Product` and `Radial`: the paper's g.

    For your own, write a frozen dataclass with `__call__(squared)`. It returns the correlation at
    each s = (h / θ)², for a distance h and a range θ, and is 1 at 0.
    """

    def __call__(self, squared: Array) -> Array:
        """The correlation. `squared` may be below 0 by a rounding error."""
        raise NotImplementedError

    def product(self, squares: Sequence[Array]) -> Array:
        """The product of one correlation for each input, from each input's s in `squares`."""
        return functools.reduce(operator.mul, map(self, squares))

    def scaled_product(self, distances: Array, scales: Array) -> Array:
        """The same from `distances` stacked by input, and their `scales` 1 / θ."""
        return self.product(list((distances * scales[:, None, None]) ** 2))


@dataclasses.dataclass(frozen=True)
class Gaussian(Profile):
    """The correlation exp(−s / 2) at s = (distance / range)², for very smooth outputs."""

    def __call__(self, squared: Array) -> Array:
        return jnp.exp(-0.5 * squared)

    def product(self, squares: Sequence[Array]) -> Array:
        return self(functools.reduce(operator.add, squares))

    def scaled_product(self, distances: Array, scales: Array) -> Array:
        return self(_weighted_sum(scales**2, distances**2))


@dataclasses.dataclass(frozen=True)
class _Matern(Profile):
    """p(r) exp(−r) with r = √(2νs). A product of them needs one exponential."""

    def __call__(self, squared: Array) -> Array:
        return _matern_product(self, (squared,))

    def product(self, squares: Sequence[Array]) -> Array:
        return _matern_product(self, tuple(squares))

    def scaled_product(self, distances: Array, scales: Array) -> Array:
        return _scaled_matern_product(self, distances, scales)

    def radius(self, distance: Array) -> Array:
        """r, for a `distance` that is already divided by its range."""
        raise NotImplementedError

    def polynomial(self, r: Array) -> Array:
        """The factor before exp(−r)."""
        raise NotImplementedError

    def log_slope(self, r: Array) -> Array:
        """d log g / ds, which is finite at 0 although the slope of √s is not."""
        raise NotImplementedError

    def from_radii(self, radii: Sequence[Array]) -> Array:
        """The product of the correlations at these `radii`, one for each input."""
        decay = functools.reduce(operator.add, radii)
        polynomial = functools.reduce(operator.mul, map(self.polynomial, radii))
        # Over many distant inputs the polynomial overflows, where the exponential is already 0.
        return jnp.minimum(polynomial, 1e300) * jnp.exp(-decay)


@dataclasses.dataclass(frozen=True)
class Matern52(_Matern):
    """The default correlation, for outputs that are smooth enough to have two derivatives.

    It is (1 + r + r² / 3) exp(−r), with r = √5 × distance / range.
    """

    def radius(self, distance: Array) -> Array:
        return math.sqrt(5) * distance

    def polynomial(self, r: Array) -> Array:
        return 1 + r * (1 + r * (1 / 3))

    def log_slope(self, r: Array) -> Array:
        return -5 / 6 * (1 + r) / self.polynomial(r)


@dataclasses.dataclass(frozen=True)
class Matern32(_Matern):
    """A correlation for rougher outputs, which have only one derivative.

    It is (1 + r) exp(−r), with r = √3 × distance / range.
    """

    def radius(self, distance: Array) -> Array:
        return math.sqrt(3) * distance

    def polynomial(self, r: Array) -> Array:
        return 1 + r

    def log_slope(self, r: Array) -> Array:
        return -1.5 / (1 + r)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern_product(profile: _Matern, squares: tuple[Array, ...]) -> Array:
    return profile.from_radii([profile.radius(safe_sqrt(s)) for s in squares])


@_matern_product.defjvp
def _matern_product_jvp(profile: _Matern, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating in s and not in √s keeps gradients and Hessians right at zero distance.
    (squares,), (changes,) = primals, tangents
    value = _matern_product(profile, squares)
    slopes = (profile.log_slope(profile.radius(safe_sqrt(s))) for s in squares)
    return value, value * functools.reduce(operator.add, map(operator.mul, slopes, changes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scaled_matern_product(profile: _Matern, distances: Array, scales: Array) -> Array:
    return profile.from_radii(
        [profile.radius(scales[i]) * each for i, each in enumerate(distances)]
    )


@functools.partial(_scaled_matern_product.defjvp, symbolic_zeros=True)
def _scaled_jvp(profile: _Matern, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (distances, scales), zero = primals, jax.custom_derivatives.SymbolicZero
    value = _scaled_matern_product(profile, distances, scales)
    slopes = profile.log_slope(profile.radius(scales)[:, None, None] * distances) * distances
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], zero):
        change += _weighted_sum(2 * scales**2, slopes * tangents[0])
    if not isinstance(tangents[1], zero):
        change += _weighted_sum(2 * scales * tangents[1], slopes * distances)
    return value, value * change


def _weighted_sum(weights: Array, stacked: Array) -> Array:
    """A matrix-vector product, whose transpose is one too: several times faster than sums."""
    return (weights @ stacked.reshape(len(weights), -1)).reshape(stacked.shape[1:])
