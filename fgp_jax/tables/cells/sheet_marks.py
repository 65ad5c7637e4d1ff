"""What openpyxl's streaming reader does not tell: merged cells, and formulas never computed."""

import posixpath
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

# First column, first row, last column and last row, all from 1.
Area = tuple[int, int, int, int]


class Marks(NamedTuple):
    """The areas of a sheet that are merged, and those whose formulas have no true value."""

    merged: list[Area]
    uncomputed: list[Area]


def marks_of(archive: zipfile.ZipFile, title: str) -> Marks:
    """The marks of the sheet with this title."""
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
    found = (
        e
        for e in links
        if e.attrib[key] == ending or key == "Type" and e.attrib[key].endswith(ending)
    )
    return posixpath.normpath(posixpath.join("/", folder, next(found).attrib["Target"])).lstrip("/")
