"""From a file or a data frame to a `Sheet`, whatever its encoding and its separator."""

import codecs
import csv
import itertools
import os
import re
import sys
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.tables import limits
from fgp_jax.tables.cells.header import Row, header_and_body, joined_names, transposed
from fgp_jax.tables.cells.names import as_typed
from fgp_jax.tables.cells.sheet import Sheet
from fgp_jax.tables.cells.values import decimal_mark, in_seconds, is_unit, is_value, readings
from fgp_jax.tables.cells.workbook import is_workbook, sheet_rows
from fgp_jax.tables.limits import require_within
from fgp_jax.tables.notices import Notices, counted, listed

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_BLOCK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258))), "mac-roman")
_CODE_PAGES += ("gbk", "cp932", "cp949", "cp950")
# Where "surrogateescape" puts each byte that is not UTF-8, and what cp1252 means by that byte.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}

_SEPARATORS = ",;\t| "
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


def open_table(
    source: Source,
    notices: Notices | None = None,
    *,
    expected: Collection[str] = (),
    levels: Mapping[str, Collection[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """The header and cells of a text table, a workbook or a data frame.

    A file's kind is told by its content. The `expected` names help to find its header, its sheet
    and its code page. A last row with one of its column's `levels`, such as "max", is a run.
    """
    notices = notices or Notices()
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    if not isinstance(source, str | os.PathLike):
        return _frame_table(source, decimal, notices)
    name, data, separator = str(source), read_bytes(source, limits.TABLE_BYTES), None
    if is_workbook(name, data):
        rows = sheet_rows(name, data, sheet, expected, notices)
    elif sheet is not None:
        raise InputError(f"{name}: not a workbook, so it has no sheet {sheet!r}")
    else:
        rows, separator = _split_rows(name, decode(name, data, encoding, expected, notices))
    header, units, body = header_and_body(name, rows, expected, levels or {}, notices)
    names, stated, columns = transposed(name, header, units, body)
    if separator:
        _check_lengths(name, header, body, notices)
        names = list(map(as_typed, names))
    mark = decimal or decimal_mark(columns, separator)
    return Sheet(name, names, columns, [row.number for row in body], mark, notices, stated)


def is_frame(value: object) -> bool:
    """Whether this is a pandas data frame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with each named level of its index as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _frame_table(frame: Any, decimal: str | None, notices: Notices) -> Sheet:
    if not is_frame(frame):
        raise InputError(f"a table must be a path or a data frame, got {type(frame).__name__}")
    if frame.empty:
        raise InputError("the data frame is empty")
    flat = with_index(frame)
    levels = [flat.columns.get_level_values(level) for level in range(flat.columns.nlevels)]
    rows = [[str(name).strip() for name in level] for level in levels]
    stacked = joined_names(*rows) if len(rows) == 2 else None
    if len(rows) > 1 and stacked is None:
        raise InputError("the data frame has several levels of column names; join them into one")
    names = list(map(str, stacked or rows[0]))
    columns = [_frame_cells(column) for _, column in flat.items()]
    mark = decimal or decimal_mark(columns, None)
    return Sheet("the data frame", names, columns, frame.index.tolist(), mark, notices)


def _frame_cells(column: Any) -> Any:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "m":
        return ["" if gap else in_seconds(v) for v, gap in zip(column, column.isna(), strict=True)]
    gaps = column.isna() | np.array([value is np.ma.masked for value in column])
    return [
        "" if missing else float(value) if isinstance(value, float) else str(value).strip()
        for value, missing in zip(column, gaps, strict=True)
    ]


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file's content, unless it is over the limit."""
    with open(path, "rb") as file:
        require_within(path, os.fstat(file.fileno()).st_size, limit, "bytes")
        blocks = []
        while block := file.read(_BLOCK):  # a pipe has no size to ask for
            blocks.append(block)
            require_within(path, (len(blocks) - 1) * _BLOCK + len(block), limit, "bytes")
    return b"".join(blocks)


def decode(
    source: str, data: bytes, encoding: str | None, expected: Collection[str], notices: Notices
) -> str:
    """The text of a file. A code page that nothing marks is told by the `expected` names in it."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; use a name such as cp1252") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source}: not {encoding} text ({error})") from None
        text = _legacy_text(source, data, expected, notices)
    if len(re.findall("[\x00-\x08\x0e-\x1a]", text[:4096])) > 0.05 * len(text[:4096]) + 2:
        raise InputError(f"{source}: not a text file")
    # Some programs pad with NUL, or end a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\x00", "").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _legacy_text(source: str, data: bytes, expected: Collection[str], notices: Notices) -> str:
    telling = [name.casefold() for name in expected if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        start = data[: 2**22].decode(page, "replace").casefold()
        if all(name in start for name in telling):
            notices.tell(f"Read {source} in the code page {page}.")
            return data.decode(page, "replace")
    # Numbers are the same in every code page, so a wrong guess can only garble names.
    notices.caution(
        f"{source} is not UTF-8; read it as Western European (cp1252). If names look wrong, save "
        f"it as UTF-8{notices.advice(' or give its encoding')}."
    )
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _split_rows(source: str, text: str) -> tuple[list[Row], str]:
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
                cells = with_units_attached(stripped) if separator == " " else stripped
                rows.append(Row(number, cells))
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


def _check_lengths(source: str, header: Row, rows: list[Row], notices: Notices) -> None:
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
