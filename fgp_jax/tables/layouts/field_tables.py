"""Fields in a table: in columns such as `h[0][1]` and `h@0.5@2`, or with a row for each point."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.axis import is_axis
from fgp_jax.tables.cells.names import folded, is_unnamed, place_and_unit
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.fields import FieldSamples
from fgp_jax.tables.layouts import long_table
from fgp_jax.tables.notices import listed, quoted

_INDEXED = re.compile(r"(.{1,200}?)((?:\[ *[0-9]{1,4} *\]){2,3})")
# The names that a field's variables may have in a long table, the likeliest first.
_COORDINATES = [
    *("u v w", "x y z", "x y t", "x y time", "u v", "x y", "x z", "y z"),
    *("x t", "x time", "z t", "z time"),
]


class FieldColumn(NamedTuple):
    """One column of a field: a coefficient by its indices, or a sample by its coordinates."""

    field: str
    is_sample: bool
    place: tuple[float, ...]


def field_column(name: str, mark: str | None = ".") -> FieldColumn | None:
    """What a name says of the field that its column belongs to."""
    if found := _INDEXED.fullmatch(name.strip()):
        return FieldColumn(found[1].strip(), False, tuple(map(int, re.findall("[0-9]+", found[2]))))
    field, *texts = name.split("@")
    places = [at[0] for text in texts if (at := place_and_unit(text, mark)) and not at[1]]
    if field.strip() and len(places) == len(texts) and len(texts) in (2, 3):
        return FieldColumn(field.strip(), True, tuple(places))
    return None


def field_names(name: str, axes: Sequence[Sequence[float]], is_sample: bool) -> list[str]:
    """The columns of a field's samples on a grid, or of its coefficients, in their flat order."""
    spelt = [[f"@{at:.15g}" if is_sample else f"[{at}]" for at in axis] for axis in axes]
    return [name + "".join(place) for place in itertools.product(*spelt)]


def field_columns(table: Table, taken: Collection[int] = ()) -> dict[str, dict[int, FieldColumn]]:
    """The columns of each field, under the first spelling of its name."""
    spellings: dict[str, str] = {}
    found: dict[str, dict[int, FieldColumn]] = {}
    for column, name in enumerate(table.names):
        if column not in taken and (part := field_column(name, table.mark)):
            found.setdefault(spellings.setdefault(folded(part.field), part.field), {})[column] = (
                part
            )
    return {name: columns for name, columns in found.items() if len(columns) > 1}


def wide_field(
    table: Table, name: str, columns: dict[int, FieldColumn], declared: Field | None
) -> np.ndarray | FieldSamples:
    """A field's `(runs, *size)` coefficients, or its samples."""
    places = sorted((part.place, column) for column, part in columns.items())
    kinds = {(part.is_sample, len(part.place)) for part in columns.values()}
    if len(kinds) > 1 or len({place for place, _ in places}) < len(places):
        raise table.fault(
            f"the columns of {quoted(name)} must be of one form, and name each place once"
        )
    points, is_sample = np.array([place for place, _ in places], float), kinds.pop()[0]
    values = np.column_stack([table.numbers(column, gaps=is_sample) for _, column in places])
    if is_sample:
        units = {table.unit(column) for column in columns} - {""}
        if len(units) > 1:
            raise table.fault(f"{quoted(name)} has several units ({listed(sorted(units))})")
        labels = [f"row {row}" for row in table.rows]
        return FieldSamples(name, [(points, row) for row in values], labels, Origin("".join(units)))
    shape = tuple(int(last) + 1 for last in points.max(axis=0))
    size = declared.size if declared else shape
    if shape != size or len(places) != np.prod(size):
        first, last = (field_names(name, [[k * i - i] for k in size], False)[0] for i in (0, 1))
        raise table.fault(f"field {quoted(name)} needs all the columns from {first} to {last}")
    return values.reshape(len(table), *size)


