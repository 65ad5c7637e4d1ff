"""The long table: one row for each sample, with its run, its t and the curves' values."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.axis import axis_column, axis_name, axis_values
from fgp_jax.tables.cells.names import as_typed, folded, is_run_label, is_unnamed
from fgp_jax.tables.cells.numbers import Cell
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import counted, listed, quoted

_CURVE_NAMES = ("input", "curve", "variable", "channel", "signal")
LONG_NAMES = ("run", *_CURVE_NAMES, "t", "time", "value")


class Long(NamedTuple):
    """A long table and the jobs of its columns.

    Attributes:
        table: the cells.
        run: the column that names the runs, if there is one.
        labels: each row's run.
        axis: the column of t.
        named: whether its name says that it is.
        others: the columns that may be curves.
    """

    table: Table
    run: int | None
    labels: list[str]
    axis: int
    named: bool
    others: Sequence[int]


def has_named_rows(table: Table) -> bool:
    """Whether a table has a column of runs, one of the names of curves and one of their values."""
    columns = curve_columns(table)
    if not (columns and run_columns(table) and table.parse(columns[0])[1].any()):
        return False
    groups = _numbered(table, run_columns(table)[0], columns[0])
    return axis_column(table, range(len(table.names)), groups)[1]


def curve_columns(table: Table) -> tuple[int, ...]:
    """The column of the curves' names and that of their values, if the table has both."""
    name = next(filter(table.matches, _CURVE_NAMES), None)
    return (table.find(name), table.find("value")) if name and table.matches("value") else ()


def long_of(table: Table, time: str | None, runs: Table | None = None) -> Long:
    """A table that is known to be long. Its runs are named as in the table `runs`."""
    shared = [c for c, name in enumerate(table.names) if runs and name and runs.matches(name)]
    if not (found := run_columns(table) or shared):
        raise table.fault("a long table needs a column 'run', one of t, and one for each curve")
    run, named_rows = found[0], curve_columns(table)
    others = [c for c, n in enumerate(table.names) if c != run and not is_unnamed(n)]
    free = [column for column in others if column not in named_rows]
    axis, named = axis_column(table, free, _numbered(table, run, *named_rows[:1]), time)
    if axis is None:
        raise table.fault(
            f"it has no {quoted(time or 't')}, nor any column like it; name one with --time"
        )
    return Long(table, run, labels(table, run), axis, named, [c for c in others if c != axis])


def linking_column(table: Table, long: Long) -> int:
    """The column of `table` that names the run, after checking that both name the same runs."""
    name, source = long.table.names[long.run or 0], long.table.source
    ours = table.matches(name) or run_columns(table)
    if not ours:
        raise table.fault(f"it needs a column {quoted(name)}, as in {source}")
    own = labels(table, ours[0])
    known = set(own)
    if extra := [label for label in dict.fromkeys(long.labels) if label not in known]:
        table.notices.caution(
            f"Left out {counted(len(extra), 'run')} of {source} that {table.source} does not "
            f"have: {listed(extra)}."
        )
    if len(known) < len(own):
        label = Counter(own).most_common(1)[0][0]
        row = own.index(label, own.index(label) + 1)
        raise table.fault(f"run {quoted(label)} has an earlier row too", row, ours[0])
    return ours[0]


def curve_rows(found: Long) -> dict[str, tuple[int, list[int]]]:
    """For each curve, the column of its values and its rows."""
    long, t = found.table, found.axis
    if not (named_rows := curve_columns(long)):
        return {name: (c, list(range(len(long)))) for name, c in _curves_in_columns(found).items()}
    name, value = named_rows
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels(long, name)):
        rows.setdefault(label, []).append(row)
    # As in a header, "Force" and "force" are one curve, unless a run has both at the same t.
    spellings: dict[str, list[str]] = {}
    for label in sorted(rows, key=lambda label: -len(rows[label])):
        spellings.setdefault(folded(label), []).append(label)
    for first, *more in spellings.values():
        joined = sorted(row for label in (first, *more) for row in rows[label]) if more else []
        places = {(found.labels[row], long.columns[t][row]) for row in joined}
        if more and len(places) == len(joined):
            rows = {label: own for label, own in rows.items() if label not in more} | {
                first: joined
            }
    return {label: (value, own) for label, own in rows.items()}


