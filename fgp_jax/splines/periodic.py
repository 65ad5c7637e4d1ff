"""B-splines on a circle, for a curve whose end joins its start."""

import dataclasses
import functools

import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.splines.basis import Basis
from fgp_jax.tracing import AnyArray, array_module, as_floats


@dataclasses.dataclass(frozen=True, init=False)
class PeriodicBasis(Basis):
    """`size` shifted copies of one B-spline, with period 1. They are as smooth at 0 as anywhere."""

    def __init__(self, size: int = 7, order: int = 4) -> None:
        super().__init__(size, order)
        object.__setattr__(self, "knots", tuple((np.arange(1, size) / size).tolist()))

    @property
    def integrals(self) -> Float[np.ndarray, "size"]:
        """The integral of each basis function. They sum to 1."""
        return np.full(self.size, 1 / self.size)

    @property
    def centroids(self) -> Float[np.ndarray, "size"]:
        """The middle of each basis function, around the circle."""
        return (np.arange(self.size) + self.order % 2 / 2) / self.size

    @functools.cached_property
    def peaks(self) -> Float[np.ndarray, "size"]:
        """Where each basis function is largest."""
        return self.centroids

    def evaluate(self, t: ArrayLike, derivative: int = 0) -> Float[AnyArray, "*points size"]:
        """Every basis function, or a derivative of it, at any `t`."""
        xp, order = array_module(t), self.order
        at = as_floats("t", t) * self.size
        span, pieces = xp.floor(at).reshape(-1, 1), np.arange(order)[None]
        # The middle function of this basis touches neither end's repeated knots.
        places = (at.reshape(-1, 1) - span + pieces) / order
        values = Basis(2 * order - 1, order).evaluate(places, derivative)[..., order - 1]
        owners = ((span - pieces + order // 2) % self.size)[..., None]
        spread = (values[..., None] * (owners == np.arange(self.size)[None, None])).sum(axis=1)
        return spread.reshape(*at.shape, self.size) * (self.size / order) ** derivative
