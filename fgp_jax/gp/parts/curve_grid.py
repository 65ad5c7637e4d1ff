"""A weighted basis on quadrature points: what a norm builds its matrix from."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.parameters import Values
from fgp_jax.gp.parts.weightings import Weighting
from fgp_jax.splines import Basis, PeriodicBasis, inner_products, quadrature
from fgp_jax.tracing import AnyArray

# Enough points for a continuous weight or a smoothing kernel on a coarse basis.
_LEAST_POINTS = 24


@functools.lru_cache(maxsize=64)
def grid_points(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points and weights, exact for a product of two of the basis's splines."""
    spans = len(set(basis.knots)) + 1
    return quadrature(basis, nodes=max(basis.order, -(-_LEAST_POINTS // spans)))


def log_weight_integral(basis: Basis, weighting: Weighting, values: Values) -> Array:
    """The logarithm of the integral of a continuous weight, which normalises it."""
    t, widths = grid_points(basis)
    return jax.nn.logsumexp(weighting.log_weight(jnp.asarray(t), values) + np.log(widths))


@dataclasses.dataclass(frozen=True)
class CurveGrid:
    """What `Norm.matrix` is given: one curve's weighted basis, on quadrature points in [0, 1].

    Attributes:
        basis: the curve's basis.
        covariance: the covariance of its coefficients over the training runs.
        weighting: the model's weighting, if any.
        values: this curve's parameters.
        coupling: Ψ(s, t) on the points, if `gram` is to be a double integral.
    """

    basis: Basis
    covariance: Float[Array, "size size"]
    weighting: Weighting | None
    values: Values
    coupling: Float[Array, "points points"] | None = None

    @property
    def t(self) -> Float[np.ndarray, "points"]:
        """The quadrature points."""
        return grid_points(self.basis)[0]

    @property
    def widths(self) -> Float[np.ndarray, "points"]:
        """The quadrature weights."""
        return grid_points(self.basis)[1]

    @property
    def gaps(self) -> Float[np.ndarray, "points points"]:
        """How far apart the points are; on a periodic domain, by their chord."""
        gaps = self.t[:, None] - self.t[None]
        return np.sin(np.pi * gaps) / np.pi if isinstance(self.basis, PeriodicBasis) else gaps

    def functions(self, derivative: int = 0) -> Float[AnyArray, "points size"]:
        """The weighted basis functions at the points, or that `derivative` of them."""
        plain = self.basis.evaluate(self.t, derivative)
        if self.weighting is None:
            return plain
        if not self.weighting.continuous:
            return plain * self.weighting.basis_weights(self.basis, self.values)[None]
        log_weight = self.weighting.log_weight(jnp.asarray(self.t), self.values)
        return plain * (jax.nn.softmax(log_weight + np.log(self.widths)) / self.widths)[:, None]

    def gram(self, derivative: int = 0) -> Float[AnyArray, "size size"]:
        """∫ B(t) B(t)' dt for B = `functions(derivative)`; or coupled, ∬ B(s) Ψ(s, t) B(t)'."""
        functions = self.functions(derivative)
        return inner_products(functions, functions, self.widths, self.coupling)

    def variation(self, matrix: Float[AnyArray, "size size"]) -> Float[Array, ""]:
        """The mean squared distance of the training curves from their mean, under `matrix`."""
        return jnp.sum(matrix * self.covariance)
