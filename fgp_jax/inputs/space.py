"""The inputs of a simulator: their names, bounds and bases."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.computed import require_computable, vocabulary_of
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.formulas import Relation, parse_relations
from fgp_jax.inputs.kinds import Category, Field, Scalar, checked_interval
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.polytope import split_relations
from fgp_jax.splines import AnyBasis, Basis

__all__ = ["SCALAR_BASIS", "Curve", "Space"]

# A scalar is a constant curve: one coefficient, and a Gram matrix of 1.
SCALAR_BASIS = Basis(size=1, order=1)


@jax.tree_util.register_static
class Space:
    """The inputs of a simulator, by name: what a design fills, and what `Runs` are values of.

    A run is one row of `width` columns: the scalars, then each curve's coefficients. A space is
    hashable, and static under `jit`.

    Args:
        scalars: for each, its (lower, upper) bounds, a `Scalar` or a `Category`.
        curves: for each, a `Curve` or a `Field`.
        constraints: formulas such as "width * height <= 2" or "integral(force) <= 900". One with
            "==" must be linear in scalars. They hold in the runs that fgp proposes. Runs that you
            give may break them.
        origins: each input's units in the table that it came from. `read_table` sets them.
    """

    def __init__(
        self,
        scalars: Mapping[str, tuple[float, float] | Scalar | Category] | None = None,
        curves: Mapping[str, Curve | Field] | None = None,
        *,
        constraints: Iterable[str] = (),
        origins: Mapping[str, Origin] | None = None,
    ) -> None:
        scalars, curves = _by_name("scalars", scalars), _by_name("curves", curves)
        if not scalars and not curves:
            raise InputError("a space needs at least one scalar or curve")
        for name, curve in curves.items():
            if name in scalars:
                raise InputError(f"{name!r} names both a scalar and a curve")
            if not isinstance(curve, Curve | Field):
                raise InputError(f"curve {name!r} must be a fgp.Curve or fgp.Field, got {curve!r}")
        self._scalars = {name: _scalar(name, given) for name, given in scalars.items()}
        self._declared = {
            k: each.bounds if _is_plain(each) else each for k, each in self._scalars.items()
        }
        self._curves: dict[str, Curve | Field] = curves
        self._constraints = _texts(constraints)
        self._origins = dict(origins or {})
        self._identity = (tuple(self.scalars.items()), tuple(curves.items()), self._constraints)
        self._hash = hash(self._identity)
        self._relations = tuple(each for text in self._constraints for each in self._parsed(text))
        self._polytope, self._formulas = split_relations(self._scalars, self._relations, {}, ())

    @property
    def scalars(self) -> dict[str, Any]:
        """The bounds of each plain scalar, and the `Scalar` or `Category` of each other one."""
        return dict(self._declared)

    @property
    def curves(self) -> dict[str, Any]:
        """The `Curve` or `Field` of each."""
        return dict(self._curves)

    @property
    def inputs(self) -> dict[str, Scalar | Category | Curve | Field]:
        """The declaration of every input."""
        return {**self._scalars, **self._curves}

    @property
    def constraints(self) -> tuple[str, ...]:
        """The constraints, as they were written."""
        return self._constraints

    @property
    def origins(self) -> dict[str, Origin]:
        """The units that `read_table` found and holds later tables to. Equality ignores them."""
        return dict(self._origins)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Every input's name, scalars first."""
        return (*self._scalars, *self._curves)

    @functools.cached_property
    def bases(self) -> tuple[AnyBasis, ...]:
        """Every input's basis. A scalar's is the one constant function."""
        return (SCALAR_BASIS,) * len(self._scalars) + tuple(c.basis for c in self._curves.values())

    @functools.cached_property
    def width(self) -> int:
        """The number of columns in a run."""
        return sum(basis.size for basis in self.bases)

    @functools.cached_property
    def lower(self) -> Float[np.ndarray, "width"]:
        """The lower bound of each column."""
        return self._per_column([each.bounds[0] for each in self.inputs.values()])

    @functools.cached_property
    def upper(self) -> Float[np.ndarray, "width"]:
        """The upper bound of each column."""
        return self._per_column([each.bounds[1] for each in self.inputs.values()])

    @functools.cached_property
    def scale(self) -> Float[np.ndarray, "width"]:
        """The difference in each column that a model counts as 1."""
        return self._per_column([_scale(each) for each in self.inputs.values()])

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(tuple(each._form for each in self.inputs.values()))

    @functools.cached_property
    def _axes(self) -> Axes:
        inputs = self.inputs.values()
        log = [isinstance(each, Scalar) and each.log for each in inputs]
        periodic = [isinstance(each, Scalar) and each.periodic for each in inputs]
        flags: tuple[list, ...] = (log, [_count(each) for each in inputs], periodic)
        columns = [self._per_column(each) if any(each) else None for each in flags]
        axes = Axes(self.lower, self.upper, *columns)  # type: ignore[arg-type]
        for column, each in enumerate(self._scalars.values()):
            axes = axes.listing(column, values) if (values := getattr(each, "values", ())) else axes
        return axes

    @functools.cached_property
    def _restricted(self) -> dict[str, Scalar | Category]:
        """The scalars that cannot take every number."""
        return {name: each for name, each in self._scalars.items() if not _is_plain(each)}

    @functools.cached_property
    def _sampled(self) -> dict[str, Curve]:
        """The curves that keep their samples."""
        return {k: c for k, c in self._curves.items() if isinstance(c, Curve) and c.outline}

    def _outlined(self) -> "Space":
        """With each of those as its outline."""
        return self._with_curves({name: each._outlined() for name, each in self._sampled.items()})

    def columns(self, name: str) -> slice:
        """The slice of a run's columns that holds the input `name`."""
        if name not in self.names:
            raise unknown_name("input", name, self.names)
        index = self.names.index(name)
        start = sum(basis.size for basis in self.bases[:index])
        return slice(start, start + self.bases[index].size)

    def curve(self, name: str) -> Curve:
        """The declaration of the curve `name`."""
        if isinstance(found := self._spline(name), Field):
            raise InputError(f"{name!r} is a field, and this needs a curve")
        return found

    def field(self, name: str) -> Field:
        """The declaration of the field `name`."""
        if not isinstance(found := self._spline(name), Field):
            raise InputError(f"{name!r} is a curve, and this needs a field")
        return found

    def category(self, name: str) -> Category:
        """The declaration of the category `name`."""
        self.columns(name)
        if not isinstance(found := self._scalars.get(name), Category):
            raise InputError(f"{name!r} is not a category")
        return found

    def _only(self, names: Sequence[str]) -> "Space":
        """The space of some inputs alone, without the constraints between inputs."""
        parts = (self.scalars, self.curves)
        return Space(*({k: each for k, each in part.items() if k in names} for part in parts))

    def _parsed(self, text: str) -> list[tuple[str, Relation]]:
        try:
            for each in (found := parse_relations(text, vocabulary_of(self))):
                require_computable(each.excess, self)
                if not each.excess.names:
                    raise InputError("it must depend on a scalar or a curve")
        except InputError as error:
            raise InputError(f"constraint {text[:200]!r}: {error}") from None
        return [(text, each) for each in found]

    @functools.cached_property
    def _tied(self) -> list[tuple[str, ...]]:
        """The sets of inputs that the constraints make depend on each other."""
        sets: list[set[str]] = []
        for own in (set(each.excess.names) for _, each in self._relations):
            sets = [s for s in sets if not s & own] + [own.union(*(s for s in sets if s & own))]
        return [tuple(sorted(each, key=self.names.index)) for each in sets if len(each) > 1]

    def _with_curves(self, curves: Mapping[str, Any]) -> "Space":
        """The space in which these curves are declared anew."""
        every = {**self._curves, **curves}
        return Space(self.scalars, every, constraints=self._constraints, origins=self._origins)

    def _spline(self, name: str) -> Curve | Field:
        if name in self._scalars:
            raise InputError(f"{name!r} is a scalar, not a curve")
        if name not in self._curves:
            raise unknown_name("curve", name, self._curves)
        return self._curves[name]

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
        make = functools.partial(Space, constraints=self._constraints)
        return make, (self.scalars, self._curves), {"_origins": self._origins}

    def __repr__(self) -> str:
        constraints = f", constraints={list(self._constraints)}" if self._constraints else ""
        return f"Space(scalars={self.scalars}, curves={self._curves}{constraints})"


