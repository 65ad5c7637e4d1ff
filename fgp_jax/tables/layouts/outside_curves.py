"""Curves that are not in the runs' own rows: in a long table, or in files of their own."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Category, composed
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.axis import axis_column, report_axis
from fgp_jax.tables.cells.ids import run_ids
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded, spelling
from fgp_jax.tables.cells.sample_columns import Piece
from fgp_jax.tables.cells.sample_file import NoSamplesError, sample_table
from fgp_jax.tables.cells.sources import Source, open_table
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.layouts import long_table, run_files
from fgp_jax.tables.layouts.field_tables import LongFields, long_fields
from fgp_jax.tables.layouts.file_curves import (
    changes_in,
    constant_value,
    joined_samples,
    joined_unit,
    pieces_by_curve,
)
from fgp_jax.tables.layouts.file_settings import with_settings
from fgp_jax.tables.layouts.long_runs import as_long, run_rows, slips_among
from fgp_jax.tables.layouts.marked_outputs import file_column, marked_outputs
from fgp_jax.tables.layouts.wide_table import has_curve, named_columns
from fgp_jax.tables.notices import Notices, counted, listed, quoted


class Request(NamedTuple):
    """What the caller of `read_table` said. `noise` names the columns of noise variances."""

    outputs: Sequence[str]
    noise: Sequence[str]
    ignored: Sequence[str]
    space: Space | None
    time: str | None
    sheet: str | None
    encoding: str | None
    decimal: str | None
    categories: Sequence[str] = ()
    logs: Sequence[str] = ()

    @property
    def roles(self) -> list[str]:
        return [*self.outputs, *self.noise]

    @property
    def scalars(self) -> list[str]:
        """Those that the space declares, or whose kind the caller has named."""
        return list(self.space.scalars) if self.space else [*self.categories, *self.logs]

    @property
    def levels(self) -> dict[str, Sequence[str]]:
        """By category, the levels that are known beforehand."""
        declared = self.space.scalars.items() if self.space else ()
        known = {name: each.levels for name, each in declared if isinstance(each, Category)}
        return dict.fromkeys(self.categories, ()) | known


class Found(NamedTuple):
    """A table with one row for each run, and the curves that lie elsewhere.

    Attributes:
        table: the runs.
        links: its columns that only lead to the curves.
        curves: by name, what reads a curve for some rows of the table. With `optional=True`
            a row may lack it.
        place: where they are, for messages.
        files: the runs' own files.
    """

    table: Table
    links: Sequence[int] = ()
    curves: dict[str, Callable[..., Any]] = {}
    place: str = ""
    files: Sequence[Path] = ()


def runs_and_curves(
    source: Source, curves: "Source | None", asked: Request, notices: Notices
) -> Found:
    """Open the table of runs, and find its curves in whichever layout they have."""
    opened = functools.partial(
        open_table, notices=notices, encoding=asked.encoding, decimal=asked.decimal
    )
    if folder := _folder(source):
        if curves is not None:
            raise InputError(f"{folder} is a folder; with curves, give a table of the runs first")
        return _in_files(*run_files.table_of_files(folder, notices), asked)
    names = [*asked.roles, *asked.ignored, *(asked.space.names if asked.space else ())]
    table = opened(source, expected=[*names, "run"], levels=asked.levels, sheet=asked.sheet)
    taken = {c for name in (*asked.noise, *asked.ignored) for c in table.matches(name)}
    taken.update(c for name in asked.outputs for c in named_columns(table, name))
    for name in marked_outputs(table):
        if not spelling(asked.outputs, name):
            taken.update(table.matches(file_column(name)))
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    near = [path.parent, Path()] if path else [Path()]
    if folder := _folder(curves):
        columns = run_files.file_columns(table, taken)
        used = {c for name in names if name not in asked.ignored for c in table.matches(name)}
        files = (
            run_files.named_files(table, [folder, *near], columns)
            or run_files.named_files(table, [folder, folder.parent], columns[:1], any_kind=True)
            or run_files.matched_files(table, folder, used, path)
        )
        return _in_files(table, files, asked)
    if curves is not None:
        other = opened(curves, expected=long_table.LONG_NAMES)
        if fields := long_fields(other, asked.space, asked.roles, asked.time):
            return _in_fields(table, fields, long_table.linking_column(table, fields.long))
        if not long_table.run_columns(other) and (found := _in_columns(table, other, asked)):
            return found
        long = long_table.long_of(other, asked.time, table)
        link = long_table.linking_column(table, long)
        return _in_long(table, long, long_table.labels(table, link), [link])
    if fields := long_fields(table, asked.space, asked.roles, asked.time):
        _require_one_level(fields.long, asked)
        table = run_rows(fields.long, {*fields.coordinates, *fields.long.others})
        return _in_fields(table, fields, long_table.run_columns(table)[0])
    if alone := as_long(table, asked.roles, asked.ignored, asked.space, asked.time):
        table, long = alone
        _require_one_level(long, asked)
        links = [] if long.run is None else table.matches(long.table.names[long.run])
        return _in_long(table, long, list(dict.fromkeys(long.labels)), links)
    return _in_named_files(table, near, taken, asked) or Found(table)


def _require_one_level(long: long_table.Long, asked: Request) -> None:
    """Other text may change among a run's rows, as a time stamp does. A category may not."""
    for column in (c for name in asked.scalars for c in long.table.matches(name)):
        first: dict[str, object] = {}
        for row, cell in enumerate(long.table.columns[column]):
            is_text = long.table.parse(column)[1][row]
            level = composed(str(cell))
            if is_text and first.setdefault(long.labels[row], level) != level:
                raise long.table.fault(
                    "it differs from an earlier row of the same run", row, column
                )


