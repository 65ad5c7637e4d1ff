"""The outputs of a table's runs, wherever they lie, and the column `outputs` that names them."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.errors import unknown_name
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.names import as_typed, curve_column, spelling
from fgp_jax.tables.cells.sheet import Sheet
from fgp_jax.tables.cells.values import is_missing, is_value
from fgp_jax.tables.curves.lengths import curves_timed_by
from fgp_jax.tables.curves.outputs import Output, curve_of_samples, present
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.layouts.wide_table import (
    Family,
    families_of,
    named_columns,
    named_families,
    samples_of,
)
from fgp_jax.tables.notices import counted, listed, quoted

MARK = "outputs"


class FoundOutput(NamedTuple):
    """An output in every row, under the table's name for it, and the columns that it takes."""

    name: str
    values: Output
    columns: Sequence[int] = ()
    origin: Origin = Origin()


def find_output(
    table: Sheet, name: str, offered: Mapping[str, Callable[..., Samples]], space: Space | None
) -> FoundOutput:
    """A column of this name; or else a curve, in the table or among those `offered` elsewhere."""
    if table.matches(name):
        column = table.find(name)
        found = FoundOutput(table.names[column], table.numbers(column, gaps=True), [column])
        if not present(found.values).any():
            raise table.fault("no row has an output", column=column)
        return found
    if families := named_families(families_of(table), name):
        return _in_columns(table, families, space)
    if own := spelling(offered, name):
        samples = offered[own](np.arange(len(table)), optional=True)
        if not samples.grids:
            raise table.fault(f"no run has the output {quoted(own)}")
        return FoundOutput(own, curve_of_samples(samples), (), samples.origin)
    curves = {part.curve for part in map(curve_column, table.names) if part}
    raise table.fault(unknown_name("column", name, filter(None, [*table.names, *curves, *offered])))


def rows_with_outputs(table: Sheet, outputs: Sequence[FoundOutput]) -> np.ndarray:
    """Whether each row has any of the outputs. What rows lack is said."""
    kept = np.any([present(each.values) for each in outputs], axis=0)
    if rows := [table.rows[row] for row in np.flatnonzero(~kept).tolist()]:
        names = listed([quoted(each.name) for each in outputs])
        whose = f"outputs {names} are" if outputs[1:] else f"output {names} is"
        table.notices.caution(
            f"Left out {counted(len(rows), 'row')} of {len(table):,} whose {whose} missing: "
            f"row {listed(rows)}."
        )
    for each in outputs:
        if rows := [table.rows[r] for r in np.flatnonzero(kept & ~present(each.values)).tolist()]:
            table.notices.caution(
                f"The output {quoted(each.name)} is missing in {counted(len(rows), 'row')}, kept "
                f"for the other outputs: row {listed(rows)}."
            )
    return kept


def other_outputs(
    table: Sheet, taken: Collection[int], offered: Collection[str]
) -> tuple[set[int], set[str]]:
    """The columns and the offered curves that the table marks as outputs, and nobody asked for."""
    columns: set[int] = set()
    curves: set[str] = set()
    left, is_mark = [], False
    for name in marked_outputs(table):
        own = {*named_columns(table, name), *table.matches(file_column(name))}
        outside = {spelling(offered, name)} - {""}
        is_mark |= bool(own or outside)
        if own.difference(taken) or outside:
            left.append(quoted(name))
        columns, curves = columns | own, curves | outside
    if left:
        table.notices.tell(
            f"Not inputs, since the column '{MARK}' names them: {listed(left, 12)}. To model one, "
            "give it as --output."
        )
    return columns.union(table.matches(MARK) if is_mark else ()), curves


def _in_columns(table: Sheet, families: list[Family], space: Space | None) -> FoundOutput:
    family = min(families, key=lambda each: ("sample", "numbered", "coefficient").index(each.form))
    if family.form == "coefficient":
        raise table.fault(
            f"{family.span(table)} are coefficients, and an output is read from samples; name its "
            f"columns like {family.name}@0.5"
        )
    cells = np.column_stack([table.numbers(column, gaps=True) for column in family.columns])
    if not (has := ~np.isnan(cells).all(axis=1)).any():
        raise table.fault(f"no row has the output {quoted(family.name)}")
    samples = samples_of(table.select(has), family, _domain(space))
    own = curve_of_samples(samples)
    values = np.full((len(table), own.values.shape[1]), np.nan)
    values[has] = own.values
    t = own.t
    if t.ndim == 2:
        t = np.full_like(values, np.nan)
        t[has] = own.t
    return FoundOutput(family.name, OutputCurve(t, values), family.columns, samples.origin)


def _domain(space: Space | None) -> tuple[float, float] | None:
    """What the inputs' numbered columns are spread over, if that is one stretch."""
    if space is None or any(curves_timed_by(name, space) for name in space.scalars):
        return None
    domains = {curve.domain for curve in space.curves.values()}
    return domains.pop() if len(domains) == 1 else None


def marking(names: Iterable[str], rows: int) -> dict[str, list[str]]:
    """The column that names these outputs. A bar within a name has a backslash before it."""
    cell = " | ".join(name.replace("|", "\\|") for name in names)
    # A lone name such as "on" or "1" would not be read as text.
    return {MARK: [f"{cell} |" if is_value(cell) or is_missing(cell) else cell] * rows}


def file_column(name: str) -> str:
    """The column that names each run's file of this output."""
    return f"{name} file"


def marked_outputs(table: Sheet) -> list[str]:
    """The names in the table's column `outputs`, if it has one of text."""
    cells = {
        as_typed(str(cell)): None
        for column in table.matches(MARK)
        for cell, is_text in zip(table.columns[column], table.parse(column)[1], strict=True)
        if is_text
    }
    names = (name.strip() for cell in cells for name in re.split(r"(?<!\\)\|", cell))
    return list(dict.fromkeys(name.replace("\\|", "|") for name in names if name))