def long_samples(
    found: Long, name: str, column: int, rows: list[int], wanted: list[str], optional: bool
) -> Samples:
    """The samples of one curve, for the `wanted` runs in their order."""
    long, labels = found.table, [f"run {label}" for label in wanted]
    position = {label: run for run, label in enumerate(wanted)}
    owners = np.array([position.get(label, -1) for label in found.labels])
    keep = np.zeros(len(long), bool)
    keep[rows] = owners[rows] >= 0
    pair, runs = (found.axis, column), owners[keep]
    if not keep.any():
        raise long.fault(f"curve {quoted(name)} has no samples in {labels[0]}")
    names, columns = [long.names[c] for c in pair], [long.columns[c] for c in pair]
    units = [long.units[c] for c in pair] if long.units else []
    part = Table(long.source, names, columns, long.rows, long.mark, long.notices, units).select(
        keep
    )
    (t, axis_unit), values = axis_values(part, 0, runs), part.numbers(1, gaps=True)
    origin = Origin(part.unit(1), axis_name(names[0]), axis_unit)
    if gaps := int(np.isnan(values).sum()):
        long.notices.caution(
            f"Curve {quoted(name)} lacks {counted(gaps, 'sample')}, first in row "
            f"{part.rows[np.isnan(values).argmax()]} of {long.source}; used the others."
        )
    order = np.lexsort((t, runs))
    order = order[~np.isnan(values[order])]
    repeated = (np.diff(runs[order]) == 0) & (np.diff(t[order]) == 0)
    if (clash := repeated & (np.diff(values[order]) != 0)).any():
        first, row = order[clash.argmax() :][:2].tolist()
        cause = f"{labels[runs[row]]} has another value of {quoted(name)} at t = {t[row]:g}"
        raise part.fault(f"{cause}, in row {part.rows[first]}", row, 1)
    order = np.delete(order, np.flatnonzero(repeated))
    pieces = np.split(order, np.searchsorted(runs[order], np.arange(1, len(labels))))
    try:
        by_run = [(t[own], values[own]) for own in pieces]
        return Samples.by_run(name, by_run, labels, origin, optional)
    except InputError as error:
        raise long.fault(error) from None


def _curves_in_columns(found: Long) -> dict[str, int]:
    long, curves = found.table, {}
    # Where t shows its unit, the brackets of the other names are known to be units too.
    has_units = folded(long.names[found.axis]) not in ("t", "time")
    bare = [split_unit(long.names[column])[0] for column in found.others]
    for column, name in zip(found.others, bare, strict=True):
        if long.parse(column)[1].all():
            long.notices.caution(
                f"Column {quoted(long.names[column])} of {long.source} is no curve: it holds text."
            )
        else:
            own = name if has_units and bare.count(name) == 1 else long.names[column]
            curves[own] = long.find(long.names[column])
    return curves


def _numbered(table: Table, *columns: int) -> np.ndarray:
    """For each row, a number that it shares with the rows that are alike in these columns."""
    numbers: dict[tuple[Cell, ...], int] = {}
    keys = zip(*(table.columns[column] for column in columns), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def run_columns(table: Table) -> list[int]:
    """The columns whose names say that they tell runs apart."""
    return table.matches("run") or [c for c, name in enumerate(table.names) if is_run_label(name)]


def labels(table: Table, column: int) -> list[str]:
    """A column as text, in which 7, 7.0 and 007 are the same."""
    cells = list(table.columns[column])
    if blank := [row for row, cell in enumerate(cells) if cell == "" or cell != cell]:
        raise table.fault("the value is missing", blank[0], column)
    spelt = {cell: _label(cell) for cell in set(cells)}
    return [spelt[cell] for cell in cells]


def _label(cell: Cell) -> str:
    if not isinstance(cell, str):
        return str(int(cell)) if math.isfinite(cell) and cell % 1 == 0 else str(cell)
    whole, _, fraction = cell.replace(",", ".").partition(".")
    is_whole = whole.isascii() and whole.isdigit() and not fraction.strip("0")
    return (whole.lstrip("0") or "0") if is_whole else as_typed(cell)
