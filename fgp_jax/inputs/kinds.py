"""The declarations of numbers, choices and fields. `forms.py` has their distances."""

import dataclasses
import functools
import math
import numbers
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.forms import Form
from fgp_jax.splines import MAX_BASIS_SIZE, Basis, TensorBasis
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, require_finite

MAX_LEVELS, _MOST_VALUES = 200, 1000
# What tables, plots and messages call a field's variables.
VARIABLES = ("u", "v", "w")


@dataclasses.dataclass(frozen=True)
class Scalar:
    """An input that is a number, for a `Space`. A plain one may be written `(lower, upper)`.

    Attributes:
        lower: the least value.
        upper: the greatest value.
        integer: whether only whole numbers occur.
        log: whether ratios count, and not differences: for a value that spans decades.
        periodic: whether `upper` is the same as `lower`, as 360° is 0°.
        values: the only values that designs and searches choose, such as the sizes that can be
            bought. Runs that you give may have others.
    """

    lower: float
    upper: float
    _: dataclasses.KW_ONLY
    integer: bool = False
    log: bool = False
    periodic: bool = False
    values: Sequence[float] | None = None

    def __post_init__(self) -> None:
        ends = checked_interval("bounds", (self.lower, self.upper))
        for name, value in zip(("lower", "upper"), ends, strict=True):
            object.__setattr__(self, name, value)
        check_flags(self, "integer", "log", "periodic")
        if self.log and self.lower <= 0:
            raise InputError(f"log needs bounds above 0, got a lower bound of {self.lower:g}")
        if self.log and self.periodic:
            raise InputError("a scalar cannot be both log and periodic")
        if self.integer and not all(end.is_integer() and abs(end) <= 1e12 for end in ends):
            raise InputError(f"integer needs whole bounds of at most 1e12, got {ends}")
        if self.integer and self.periodic and self.upper - self.lower < 2:
            raise InputError("a periodic integer with these bounds has only one value")
        if self.values is not None:
            require_finite("values", given := as_floats("values", self.values))
            values = np.unique(given)
            if given.ndim != 1 or not 2 <= len(values) <= _MOST_VALUES:
                raise InputError(
                    f"values must list 2 to {_MOST_VALUES:,} numbers, got {self.values}"
                )
            if values[0] < self.lower or values[-1] > self.upper:
                raise InputError(f"values must lie within the bounds {ends}, got {self.values}")
            if self.periodic or (self.integer and (values % 1).any()):
                raise InputError("values cannot go with periodic, nor with integer unless whole")
            object.__setattr__(self, "values", tuple(values.tolist()))

    @property
    def bounds(self) -> tuple[float, float]:
        """(lower, upper)."""
        return self.lower, self.upper

    def __iter__(self) -> Iterator[float]:
        return iter(self.bounds)

    @property
    def _form(self) -> Form:
        return Form(turns=self.periodic)

    def _check(self, name: str, values: np.ndarray) -> None:
        if self.log and (values <= 0).any():
            raise InputError(f"{name!r} is on a log scale, so it cannot be {values.min():g}")
        if self.integer and (broken := values[values != np.round(values)]).size:
            raise InputError(f"{name!r} is an integer, so it cannot be {float(broken[0])!r}")


