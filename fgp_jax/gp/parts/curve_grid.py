"""A weighted basis on quadrature points: what a norm builds its matrix from."""

import dataclasses
import functools
from typing import Any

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
# A fine basis is multiplied so many functions at a time.
_BLOCK = 32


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
        by_point, by_function = self._weights()
        return self.basis.evaluate(self.t, derivative) * by_point[:, None] * by_function[None]

    def gram(self, derivative: int = 0) -> Float[AnyArray, "size size"]:
        """∫ B(t) B(t)' dt for B = `functions(derivative)`; or coupled, ∬ B(s) Ψ(s, t) B(t)'."""
        if self.basis.size <= 2 * _BLOCK:
            functions = self.functions(derivative)
            return inner_products(functions, functions, self.widths, self.coupling)
        plain, (by_point, by_function) = self.basis.evaluate(self.t, derivative), self._weights()
        if self.coupling is None:
            half = plain * (by_point**2 * self.widths)[:, None]
        else:
            widths = by_point * self.widths
            half = _transpose_times(plain, self.coupling * widths[None] * widths[:, None]).T
        return _transpose_times(plain, half) * by_function[None] * by_function[:, None]

    def _weights(self) -> tuple[Any, Any]:
        """The weight of each point, and that of each basis function. One of the two is all 1."""
        by_point, by_function = np.ones(len(self.t)), np.ones(self.basis.size)
        if self.weighting is None:
            return by_point, by_function
        if not self.weighting.continuous:
            return by_point, self.weighting.basis_weights(self.basis, self.values)
        log_weight = self.weighting.log_weight(jnp.asarray(self.t), self.values)
        return jax.nn.softmax(log_weight + np.log(self.widths)) / self.widths, by_function

    def variation(self, matrix: Float[AnyArray, "size size"]) -> Float[Array, ""]:
        """The mean squared distance of the training curves from their mean, under `matrix`."""
        return jnp.sum(matrix * self.covariance)


def _transpose_times(functions: Any, matrix: Any) -> Float[AnyArray, "size columns"]:
    """`functions.T @ matrix`, in blocks of splines that are 0 at all but a few of the points."""
    points, size = functions.shape
    blocks = np.pad(functions, ((0, 0), (0, -size % _BLOCK))).T.reshape(-1, _BLOCK, points)
    used = blocks.any(axis=1)
    rows = np.argsort(~used, axis=1, stable=True)[:, : used.sum(axis=1).max()]
    found = np.take_along_axis(blocks, rows[:, None], axis=2) @ matrix[rows]
    return found.reshape(-1, matrix.shape[1])[:size]
