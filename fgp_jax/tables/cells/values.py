"""What a cell says: a number in any spelling, a quantity such as `1.2 mm`, or nothing.

Units are read from names too, as in `time [s]`.
"""

import contextlib
import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# A workbook or a data frame holds real numbers beside text.
Cell = str | float

_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "<na>", "null"}
_MISSING |= {"nan", "-nan", "+nan", "missing", "#n/a", "#div/0!", "#value!", "#num!", "#ref!"}
_MISSING |= {"none", "#name?", "#null!", "#nv", "#wert!", "#zahl!"}
_INFINITE = {"inf", "infinity", "\u221e"}

# Not NFKC, which would turn 10² into 102.
_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_ASCII |= str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019'", "--     ")  # type: ignore[arg-type]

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


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+)"
    fraction = r"\.(\d*)" if mark == "." else r",(\d+)"
    return re.compile(rf"([+-]?)(?=[.,]?\d)({whole})(?:{fraction})?(?:[eEdD]([+-]?\d+))?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Fortran leaves out the letter of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII)
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.,\n]")
_NOT_GROUPING = re.compile(r"[.,](?!\d{3}$)|^[+-]?(?:0?|\d{4,})[.,]", re.MULTILINE)


class Parsed(NamedTuple):
    """A column's numbers.

    Attributes:
        values: NaN where a cell is missing or text.
        text: which cells are text.
        unsure: the first cell like 1,234, if the column does not show its decimal mark.
    """

    values: Float[np.ndarray, "rows"]
    text: Bool[np.ndarray, "rows"]
    unsure: int | None = None


def readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return {} if math.isnan(cell) else dict.fromkeys(_NUMBER, cell)
    text = cell.translate(_ASCII)
    if text.lstrip("+-").lower() in _INFINITE:
        return dict.fromkeys(_NUMBER, math.inf)
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = "e".join(bare.groups())
    values = {}
    for mark, pattern in _NUMBER.items():
        if found := pattern.fullmatch(text):
            sign, whole, fraction, exponent = found.groups("0")
            grouped = not whole.isdigit() and whole != ""
            if not (grouped and found[4]):
                digits = re.sub("[., ]", "", whole) if grouped else whole
                values[mark] = float(f"{sign}0{digits}.{fraction}e{exponent}")
    return values


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or one of the usual signs that there is no value."""
    return cell.lower() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def is_word(cell: Cell) -> bool:
    """Whether a cell is text that is neither a number nor a missing value."""
    return not is_missing(cell) and not readings(cell)


def decimal_mark(columns: Iterable[Sequence[Cell]], separator: str | None) -> str | None:
    """The mark that a table's numbers show, or that its separator implies, if there is one."""
    shown: set[str] = set()
    unsure: set[str] = set()
    for cells in columns:
        for cell in () if isinstance(cells, np.ndarray) else cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                values = readings(cell)
                if len(values) == 1:
                    shown |= values.keys()
                    break
                if values:
                    unsure.add("." if "." in cell else ",")
    if len(shown) == 1:
        return shown.pop()
    usual = "," if separator == ";" else "."
    return usual if unsure <= {usual} else None


def parse_column(cells: Sequence[Cell], mark: str | None) -> Parsed:
    """A column's numbers. `mark` decides cells like 1,234 where the column itself does not."""
    if (plain := _plain_column(cells, mark)) is not None:
        return Parsed(plain, np.zeros(len(cells), bool))
    each = [readings(cell) for cell in cells]
    shown = {own for values in each if len(values) == 1 for own in values}
    unsure = None
    if len(shown) == 1:
        mark = shown.pop()
    else:
        unsure = next((row for row, v in enumerate(each) if len(set(v.values())) > 1), None)
    values = [v.get(mark or ".", next(iter(v.values()), math.nan)) for v in each]
    text = [not v and not is_missing(cell) for v, cell in zip(each, cells, strict=True)]
    return Parsed(np.array(values, float), np.array(text, bool), unsure)


def _plain_column(cells: Sequence, mark: str | None) -> np.ndarray | None:
    """The quick way, for a column that has only real numbers, or only plain ones in text."""
    if isinstance(cells, np.ndarray) or set(map(type, cells)) == {float}:
        return np.array(cells, float)
    with contextlib.suppress(TypeError, ValueError):
        joined = "\n".join(cells)
        used = {own for own in ".," if own in joined}
        sure = used <= {mark} or (len(used) == 1 and _NOT_GROUPING.search(joined))
        if sure and not _NOT_PLAIN.search(joined) and not re.search(r",(?!\d)", joined):
            pointed = (cell.replace(",", ".") for cell in cells) if "," in used else cells
            return np.array([float(cell) if cell else math.nan for cell in pointed])
    return None


class Amount(NamedTuple):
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


def quantity(cell: Cell) -> Amount | None:
    """What a cell that is no plain number says, if it is a quantity, a duration or a truth."""
    if not isinstance(cell, str):
        return None
    if cell.casefold() in _TRUTH:
        return Amount(_TRUTH[cell.casefold()], "", "1 for true and 0 for false")
    cell = cell[1:] if cell.startswith("'-") else cell  # as we write it, lest it be a formula
    if clock := _CLOCK.fullmatch(cell):
        days, sign, hours, minutes, rest = clock.groups("0")
        whole = 86400 * int(days) + 3600 * int(hours) + 60 * int(minutes)
        seconds = float(whole + Decimal(rest.replace(",", ".")))
        return Amount(-seconds if sign else seconds, "s", "seconds, from [h:]mm:ss")
    if (money := _SIGN_FIRST.fullmatch(cell)) and readings(money[1] + money[3]):
        return Amount(money[1] + money[3], money[2], f"numbers in {money[2]}")
    if parts := number_and_unit(cell):
        reading = "fractions, with 100% as 1" if parts[1] == "%" else f"numbers in {parts[1]}"
        return Amount(*parts, reading)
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
        midnight = datetime.datetime.min
        duration = datetime.datetime.combine(midnight, duration, None) - midnight
    return f"{duration / datetime.timedelta(seconds=1):.9f} s"  # total_seconds drops nanoseconds