def _by_name(kind: str, inputs: Mapping[str, Any] | None) -> dict[str, Any]:
    if inputs is not None and not isinstance(inputs, Mapping):
        raise InputError(f"{kind} must be a dict by name, got {inputs!r}")
    for name in inputs or {}:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"an input's name must be text that is not empty, got {name!r}")
    return dict(inputs or {})


def _scalar(name: str, given: Any) -> Scalar | Category:
    if isinstance(given, Scalar | Category):
        return given
    if isinstance(given, Curve | Field):
        raise InputError(f"{name!r} is a {type(given).__name__}, which belongs among the curves")
    if isinstance(given, list | tuple) and any(
        isinstance(v, str) and v[:1].isalpha() for v in given
    ):
        raise InputError(f"bounds of {name!r} must be numbers; for a choice, use fgp.Category")
    return Scalar(*checked_interval(f"bounds of {name!r}", given))


def _texts(constraints: Any) -> tuple[str, ...]:
    listed = isinstance(constraints, Iterable) and not isinstance(constraints, str | Mapping)
    texts = tuple(constraints) if listed else (constraints,)
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f'constraints must be texts such as "a + b <= 1.4", got {constraints!r}')
    return texts


def _is_plain(each: Scalar | Category) -> bool:
    return isinstance(each, Scalar) and not (
        each.integer or each.log or each.periodic or each.values
    )


def _scale(each: Scalar | Category | Curve | Field) -> float:
    low, high = each.bounds
    if isinstance(each, Scalar) and each.log:
        return math.log(high) - math.log(low)
    return getattr(each, "scale", None) or high - low


def _count(each: Scalar | Category | Curve | Field) -> float:
    """How many values an input of whole numbers has; 0 for any other."""
    if isinstance(each, Scalar):
        return (each.upper - each.lower + (not each.periodic)) * each.integer
    return float(len(each.levels)) if isinstance(each, Category) else 0.0