@dataclasses.dataclass(frozen=True)
class Category:
    """An input that is a choice, such as a material. It stands among the scalars of a `Space`.

    `levels` are the names of the choices, which have no order. Runs hold each level's index.
    """

    levels: Sequence[str]

    def __post_init__(self) -> None:
        given = self.levels
        if isinstance(given, str | Mapping | set | frozenset) or not isinstance(given, Iterable):
            raise InputError(f"a category needs a list of its levels' names, got {given!r}")
        levels = tuple(map(_level_name, given))
        if not 2 <= len(levels) <= MAX_LEVELS:
            raise InputError(f"a category needs 2 to {MAX_LEVELS} levels, got {len(levels)}")
        if twice := [level for level in levels if levels.count(level) > 1]:
            raise InputError(f"the level {twice[0]!r} is listed twice")
        object.__setattr__(self, "levels", levels)

    @property
    def bounds(self) -> tuple[float, float]:
        """The first and the last index."""
        return 0.0, len(self.levels) - 1.0

    @property
    def _form(self) -> Form:
        return Form(levels=len(self.levels))

    def _indices(self, name: str, values: Any) -> Any:
        """Names as indices. Numbers are indices already."""
        if not is_concrete(values):
            return values
        if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
            raise InputError(f"{name!r} is masked at index {values.mask.argmax()}; give a level")
        cells = np.asarray(values)
        if cells.dtype.kind in "iu" and any(
            level.lstrip("-").isdigit() and level != str(i) for i, level in enumerate(self.levels)
        ):
            raise InputError(
                f"the levels of {name!r} look like numbers, so whole numbers could be names or "
                f"indices; give the names as text, such as {self.levels[0]!r}"
            )
        if cells.dtype.kind not in "UO":
            return cells
        places = {level: float(index) for index, level in enumerate(self.levels)}
        alike = {composed(level): index for level, index in places.items()}
        for cell in (names := [str(cell).strip() for cell in cells.ravel()]):
            if cell not in places:
                if composed(cell) not in alike:
                    raise unknown_name(f"level of {name!r},", cell, self.levels)
                places[cell] = alike[composed(cell)]
        return np.array([places[cell] for cell in names]).reshape(cells.shape)

    def _check(self, name: str, values: np.ndarray) -> None:
        if (unknown := values[~np.isin(values, range(len(self.levels)))]).size:
            raise InputError(
                f"{name!r} has no level with the index {unknown[0]:g}; give names such as "
                f"{self.levels[0]!r}, or indices from 0 to {len(self.levels) - 1}"
            )


