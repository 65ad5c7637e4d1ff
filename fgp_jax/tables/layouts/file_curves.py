"""Curves from a file, or a few files, for each run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.axis import (
    axis_column,
    axis_name,
    axis_values,
    is_axis,
    is_counter,
    report_axis,
)
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import counted, listed, quoted


class Piece(NamedTuple):
    """One curve of one run: the columns of its t and its values."""

    table: Table
    axis: int | None
    column: int


def pieces_by_curve(
    files: Sequence[dict[str, Table]], time: str | None
) -> dict[str, dict[int, Piece]]:
    """By curve, its piece of each run that has it. Columns are matched by name."""
    curves: dict[str, dict[int, Piece]] = {}
    spellings: dict[str, str] = {}
    for run, parts in enumerate(files):
        found = [
            (part, name, piece)
            for part, table in parts.items()
            for name, piece in _pieces(table, time)
        ]
        names = [name for _, name, _ in found]
        for part, name, piece in found:
            if part and (len(parts) > 1) and (names.count(name) > 1 or _is_generic(name)):
                name = f"{part} {name.partition(' ')[2] if _is_generic(name) else name}".strip()
            if sum(folded(other) == folded(name) for other in names) < 2:  # else T and t are two
                name = spellings.setdefault(folded(name), name)
            if curves.setdefault(name, {}).setdefault(run, piece) is not piece:
                raise piece.table.fault(f"two columns are named {quoted(name)}; rename one")
    return curves


def constant_value(piece: Piece) -> float | None:
    """The value of a column that repeats one, or gives it once."""
    values = np.unique(piece.table.parse(piece.column)[0], equal_nan=True)
    values = values[~np.isnan(values)]
    return float(values[0]) if len(values) == 1 and len(piece.table) > 1 else None


def joined_samples(name: str, pieces: Sequence[Piece], labels: Sequence[str]) -> Samples:
    """One curve of all runs, whose files must agree on its units."""
    runs, origins = zip(*(_samples(name, piece) for piece in pieces), strict=True)
    axis = _agreed(name, "runs over", [origin.axis for origin in origins], pieces)
    axis_unit = _agreed(name, "has t in", [origin.axis_unit for origin in origins], pieces)
    return Samples.by_run(name, runs, labels, Origin(joined_unit(name, pieces), axis, axis_unit))


def joined_unit(name: str, pieces: Sequence[Piece]) -> str:
    """The one unit that the files state for a column."""
    return _agreed(name, "is in", [piece.table.unit(piece.column) for piece in pieces], pieces)


def _agreed(name: str, verb: str, stated: list[str], pieces: Sequence[Piece]) -> str:
    sources = {own: piece.table.source for own, piece in zip(stated, pieces, strict=True) if own}
    if len(sources) > 1:
        (one, here), (other, there), *_ = sources.items()
        raise InputError(f"{quoted(name)} {verb} {one} in {here}, but {other} in {there}")
    return next(iter(sources), "")


def _is_generic(name: str) -> bool:
    return name.rstrip(" 0123456789") in (UNNAMED_CURVE, "value")


def _pieces(table: Table, time: str | None) -> list[tuple[str, Piece]]:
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


def _samples(name: str, piece: Piece) -> tuple[tuple[np.ndarray, np.ndarray], Origin]:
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
