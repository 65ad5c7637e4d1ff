"""One run's file: its block of numbers, and the names and settings that stand above it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.tables import limits
from fgp_jax.tables.cells.axis import is_axis
from fgp_jax.tables.cells.dates import timestamp
from fgp_jax.tables.cells.header import Row
from fgp_jax.tables.cells.names import folded
from fgp_jax.tables.cells.sheet import Sheet, Statement, shown
from fgp_jax.tables.cells.sources import decode, read_bytes, with_units_attached
from fgp_jax.tables.cells.values import (
    Cell,
    decimal_mark,
    is_missing,
    is_unit,
    is_value,
    is_word,
    plain_unit,
    readings,
)
from fgp_jax.tables.cells.workbook import is_workbook, sheet_rows
from fgp_jax.tables.notices import Notices, counted, listed

_COMMENT = re.compile(r"\s*(?:#+(?!N/A|DIV/|NUM!|VALUE!)|%|!|//|\*\*|@|\$(?!\s?\d))")
_TECPLOT = re.compile(r"\s*variables\s*=", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")
# Fortran's fixed widths leave no space before a minus sign.
_RUN_TOGETHER = re.compile(r"(?<=[eEdD][-+]\d\d)(?=-\d?\.\d)")
_HEADER_LINES = 8

_KEY = r"[^\W\d][^=:,;|\t]{0,100}"
# Where one value ends and the next key begins: at a separator, or else before the last word.
_NEXT_KEY = [
    re.compile(rf"(.*?\S)(?:\s*[,;|\t]\s*|\s\s+)({_KEY})"),
    re.compile(r"(.*\S)\s+([^\W\d]\S*(?: ?[\[(].*[\])])?)"),
]


class NoSamplesError(InputError):
    """A file has no numbers in rows."""


def sample_table(path: Path, notices: Notices, encoding: str | None, decimal: str | None) -> Sheet:
    """The samples in a file. Columns that it does not name have empty names."""
    source, data = str(path), read_bytes(path, limits.TABLE_BYTES)
    lines: list[str] = []
    separator = None
    if is_workbook(source, data):
        rows = sheet_rows(source, data, None, ("t", "time"), notices)
    else:
        lines = re.split("\r\n|\r|\n", decode(source, data, encoding, (), notices))
        limits.require_within(source, len(lines), limits.CELLS, "cells")
        separator = _separator(lines, decimal)
        if separator == "," and not decimal and _is_one_column(lines):
            advice = notices.advice("; for two, give --decimal '.'")
            read = f"Read {source} as one column with decimal commas{advice}."
            notices.caution(read, topic="one column")
            separator = ";"
        rows = _rows(source, lines, separator)
    body = _block(source, rows, separator == " ", notices)
    width, first = len(body[0].cells), body[0].number
    if lines:
        above = _worded(lines[: first - 1])
        choices = [_name_choices(line, separator or " ") for line in above[-_HEADER_LINES:]]
    else:
        choices = [[row.cells] for row in rows if row.number < first][-_HEADER_LINES:]
        above = [" ".join(map(str, row.cells)).strip() for row in rows if row.number < first]
    names, units = _header(choices, width)
    if body[2:] and _are_names(body[0].cells, body[1].cells, names):
        names = list(map(shown, body.pop(0).cells))
    elif body[2:] and not any(names) and _numbers_the_columns(body):
        notices.caution(
            f"Skipped row {body.pop(0).number} of {source}: it only numbers the columns.",
            topic="numbered columns",
        )
    columns = list(zip(*(row.cells for row in body), strict=True))
    stating = [line for line in above if not any("=" in name and name in line for name in names)]
    kept = [c for c in range(width) if any(cell != "" for cell in columns[c])]
    numbers, mark = [row.number for row in body], decimal or decimal_mark(columns, separator)
    settings = _settings_in(map(_uncommented, stating))
    return Sheet(source, names, columns, numbers, mark, notices, units, settings).only(kept)


def _worded(lines: list[str]) -> list[str]:
    return [line for line in lines if re.match(r"(?!@).*([^\W\d]|%)", line)]


def _uncommented(line: str) -> str:
    return line[start.end() :] if (start := _COMMENT.match(line) or _TECPLOT.match(line)) else line


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines like 12,5 are numbers with a decimal comma, and not a t and a whole number."""
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(lines):
        if "," in readings(line.strip()):
            rows[number] = line.strip().split(",")
        elif not _COMMENT.match(line) and _is_sample(_split(line, ","), False):
            return False
    if not rows:
        return False
    above = _worded(lines[: min(rows)])[-_HEADER_LINES:]
    choices = [_name_choices(line, ",") for line in above]
    one, two = (_header(choices, width)[0] for width in (1, 2))
    is_listed = all(two) and any(two[0] in line and "," in line for line in above)
    if any(map(is_axis, two)) or (is_listed and not is_unit(two[1])):
        return False
    if any(len(row) < 2 or re.match(r"0\d", row[1]) for row in rows.values()):
        return True
    steps = np.diff([readings(row[0]).get(".", 0.0) for row in rows.values()])
    is_t = ((steps >= 0).all() or (steps <= 0).all()) and np.sum(steps == 0) <= len(steps) / 5
    return not is_t or (any(one) and len(set(steps)) > 1)


