"""The result that a solver leaves behind, or why there is none.

It is a number, a JSON object, or a table with a column of t. The last two become a dict by name of
numbers and of curves, each `{"t": [...], "values": [...]}`. A result is refused if it seems cut
off, as when a solver is killed under a script that exits with 0.
"""

import itertools
import json
import os
import re
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fgp_jax.errors import InputError
from fgp_jax.tables.limits import LARGEST
from fgp_jax.tables.notices import Notices, quoted

if TYPE_CHECKING:
    from fgp_jax.tables.cells.sheet import Sheet

STDOUT, STDERR = "stdout.log", "stderr.log"

_TAIL_BYTES = 8192
_LONGEST_LINE = 200
# Fortran writes 1.5D+02, and an exponent of three digits with no letter.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+))?|([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII
)
# What a shell, env or the loader says, with exit code 126 or 127, of a program or library.
_ABSENT = re.compile("not found|no such file|cannot execute|permission denied", re.IGNORECASE)
_MOST_BYTES = 16 * 2**20
_MOST_OUTPUTS = 1000
_CURVE = '{"t": [...], "values": [...]}'
# In a table's header, these would make a name a sample, a coefficient or two names.
_RESERVED = re.compile(r"[@|]|\[ *\d+ *\]$")
# What Fortran writes for a number that overflows its field, and C's libraries for NaN or infinity.
_NO_NUMBER = re.compile(r"\*{3,}|-?\bnan(?:\(\w*\)|[qs]\b)|-?1\.#[a-z]\w*", re.IGNORECASE)
_REMARK = re.compile(r"\s*(?:[#%!@]|//|\*\*.*[a-z]{2})", re.IGNORECASE)
_JSON_START = re.compile(r"(?:\A|[\r\n])[ \t]*(\{|\[(?=[\r\n{]))")
_ROW = re.compile(r"\s*([-+.]*\d[^\s,;|]*)[\s,;|]+\S")
_CUT_ROW = "the last row seems cut off; if it is whole, give it a line end"
_MAY_BE_CUT = "The result has no line end, so nothing shows whether its last number was cut off."


class NoResult(Exception):
    """A solver ended without a usable result. The message says why."""


def result_of(
    folder: Path, exit_code: int, result_file: str | None, notices: Notices
) -> float | dict[str, Any]:
    """What ends the result file, or else the standard output: a number, or outputs by name."""
    if exit_code:
        words = _last_line(folder / STDERR) or _last_line(folder / STDOUT)
        raise NoResult(_ending(exit_code) + (f": {_shown(words)}" if words else ""))
    source = "the output" if result_file is None else result_file
    line = _last_line(path := folder / (result_file or STDOUT))
    if not line:
        raise NoResult(f"{source} is " + ("missing" if line is None else "empty"))
    number = _NUMBER.fullmatch(line) if len(line) <= _LONGEST_LINE else None
    try:
        _require_closed_json(text := _end_of(path))
        if line.endswith("}"):
            return _json_outputs(path, text)
        if number and _lacks_line_end(text):
            _require_lone_number(text, may_be_table=result_file is not None)
            notices.tell(_MAY_BE_CUT)
        said = Notices(has_options=False)
        if not number and result_file and (curves := table_outputs(path, said)):
            for sentence in said.sentences:
                notices.tell(sentence)
            return curves
    except InputError as error:
        cause = str(error).replace(f"{folder}{os.sep}", "").removeprefix(source).lstrip(":, ")
        raise NoResult(f"in {source}, {_shown(cause)}") from None
    if not number:
        raise NoResult(f"the last line of {source} is not a finite number: {_shown(line)}")
    y = float("e".join(filter(None, number.groups())))
    if abs(y) > LARGEST:
        raise NoResult(f"the result is too large to compute with: {line}")
    return y


def lacked_a_program(folder: Path, exit_code: int) -> bool:
    """Whether a script ended because this machine could not start what it calls."""
    return exit_code in (126, 127) and bool(_ABSENT.search(_last_line(folder / STDERR) or ""))


def _last_line(path: Path) -> str | None:
    """The last line that is not blank, or None if there is no such file. Logs may be huge."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        end, tail = file.seek(0, os.SEEK_END), b""
        while end and len(tail) < _TAIL_BYTES:
            start = file.seek(max(0, end - _TAIL_BYTES))
            tail, end = (file.read(end - start) + tail).rstrip(), start
    return re.split("[\r\n]", tail.decode("utf-8-sig", "replace"))[-1].strip()


def _ending(exit_code: int) -> str:
    if exit_code > 0:
        return f"exit code {exit_code}"
    names = {each.value: each.name for each in signal.Signals}
    return f"killed by {names.get(-exit_code, f'signal {-exit_code}')}"


def _shown(line: str) -> str:
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line[:_LONGEST_LINE])
    return text + "..." * (len(line) > _LONGEST_LINE)


def _end_of(path: Path) -> str:
    """As much of the end of a file as a result may take."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _MOST_BYTES))
        return file.read().decode("utf-8-sig", "replace")


def _json_outputs(path: Path, text: str) -> dict[str, Any]:
    """The outputs in the object that ends `text`. It starts a line, and may have several."""
    is_long = path.stat().st_size > _MOST_BYTES
    starts = [found.end() - 1 for found in re.finditer(r"(?:\A|[\r\n])[ \t]*\{", text)]
    fault = f"it is over {_MOST_BYTES // 2**20} MiB" if is_long else "no line starts with {"
    for at in reversed(starts[-_MOST_OUTPUTS - 1 :]):
        try:
            return checked(json.loads(text[at:], object_pairs_hook=_without_repeats))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":  # else this was an object inside the whole
                fault = f"{error.msg}, at {quoted(text[at + error.pos :][:30])}"
                break
        except (RecursionError, ValueError) as error:
            raise InputError(str(error)[:200]) from None
    raise InputError(f"it is no JSON object: {fault}")


