"""Excel workbooks. openpyxl is imported only when one is read or written."""

import bisect
import datetime
import io
import posixpath
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.tables import limits
from fgp_jax.tables.cells.header import Row, header_index
from fgp_jax.tables.cells.names import folded
from fgp_jax.tables.cells.values import Cell, in_seconds
from fgp_jax.tables.notices import Notices, listed, quoted

_DAMAGE: tuple = (zipfile.BadZipFile, zlib.error, ArithmeticError, AttributeError, EOFError)
_DAMAGE += (LookupError, OSError, RuntimeError, StopIteration, SyntaxError, TypeError, ValueError)
# A workbook spells what XML forbids as in _xFFFF_, and so too the _ of text that looks like this.
_CODE = r"x(00[01][0-9A-F]|005F|FFF[EF])_"
_TO_ESCAPE = re.compile(rf"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?={_CODE})")
_ESCAPED = re.compile(f"_{_CODE}")

# First column, first row, last column and last row, all from 1.
Area = tuple[int, int, int, int]


class Marks(NamedTuple):
    """The areas of a sheet that are merged, and those whose formulas have no true value."""

    merged: list[Area]
    uncomputed: list[Area]


def is_workbook(source: str, data: bytes) -> bool:
    """Whether a file's content is an xlsx workbook. An older kind is refused."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: an old or password-protected workbook; save it as xlsx or CSV")
    return data.startswith(b"PK\x03\x04")


def sheet_rows(
    source: str, data: bytes, sheet: str | None, expected: Collection[str], notices: Notices
) -> list[Row]:
    """The rows of the named sheet, or of the visible one with most of the `expected` names."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.require_within(source, unpacked, limits.TABLE_BYTES, "bytes when unpacked")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _chosen(source, book.worksheets, sheet, expected, notices)
            return _marked(source, _rows(source, chosen), _marks_of(archive, chosen.title), notices)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source}: damaged, or not an xlsx workbook ({error})") from None


def write_sheet(rows: Iterable[Sequence[Cell]], path: Path) -> None:
    """Write one sheet, in which all text is stored as text and so is never a formula."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("runs")

    def stored(value: Cell) -> Any:
        if not isinstance(value, str) or not value:
            return value if value != "" else None
        cell = WriteOnlyCell(sheet, _TO_ESCAPE.sub(lambda c: f"_x{ord(c[0]):04X}_", value))
        cell.data_type, cell.quotePrefix = "s", True
        return cell

    try:
        for row in rows:
            sheet.append([stored(value) for value in row])
    finally:  # nothing else closes the sheet's own temporary file
        book.save(path)


def _marked(source: str, rows: list[Row], marks: Marks, notices: Notices) -> list[Row]:
    """The rows without the values of uncomputed formulas, and with merged cells filled in."""
    from openpyxl.utils import get_column_letter

    cells = {row.number: list(row.cells) for row in rows}
    numbers, width = list(cells), max((len(row.cells) for row in rows), default=0)
    filled = 0

    def fill(area: Area, value: Cell) -> None:
        nonlocal filled
        left, top, right, bottom = area
        right = min(right, width)
        for number in numbers[bisect.bisect_left(numbers, top) : bisect.bisect(numbers, bottom)]:
            limits.require_within(source, filled := filled + right, limits.CELLS, "cells")
            cells[number] += [""] * (right - len(cells[number]))
            cells[number][left - 1 : right] = [value] * (right - left + 1)

    for area in marks.uncomputed:
        fill(area, "")
    if places := [f"{get_column_letter(left)}{top}" for left, top, _, _ in marks.uncomputed]:
        notices.caution(
            f"{source} has formulas with no saved value in {listed(places, 12)}, which count as "
            "empty cells; to compute them, open it in a spreadsheet, recalculate and save it."
        )
    for left, top, right, bottom in marks.merged:
        if value := cells.get(top, [])[left - 1 : left]:
            # Text across columns is a title or a group's name, as it would be in a text file.
            fill((left, top, left if isinstance(value[0], str) else right, bottom), value[0])
    return [Row(number, own) for number, own in cells.items() if own.count("") < len(own)]


def _chosen(
    source: str, sheets: list[Any], name: str | None, expected: Collection[str], notices: Notices
) -> Any:
    if name is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(name):
                return sheet
        raise InputError(f"{source}: {unknown_name('sheet', name, [s.title for s in sheets])}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    starts = [(sheet, _rows(source, sheet, most=30)) for sheet in visible]
    filled = [(sheet, header_index(rows, expected)[1]) for sheet, rows in starts if rows]
    if len(filled) < 2:
        return filled[0][0] if filled else sheets[0]
    best, hits = max(filled, key=lambda pair: pair[1])
    say = notices.caution if [count for _, count in filled].count(hits) > 1 else notices.tell
    say(f"Read only the sheet {quoted(best.title)}, of {len(filled)} in {source}.")
    return best


def _rows(source: str, sheet: Any, most: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    rows: list[Row] = []
    total = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        total += len(values)
        limits.require_within(source, total, limits.CELLS, "cells")
        limits.require_within(source, number, limits.SHEET_ROWS, "rows")
        cells = [_cell(value) for value in values]
        if cells.count("") < len(cells):
            rows.append(Row(number, cells))
        if len(rows) == most:
            break
    return rows


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.time | datetime.timedelta):
        return in_seconds(value)
    return "" if value is None else _ESCAPED.sub(lambda c: chr(int(c[1], 16)), str(value)).strip()


def _marks_of(archive: zipfile.ZipFile, title: str) -> Marks:
    """The marks of the sheet with this title, which openpyxl's streaming reader does not tell."""
    from openpyxl.utils import get_column_letter, range_boundaries

    path = _target(archive, "", "Type", "/officeDocument")
    book = ElementTree.fromstring(archive.read(path))
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    path = _target(archive, path, "Id", link)
    marks = Marks([], [])
    if not re.search(rb"[<:](?:f[ >/]|mergeCell )", archive.read(path)):
        return marks
    # A library that cannot compute stores 0, and asks the spreadsheet to compute on opening.
    zero_is_false = any(
        each.get("fullCalcOnLoad") in ("1", "true") or each.get("calcOnSave") in ("0", "false")
        for each in book.iterfind("{*}calcPr")
    )
    number = 0
    with archive.open(path) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.endswith("}mergeCell"):
                marks.merged.append(range_boundaries(element.get("ref")))
            elif element.tag.endswith("}row"):
                number = int(element.get("r", number + 1))
                for column, cell in enumerate(element, start=1):
                    if (formula := cell.find("{*}f")) is None:
                        continue
                    value = cell.findtext("{*}v") or ""
                    if value == "0" and zero_is_false or not value and cell.get("t") != "str":
                        own = cell.get("r") or f"{get_column_letter(column)}{number}"
                        area = formula.get("ref", own) if formula.get("t") == "array" else own
                        marks.uncomputed.append(range_boundaries(area))
                element.clear()
    return marks


def _target(archive: zipfile.ZipFile, part: str, key: str, ending: str) -> str:
    """The part of the archive that another links to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    fits = str.endswith if key == "Type" else str.__eq__
    found = (link for link in links if fits(link.attrib[key], ending))
    return posixpath.normpath(posixpath.join("/", folder, next(found).attrib["Target"])).lstrip("/")
