"""Several outputs, or curves, from a solver: a JSON object, or a table with a column of t.

Both become a dict by name of numbers and of curves, each `{"t": [...], "values": [...]}`.
"""

import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

from fgp_jax.errors import InputError
from fgp_jax.runner.cut_off import lacks_line_end, require_whole_row
from fgp_jax.tables.notices import Notices, quoted

# As in tables/cells/table.py, which a supervisor cannot import without NumPy.
LARGEST = 1e150

_MOST_BYTES = 16 * 2**20
_MOST_OUTPUTS = 1000
_CURVE = '{"t": [...], "values": [...]}'
# In a table's header, these would make a name a sample, a coefficient or two names.
_RESERVED = re.compile(r"[@|]|\[ *\d+ *\]$")
# What Fortran writes for a number that overflows its field, and C's libraries for NaN or infinity.
_NO_NUMBER = re.compile(r"\*{3,}|-?\bnan(?:\(\w*\)|[qs]\b)|-?1\.#[a-z]\w*", re.IGNORECASE)
_REMARK = re.compile(r"\s*(?:[#%!@]|//|\*\*.*[a-z]{2})", re.IGNORECASE)


def end_of(path: Path) -> str:
    """As much of the end of a file as a result may take."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _MOST_BYTES))
        return file.read().decode("utf-8-sig", "replace")


def json_outputs(path: Path) -> dict[str, Any]:
    """The outputs in the object that ends a file. It starts a line, and may have several."""
    text, is_long = end_of(path), path.stat().st_size > _MOST_BYTES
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

    from fgp_jax.tables.cells.axis import axis_column, is_counter
    from fgp_jax.tables.cells.decoding import decode
    from fgp_jax.tables.cells.sample_columns import piece_samples, pieces_of
    from fgp_jax.tables.cells.sample_file import NoSamplesError, sample_table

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
        if (
            (found := _NO_NUMBER.search(line))
            and re.search(r"\d", line)
            and not _REMARK.match(line)
        ):
            raise InputError(f"row {row}: {quoted(found[0])} is not a number")
    if any(line.strip(' \t,;|"') for line in lines[last:]):  # words may say that the solver gave up
        return None
    if not axis_column(table, range(len(table.names)), np.zeros(len(table), int))[1]:
        raise InputError("its table has no column named t or time")
    if lacks_line_end(text) and last == len(lines):
        require_whole_row(table, lines)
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
        if not (0 < len(name) <= 100 and name.isprintable() and name == name.strip()) or (
            _RESERVED.search(name)
        ):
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
