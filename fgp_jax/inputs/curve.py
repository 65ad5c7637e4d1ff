"""The declaration of a curve, and its constraints as limits on its coefficients.

A spline starts at its first coefficient and ends at its last. Its derivative is a spline too, whose
coefficients are the steps between neighbouring coefficients over the gaps between their Greville
sites. So limits on those steps hold for the slope at every t.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.inputs.forms import Form
from fgp_jax.inputs.kinds import (
    Field,
    check_flags,
    checked_interval,
    checked_number,
    on_unit_interval,
)
from fgp_jax.splines import MAX_BASIS_SIZE, Basis, PeriodicBasis, SampleBasis
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, require_finite

# How far a run may pass a constraint, on the unit scale, and still meet it.
TOLERANCE = 1e-9
# An outline of up to this size is cubic. A larger one is there for bursts, and has straight lines.
LARGEST_SMOOTH_SIZE = 64
DIRECTIONS = {"increasing": 1, "decreasing": -1}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """The coefficients that are placed together, and the nearest ones placed before them."""

    chosen: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    neighbours: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    least: Float[np.ndarray, "2 size"]  # of a coefficient minus each neighbour
    most: Float[np.ndarray, "2 size"]

    def interval(self, placed: Any) -> tuple[Any, Any]:
        """The lowest and highest value that the neighbours and the bounds leave open."""
        beside = placed[:, np.array(self.neighbours)]
        lows, highs = beside + self.least[None], beside + self.most[None]
        low = _larger(_larger(lows[:, 0], lows[:, 1]), 0.0)
        return low, -_larger(_larger(-highs[:, 0], -highs[:, 1]), -1.0)


class CoefficientLimits(NamedTuple):
    """One curve's constraints as arrays, so that compiled code serves all their values."""

    fixed: dict[int, float]  # by column
    least: Float[np.ndarray, "size-1"]  # of each coefficient minus the one before
    most: Float[np.ndarray, "size-1"]
    rounds: tuple[Placement, ...]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.least) + 1

    def excess(self, coefficients: Any) -> Float[Array, "runs"]:
        """How far each curve's coefficients pass the limits; 0 if they do not."""
        xp = array_module(self, coefficients)
        steps = xp.diff(coefficients)
        ends = [xp.abs(coefficients[:, [at]] - value) for at, value in self.fixed.items()]
        excesses = [self.least[None] - steps, steps - self.most[None], *ends]
        return xp.concatenate(excesses, axis=1).max(axis=1, initial=0.0)

    def from_box(self, box: Any) -> Float[Array, "runs size"]:
        """Map the unit box onto the feasible coefficients.

        The middle coefficient is placed first, then the middle of each half, and so on. Each goes
        to the share given by `box` of the interval that those placed before it leave open.
        """
        xp, placed = array_module(self, box), box
        for column, value in self.fixed.items():
            placed = xp.where(np.arange(self.size)[None] == column, value, placed)
        for turn in self.rounds:
            low, high = turn.interval(placed)
            placed = xp.where(np.array([turn.chosen]), low + (high - low) * box, placed)
        return placed

    def to_box(self, coefficients: Any) -> Float[Array, "runs size"]:
        """The inverse of `from_box`. A coefficient that has no room to move keeps its value."""
        xp, box = array_module(self, coefficients), coefficients
        for turn in self.rounds:
            low, high = turn.interval(coefficients)
            free = np.array([turn.chosen]) & (high - low > TOLERANCE)
            box = xp.where(free, (coefficients - low) / xp.where(free, high - low, 1.0), box)
        return box


