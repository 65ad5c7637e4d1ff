"""Units in names, as in `time [s]`, and cells that are numbers in other clothes, as `1.2 mm` is."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from fgp_jax.tables.cells.numbers import Cell, is_missing, readings

_SYMBOL = (
    r"(?:[pn\u03bcumcdhkMG]?(?:m|s|g|N|Nm|Pa|Hz|V|W|Wh|J|eV|mol|bar|rad|\u03a9|[Oo]hm)"
    r"|[\u03bcumk]A|[\u03bcum][lL]|min|mins|sec|secs|h|hr|hrs|d|days?|yr|years?|hours?|minutes?"
    r"|seconds?|\u00b0[CF]?|deg[CF]?|K|in|ft|lbf?|psi|ksi|rpm|ppm|dB|%)(?:\^?-?[1-4])?"
)
# Only these count as units where nothing sets them off, so that 304L stays a steel.
_KNOWN = re.compile(rf"(?:1/)?{_SYMBOL}(?:[/*\u00b7]{_SYMBOL}){{0,3}}")
_BRACKETED = re.compile(r"(.*?) ?(?:\[([^\[\]]{1,20})\]|\(([^()]{1,20})\))", re.DOTALL)
_JOINED = re.compile(r"(.+?)(?: in | ?/ ?|, ?|[_ ])(\S{1,12})")
_NUMBER_FIRST = re.compile(
    r"([-+\u2212]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?)( ?)([^\d\s.,:+-][^\s,;|]{0,14})"
)
_SIGN_FIRST = re.compile(r"([-+\u2212]?)([$\u20ac\u00a3\u00a5]) ?(.+)")
# pandas and Python put days before it, and a minus sign there is for the days alone.
_CLOCK = re.compile(
    r"(?:(-?\d{1,9}) days?,? \+?)?(-?)(?:(\d{1,6}):)?(\d{1,4}):([0-5]\d(?:[.,]\d{1,9})?)", re.ASCII
)
_TRUTH = dict.fromkeys(("true", "yes", "on", "wahr", "vrai", "verdadero"), 1.0)
_TRUTH |= dict.fromkeys(("false", "no", "off", "falsch", "faux", "falso"), 0.0)
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
        "\u00b0": "deg degree degrees",
        "\u00b0C": "degC C",
        "\u03bcm": "um",
        "\u03bcs": "us",
        "": "- 1",
    }.items()
    for spelling in spellings.split()
}


class Quantity(NamedTuple):
    """A cell's number, its unit, and how it was read, for a notice."""

    number: Cell
    unit: str
    reading: str


def plain_unit(text: str) -> str:
    """A unit without its brackets, in one of its spellings."""
    unit = unicodedata.normalize("NFKC", text).strip()
    unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit
    return _SPELLINGS.get(unit, unit)


def is_unit(text: str) -> bool:
    """Whether this is a common unit, or anything in brackets."""
    text = unicodedata.normalize("NFKC", text)
    return bool(_KNOWN.fullmatch(text)) or text[:1] + text[-1:] in ("[]", "()")


def split_unit(name: str) -> tuple[str, str]:
    """`force [kN]` or `force (kN)` as force and kN. The unit is empty if there is none."""
    found = _BRACKETED.fullmatch(name) if name.endswith(("]", ")")) else None
    if not found or not found[1] or re.match(r" ?(t ?= ?)?-?[\d.]+(?![\d/])", found[2] or found[3]):
        return name, ""
    return found[1], plain_unit(found[2] or found[3])


def split_any_unit(name: str) -> tuple[str, str]:
    """As `split_unit`, and also for `time_s`, `t/ms` and `time in h`."""
    if (split := split_unit(name))[0] != name:
        return split
    found = _JOINED.fullmatch(name[:200])
    return (found[1], plain_unit(found[2])) if found and is_unit(found[2]) else (name, "")


def number_and_unit(text: str) -> tuple[str, str] | None:
    """The two parts of `1.2 mm` or `10ms`."""
    if len(text) > 60 or not (found := _NUMBER_FIRST.fullmatch(re.sub(r"\s", " ", text))):
        return None
    number, gap, unit = found.groups()
    currency = unit in "$\u20ac\u00a3\u00a5"
    fits = _KNOWN.fullmatch(unicodedata.normalize("NFKC", unit)) or (gap and unit[0].isalpha())
    return (number, plain_unit(unit)) if (fits or currency) and readings(number) else None


def quantity(cell: Cell) -> Quantity | None:
    """What a cell that is no plain number says, if it is a quantity, a duration or a truth."""
    if not isinstance(cell, str):
        return None
    if cell.casefold() in _TRUTH:
        return Quantity(_TRUTH[cell.casefold()], "", "1 for true and 0 for false")
    cell = cell[1:] if cell.startswith("'-") else cell  # as we write it, lest it be a formula
    if clock := _CLOCK.fullmatch(cell):
        days, sign, hours, minutes, rest = clock.groups("0")
        whole = 86400 * int(days) + 3600 * int(hours) + 60 * int(minutes)
        seconds = float(whole + Decimal(rest.replace(",", ".")))
        return Quantity(-seconds if sign else seconds, "s", "seconds, from [h:]mm:ss")
    if (money := _SIGN_FIRST.fullmatch(cell)) and readings(money[1] + money[3]):
        return Quantity(money[1] + money[3], money[2], f"numbers in {money[2]}")
    if parts := number_and_unit(cell):
        reading = "fractions, with 100% as 1" if parts[1] == "%" else f"numbers in {parts[1]}"
        return Quantity(*parts, reading)
    return None


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return bool(readings(cell) or quantity(cell))


def units_among(cells: Sequence[Cell]) -> list[str]:
    """The units in a column that holds only values and gaps, with "none" for plain numbers."""
    units = {}
    for cell in cells:
        if found := quantity(cell):
            units[found.reading] = found.unit or "true or false"
        elif values := readings(cell):
            if any(values.values()):  # zero is zero in any unit
                units[""] = "none"
        elif not is_missing(cell):
            return []
    return list(units.values())


def in_seconds(duration: datetime.time | datetime.timedelta) -> str:
    """A duration that a workbook or a data frame holds, as the cell `90.0 s`."""
    if isinstance(duration, datetime.time):
        duration = (
            datetime.datetime.combine(datetime.date.min, duration, None) - datetime.datetime.min
        )
    return f"{duration / datetime.timedelta(seconds=1):.9f} s"  # total_seconds drops nanoseconds
