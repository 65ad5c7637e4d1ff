"""A clamped B-spline basis on [0, 1]."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.errors import InputError, whole_number
from fgp_jax.tracing import AnyArray, array_module, as_floats

MAX_BASIS_SIZE = 1000
MAX_ORDER = 20


@dataclasses.dataclass(frozen=True, init=False)
class Basis:
    """The paper's K (`size`) B-splines of order m (`order`, the degree plus one) on [0, 1].

    `knots` are the `size - order` inner knots, uniform by default. Knot spans are half-open and
    the last is closed, so the functions sum to 1 at every t. A basis is hashable, and static
    under `jit`.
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
        """Every basis function, or a derivative of it, at `t`, by the Cox-de Boor recursion.

        Outside [0, 1] the end polynomials continue.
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