def _are_names(first: Sequence[Cell], second: Sequence[Cell], found: list[str]) -> bool:
    """Whether what looked like the first sample is a header such as `time,101,102`."""
    words = [str(a) for a, b in zip(first, second, strict=True) if is_word(a) and _is_number(b)]
    words = [word for word in words if not _is_number(word)]
    return any(map(is_axis, words)) or (not any(found) and first[0] in words)


def _numbers_the_columns(body: list[Row]) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes where columns have no names."""
    first, second, third = ([shown(cell) for cell in row.cells] for row in body[:3])
    if first != list(map(str, range(len(first)))) or len(first) < 2:
        return False
    t, following = (next(iter(readings(row[0]).values()), 0.0) for row in (second, third))
    # A sample would fit into the course of t, and be spelt as the others are.
    return t * (following - t) <= 0 or any(re.fullmatch(r"-?\d+[.,]0", c) for c in second + third)


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:  # brackets hold the parts of a vector
        spaced = _RUN_TOGETHER.sub(" ", line) if "-" in line else line
        return spaced.replace("(", " ").replace(")", " ").split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_longer(cells: Sequence[Cell], width: int) -> bool:
    return any(cell != "" for cell in cells[width:])


def _is_number(cell: Cell) -> bool:
    return bool(_PLAIN.fullmatch(str(cell))) or is_value(cell) or timestamp(cell) is not None


def _is_sample(cells: Sequence[Cell], spaced: bool) -> bool:
    """Whether a row is mostly numbers. Between separators, any two numbers will do."""
    filled = [cell for cell in cells if not is_missing(cell)]
    count = sum(map(_is_number, filled))
    if 2 * count > len(filled) or (count > 1 and not spaced):
        return True
    return count > 0 and 2 * count == len(filled) and _is_number(filled[0])


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that leaves most of the later lines as numbers."""
    numeric = [line[:2000] for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    tried = numeric[len(numeric) // 3 :: max(1, len(numeric) // 40)]

    def merit(separator: str) -> float:
        rows = [[c for c in _split(line, separator) if not is_missing(c)] for line in tried]
        samples = [row for row in rows if row[1:] and _is_sample(row, separator == " ")]
        return sum(sum(map(_is_number, row)) / len(row) for row in samples)

    best = max(";\t|, ".replace(decimal or ".", ""), key=merit)
    if not merit(best) and (ends := {line.rstrip()[-1] for line in tried}) in ({","}, {";"}):
        return ends.pop()  # one column, and an empty one
    # Blanks may pad cells between tabs, but tabs of varying number only align.
    aligned = len({line.strip().count("\t") for line in tried}) > 1 and "\t\t" in "".join(tried)
    uneven = len({len(line.split()) for line in tried}) > 1
    return " " if not merit(best) or (best == "\t" and aligned and not uneven) else best


def _rows(source: str, lines: list[str], separator: str) -> list[Row]:
    rows, total = [], 0
    for number, line in enumerate(lines, start=1):
        if not _COMMENT.match(line) and any(cells := _split(line, separator)):
            limits.require_within(source, total := total + len(cells), limits.CELLS, "cells")
            rows.append(Row(number, cells))
    return rows


def _block(source: str, rows: list[Row], spaced: bool, notices: Notices) -> list[Row]:
    """The rows of samples, all of one length."""
    # In a lone column a NaN holds a sample's place, on which the t of all later ones depends.
    lone = not any(_is_longer(row.cells, 1) and _is_sample(row.cells, spaced) for row in rows)
    blank = [row for row in rows if lone and all(map(is_missing, row.cells))]
    gaps = {row.number for row in blank if _worded([str(row.cells[0])])}
    kinds = itertools.groupby(rows, lambda r: r.number in gaps or _is_sample(r.cells, spaced))
    stretches = [(is_sample, list(own)) for is_sample, own in kinds]
    numeric = [own for is_sample, own in stretches if is_sample]
    if sum(map(len, numeric)) == len(gaps):
        raise NoSamplesError(f"{source}: it has no rows of numbers")
    longest = max(reversed(numeric), key=len)
    width = Counter(len(row.cells) for row in reversed(longest)).most_common(1)[0][0]
    # Text splits one table only if it repeats the header or could not be a header itself.
    blocks: list[list[Row]] = [[]]
    header: Sequence[Cell] = ()
    for is_sample, own in stretches:
        if is_sample:
            blocks[-1] += own
        elif names := [row.cells for row in own if sum(map(is_word, row.cells[:width])) == width]:
            if header not in names:
                blocks.append([])
            header = header if header in names else names[-1]
    body = next(block for block in blocks if longest[0] in block)
    if rivals := [b for b in blocks if b is not body and len(b) > max(3, len(body) / 4)]:
        raise InputError(
            f"{source}: it has two tables, from rows {rivals[0][0].number} and {body[0].number}; "
            "keep one in each file"
        )
    body = list(itertools.dropwhile(lambda row: len(row.cells) != width, body))
    if wide := [row for row in body if _is_longer(row.cells, width)]:
        cause = f"{len(wide[0].cells)} cells, where the other rows have {width}"
        raise InputError(f"{source}, row {wide[0].number}: {cause}")
    # Without separators, a short row does not show which of its cells is missing.
    body = [row for row in body if len(row.cells) >= width or not spaced]
    _report_skipped(source, [row for row in rows if row.cells != header], body, notices)
    return [Row(row.number, [*row.cells, *[""] * width][:width]) for row in body]


def _report_skipped(source: str, rows: list[Row], body: list[Row], notices: Notices) -> None:
    """Name the rows left out among the samples, and those beside them that may be spoilt ones."""
    used, first, last = {row.number for row in body}, body[0].number, body[-1].number
    skipped = [
        row.number
        for row in rows
        if row.number not in used
        and first - 1 <= row.number <= last + 1
        and (first < row.number < last or _is_spoilt(row, len(body[0].cells)))
    ]
    if skipped:
        notices.caution(
            f"Skipped {counted(len(skipped), 'row')} among the samples of {source}: "
            f"{listed(skipped)}."
        )


def _is_spoilt(row: Row, width: int) -> bool:
    count, first = sum(map(_is_number, row.cells)), row.cells[0]
    has_t = re.search(r"\d", str(first)) or is_missing(first) or len(row.cells) > width
    return count == len(row.cells) or bool(has_t and count and abs(len(row.cells) - width) <= 1)


def _name_choices(line: str, separator: str) -> list[Sequence[Cell]]:
    """The ways to split a line into names. A header need not be separated as its numbers are."""
    text = _uncommented(line)
    if quoted := re.fullmatch(r'\s*\(("[^()]*")\)\s*', text):  # as Fluent writes it
        text = quoted[1]
    if re.fullmatch(r'\s*"[^"]*"\s*', text):
        return [_split(text, " ")]
    spaced = _split(text, " ") if '"' in text else with_units_attached(text.split())
    others = [_split(text.strip(), own) for own in "\t,;|" if own in text]
    choices = [*others, re.split(r"\s{2,}", text.strip()), spaced]
    return [_split(text, separator), *choices] if separator != " " else [*choices]


def _header(lines: list[list[Sequence[Cell]]], width: int) -> tuple[list[str], list[str]]:
    """The names and units of the columns, from the nearest lines with a cell for each."""
    units = [""] * width
    found: list[list[str]] = []
    for choices in reversed(lines):
        for cells in choices:
            if len(cells) < width or _is_longer(cells, width):
                continue
            texts = [cell if isinstance(cell, str) else shown(cell) for cell in cells[:width]]
            filled = [text for text in texts if text not in ("", "-")]
            if not filled or any(text.count("(") != text.count(")") for text in filled):
                continue
            # Numbers are names only beside a name for t, and just above the samples or their units.
            if any(map(readings, filled)) and (found or "=" in filled or not is_axis(filled[0])):
                continue
            if not (found or any(units) or any(map(readings, filled))) and _are_units(filled):
                units = list(map(plain_unit, texts))
                break
            if 2 * len(filled) >= width and not any(text.endswith((":", "=")) for text in filled):
                found.append(texts)
                break
    # Free text may have as many words as there are columns, but seldom a name for t.
    return max(found, key=lambda names: any(map(is_axis, names)), default=[""] * width), units


def _are_units(cells: list[str]) -> bool:
    return 2 * sum(map(is_unit, cells)) >= len(cells) and is_unit(cells[0])


def _settings_in(lines: Iterable[str]) -> dict[str, Statement]:
    """What lines such as `thickness = 1.2` state, by key. A key with several values has none."""
    found: dict[str, Statement] = {}
    for line in lines:
        for each in _settings(line[:2000]):
            if found.setdefault(folded(each.key), each).value != each.value:
                found[folded(each.key)] = each._replace(value="")
    return found


def _settings(line: str) -> Iterator[Statement]:
    text = re.split(r"\s(?:[#!]|//)", line.replace('"', ""))[0]
    sign = "=" if "=" in text else ":"
    key, *rest = (part.strip(" \t,;|") for part in text.split(sign, -1 if sign == "=" else 1))
    key = re.split("[:,;|]\\s*(?![^\\[(]*[\\])])", key)[-1]  # without a label such as "Parameters:"
    for count, part in enumerate(rest, start=1):
        splits = (pattern.fullmatch(part) for pattern in _NEXT_KEY if count < len(rest))
        value, following = next((found.groups() for found in splits if found), (part, ""))
        if re.fullmatch(_KEY, key):
            # A unit may be in brackets here, as in `1.2 [mm]`.
            yield Statement(key, re.sub(r"(?<=\d)\s*[\[(](\S+)[\])]$", r" \1", value), sign)
        key = following
