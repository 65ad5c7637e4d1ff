"""Signs that a result was cut off, as when a solver is killed under a script that exits with 0."""

import itertools
import json
import re
from typing import TYPE_CHECKING

from fgp_jax.errors import InputError

if TYPE_CHECKING:
    from fgp_jax.tables.cells.table import Table

_JSON_START = re.compile(r"(?:\A|[\r\n])[ \t]*(\{|\[(?=[\r\n{]))")
_ROW = re.compile(r"\s*([-+.]*\d[^\s,;|]*)[\s,;|]+\S")
_CUT_ROW = "the last row seems cut off; if it is whole, give it a line end"
MAY_BE_CUT = "The result has no line end, so nothing shows whether its last number was cut off."


def lacks_line_end(text: str) -> bool:
    """Whether the last line that is not blank was never ended."""
    return not text.rstrip(" \t").endswith(("\n", "\r"))


def require_closed_json(text: str) -> None:
    """Refuse text that stops inside JSON, where its last line could pass for a whole result."""
    text, decoder = text.rstrip().rstrip("."), json.JSONDecoder()
    for start in list(_JSON_START.finditer(text))[-2000:]:
        try:
            decoder.raw_decode(text, start.start(1))
        except (RecursionError, ValueError) as error:
            if getattr(error, "pos", None) == len(text):
                raise InputError("the JSON is cut off: it never closes") from None


def require_lone_number(text: str, may_be_table: bool) -> None:
    """Refuse a last number with no line end that could be the start of a table's next row."""
    from fgp_jax.tables.cells.axis import is_axis, is_counter

    last, *above = reversed(text.strip().splitlines())
    firsts = [row[1] for row in itertools.takewhile(bool, map(_ROW.match, above)) if row]
    # A row of units may lie between the names and the numbers.
    headers = [re.findall(r"[^\W\d]\w*", line) for line in above[len(firsts) :][:2]]
    if firsts:
        is_table = any(is_axis(name) for names in headers for name in names)
    else:
        is_table = may_be_table and any(
            is_axis(names[0]) or is_counter(names[0]) for names in headers if names[1:]
        )
    if is_table and _may_follow(last.strip(), firsts[::-1]):
        raise InputError(_CUT_ROW)


def _may_follow(cell: str, column: list[str]) -> bool:
    """Only a number that has its point, under others with no exponent, shows its size."""
    plain = all(re.fullmatch(r"[-+]?\d*\.?\d*", each) for each in (cell, *column))
    if not (plain and "." in cell and column[1:]):
        return True
    steps = [float(b) - float(a) for a, b in itertools.pairwise(column)]
    ahead, reach = float(cell) - float(column[-1]), 10 * max(map(abs, steps))
    lost = 10.0 ** -len(cell.partition(".")[2])
    return min(steps) < 0 or -lost <= ahead <= reach


def require_whole_row(table: "Table", lines: list[str]) -> None:
    """Refuse a last row with no line end that lacks cells, or digits that the format writes."""
    *above, last = map(str, table.columns[-1])
    before, own = (lines[int(str(row)) - 1] for row in table.rows[-2:])
    separator = next((each for each in ";|\t," if each in before), ",")
    if not last and (own.count(separator) < before.count(separator) or own[-1].isalnum()):
        raise InputError(_CUT_ROW)
    tail, *others = {_tail(cell) for cell in above}
    if last and not others and tail != _tail(last) and tail.startswith(_tail(last)):
        # Only a fixed format pads with zeros. Others write 0.25, 0.75 and then 1.5.
        cells = (str(cell) for column in table.columns for cell in column)
        if any(re.search(r"[.,](\d+0$|\d*0[eEdD])", c) and _tail(c) == tail for c in cells):
            raise InputError(_CUT_ROW)
    table.notices.tell(MAY_BE_CUT)


def _tail(cell: str) -> str:
    """The form of a number from its decimal mark on: .00E+00 for -1.25E-03."""
    return re.sub(r"\d", "0", cell.lstrip("+-0123456789")).replace("-", "+")
