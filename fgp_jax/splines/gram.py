"""Exact inner products of basis functions."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fgp_jax.splines.basis import Basis
from fgp_jax.splines.tensor import AnyBasis, factors_of, kronecker


def quadrature(
    *bases: Basis, nodes: int | None = None
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Gauss-Legendre points and weights on each span between the knots of all `bases`.

    By default a span has enough `nodes` to integrate a product of two of their splines exactly.
    """
    breaks = np.unique(np.concatenate([basis.knot_vector for basis in bases]))
    points, weights = np.polynomial.legendre.leggauss(nodes or max(b.order for b in bases))
    half_widths = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half_widths * (points + 1)).ravel(), (half_widths * weights).ravel()


def cross_gram(
    first: AnyBasis, second: AnyBasis, derivative: int = 0
) -> Float[np.ndarray, "size other"]:
    """∫ B_i(t) C_j(t) dt for the functions of two bases, or for a derivative of them."""
    pairs = zip(factors_of(first), factors_of(second), strict=True)
    return kronecker([_cross_gram(*pair, derivative) for pair in pairs])


def _cross_gram(first: Basis, second: Basis, derivative: int) -> np.ndarray:
    t, weights = quadrature(first, second)
    left, right = (np.asarray(basis.evaluate(t, derivative)) for basis in (first, second))
    return inner_products(left, right, weights)


def inner_products(left: Any, right: Any, widths: Any, coupling: Any = None) -> Any:
    """∫ left' right dt for functions on quadrature points; with a `coupling` Ψ, ∬ left' Ψ right."""
    if coupling is not None:
        right = coupling @ (right * widths[:, None])
    return (left * widths[:, None]).T @ right


def gram(basis: AnyBasis, derivative: int = 0) -> Float[np.ndarray, "size size"]:
    """The paper's J: ∫ B_i(t) B_j(t) dt, or the same for a derivative."""
    matrix = cross_gram(basis, basis, derivative)
    return (matrix + matrix.T) / 2
