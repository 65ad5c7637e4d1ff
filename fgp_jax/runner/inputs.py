"""A design as a simulator gets it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import VARIABLES, Category, Field
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.names import curve_column, folded
from fgp_jax.tables.cells.sheet import Sheet
from fgp_jax.tables.cells.sources import Source, open_table
from fgp_jax.tables.cells.values import readings
from fgp_jax.tables.layouts.wide_table import families_of, field_column
from fgp_jax.tables.reader import read_table
from fgp_jax.tables.writer import columns_of, scalar_column

MOST_SAMPLES = 100_000


class _Sampled(NamedTuple):
    """One curve of every run, on a grid."""

    t: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "runs points"]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Runs to be made.

    Attributes:
        runs: their inputs.
        columns: the table that they came from, labels and all.
        given: the curves that the table gave as samples. The simulator gets those very numbers.
        notices: what the table's reader assumed.
    """

    runs: Runs
    columns: dict[str, Any]
    given: dict[str, _Sampled] = dataclasses.field(default_factory=dict)
    notices: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, source: "Runs | Source", space: Space | None = None, category: Sequence[str] = ()
    ) -> "Design":
        """From runs, a table's path or a data frame."""
        if isinstance(source, Runs):
            runs = source if space is None else source.in_space(space)
            return cls(runs, columns_of(runs))
        data = read_table(source, space=space, category=category)
        levels = {n: getattr(each, "levels", ()) for n, each in data.runs.space.scalars.items()}
        table = open_table(source, expected=[*(space.names if space else ()), "run"], levels=levels)
        if len(table) != len(data.runs):
            raise table.fault("a design needs one row for each run")
        return cls(data.runs, _columns(table), _given_samples(table, data.runs.space), data.notices)

    def declarations(self, samples: int) -> dict[str, Any]:
        """What gives the numbers of `row` their meaning. Bounds do not, so they may change."""
        declared: dict[str, Any] = dict.fromkeys(self.runs.space.scalars, "scalar")
        for name in self.runs.space.curves:
            if name in self.given:
                declared[name] = {"t": self.given[name].t.tolist()}
            else:
                declared[name] = self._basis(name) | {"samples": samples}
        return declared

    def row(self, index: int) -> dict[str, Any]:
        """The numbers that make one run what it is."""
        run = self.runs[index]
        values = {name: np.asarray(run[name])[0].tolist() for name in run.space.names}
        choices = [name for name, each in run.space.scalars.items() if isinstance(each, Category)]
        values |= {name: self.value(index, name) for name in choices}
        return values | {name: each.values[index].tolist() for name, each in self.given.items()}

    def document(self, index: int, samples: int) -> dict[str, Any]:
        """The content of a run's input.json."""
        run, curves, fields = self.runs[index], {}, {}
        for name, each in run.space.curves.items():
            spline = self._basis(name) | {"coefficients": np.asarray(run[name])[0].tolist()}
            if isinstance(each, Field):
                axes, values = self.mapped(index, name, samples)
                grid = {axis: at.tolist() for axis, at in zip(VARIABLES, axes, strict=False)}
                fields[name] = grid | {"values": values.tolist()} | spline
            else:
                t, values = self.sampled(index, name, samples)
                curves[name] = {"t": t.tolist(), "values": values.tolist()} | spline
        scalars = {name: self.value(index, name) for name in run.space.scalars}
        document = {"version": 1, "run": index + 1, "scalars": scalars, "curves": curves}
        return document | ({"fields": fields} if fields else {})

    def mapped(self, index: int, name: str, samples: int) -> tuple[list[np.ndarray], np.ndarray]:
        """One field of one run on an even grid, of no more points than a curve may have."""
        domain = self.runs.space.field(name).domain
        count = min(samples, int(MOST_SAMPLES ** (1 / len(domain))))
        axes = [np.linspace(start, end, count) for start, end in domain]
        return axes, np.asarray(self.runs[index].field(name, *axes))[0]

    def sampled(self, index: int, name: str, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """One curve of one run on its grid."""
        if name in self.given:
            return self.given[name].t, self.given[name].values[index]
        t = np.linspace(*self.runs.space.curve(name).domain, samples)
        return t, np.asarray(self.runs[index].curve(name, t))[0]

    def value(self, index: int, name: str) -> Any:
        """The value that is named like a table's column: `x`, `force[0]` or `force@12.5`."""
        run, part = self.runs[index], curve_column(name, ".")
        if name in run.space.scalars:
            return scalar_column(run, name)[0].item()
        if isinstance(run.space.curves.get(name), Field):
            examples = f"{name}@0@0 or {name}[0][0]"
            raise InputError(f"{name!r} is a field; name one number, as in {examples}")
        if at := field_column(name):
            size = run.space.field(at.field).size
            if at.is_sample:
                return float(run.field(at.field, *at.place)[0])
            if len(at.place) != len(size) or not np.less(at.place, size).all():
                raise InputError(f"{at.field!r} has {size} coefficients, numbered from 0")
            return float(run[at.field][0].reshape(size)[at.place])
        if name in run.space.curves:
            raise InputError(f"{name!r} is a curve; name one number, as in {name}@0 or {name}[0]")
        if part is None or part.form == "numbered":
            raise unknown_name("input", name, run.space.names)
        curve = run.space.curve(part.curve)
        if part.form == "coefficient":
            if part.place >= curve.size:
                raise InputError(f"{part.curve!r} has the coefficients 0 to {curve.size - 1}")
            return float(run[part.curve][0, int(part.place)])
        curve.unit_time(part.place, repr(part.curve))
        if given := self.given.get(part.curve):
            return float(np.interp(part.place, given.t, given.values[index]))
        return float(run.curve(part.curve, np.array([part.place]))[0, 0])

    def span(self, name: str) -> float:
        """The distance between the bounds of an input, or of the curve that `force@12.5` is on."""
        space, part = self.runs.space, curve_column(name, ".")
        own = field.field if (field := field_column(name)) else part.curve if part else name
        first = space.columns(name if name in space.names else own).start
        # On a log scale, digits must not be lost at the lower end either.
        is_log = getattr(space.inputs.get(name), "log", False)
        return float(space.lower[first] if is_log else space.upper[first] - space.lower[first])

    def _basis(self, name: str) -> dict[str, Any]:
        if isinstance(curve := self.runs.space._spline(name), Field):
            each = zip(curve.basis.factors, curve.domain, strict=True)
            vectors = [np.interp(own.knot_vector, (0, 1), ends).tolist() for own, ends in each]
            domain = list(map(list, curve.domain))
            return {"domain": domain, "order": list(curve.order), "knots": vectors}
        start, end = curve.domain
        if curve.periodic:
            return {"domain": [start, end], "order": curve.order, "periodic": True}
        even = np.linspace(start, end, curve.size - curve.order + 2)[1:-1].tolist()
        knots = [start] * curve.order + list(curve.knots or even) + [end] * curve.order
        return {"domain": [start, end], "order": curve.order, "knots": knots}


def _columns(table: Sheet) -> dict[str, Any]:
    """The table's cells, with a point for its decimal mark. 007 and 2 mm stay as typed."""
    columns: dict[str, Any] = {}
    for column, name in enumerate(table.names):
        if name in columns and name:
            raise table.fault(f"two columns are named {name!r}")
        pairs = zip(table.columns[column], table.parse(column)[0].tolist(), strict=True)
        columns[name] = [
            value if readings(cell) and not str(cell).isdigit() else cell for cell, value in pairs
        ]
    return columns


def _given_samples(table: Sheet, space: Space) -> dict[str, _Sampled]:
    found = {}
    for name, curve in space.curves.items():
        own = {f.form: f for f in families_of(table) if folded(f.name) == folded(name)}
        if "sample" in own and "coefficient" not in own and not isinstance(curve, Field):
            t = np.array(own["sample"].places, float)
            values = np.column_stack([table.parse(column)[0] for column in own["sample"].columns])
            if np.isfinite(values).all() and t[0] <= curve.domain[0] and t[-1] >= curve.domain[1]:
                found[name] = _Sampled(t, values)
    return found
