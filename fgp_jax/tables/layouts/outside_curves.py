"""Curves that are not in the runs' own rows: in a long table, or in files of their own.

`runs_and_curves` tells the layouts apart, and each `_in_...` function opens one of them.
"""

import functools
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Category, composed
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.axis import Piece, axis_column, is_counter, report_axis
from fgp_jax.tables.cells.names import UNNAMED_CURVE, bare_name, folded, spelling
from fgp_jax.tables.cells.sample_file import NoSamplesError, sample_table
from fgp_jax.tables.cells.sheet import Sheet, run_ids
from fgp_jax.tables.cells.sources import Source, open_table
from fgp_jax.tables.cells.values import split_unit
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.layouts import long_table, run_files
from fgp_jax.tables.layouts.long_table import LongTable
from fgp_jax.tables.layouts.outputs import file_column, marked_outputs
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

    table: Sheet
    links: Sequence[int] = ()
    curves: Mapping[str, Callable[..., Any]] = {}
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
    taken = table.matching((*asked.noise, *asked.ignored))
    taken.update(c for name in asked.outputs for c in named_columns(table, name))
    for name in marked_outputs(table):
        if not spelling(asked.outputs, name):
            taken.update(table.matches(file_column(name)))
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    near = [path.parent, Path()] if path else [Path()]
    if folder := _folder(curves):
        columns = run_files.file_columns(table, taken)
        used = table.matching(name for name in names if name not in asked.ignored)
        files = (
            run_files.named_files(table, [folder, *near], columns)
            or run_files.named_files(table, [folder, folder.parent], columns[:1], any_kind=True)
            or run_files.matched_files(table, folder, used, path)
        )
        return _in_files(table, files, asked)
    if curves is not None:
        other = opened(curves, expected=long_table.LONG_NAMES)
        if fields := long_table.long_fields(other, asked.space, asked.roles, asked.time):
            return _in_fields(table, fields, long_table.linking_column(table, fields))
        if not long_table.run_columns(other) and (found := _in_columns(table, other, asked)):
            return found
        long = long_table.long_of(other, asked.time, table)
        link = long_table.linking_column(table, long)
        return _in_long(table, long, long_table.run_labels(table, link), [link])
    if fields := long_table.long_fields(table, asked.space, asked.roles, asked.time):
        _require_one_level(fields, asked)
        table = long_table.run_rows(fields, {*fields.coordinates, *fields.others})
        return _in_fields(table, fields, long_table.run_columns(table)[0])
    if alone := long_table.as_long(table, asked.roles, asked.ignored, asked.space, asked.time):
        table, long = alone
        _require_one_level(long, asked)
        links = [] if long.run is None else table.matches(long.table.names[long.run])
        return _in_long(table, long, list(dict.fromkeys(long.labels)), links)
    return _in_listed(table, near, taken, asked) or Found(table)


def _require_one_level(long: LongTable, asked: Request) -> None:
    """Other text may change among a run's rows, as a time stamp does. A category may not."""
    for column in (c for name in asked.scalars for c in long.table.matches(name)):
        first: dict[str, object] = {}
        for row, cell in enumerate(long.table.columns[column]):
            is_text = long.table.parse(column)[1][row]
            level = composed(str(cell))
            if is_text and first.setdefault(long.labels[row], level) != level:
                cause = "it differs from an earlier row of the same run"
                raise long.table.fault(cause, row, column)


def _folder(source: "Source | None") -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) and os.path.isdir(source) else None


def _in_long(table: Sheet, long: LongTable, labels: list[str], links: list[int]) -> Found:
    def read(name: str, rows: np.ndarray, optional: bool = False) -> Samples:
        wanted = [labels[row] for row in rows]
        return long_table.long_samples(long, name, *places[name], wanted, optional)

    report_axis(long.table, long.axis, long.named, long.table.source)
    places = long_table.curve_rows(long)
    curves = {name: functools.partial(read, name) for name in places}
    return Found(table, links, curves, long.table.source)