def _folder(source: "Source | None") -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) and os.path.isdir(source) else None


def _in_long(table: Table, long: long_table.Long, labels: list[str], links: list[int]) -> Found:
    def read(
        name: str, place: tuple[int, list[int]], rows: np.ndarray, optional: bool = False
    ) -> Samples:
        return long_table.long_samples(long, name, *place, [labels[r] for r in rows], optional)

    report_axis(long.table, long.axis, long.named, long.table.source)
    places = long_table.curve_rows(long)
    curves = {name: functools.partial(read, name, place) for name, place in places.items()}
    return Found(table, links, dict(curves), long.table.source)


def _in_fields(table: Table, fields: LongFields, link: int) -> Found:
    labels, long = long_table.labels(table, link), fields.long

    def read(name: str, column: int, rows: np.ndarray, optional: bool = False) -> Any:
        if optional:
            raise long.table.fault(f"{quoted(name)} is a field, which cannot be an output")
        return fields.samples(name, column, [labels[row] for row in rows])

    names = {split_unit(long.table.names[column])[0]: column for column in long.others}
    if len(names) < len(long.others):
        names = {
            long.table.names[column]: long.table.find(long.table.names[column])
            for column in long.others
        }
    curves = {name: functools.partial(read, name, column) for name, column in names.items()}
    return Found(table, [link], dict(curves), long.table.source)


def _in_named_files(
    table: Table, near: list[Path], taken: set[int], asked: Request
) -> Found | None:
    """Files that the table names. Beside curves of its own they may be results, and stay shut."""
    needed = not all(named_columns(table, name) for name in asked.outputs)
    if not needed and asked.space and all(has_curve(table, taken, n) for n in asked.space.curves):
        return None
    if not (columns := run_files.file_columns(table, taken)):
        return None
    if not needed and asked.space is None and has_curve(table, taken):
        cause = "it has curves of its own"
    elif files := run_files.named_files(table, near, columns):
        try:
            return _in_files(table, files, asked)
        except NoSamplesError as error:  # such as logs
            cause = str(error)
    else:
        cause = "they are not beside it, or of no usual kind"
    table.notices.caution(
        f"Did not read the files that {table.source} names in {quoted(table.names[columns[0]])}: "
        f"{cause}. If they hold input curves, give their folder as --curves."
    )
    return None


def _in_files(table: Table, files: run_files.RunFiles, asked: Request) -> Found:
    columns = [named_columns(table, name) for name in asked.outputs]
    has_outputs = not all(columns)
    wanted = _existing(table, files) if has_outputs else _required(table, files, sum(columns, []))
    tables = _opened(wanted, asked, table.notices, has_outputs)
    pieces = pieces_by_curve(tables, asked.time)
    read = [path for own in wanted for path in own.values()]
    table = _with_constants(table, pieces, asked)
    named = [*asked.roles, *asked.ignored, *asked.scalars]
    table = with_settings(table, tables, pieces, named, asked.levels, asked.space is None)
    curves = {name: functools.partial(_joined, table, name, own) for name, own in pieces.items()}
    return Found(table, files.columns, dict(curves), "the runs' files", read)


def _required(table: Table, files: run_files.RunFiles, outputs: list[int]) -> list[dict[str, Path]]:
    """The files of the runs that have an output. One that failed needs none."""
    failed = np.full(len(table), bool(outputs))
    for column in outputs:
        failed &= np.isnan(table.parse(column)[0])
    wanted = [{} if skip else own for own, skip in zip(files.files, failed, strict=True)]
    for row in np.flatnonzero(~failed).tolist():
        if lost := [path for path in wanted[row].values() if not os.path.isfile(path)]:
            raise table.fault(f"there is no file {lost[0]}", row)
        if not wanted[row]:
            raise table.fault(f"no file was found for run {quoted(run_ids(table)[row])}", row)
    return wanted