@dataclasses.dataclass(frozen=True)
class Field:
    """An input over two or three variables, such as a thickness map: a product of B-splines.

    Attributes:
        size: the number of basis functions along each variable.
        order: one for all variables or one for each; by default cubic, where the size allows it.
        bounds: the least and greatest value.
        domain: a (start, end) for all variables, or one for each.
        scale: the difference in value that a model counts as 1. By default, the bounds' width.
    """

    size: tuple[int, ...] = (5, 5)
    order: Any = None
    bounds: tuple[float, float] = (0.0, 1.0)
    domain: Any = (0.0, 1.0)
    _: dataclasses.KW_ONLY
    scale: float | None = None

    _shape = None  # a field has no constraints

    def __post_init__(self) -> None:
        if not isinstance(self.size, tuple | list) or len(self.size) not in (2, 3):
            raise InputError(
                f"a field's size must be two or three numbers, such as (4, 5), got {self.size!r}; "
                "over one variable use fgp.Curve"
            )
        count = len(self.size)
        orders = self.order if isinstance(self.order, tuple | list) else (self.order,) * count
        ends = as_floats("domain", self.domain)
        if len(orders) != count or ends.shape not in ((2,), (count, 2)):
            raise InputError(
                f"order and domain must each be one for all {count} variables, or {count}"
            )
        factors = [
            Basis(size, min(4, Basis(size, 1).size) if order is None else order)
            for size, order in zip(self.size, orders, strict=True)
        ]
        checked = {
            "size": tuple(factor.size for factor in factors),
            "order": tuple(factor.order for factor in factors),
            "bounds": checked_interval("bounds", self.bounds),
            "domain": tuple(
                checked_interval("domain", e) for e in np.broadcast_to(ends, (count, 2))
            ),
            "scale": None if self.scale is None else checked_number("scale", self.scale, True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.basis.size > MAX_BASIS_SIZE:
            raise InputError(f"size {self.size} exceeds the limit of {MAX_BASIS_SIZE} coefficients")

    @functools.cached_property
    def basis(self) -> TensorBasis:
        """The basis, with the domain mapped to the unit square or cube."""
        return TensorBasis(tuple(map(Basis, self.size, self.order)))

    @property
    def _form(self) -> Form:
        return Form(self.basis)

    def unit_axes(self, axes: Sequence[ArrayLike], name: str = "the field") -> list[AnyArray]:
        """Each of `axes`, one for each variable, mapped to [0, 1]. Errors call the field `name`."""
        if not isinstance(axes, tuple | list) or len(axes) != len(self.size):
            wanted = ", ".join(VARIABLES[: len(self.size)])
            raise InputError(f"{name} needs points along each of its variables: ({wanted})")
        each = zip(axes, self.domain, VARIABLES, strict=False)
        return [on_unit_interval(at, ends, variable, name) for at, ends, variable in each]

    def on_grid(
        self, coefficients: ArrayLike, axes: Sequence[ArrayLike], name: str = "the field"
    ) -> Float[AnyArray, "*runs_and_points"]:
        """Values for flat `coefficients` on the grid of `axes`. Errors call the field `name`."""
        flat = as_floats("coefficients", coefficients)
        values, lead = flat.reshape(*flat.shape[:-1], *self.size), flat.ndim - 1
        for factor, at in zip(self.basis.factors, self.unit_axes(axes, name), strict=True):
            values = array_module(values, at).tensordot(values, factor.evaluate(at), (lead, -1))
        return values


def on_unit_interval(t: ArrayLike, ends: tuple[float, float], variable: str, name: str) -> Any:
    """`t` mapped from `ends` to [0, 1]. Concrete points outside them are refused."""
    start, end = ends
    unit = (as_floats(variable, t) - start) / (end - start)
    require_finite(variable, unit)
    if is_concrete(unit) and (np.abs(unit - 0.5) > 0.5 + 1e-9).any():
        worst = np.ravel(t)[np.abs(unit - 0.5).argmax()]
        raise InputError(
            f"{variable} = {worst:g} is outside the domain of {name}, [{start:g}, {end:g}]"
        )
    return unit


def check_flags(declaration: Any, *names: str) -> None:
    """Refuse a switch that is not True or False, as the text "no" would count as true."""
    for name in names:
        if not isinstance(value := getattr(declaration, name), bool | np.bool_):
            raise InputError(f"{name} must be True or False, got {value!r}")
        object.__setattr__(declaration, name, bool(value))


def composed(text: str) -> str:
    """Text in one spelling of its accents: macOS saves é as e and a combining accent."""
    return unicodedata.normalize("NFC", text)


def _level_name(level: Any) -> str:
    if not isinstance(level, str | numbers.Integral) or not str(level).strip():
        raise InputError(f"a level's name must be text that is not empty, got {level!r}")
    if any(unicodedata.category(c) in ("Cc", "Zl", "Zp") for c in (str(level).strip())):
        raise InputError(f"a level's name cannot hold line breaks or the like, got {level!r}")
    return str(level).strip()


def checked_interval(name: str, ends: Any) -> tuple[float, float]:
    """Two finite numbers in increasing order."""
    pair = as_floats(name, ends)
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise InputError(f"{name} must be two finite numbers (lower, upper), got {ends!r}")
    if pair[0] >= pair[1]:
        fault = "reversed" if pair[0] > pair[1] else "empty"
        raise InputError(f"{name} ({pair[0]:g}, {pair[1]:g}): {fault}; lower must be below upper")
    return float(pair[0]), float(pair[1])


def checked_number(name: str, value: Any, positive: bool) -> float:
    """One finite number."""
    number = as_floats(name, value)
    least = 0 if positive else -math.inf
    if isinstance(value, bool) or number.ndim or not least < number < math.inf:
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} must be a {kind} number, got {value!r}")
    return float(number)
