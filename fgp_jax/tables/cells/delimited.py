"""Text split into rows of cells, by whichever separator it uses."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from fgp_jax.errors import InputError
from fgp_jax.tables import limits
from fgp_jax.tables.cells.header import Row
from fgp_jax.tables.cells.numbers import readings
from fgp_jax.tables.cells.units import is_unit, is_value
from fgp_jax.tables.notices import Notices, counted, listed

_SEPARATORS = ",;\t| "
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


def split_rows(source: str, text: str) -> tuple[list[Row], str]:
    """The rows that are not empty, with their cells stripped, and the separator."""
    lines = _lines(text)
    if declared := re.match(r'"?sep=([,;\t|])"?[\r\n]', text):  # a hint that Excel reads
        separator = declared[1]
        lines = itertools.chain(["\n"], itertools.islice(lines, 1, None))
    else:
        separator = _separator(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        limits.require_within(source, text.count(separator), limits.CELLS, "cells")
    limits.require_within(source, max(map(text.count, "\r\n")), limits.CELLS, "cells")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    number = last_line = total = 0
    try:
        for number, cells in enumerate(reader, start=1):
            total += len(cells)
            limits.require_within(source, len(cells), limits.COLUMNS, "columns")
            limits.require_within(source, total, limits.CELLS, "cells")
            if reader.line_num > last_line + 1 and _swallowed_rows(cells, separator):
                raise InputError(f'{source}, row {number}: a quote (") is never closed')
            last_line = reader.line_num
            if any(stripped := [cell.strip() for cell in cells]):
                rows.append(
                    Row(number, with_units_attached(stripped) if separator == " " else stripped)
                )
    except csv.Error as error:
        raise InputError(f"{source}, row {number + 1}: {error}; is a quote not closed?") from None
    return rows, separator


def with_units_attached(words: list[str]) -> list[str]:
    """Names that were split at blanks, with each `[s]` back on the `time` before it."""
    if not any(word.startswith(("[", "(")) for word in words):
        return words
    names = words[:1]
    for word in words[1:]:
        if word.startswith(("[", "(")) and is_unit(word) and names[-1][-1:].isalnum():
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def check_lengths(source: str, header: Row, rows: list[Row], notices: Notices) -> None:
    """A missing or stray separator moves cells under other names, so never pass over one."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{source}, row {row.number}: {len(row.cells)} cells under "
                f"{counted(len(header.cells), 'name')}; does a number or a text hold the separator?"
            )
    usual = max(usual, len(header.cells) - (header.cells[-1] == ""))
    if odd := [row.number for row in rows if len(row.cells) not in (usual, len(header.cells))]:
        notices.caution(
            f"{source} has {counted(len(odd), 'row')} with another number of cells than the header "
            f"({listed(odd)}); check for a missing or stray separator."
        )


def _lines(text: str) -> Iterator[str]:
    return (found.group() for found in _LINE.finditer(text))


def _separator(text: str) -> str:
    """The one that is in the header and in most rows, and that splits off the most digits."""
    start = [line[:2000].strip("\r\n ") for line in itertools.islice(_lines(text), 200)]
    start = [line for line in start if line.strip(_SEPARATORS)]
    worded = [line for line in start if re.search(r"[^\W\deEdD]", line)]
    worded = [line for line in worded if not is_value(line)] + start[:1]
    body = [line for line in start if re.search("[0-9]", line)][-9:] or start

    if re.search(r"(?m)^[^\W\d][^,;|\t\n]*(\n-?\d+(,\d+)?){2,}\Z", "\n".join(start)):
        return "\t"  # one name above numbers like 1,5, whatever commas a title has

    def merit(separator: str) -> tuple[int, int]:
        cells = (cell.strip('"\t ') for line in body for cell in line.split(separator))
        return sum(len(cell) for cell in cells if is_value(cell)), -_SEPARATORS.index(separator)

    possible = [
        separator
        for separator in _SEPARATORS
        if any(separator in line for line in worded)
        and 2 * sum(separator in line for line in body) >= len(body)
    ]
    for separator in (own for own in possible if own != " "):
        # Blanks are within cells, as in 13 May 2024, if a header with none fits every row.
        counts = {line.count(separator) for line in body}
        if " " in possible and any(counts == {w.count(separator)} for w in worded if " " not in w):
            possible = possible[:-1]
    return max(possible, key=merit, default="\t")  # one column, whose commas separate nothing


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows."""
    inner = (line for cell in cells for line in cell.splitlines()[1:])
    return any(sum(bool(readings(p.strip())) for p in line.split(separator)) > 1 for line in inner)
