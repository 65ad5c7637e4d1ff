"""The header among a sheet's rows, and the runs under it without titles, units and totals."""

import itertools
import re
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from fgp_jax.errors import InputError
from fgp_jax.tables import limits
from fgp_jax.tables.cells.names import bare_name, curve_column, folded, place_and_unit
from fgp_jax.tables.cells.values import (
    Cell,
    is_missing,
    is_unit,
    is_value,
    is_word,
    plain_unit,
    readings,
    split_unit,
)
from fgp_jax.tables.notices import Notices, counted, listed, quoted

_SEARCHED_ROWS, _SEARCHED_CELLS = 100, 200
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "avg", "median", "min", "max", "std"}
_SUMMARIES |= {"stdev", "sd", "count", "minimum", "maximum", "summe", "mittelwert", "moyenne"}


class Row(NamedTuple):
    """A row that is not empty, and its number in the file."""

    number: int
    cells: Sequence[Cell]


def header_index(rows: Sequence[Row], expected: Collection[str]) -> tuple[int, int]:
    """Which row is the header, and how many of the `expected` names it has.

    It is the first with the most different words, among the wide rows with a name that we know.
    """
    known = set(map(folded, expected))
    usual = statistics.median(_filled(row) for row in rows[len(rows) // 2 :][:_SEARCHED_ROWS])

    def merit(row: Row) -> tuple[bool, int, int]:
        cells = row.cells
        if len(cells) > 2 * _SEARCHED_CELLS:
            cells = [*cells[:_SEARCHED_CELLS], *cells[-_SEARCHED_CELLS:]]
        words = {str(cell) for cell in cells if is_word(cell)}
        curves = {part.curve for part in map(curve_column, words) if part}
        bare = {split_unit(word)[0] for word in words}
        hits = len(known & set(map(folded, words | curves | bare)))
        return 2 * _filled(row) > usual and hits > 0, len(words), hits

    merits = [merit(row) for row in rows[:_SEARCHED_ROWS]]
    best = merits.index(max(merits))
    return best, merits[best][2]


def header_and_body(
    source: str,
    rows: list[Row],
    expected: Collection[str],
    levels: Mapping[str, Collection[str]],
    notices: Notices,
) -> tuple[Row, Sequence[Cell], list[Row]]:
    """The row of names, the cells of a row of units if there is one, and the rows of runs."""
    if not rows:
        raise InputError(f"{source}: it is empty")
    index, _ = header_index(rows, expected)
    for top in (index, index - 1):
        names = 0 <= top < len(rows) - 2 and joined_names(rows[top].cells, rows[top + 1].cells)
        if names:
            pair = f"rows {rows[top].number} and {rows[top + 1].number} of {source}"
            notices.tell(f"Took {pair} as names, with each sample's t below its curve's.")
            rows, index = [*rows[:top], Row(rows[top].number, names), *rows[top + 2 :]], top
            break
    header, above = rows[index], [row for row in rows[:index] if not _is_comment(row)]
    if not any(map(is_word, header.cells)):
        raise InputError(f"{source}, row {header.number}: expected column names, found no text")
    if above:
        say = notices.caution if any(map(_has_numbers, above)) else notices.tell
        say(f"Skipped {counted(len(above), 'row')} above row {header.number}, {source}'s header.")
    body = [row for row in rows[index + 1 :] if row.cells != header.cells and not _is_comment(row)]
    units: Sequence[Cell] = ()
    if len(body) > 1 and _is_units(body[0], body[1]):
        units = body[0].cells
        shown = listed([quoted(cell) for cell in units if cell != ""], 3)
        notices.caution(f"Skipped row {body.pop(0).number} of {source} as units: {shown}.")
    while len(body) > 1 and (label := _summary_label(_aligned(header, body), body, levels)):
        notices.caution(f"Skipped row {body.pop().number} of {source}, {quoted(label)}: not a run.")
    if not body:
        raise InputError(f"{source}: a table needs a header and at least one row under it")
    return _aligned(header, body), units, body


def transposed(
    source: str, header: Row, units: Sequence[Cell], body: list[Row]
) -> tuple[list[str], list[str], list[Sequence[Cell]]]:
    """Names, units and columns, without the columns that have neither a name nor a cell."""
    width = max(len(row.cells) for row in (header, *body))
    limits.require_within(source, width * len(body), limits.CELLS, "cells")
    names, stated, columns = [], [], []
    rows = (header.cells, units, *(row.cells for row in body))
    for name, unit, *cells in itertools.zip_longest(*rows, fillvalue=""):
        if name != "" or any(cell != "" for cell in cells):
            names.append(name if isinstance(name, str) else f"{name:.15g}")
            stated.append("" if unit == name else plain_unit(str(unit)))
            columns.append(cells)
    return names, stated, list(columns)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _has_numbers(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    is_marked = isinstance(first, str) and first.startswith(("#", "```", "% ", "! ", "// "))
    return is_marked and not is_missing(first) and (first == "#" or not _has_numbers(row))


def _is_units(row: Row, below: Row) -> bool:
    if set(row.cells) <= {"", "-"}:  # every quantity is a pure number
        return True
    pairs = zip(row.cells, below.cells, strict=False)
    return not _has_numbers(row) and any(is_word(a) and readings(b) for a, b in pairs)


def _summary_label(header: Row, body: list[Row], levels: Mapping[str, Collection[str]]) -> str:
    """The word by which the last row is a summary, unless it is a level or the name of a run."""
    column, label = next((c, str(cell)) for c, cell in enumerate(body[-1].cells) if cell != "")
    if not _is_summary(label):
        return ""
    above = [str(cell) for row in body[:-1] for cell in row.cells[column : column + 1]]
    names = [bare_name(str(name)) for name in header.cells[column : column + 1]]
    declared = [own for name in levels if bare_name(name) in names for own in levels[name]]
    is_declared = folded(label) in map(folded, declared)
    others = [cell for cell in above if not _is_summary(cell)]
    if label in above:  # a level, unless it closes each group of runs that have their own names
        is_run = is_declared or not 2 < len(others) == len(set(others))
    else:  # a "Mean" under levels that are spelt "mean" is none of them
        are_names = not others and len(set(above)) == len(body) - 1
        is_run = (is_declared or are_names) and folded(label) not in map(folded, above)
    return "" if is_run else label


def _is_summary(label: str) -> bool:
    return folded(label).rstrip(":.") in _SUMMARIES


def _aligned(header: Row, body: list[Row]) -> Row:
    """The header without NumPy's comment sign, or with a place for R's row names."""
    lengths = {len(row.cells) for row in body}
    if header.cells[0] in ("#", "%") and lengths == {len(header.cells) - 1}:
        return Row(header.number, header.cells[1:])
    if lengths == {len(header.cells) + 1} and any(row.cells[-1] != "" for row in body):
        counts = all(row.cells[0] == str(count) for count, row in enumerate(body, start=1))
        if counts and len(body) > 2:
            return Row(header.number, ["", *header.cells])
    return header


def joined_names(upper: Sequence[Cell], lower: Sequence[Cell]) -> list[Cell] | None:
    """Names such as `force@10` from a row of curves above a row of their t, or else None."""
    pairs = [(_text(a), _text(b)) for a, b in itertools.zip_longest(upper, lower, fillvalue="")]
    names: list[Cell] = []
    curves = 0
    while len(names) < len(pairs):
        name, below = pairs[start := len(names)]
        end = start
        while end < len(pairs) and pairs[end][0] in ("", name) and place_and_unit(pairs[end][1]):
            end += 1
        if end == start:
            names.append(name if name and (not is_word(below) or is_unit(below)) else below)
            continue
        places = [place for _, place in pairs[start:end]]
        if not is_word(name) or len(set(places)) < 2:
            return None  # a number under a name of its own: the lower row is a run
        curve, unit = split_unit(name)
        names += [f"{curve}@{place}" + (f" [{unit}]" if unit else "") for place in places]
        curves += 1
    # One text at the left, above names and numbers, is the title of a table of spectra.
    is_title = sum(bool(a) for a, _ in pairs) == 1 and next(a for a, b in pairs if a or b) != ""
    return names if curves and not is_title else None


def _text(cell: Cell) -> str:
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return "" if re.fullmatch(r"Unnamed: \d+_level_\d+", text) else text
