"""Numbers as tables spell them: with a decimal point or comma, grouped, or in Fortran's way."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# A workbook or a data frame holds real numbers beside text.
Cell = str | float

_MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
    "na",
    "n/a",
    "n.a.",
    "<na>",
    "null",
    "none",
}
_MISSING |= {"nan", "-nan", "+nan", "missing", "#n/a", "#div/0!", "#value!", "#num!", "#ref!"}
_MISSING |= {"#name?", "#null!", "#nv", "#wert!", "#zahl!"}
_INFINITE = {"inf", "infinity", "\u221e"}

# Not NFKC, which would turn 10² into 102.
_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_ASCII |= str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019'", "--     ")  # type: ignore[arg-type]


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
