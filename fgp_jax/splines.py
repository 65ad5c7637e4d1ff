"""B-spline bases on [0, 1], on a circle and on a square or cube; Gram matrices and projection."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError, whole_number
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, require_finite

MAX_BASIS_SIZE, MAX_SAMPLES = 1000, 10_000_000
MAX_ORDER = 20


@dataclasses.dataclass(frozen=True, init=False)
class Basis:
    """B-splines on [0, 1], of which a curve is a weighted sum. `Curve.basis` is one.

    Knot spans are half-open and the last is closed, so the functions sum to 1 at every t. A basis
    is hashable, and static under `jit`.

    Attributes:
        size: the number of functions, the paper's K.
        order: the degree plus one, the paper's m: 1 is piecewise constant, 2 linear, 4 cubic.
        knots: the `size - order` inner knots. Uniform by default.
    """

    size: int
    order: int
    knots: tuple[float, ...]

    def __init__(self, size: int = 7, order: int = 4, knots: Sequence[float] | None = None) -> None:
        size, order = whole_number("size", size, 1), whole_number("order", order, 1)
        if size < order:
            raise InputError(f"size ({size}) must be at least the order ({order})")
        if size > MAX_BASIS_SIZE or order > MAX_ORDER:
            raise InputError(
                f"size {size} and order {order} exceed the limits, {MAX_BASIS_SIZE} and {MAX_ORDER}"
            )
        inner = np.linspace(0, 1, size - order + 2)[1:-1]
        if knots is not None:
            inner = as_floats("knots", knots)
            _check_knots(inner, size, order)
        object.__setattr__(self, "size", size)
        object.__setattr__(self, "order", order)
        object.__setattr__(self, "knots", tuple(inner.tolist()))

    @property
    def knot_vector(self) -> Float[np.ndarray, "size+order"]:
        """All knots, with each end repeated `order` times."""
        return np.array((0.0,) * self.order + self.knots + (1.0,) * self.order)

    @property
    def integrals(self) -> Float[np.ndarray, "size"]:
        """The integral of each basis function. They sum to 1."""
        knots = self.knot_vector
        return (knots[self.order :] - knots[: self.size]) / self.order

    @property
    def centroids(self) -> Float[np.ndarray, "size"]:
        """∫tB / ∫B for each basis function, which is the mean of its knots."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knot_vector, self.order + 1)
        return windows.mean(axis=1)

    @functools.cached_property
    def peaks(self) -> Float[np.ndarray, "size"]:
        """Where each basis function is largest; for order 1, the middle of its span."""
        if self.order == 1:
            return self.centroids
        low, high = self.knot_vector[: self.size], self.knot_vector[self.order :]
        for _ in range(52):  # a B-spline has one peak, so bisect on the sign of its slope
            middle = (low + high) / 2
            rising = np.diagonal(self.evaluate(middle, derivative=1)) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return (low + high) / 2

    def evaluate(self, t: ArrayLike, derivative: int = 0) -> Float[AnyArray, "*points size"]:
        """Every basis function at `t`, or that `derivative` of it, along a new last axis.

        It uses the Cox-de Boor recursion. Outside [0, 1] the end polynomials continue.
        """
        derivative = whole_number("derivative", derivative, 0)
        xp, knots = array_module(t), self.knot_vector
        at = as_floats("t", t)[..., None]

        def row(values: np.ndarray) -> np.ndarray:
            return values.reshape((1,) * (at.ndim - 1) + (-1,))

        starts = np.where(knots[:-1] == 0, -np.inf, knots[:-1])
        stops = np.where(knots[1:] == 1, np.inf, knots[1:])
        values = xp.where((at >= row(starts)) & (at < row(stops)), row(np.diff(knots) > 0), 0.0)
        for degree in range(1, self.order):
            widths = knots[degree:] - knots[:-degree]
            scaled = values * row(np.divide(1, widths, out=np.zeros_like(widths), where=widths > 0))
            left, right = scaled[..., :-1], scaled[..., 1:]
            if degree >= self.order - derivative:
                values = degree * (left - right)
            else:
                rise, fall = at - row(knots[: -degree - 1]), row(knots[degree + 1 :]) - at
                values = rise * left + fall * right
        return values if derivative < self.order else xp.zeros_like(values)


def _check_knots(inner: np.ndarray, size: int, order: int) -> None:
    if inner.shape != (size - order,):
        raise InputError(
            f"size {size} and order {order} need {size - order} inner knots, got {inner.size}"
        )
    if not ((inner > 0) & (inner < 1)).all() or (np.diff(inner) < 0).any():
        raise InputError("knots must be in increasing order and strictly inside the domain")
    if inner.size and np.unique(inner, return_counts=True)[1].max() > order:
        raise InputError(f"a knot may be repeated at most {order} times, the order")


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