class LongFields(NamedTuple):
    """A table with a row for each point of each run. `long.others` are the fields' columns."""

    long: long_table.Long
    coordinates: list[int]

    def samples(self, name: str, column: int, wanted: list[str]) -> FieldSamples:
        """One field of the `wanted` runs, in their order."""
        table, rows = self.long.table, dict[str, list[int]]()
        for row, label in enumerate(self.long.labels):
            rows.setdefault(label, []).append(row)
        if lacking := [label for label in wanted if label not in rows]:
            raise table.fault(f"field {quoted(name)} has no samples in run {lacking[0]}")
        points = np.column_stack([table.numbers(each) for each in self.coordinates])
        values, runs = table.numbers(column, gaps=True), []
        for label in wanted:
            own = np.array(rows[label])[np.lexsort(points[rows[label]].T[::-1])]
            same = ~np.diff(points[own], axis=0).any(axis=1) & (abs(np.diff(values[own])) > 0)
            if same.any():
                cause = f"run {label} has another value at the same point"
                raise table.fault(cause, int(own[1:][same][0]), column)
            runs.append((points[own], values[own]))
        axes = ", ".join(folded(split_unit(table.names[c])[0]) for c in self.coordinates)
        units = [table.unit(each) for each in self.coordinates]
        origin = Origin(table.unit(column), axes, ", ".join(units) * any(units))
        return FieldSamples(name, runs, [f"run {label}" for label in wanted], origin)


def long_fields(
    table: Table, space: Space | None, roles: Collection[str], time: str | None
) -> LongFields | None:
    """The fields of a long table, if it has any. `time` may name the coordinates, as "r,depth"."""
    declared = {
        n: each for n, each in (space.curves if space else {}).items() if isinstance(each, Field)
    }
    sizes = {len(each.size) for name, each in declared.items() if table.matches(name)}
    named = [name.strip() for name in (time or "").split(",")]
    is_named = len(named) in (2, 3) and all(map(table.matches, named))
    if not (ids := long_table.run_columns(table)) or not (sizes or space is None):
        return None
    fixed = {column for name in roles for column in table.matches(name)}
    for names in [named] if is_named else map(str.split, _COORDINATES):
        if not all(map(table.matches, names)) or (sizes and sizes != {len(names)}):
            continue
        coordinates, labels = list(map(table.find, names)), long_table.labels(table, ids[0])
        free = [
            c
            for c, n in enumerate(table.names)
            if c not in (ids[0], *coordinates) and not is_unnamed(n)
        ]
        varying = [column for column in free if _changes(table, labels, column)]
        if sizes:
            fields = [table.find(name) for name in declared if table.matches(name)]
        else:
            fields = [column for column in varying if not table.parse(column)[1].all()]
            plain = is_named or _is_a_mesh(table, labels, coordinates, varying)
            if not (plain and fields) or fixed & {*coordinates, *fields}:
                continue
        own = sorted({*fields, *(set(varying) - fixed if sizes else ())})
        over = listed([quoted(table.names[column]) for column in coordinates])
        table.notices.tell(f"Took {table.source} as fields over {over}.")
        return LongFields(
            long_table.Long(table, ids[0], labels, coordinates[0], True, own), coordinates
        )
    if sizes:
        raise table.fault(
            "a field needs a column for each of its variables, named u, v and w or x, y and z; "
            "name others as in --time r,depth"
        )
    return None


def _distinct(table: Table, labels: list[str], *columns: int) -> int:
    return len(set(zip(labels, *(map(str, table.columns[c]) for c in columns), strict=True)))


def _changes(table: Table, labels: list[str], column: int) -> bool:
    """Whether a column has several values in some run. A blank is none."""
    given = {
        pair
        for pair in zip(labels, map(str, table.columns[column]), strict=True)
        if pair[1] not in ("", "nan")
    }
    return len(given) > len({label for label, _ in given})


def _is_a_mesh(table: Table, labels: list[str], coordinates: list[int], others: list[int]) -> bool:
    """Whether the coordinates tell a run's rows apart, and no fewer do, nor any t."""

    def tell_apart(*columns: int) -> bool:
        return _distinct(table, labels, *columns) > 0.9 * len(table)

    fewer = list(itertools.combinations(coordinates, len(coordinates) - 1))
    if folded(table.names[coordinates[0]]) == "u":  # no curve runs over it, so points may scatter
        fewer = []
    fewer += [(column,) for column in others if is_axis(table.names[column])]
    return tell_apart(*coordinates) and not any(tell_apart(*each) for each in fewer)
