"""Dates and times of day, as loggers and spreadsheets write them."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from fgp_jax.tables.cells.values import Cell

_LOCAL = re.compile(
    r"(\w+)([-/. ])(\w+),?\2(\d+)(?:,? +(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([AP]M)?)?", re.I
)
# Spelt out here, since `strptime` knows only those of the user's locale.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def timestamp(cell: Cell) -> int | None:
    """A date in ISO's form, in nanoseconds: a float of seconds since 1970 would blur them."""
    if not isinstance(cell, str) or not re.match(r"\d{4}-\d\d-\d\d", cell):
        return None
    try:
        moment = datetime.datetime.fromisoformat(cell)
    except ValueError:
        return None
    whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    fraction = re.search(r"[.,](\d{1,9})", cell[11:])
    return int(whole) * 10**9 + (int(fraction[1].ljust(9, "0")) if fraction else 0)


def timestamps(cells: Sequence[Cell], order: str | None = None) -> np.ndarray | None:
    """Those of a column that is all dates: ISO's, or local ones in an `order` such as "dmy"."""
    found = []
    for cell in cells:
        if (moment := timestamp(_in_iso_form(cell, order) if order else cell)) is None:
            return None
        found.append(moment)
    return np.array(found, object) if found else None


def date_readings(cells: Sequence[Cell]) -> list[np.ndarray]:
    """Every way to read a whole column as dates. Days and months may allow two."""
    each = (timestamps(cells, order) for order in (None, "ymd", "dmy", "mdy"))
    return [found for found in each if found is not None]


def _in_iso_form(cell: Cell, order: str) -> str:
    if not (isinstance(cell, str) and (match := _LOCAL.fullmatch(cell))):
        return ""
    first, mark, second, third, hour, minute, rest, half = match.groups()
    if order == "mdy" and mark == ".":  # where dates have points, the day comes first
        return ""
    year, month, day = ((first, second, third)[order.index(part)] for part in "ymd")
    if month[:3].lower() in _MONTHS:
        month = str(_MONTHS.index(month[:3].lower()) + 1)
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    return f"{year}-{month:0>2}-{day:0>2} {hours:02}:{minute or '00'}{rest or ''}"
