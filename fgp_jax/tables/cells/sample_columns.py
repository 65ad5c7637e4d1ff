"""The curves in one run's file. A supervisor reads them too, so nothing here loads JAX."""

from typing import NamedTuple

import numpy as np

from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.axis import (
    axis_column,
    axis_name,
    axis_values,
    is_axis,
    is_counter,
    report_axis,
)
from fgp_jax.tables.cells.names import UNNAMED_CURVE
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.notices import counted, listed, quoted


class Piece(NamedTuple):
    """One curve of one run: the columns of its t and its values."""

    table: Table
    axis: int | None
    column: int


def pieces_of(table: Table, time: str | None) -> list[tuple[str, Piece]]:
    """Each curve in a file, by its name without a unit."""
    columns, one_run = range(len(table.names)), np.zeros(len(table), int)
    if not any(table.names):
        axis = axis_column(table, columns[:2], one_run)[0] if len(columns) > 1 else None
        if len(columns) > 1 and axis != 0:
            raise table.fault("it has no header, and its first column is no t that rises or falls")
        table.notices.caution(
            f"Found no names above the numbers of {table.source}, so its t is "
            + ("the number of each sample." if axis is None else "the first column."),
            topic="no header",
        )
        own = [c for c in columns if c != axis]
        names = [f"{UNNAMED_CURVE} {k + 1}" if own[1:] else UNNAMED_CURVE for k in range(len(own))]
        return [(name, Piece(table, axis, c)) for name, c in zip(names, own, strict=True)]
    axis, named = axis_column(table, columns, one_run, time)
    if axis is not None:
        report_axis(table, axis, named, "the runs' files")
    elif time or any(map(is_axis, table.names)):
        wanted = f"no column {quoted(time)}" if time else "no column of t that only rises or falls"
        raise table.fault(
            f"{wanted} among {listed(list(map(quoted, table.names)))}; name it with --time"
        )
    else:
        table.notices.caution("The runs' files have no column of t, so t is each sample's number.")
    found = []
    for column in (c for c in columns if c != axis):
        values, text = table.parse(column)
        if is_counter(name := table.names[column]) or text.sum() > 3 * np.isfinite(values).sum():
            table.notices.tell(
                f"Column {quoted(name or column + 1)} of the runs' files is no curve."
            )
        else:
            found.append((split_unit(name)[0], Piece(table, axis, column)))
    if not found:
        raise table.fault("it has no column of numbers beside t")
    bare = [name for name, _ in found]
    return [(n if bare.count(n) == 1 else table.names[p.column], p) for n, p in found]


def piece_samples(name: str, piece: Piece) -> tuple[tuple[np.ndarray, np.ndarray], Origin]:
    """The increasing t and the values without their gaps, and what the file states of t."""
    table, axis, column = piece
    values = table.numbers(column, gaps=True)
    if axis is None:
        t, axis_unit, over = np.arange(len(table), dtype=float), "", ""
    else:
        t, axis_unit = axis_values(table, axis, np.zeros(len(table), int))
        over = axis_name(table.names[axis])
    if (gaps := np.isnan(values)).any():
        table.notices.caution(
            f"Curve {quoted(name)} lacks {counted(gaps.sum(), 'sample')} in {table.source}, and "
            "perhaps in later files; used the others.",
            topic=f"gaps in {name}",
        )
    rows = np.flatnonzero(~gaps)
    distinct, first, which = np.unique(t[rows], return_index=True, return_inverse=True)
    if (clash := values[rows] != values[rows][first][which]).any():
        # A solver writes a t twice where one step ends and the next begins.
        if (np.diff(t) < 0).any() and (np.diff(t) > 0).any():
            row = rows[clash.argmax()]
            raise table.fault(f"t goes back, and has another value at {t[row]:g}", row, column)
        table.notices.caution(
            f"Curve {quoted(name)} has several values at one t, first at {t[rows][clash][0]:g} in "
            f"{table.source}; used their mean.",
            topic=f"repeats in {name}",
        )
    means = np.bincount(which, values[rows]) / np.bincount(which) if rows.size else distinct
    return (distinct, means), Origin(axis=over, axis_unit=axis_unit)