def _in_fields(table: Sheet, long: LongTable, link: int) -> Found:
    labels, points = long_table.run_labels(table, link), long.table

    def read(name: str, column: int, rows: np.ndarray, optional: bool = False) -> Any:
        if optional:
            raise points.fault(f"{quoted(name)} is a field, which cannot be an output")
        return long_table.field_samples(long, name, column, [labels[row] for row in rows])

    names = {split_unit(points.names[column])[0]: column for column in long.others}
    if len(names) < len(long.others):
        names = {points.names[column]: points.find(points.names[column]) for column in long.others}
    curves = {name: functools.partial(read, name, column) for name, column in names.items()}
    return Found(table, [link], curves, points.source)


def _in_listed(table: Sheet, near: list[Path], taken: set[int], asked: Request) -> Found | None:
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


def _in_files(table: Sheet, files: run_files.RunFiles, asked: Request) -> Found:
    columns = [named_columns(table, name) for name in asked.outputs]
    has_outputs = not all(columns)
    wanted = _existing(table, files) if has_outputs else _required(table, files, sum(columns, []))
    tables = _opened(wanted, asked, table.notices, has_outputs)
    pieces = run_files.pieces_by_curve(tables, asked.time)
    read = [path for own in wanted for path in own.values()]
    table = _with_constants(table, pieces, asked)
    table = _with_settings(table, tables, pieces, asked)
    curves = {name: functools.partial(_joined, table, name, own) for name, own in pieces.items()}
    return Found(table, files.columns, curves, "the runs' files", read)


def _required(table: Sheet, files: run_files.RunFiles, outputs: list[int]) -> list[dict[str, Path]]:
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


def _existing(table: Sheet, files: run_files.RunFiles) -> list[dict[str, Path]]:
    """The files that there are. They hold outputs, so a run that failed may have left none."""
    if lost := [path for own in files.files for path in own.values() if not os.path.isfile(path)]:
        table.notices.caution(f"Did not find {counted(len(lost), 'file')}: {listed(lost)}.")
    return [{part: path for part, path in own.items() if path not in lost} for own in files.files]


def _opened(
    files: list[dict[str, Path]], asked: Request, notices: Notices, has_outputs: bool
) -> list[dict[str, Sheet]]:
    """Each run's tables. A kind of file that has numbers in no run, as a log, is left out."""
    tables: list[dict[str, Sheet]] = [{} for _ in files]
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
    table: Sheet, name: str, pieces: dict[int, Piece], rows: np.ndarray, optional: bool = False
) -> Samples:
    ids, own = run_ids(table), [pieces.get(row) for row in rows.tolist()]
    if None in own and not optional:
        has = next(iter(pieces.values())).table.source
        cause = f"its file has no column {quoted(name)}, as {has} has; add it, or ignore the curve"
        raise table.fault(cause, int(rows[own.index(None)]))
    sources = [piece.table.source for piece in own if piece]
    labels = sources if len(set(sources)) == len(rows) else [f"run {ids[row]}" for row in rows]
    return run_files.joined_samples(name, own, labels, optional)


def _with_constants(table: Sheet, pieces: dict[str, dict[int, Piece]], asked: Request) -> Sheet:
    """The table with those columns of the files that hold one number for each run."""
    scalars = (*asked.roles, *(asked.space.scalars if asked.space else ()))
    for name in list(pieces):
        found = {row: run_files.distinct_values(piece) for row, piece in pieces[name].items()}
        varying = [p for row, p in pieces[name].items() if len(found[row]) != 1 or len(p.table) < 2]
        spelt = next((n for n in scalars if bare_name(n) == folded(name)), None)
        if varying:
            changing = sum(len(values) > 1 for values in found.values())
            is_curve = spelt in asked.outputs and changing > long_table.slips_among(len(found))
            if spelt and not table.matches(spelt) and not is_curve:
                piece = varying[0]
                raise piece.table.fault("it must be one number for each run", column=piece.column)
        elif spelt or asked.space is None:
            unit = run_files.joined_unit(name, list(pieces.pop(name).values()))
            if not table.matches(name):
                cells = {row: float(values[0]) for row, values in found.items()}
                table = table.with_column(spelt or name, cells, unit)
    return table