@dataclasses.dataclass(frozen=True, init=False)
class SampleBasis(Basis):
    """Straight lines between `size` even samples, however many. They are the coefficients."""

    def __init__(self, size: int) -> None:
        if whole_number("size", size, 2) > MAX_SAMPLES:
            raise InputError(f"a curve can keep up to {MAX_SAMPLES:,} samples, got {size:,}")
        object.__setattr__(self, "size", int(size))
        object.__setattr__(self, "order", 2)
        object.__setattr__(self, "knots", ())  # they follow from the size, and are slow to hash

    @property
    def knot_vector(self) -> Float[np.ndarray, "size+order"]:
        """All knots, with each end repeated."""
        return np.concatenate([[0.0], np.linspace(0, 1, self.size), [1.0]])

    @functools.cached_property
    def peaks(self) -> Float[np.ndarray, "size"]:
        """Where each basis function is largest."""
        return np.linspace(0, 1, self.size)


@dataclasses.dataclass(frozen=True)
class TensorBasis:
    """Every product of one function from each of `factors`. The last index runs fastest."""

    factors: tuple[Basis, ...]

    @property
    def size(self) -> int:
        """The number of products."""
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each factor."""
        return tuple(factor.size for factor in self.factors)

    @property
    def integrals(self) -> Float[np.ndarray, "size"]:
        """The integral of each product over the unit square or cube. They sum to 1."""
        return kronecker([factor.integrals for factor in self.factors])

    def evaluate(self, t: ArrayLike) -> Float[AnyArray, "*points size"]:
        """Every product at points whose last axis holds their coordinates."""
        at = as_floats("t", t)
        values = self.factors[0].evaluate(at[..., 0])
        for axis, factor in enumerate(self.factors[1:], 1):
            products = values[..., None] * factor.evaluate(at[..., axis])[..., None, :]
            values = products.reshape(*at.shape[:-1], values.shape[-1] * factor.size)
        return values


AnyBasis = Basis | TensorBasis


def factors_of(basis: AnyBasis) -> tuple[Basis, ...]:
    """One basis for each variable."""
    return basis.factors if isinstance(basis, TensorBasis) else (basis,)


def kronecker(arrays: Sequence[Any]) -> Any:
    """The Kronecker product of them all, in the order of a `TensorBasis`."""
    return functools.reduce(array_module(arrays).kron, arrays)


def grid_of(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "points variables"]:
    """Every combination of one value from each axis, the last running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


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
    matrices = []
    for pair in zip(factors_of(first), factors_of(second), strict=True):
        t, weights = quadrature(*pair)
        left, right = (np.asarray(basis.evaluate(t, derivative)) for basis in pair)
        matrices.append(inner_products(left, right, weights))
    return kronecker(matrices)


def inner_products(left: Any, right: Any, widths: Any, coupling: Any = None) -> Any:
    """∫ left' right dt for functions on quadrature points; with a `coupling` Ψ, ∬ left' Ψ right."""
    if coupling is not None:
        right = coupling @ (right * widths[:, None])
    return (left * widths[:, None]).T @ right


def gram(basis: AnyBasis, derivative: int = 0) -> Float[np.ndarray, "size size"]:
    """The paper's J: ∫ B_i(t) B_j(t) dt, or the same for a derivative."""
    matrix = cross_gram(basis, basis, derivative)
    return (matrix + matrix.T) / 2


# Beyond this, an error in the samples would grow a millionfold in the coefficients.
_WORST_CONDITION = 1e6


def project(basis: Basis, t: ArrayLike, samples: ArrayLike) -> Float[Array, "*runs size"]:
    """Least-squares coefficients of curves whose last axis is sampled at `t`, in [0, 1].

    The grid may be irregular and unsorted, but must be fine enough to fix every coefficient.
    """
    grid, values = as_floats("t", t), as_floats("samples", samples)
    if grid.ndim != 1 or values.shape[-1:] != grid.shape:
        raise InputError(
            f"samples must have one column for each point of t: got samples of shape "
            f"{values.shape} and t of shape {grid.shape}"
        )
    require_finite("t", grid)
    require_finite("samples", values)
    if len(grid) < basis.size:
        raise InputError(
            f"a grid of {len(grid)} points is too coarse for {basis.size} basis functions; "
            f"sample more points or use a size of at most {len(grid)}"
        )
    design = basis.evaluate(grid)
    if not is_concrete(design):
        return values @ jnp.linalg.pinv(design).T
    if grid.min() < -1e-9 or grid.max() > 1 + 1e-9:
        raise InputError("the grid has points outside the curve's domain")
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    if singular[-1] * _WORST_CONDITION < singular[0]:
        place = basis.centroids[np.abs(right[-1]).argmax()]
        raise InputError(
            f"the grid is too coarse for {basis.size} basis functions near {place:.0%} of the "
            "domain; sample more points there or use a smaller size"
        )
    return values @ ((left / singular) @ right)