@dataclasses.dataclass(frozen=True)
class CurveShape:
    """The curves of `basis` within [0, 1] that meet some constraints.

    Attributes:
        direction: 1 for increasing, -1 for decreasing, 0 for either.
    """

    basis: Basis
    direction: int
    start: float | None
    end: float | None
    max_slope: float | None

    @functools.cached_property
    def limits(self) -> CoefficientLimits:
        """What the constraints ask of the coefficients."""
        return CoefficientLimits(self._fixed(), *self._steps(), tuple(self._rounds()))

    def _steps(self) -> tuple[Float[np.ndarray, "size-1"], Float[np.ndarray, "size-1"]]:
        size, order, knots = self.basis.size, self.basis.order, self.basis.knot_vector
        largest = np.ones(size - 1)
        if self.max_slope is not None:
            gaps = (knots[order : size + order - 1] - knots[1:size]) / (order - 1)
            largest = np.minimum(self.max_slope * gaps, 1.0)
        return -largest * (self.direction <= 0), largest * (self.direction >= 0)

    def _fixed(self) -> dict[int, float]:
        ends = ((0, self.start), (self.basis.size - 1, self.end))
        return {column: value for column, value in ends if value is not None}

    def _rounds(self) -> Iterator[Placement]:
        size = self.basis.size
        index = np.arange(size)
        fall, rise = (np.concatenate([[0.0], np.cumsum(limit)]) for limit in self._steps())
        done = np.isin(index, list(self._fixed()))
        while not done.all():
            before = np.maximum.accumulate(np.where(done, index, -1))
            after = np.minimum.accumulate(np.where(done, index, size)[::-1])[::-1]
            chosen = ~done & (index == (before + after) // 2)
            exists = np.stack([before >= 0, after < size])
            before, after = np.maximum(before, 0), np.minimum(after, size - 1)
            least = np.where(exists, [fall - fall[before], rise - rise[after]], -np.inf)
            most = np.where(exists, [rise - rise[before], fall - fall[after]], np.inf)
            neighbours = tuple(before.tolist()), tuple(after.tolist())
            yield Placement(tuple(chosen.tolist()), neighbours, least, most)
            done = done | chosen


def _larger(first: Any, second: Any) -> Any:
    # At a tie, `maximum` would halve the gradient. Ties are the rule on the faces of the box.
    return array_module(first, second).where(first >= second, first, second)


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
        periodic: whether the end of the domain joins its start, as that of a year does.
        angle: whether the values are angles, and the bounds one whole turn.
        outline: with `order=2`, the curve is `size` even samples, however many. The routes that
            step through time read them all. Models of numbers see the nearest spline of this size.

    `monotone`, `start`, `end` and `max_slope` hold at every t in the runs that fgp proposes. Runs
    that you give may break them.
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
    periodic: bool = False
    angle: bool = False
    outline: int | None = None

    def __post_init__(self) -> None:
        check_flags(self, "periodic", "angle")
        if self.outline is not None:
            object.__setattr__(self, "outline", whole_number("outline", self.outline, 4))
            is_plain = not (self.periodic or self.angle or self._constraints())
            if not (is_plain and self.knots is None and self.order == 2):
                raise InputError(
                    "a curve with an outline is even samples: it needs order = 2, and takes no "
                    "knots, periodic, angle, monotone, start, end or max_slope"
                )
        if self.periodic and (self.knots is not None or self._constraints()):
            raise InputError("a periodic curve takes no knots, monotone, start, end or max_slope")
        if self.angle and self.scale is not None:
            raise InputError("an angle takes no scale: its bounds are one whole turn")
        object.__setattr__(self, "bounds", checked_interval("bounds", self.bounds))
        object.__setattr__(self, "domain", checked_interval("domain", self.domain))
        if self.knots is not None:
            knots = as_floats("knots", self.knots).ravel().tolist()
            object.__setattr__(self, "knots", tuple(knots))
        for name in ("scale", "start", "end", "max_slope"):
            if (value := getattr(self, name)) is not None:
                positive = name in ("scale", "max_slope")
                object.__setattr__(self, name, checked_number(name, value, positive))
        object.__setattr__(self, "size", self.basis.size)
        object.__setattr__(self, "order", self.basis.order)
        self._check_constraints()

    @functools.cached_property
    def basis(self) -> Basis:
        """The basis, with the domain mapped to [0, 1]."""
        if self.periodic:
            return PeriodicBasis(self.size, self.order)
        if self.outline:
            return SampleBasis(self.size)
        start, end = self.domain
        knots = None if self.knots is None else [(k - start) / (end - start) for k in self.knots]
        # Knots at simple binary fractions give one basis, however the domain's ends were rounded.
        knots = knots and [
            r if abs((r := round(k * 2**16) / 2**16) - k) < 1e-13 else k for k in knots
        ]
        return Basis(self.size, self.order, knots)

    def _outlined(self, corners: int = 0) -> "Curve":
        """Samples as their outline, or as straight lines between at most so many `corners`."""
        if not self.outline:
            return self
        size = min(corners or self.outline, self.size, MAX_BASIS_SIZE)
        order = 2 if corners or size > LARGEST_SMOOTH_SIZE else min(size, 4)
        return dataclasses.replace(self, size=size, order=order, outline=None)

    @property
    def _form(self) -> Form:
        return Form(self.basis, turns=self.angle)

    @functools.cached_property
    def _shape(self) -> CurveShape | None:
        """The constraints on the unit scale, or None if there are none."""
        if not self._constraints():
            return None
        low, width = self.bounds[0], self.bounds[1] - self.bounds[0]
        start, end = (None if v is None else (v - low) / width for v in (self.start, self.end))
        slope = self.max_slope and self.max_slope * (self.domain[1] - self.domain[0]) / width
        return CurveShape(self.basis, DIRECTIONS.get(self.monotone or "", 0), start, end, slope)

    def unit_time(self, t: ArrayLike, name: str = "the curve") -> Float[AnyArray, "*points"]:
        """`t` mapped from the domain to [0, 1].

        Only a periodic curve takes points outside its domain. The error calls the curve `name`.
        """
        if not self.periodic:
            return on_unit_interval(t, self.domain, "t", name)
        require_finite("t", at := as_floats("t", t))
        unit = (at - self.domain[0]) / (self.domain[1] - self.domain[0])
        return array_module(unit).where(abs(unit - 0.5) > 0.5 + 1e-9, unit % 1, unit)

    def _unwrapped(self, t: Any, angles: Any) -> Any:
        """Samples of an angle without their jumps of a whole turn, as from 359° to 1°."""
        xp, turn = array_module(t, angles), self.bounds[1] - self.bounds[0]
        order = xp.argsort(t)
        smooth = xp.unwrap(angles[..., order], period=turn)
        gap = abs(smooth[..., -1] - smooth[..., 0])
        if self.periodic and is_concrete(gap) and (gap > turn / 2).any():
            raise InputError(
                "an angle goes all the way round over the domain, which a periodic curve cannot; "
                "declare it without periodic"
            )
        return smooth[..., xp.argsort(order)]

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


def curve_fields(declared: Curve | Field) -> dict[str, Any]:
    """A declaration as files hold it: without the switches that are off, which release 1 lacks."""
    fields = dataclasses.asdict(declared).items()
    return {k: value for k, value in fields if value is not False and (value or k != "outline")}