def _with_settings(
    table: Sheet, files: list[dict[str, Sheet]], curves: Collection[str], asked: Request
) -> Sheet:
    """The table with a column for some of the scalars that the files state above their samples.

    Those are the ones asked for by name and, without a space, the numbers that tell runs apart.
    """
    named = [*asked.roles, *asked.ignored, *asked.scalars]
    by_key: dict[str, dict[int, tuple[Sheet, str]]] = {}
    for run, parts in enumerate(files):
        for file in parts.values():
            for key in file.settings:
                by_key.setdefault(bare_name(key), {}).setdefault(run, (file, key))
    for stated in by_key.values():
        sources = [file for file, _ in stated.values()]
        settings = [file.settings[key] for file, key in stated.values()]
        (name, unit), cells = split_unit(settings[0].key), [each.value for each in settings]
        spelt = spelling(named, name)
        if spelling(curves, name) or not (
            spelt or (asked.space is None and settings[0].sign == "=")
        ):
            continue
        rows = [f"of {file.source}" for file in sources]
        mark = sources[0].mark
        own = Sheet("the runs' settings", [name], [cells], rows, mark, table.notices, [unit])
        values, text = own.parse(0)
        if columns := table.matches(spelt or name):
            given = table.parse(columns[0])[0][list(stated)]
            if (wrong := np.abs(values - given) > 1e-3 * np.abs(given)).any():
                table.notices.caution(
                    f"{sources[wrong.argmax()].source} gives another {quoted(name)} than "
                    f"{table.source}; used the table's."
                )
            continue
        if len({split_unit(each.key)[1] for each in settings} - {""}) > 1:
            if spelt:
                raise InputError(f"the runs' files give {quoted(name)} in several units; use one")
            text = np.ones_like(text)
        if not spelt:
            if is_counter(name) or (values == list(map(len, sources))).all():
                continue
            if cause := _why_no_input(values, text, sum(map(bool, files))):
                (table.notices.caution if len(set(cells)) > 1 else table.notices.tell)(
                    f"{quoted(name)}, above the samples in the runs' files, is no input: {cause}."
                )
                continue
            table.notices.caution(
                f"Took {quoted(name)}, above the samples in the runs' files, as a scalar. If it is "
                "no input, give it as --ignore."
            )
        # A level stays as it is spelt, and a number is read by its own file's decimal mark.
        as_text = text.any() or spelt in asked.levels
        column = cells if as_text else own.numbers(0, gaps=True).tolist()
        found = dict(zip(stated, column, strict=True))
        table = table.with_column(spelt or name, found, "" if as_text else own.unit(0))
    return table


def _why_no_input(values: np.ndarray, text: np.ndarray, runs: int) -> str:
    if text.any():
        advice = "for a choice among levels, give --category"
        return f"it is not a number in one unit throughout ({advice})"
    if np.isfinite(values).sum() < runs:
        return "some files lack it"
    return "it is the same in all" if runs > 1 and np.ptp(values) == 0 else ""


def _in_columns(table: Sheet, other: Sheet, asked: Request) -> Found | None:
    """One curve in a table with a column of t, and then a column for each run."""
    one_run = np.zeros(len(other), int)
    axis, named = axis_column(other, range(len(other.names)), one_run, asked.time)
    names = {split_unit(name)[0]: c for c, name in enumerate(other.names) if c != axis}
    taken = table.matching(asked.roles)
    if axis is None or not (matched := run_files.matched_names(table, list(names), taken)):
        return None
    link, own = matched
    if any(len(parts) > 1 for parts in own):
        cure = "use a long table, or a file for each"
        raise other.fault(f"it has several columns for one run; {cure}")
    report_axis(other, axis, named, other.source)
    pieces = {r: Piece(other, axis, names[n]) for r, one in enumerate(own) for n in one.values()}

    def read(rows: np.ndarray, optional: bool = False) -> Samples:
        if not optional and (lacking := [row for row in rows.tolist() if row not in pieces]):
            raise table.fault(f"{other.source} has no column for this run", lacking[0], link)
        return _joined(table, UNNAMED_CURVE, pieces, rows, optional)

    return Found(table, [link], {UNNAMED_CURVE: read}, other.source)