def _existing(table: Table, files: run_files.RunFiles) -> list[dict[str, Path]]:
    """The files that there are. They hold outputs, so a run that failed may have left none."""
    if lost := [path for own in files.files for path in own.values() if not os.path.isfile(path)]:
        table.notices.caution(f"Did not find {counted(len(lost), 'file')}: {listed(lost)}.")
    return [{part: path for part, path in own.items() if path not in lost} for own in files.files]


def _opened(
    files: list[dict[str, Path]], asked: Request, notices: Notices, has_outputs: bool
) -> list[dict[str, Table]]:
    """Each run's tables. A kind of file that has numbers in no run, as a log, is left out."""
    tables: list[dict[str, Table]] = [{} for _ in files]
    empty: dict[str, NoSamplesError] = {}
    for own, parts in zip(tables, files, strict=True):
        for part, path in parts.items():
            try:
                own[part] = sample_table(path, notices, asked.encoding, asked.decimal)
            except NoSamplesError as error:
                empty.setdefault(part, error)
    # Lines like 12,5 may pass for two columns in one run, and show themselves as one in another.
    single = {p for own in tables for p, t in own.items() if len(t.names) == 1 and t.mark == ","}
    for own, parts in zip(tables, files, strict=True):
        for part in (p for p in single & own.keys() if own[p].names == ["", ""]):
            own[part] = sample_table(parts[part], notices, asked.encoding, asked.decimal or ",")
    for part, fault in empty.items():
        if not any(tables):
            raise fault
        if not any(part in own for own in tables):
            notices.caution(f"Left out {fault}, nor has any file like it.")
        elif has_outputs:
            notices.caution(f"Left out {fault}.")
        else:
            raise InputError(str(fault))
    return tables


def _joined(
    table: Table, name: str, pieces: dict[int, Piece], rows: np.ndarray, optional: bool = False
) -> Samples:
    ids, own = run_ids(table), [pieces.get(row) for row in rows.tolist()]
    if None in own and not optional:
        has = next(iter(pieces.values())).table.source
        cause = f"its file has no column {quoted(name)}, as {has} has; add it, or ignore the curve"
        raise table.fault(cause, int(rows[own.index(None)]))
    sources = [piece.table.source for piece in own if piece]
    labels = sources if len(set(sources)) == len(rows) else [f"run {ids[row]}" for row in rows]
    return joined_samples(name, own, labels, optional)


def _with_constants(table: Table, pieces: dict[str, dict[int, Piece]], asked: Request) -> Table:
    """The table with those columns of the files that hold one number for each run."""
    scalars = (*asked.roles, *(asked.space.scalars if asked.space else ()))
    for name in list(pieces):
        values = {row: constant_value(piece) for row, piece in pieces[name].items()}
        spelt = next((n for n in scalars if folded(split_unit(n)[0]) == folded(name)), None)
        if None in values.values():
            changing = sum(map(changes_in, pieces[name].values()))
            is_curve = spelt in asked.outputs and changing > slips_among(len(values))
            if spelt and not table.matches(spelt) and not is_curve:
                piece = next(pieces[name][row] for row, v in values.items() if v is None)
                raise piece.table.fault("it must be one number for each run", column=piece.column)
        elif spelt or asked.space is None:
            unit = joined_unit(name, list(pieces.pop(name).values()))
            if not table.matches(name):
                table = table.with_column(spelt or name, values, unit)
    return table


def _in_columns(table: Table, other: Table, asked: Request) -> Found | None:
    """One curve in a table with a column of t, and then a column for each run."""
    one_run = np.zeros(len(other), int)
    axis, named = axis_column(other, range(len(other.names)), one_run, asked.time)
    names = {split_unit(name)[0]: c for c, name in enumerate(other.names) if c != axis}
    taken = {column for name in asked.roles for column in table.matches(name)}
    if axis is None or not (matched := run_files.matched_names(table, list(names), taken)):
        return None
    link, own = matched
    if any(len(parts) > 1 for parts in own):
        raise other.fault(
            "it has several columns for one run; use a long table, or a file for each"
        )
    report_axis(other, axis, named, other.source)
    pieces = {
        r: Piece(other, axis, names[n]) for r, parts in enumerate(own) for n in parts.values()
    }

    def read(rows: np.ndarray, optional: bool = False) -> Samples:
        if not optional and (lacking := [row for row in rows.tolist() if row not in pieces]):
            raise table.fault(f"{other.source} has no column for this run", lacking[0], link)
        return _joined(table, UNNAMED_CURVE, pieces, rows, optional)

    return Found(table, [link], {UNNAMED_CURVE: read}, other.source)
