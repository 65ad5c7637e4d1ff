"""The inputs of a simulator: their names, bounds and bases."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.shapes import TOLERANCE, Shape
from fgp_jax.splines import Basis
from fgp_jax.tracing import AnyArray, as_floats, is_concrete, require_finite

# A scalar is a constant curve: one coefficient, and a Gram matrix of 1.
SCALAR_BASIS = Basis(size=1, order=1)
DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclasses.dataclass(frozen=True)
class Curve:
    """A curve input: a B-spline over `domain` whose values lie within `bounds`.

    Attributes:
        size: the number of basis functions, the paper's K.
        order: the paper's m: 1 is piecewise constant, 2 linear, 4 cubic.
        bounds: the least and greatest value.
        domain: where the curve starts and ends, in time or whatever it runs over.
        knots: the `size - order` inner knots, in the domain's units. Uniform by default.
        scale: the difference in value that a model counts as 1. By default, the bounds' width.
        monotone: "increasing" or "decreasing"; flat stretches are allowed.
        start: the value at the start of the domain.
        end: the value at the end of the domain.
        max_slope: the steepest rise or fall, in the curve's units for each unit of the domain.

    The last four hold at every t in the runs that fgp proposes. Runs that you give may break them.
    """

    size: int = 7
    order: int = 4
    bounds: tuple[float, float] = (0.0, 1.0)
    domain: tuple[float, float] = (0.0, 1.0)
    _: dataclasses.KW_ONLY
    knots: Sequence[float] | None = None
    scale: float | None = None
    monotone: str | None = None
    start: float | None = None
    end: float | None = None
    max_slope: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", _interval("bounds", self.bounds))
        object.__setattr__(self, "domain", _interval("domain", self.domain))
        if self.knots is not None:
            object.__setattr__(
                self, "knots", tuple(as_floats("knots", self.knots).ravel().tolist())
            )
        for name in ("scale", "start", "end", "max_slope"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _number(name, value, name in ("scale", "max_slope")))
        object.__setattr__(self, "size", self.basis.size)
        object.__setattr__(self, "order", self.basis.order)
        self._check_constraints()

    @functools.cached_property
    def basis(self) -> Basis:
        """The basis, with the domain mapped to [0, 1]."""
        start, end = self.domain
        knots = None if self.knots is None else [(k - start) / (end - start) for k in self.knots]
        # Knots at simple binary fractions give one basis, however the domain's ends were rounded.
        knots = knots and [
            r if abs((r := round(k * 2**16) / 2**16) - k) < 1e-13 else k for k in knots
        ]
        return Basis(self.size, self.order, knots)

    @functools.cached_property
    def _shape(self) -> Shape | None:
        """The constraints on the unit scale, or None if there are none."""
        if not self._constraints():
            return None
        low, width = self.bounds[0], self.bounds[1] - self.bounds[0]
        start, end = (None if v is None else (v - low) / width for v in (self.start, self.end))
        slope = self.max_slope and self.max_slope * (self.domain[1] - self.domain[0]) / width
        return Shape(self.basis, DIRECTIONS.get(self.monotone or "", 0), start, end, slope)

    def unit_time(self, t: ArrayLike, name: str = "the curve") -> Float[AnyArray, "*points"]:
        """`t` mapped from the domain to [0, 1]. Concrete points outside it are refused."""
        start, end = self.domain
        unit = (as_floats("t", t) - start) / (end - start)
        require_finite("t", unit)
        if is_concrete(unit) and (np.abs(unit - 0.5) > 0.5 + 1e-9).any():
            worst = np.ravel(t)[np.abs(unit - 0.5).argmax()]
            raise InputError(f"t = {worst:g} is outside the domain of {name}, [{start:g}, {end:g}]")
        return unit

    def _constraints(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in ("monotone", "start", "end", "max_slope")}
        return {name: value for name, value in values.items() if value is not None}

    def _check_constraints(self) -> None:
        if self.monotone not in (None, *DIRECTIONS):
            raise unknown_name("value of monotone", self.monotone, DIRECTIONS)
        low, high = self.bounds
        for name, value in (("start", self.start), ("end", self.end)):
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} = {value:g} is outside the bounds ({low:g}, {high:g})")
        if self.max_slope is not None and self.order == 1:
            raise InputError("max_slope needs an order of 2 or more: a curve of order 1 jumps")
        if self._shape is None:
            return
        if self.start is not None and self.end is not None:
            rise, ends = self.end - self.start, f"start = {self.start:g} and end = {self.end:g}"
            slope = abs(rise) / (self.domain[1] - self.domain[0])
            if rise * self._shape.direction < 0:
                raise InputError(f"{ends} cannot be met with monotone = {self.monotone!r}")
            if rise and self.size == 1:
                raise InputError(f"{ends} cannot be met with size = 1, which is a constant")
            if self.max_slope is not None and slope > self.max_slope * (1 + TOLERANCE):
                raise InputError(
                    f"{ends} cannot be met with max_slope = {self.max_slope:g}; they need {slope:g}"
                )
        lowest, highest = self._shape.limits.from_box(np.outer([0, 1], np.ones(self.size)))
        if (highest - lowest).max() <= TOLERANCE:
            given = ", ".join(f"{name} = {value!r}" for name, value in self._constraints().items())
            raise InputError(f"only one curve within the bounds has {given}, so it cannot vary")


@jax.tree_util.register_static
class Space:
    """Named scalars, each with its (lower, upper) bounds, and named curves.

    A run is one row of `width` columns: the scalars, then each curve's coefficients. A space is
    hashable, and static under `jit`.
    """

    def __init__(
        self,
        scalars: Mapping[str, tuple[float, float]] | None = None,
        curves: Mapping[str, Curve] | None = None,
        *,
        origins: Mapping[str, Origin] | None = None,
    ) -> None:
        scalars, curves = _by_name("scalars", scalars), _by_name("curves", curves)
        if not scalars and not curves:
            raise InputError("a space needs at least one scalar or curve")
        for name, curve in curves.items():
            if name in scalars:
                raise InputError(f"{name!r} names both a scalar and a curve")
            if not isinstance(curve, Curve):
                raise InputError(f"curve {name!r} must be a fgp.Curve, got {curve!r}")
        self._scalars = {name: _interval(f"bounds of {name!r}", b) for name, b in scalars.items()}
        self._curves: dict[str, Curve] = curves
        self._origins = dict(origins or {})
        self._identity = (tuple(self._scalars.items()), tuple(curves.items()))
        self._hash = hash(self._identity)

    @property
    def scalars(self) -> dict[str, tuple[float, float]]:
        """The bounds of each scalar."""
        return dict(self._scalars)

    @property
    def curves(self) -> dict[str, Curve]:
        """The declaration of each curve."""
        return dict(self._curves)

    @property
    def origins(self) -> dict[str, Origin]:
        """The units that `read_table` found and holds later tables to. Equality ignores them."""
        return dict(self._origins)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Every input's name, scalars first."""
        return (*self._scalars, *self._curves)

    @functools.cached_property
    def bases(self) -> tuple[Basis, ...]:
        """Every input's basis. A scalar's is the one constant function."""
        return (SCALAR_BASIS,) * len(self._scalars) + tuple(c.basis for c in self._curves.values())

    @functools.cached_property
    def width(self) -> int:
        """The number of columns in a run."""
        return sum(basis.size for basis in self.bases)

    @functools.cached_property
    def lower(self) -> Float[np.ndarray, "width"]:
        """The lower bound of each column."""
        return self._per_column([low for low, _ in self._bounds()])

    @functools.cached_property
    def upper(self) -> Float[np.ndarray, "width"]:
        """The upper bound of each column."""
        return self._per_column([high for _, high in self._bounds()])

    @functools.cached_property
    def scale(self) -> Float[np.ndarray, "width"]:
        """The difference in each column that a model counts as 1."""
        declared = [None] * len(self._scalars) + [curve.scale for curve in self._curves.values()]
        pairs = zip(declared, self._bounds(), strict=True)
        return self._per_column([scale or high - low for scale, (low, high) in pairs])

    def columns(self, name: str) -> slice:
        """The columns of one input."""
        if name not in self.names:
            raise unknown_name("input", name, self.names)
        index = self.names.index(name)
        start = sum(basis.size for basis in self.bases[:index])
        return slice(start, start + self.bases[index].size)

    def curve(self, name: str) -> Curve:
        """The declaration of one curve."""
        if name in self._scalars:
            raise InputError(f"{name!r} is a scalar, not a curve")
        if name not in self._curves:
            raise unknown_name("curve", name, self._curves)
        return self._curves[name]

    def _bounds(self) -> list[tuple[float, float]]:
        return [*self._scalars.values(), *(curve.bounds for curve in self._curves.values())]

    def _per_column(self, values: Sequence[float]) -> np.ndarray:
        repeated = np.repeat(values, [basis.size for basis in self.bases])
        repeated.flags.writeable = False
        return repeated

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # A string's hash differs between processes, so the stored one must not travel.
        return Space, (self._scalars, self._curves), {"_origins": self._origins}

    def __repr__(self) -> str:
        return f"Space(scalars={self._scalars}, curves={self._curves})"


def _by_name(kind: str, inputs: Mapping[str, Any] | None) -> dict[str, Any]:
    if inputs is not None and not isinstance(inputs, Mapping):
        raise InputError(f"{kind} must be a dict by name, got {inputs!r}")
    for name in inputs or {}:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"an input's name must be text that is not empty, got {name!r}")
    return dict(inputs or {})


def _interval(name: str, ends: Any) -> tuple[float, float]:
    pair = as_floats(name, ends)
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise InputError(f"{name} must be two finite numbers (lower, upper), got {ends!r}")
    if pair[0] >= pair[1]:
        fault = "reversed" if pair[0] > pair[1] else "empty"
        raise InputError(f"{name} ({pair[0]:g}, {pair[1]:g}): {fault}; lower must be below upper")
    return float(pair[0]), float(pair[1])


def _number(name: str, value: Any, positive: bool) -> float:
    number = as_floats(name, value)
    if (
        isinstance(value, bool)
        or number.ndim
        or not (0 if positive else -math.inf) < number < math.inf
    ):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} must be a {kind} number, got {value!r}")
    return float(number)