def table_outputs(path: Path, notices: Notices) -> dict[str, Any] | None:
    """The curves in a table that ends a file, or None if it does not end in one with a header."""
    import numpy as np

    from fgp_jax.tables.cells.axis import axis_column, is_counter, piece_samples, pieces_of
    from fgp_jax.tables.cells.sample_file import NoSamplesError, sample_table
    from fgp_jax.tables.cells.sources import decode

    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"it is over {_MOST_BYTES // 2**20} MiB")
    text = decode(str(path), path.read_bytes(), None, (), notices)
    try:
        table = sample_table(path, notices, None, None)
    except NoSamplesError:
        return None
    if len(table) < 2 or len(table.names) < 2 or not any(table.names):
        return None
    lines = re.split("\r\n|\r|\n", text)
    first, last = int(str(table.rows[0])), int(str(table.rows[-1]))
    # The reader would skip a row or a column that is mostly these.
    for row, line in enumerate(lines[first - 2 :], start=first - 1):
        found = _NO_NUMBER.search(line)
        if found and re.search(r"\d", line) and not _REMARK.match(line):
            raise InputError(f"row {row}: {quoted(found[0])} is not a number")
    if any(line.strip(' \t,;|"') for line in lines[last:]):  # words may say that the solver gave up
        return None
    if not axis_column(table, range(len(table.names)), np.zeros(len(table), int))[1]:
        raise InputError("its table has no column named t or time")
    if _lacks_line_end(text) and last == len(lines):
        _require_whole_row(table, lines)
    for column in range(len(table.names)):
        values, is_text = table.parse(column)
        if np.isfinite(values[0]) and is_text.any() and not is_counter(table.names[column]):
            table.numbers(column, gaps=True)  # refuses a curve that turns into words, however early
    curves = {}
    for name, piece in pieces_of(table, None):
        if name in curves:
            raise InputError(f"two columns are named {quoted(name)}")
        t, values = piece_samples(name, piece)[0]
        curves[name] = {"t": t.tolist(), "values": values.tolist()}
    return checked(curves)


def checked(given: Any) -> dict[str, Any]:
    """The outputs in their one form, without gaps and without those that are missing."""
    if not isinstance(given, dict) or len(given) > _MOST_OUTPUTS:
        raise InputError(f"expected an object with at most {_MOST_OUTPUTS:,} outputs")
    axis = next((name for name in ("t", "time") if isinstance(given.get(name), list)), None)
    outputs = {}
    for name, value in given.items():
        if name == axis:
            continue
        is_plain = 0 < len(name) <= 100 and name.isprintable() and name == name.strip()
        if not is_plain or _RESERVED.search(name):
            raise InputError(f"{quoted(ascii(name)[1:-1])} cannot name an output's column")
        if isinstance(value, list) and axis:
            value = {"t": given[axis], "values": value}
        own = _curve(name, value) if isinstance(value, list | dict) else _number(name, value)
        if own is not None:
            outputs[name] = own
    if not outputs:
        raise InputError("it has no output")
    return outputs


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise InputError(f"it has {quoted(name)} twice")
        found[name] = value
    return found


def _number(name: str, value: Any) -> float | None:
    if value is None or value != value:
        return None
    if type(value) not in (int, float):
        raise InputError(f"{quoted(name)} has {json.dumps(value)[:60]}, which is not a number")
    if abs(value) > LARGEST:
        raise InputError(f"{quoted(name)} is infinite, or too large to compute with")
    return float(value)


def _curve(name: str, given: Any) -> dict[str, list[float]] | None:
    if not (isinstance(given, dict) and all(type(given.get(k)) is list for k in ("t", "values"))):
        raise InputError(f"{quoted(name)} must be a number, or a curve like {_CURVE}")
    t, values = ([_number(name, each) for each in given[key]] for key in ("t", "values"))
    if len(t) != len(values):
        raise InputError(f"{quoted(name)} has {len(values)} values at {len(t)} times")
    times = [at for at in t if at is not None]
    if len(times) < len(t):
        raise InputError(f"a t of {quoted(name)} is missing")
    if stalls := [b for a, b in itertools.pairwise(times) if b <= a]:
        raise InputError(f"the t of {quoted(name)} does not increase at {stalls[0]:g}")
    kept = [(at, value) for at, value in zip(times, values, strict=True) if value is not None]
    return {"t": [at for at, _ in kept], "values": [value for _, value in kept]} if kept else None


def _lacks_line_end(text: str) -> bool:
    """Whether the last line that is not blank was never ended."""
    return not text.rstrip(" \t").endswith(("\n", "\r"))


def _require_closed_json(text: str) -> None:
    """Refuse text that stops inside JSON, where its last line could pass for a whole result."""
    text, decoder = text.rstrip().rstrip("."), json.JSONDecoder()
    for start in list(_JSON_START.finditer(text))[-2000:]:
        try:
            decoder.raw_decode(text, start.start(1))
        except (RecursionError, ValueError) as error:
            if getattr(error, "pos", None) == len(text):
                raise InputError("the JSON is cut off: it never closes") from None


def _require_lone_number(text: str, may_be_table: bool) -> None:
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


def _require_whole_row(table: "Sheet", lines: list[str]) -> None:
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
    table.notices.tell(_MAY_BE_CUT)


def _tail(cell: str) -> str:
    """The form of a number from its decimal mark on: .00E+00 for -1.25E-03."""
    return re.sub(r"\d", "0", cell.lstrip("+-0123456789")).replace("-", "+")
