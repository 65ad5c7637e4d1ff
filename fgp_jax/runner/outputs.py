"""The result that a solver leaves behind, or why there is none."""

import os
import re
import signal
from pathlib import Path
from typing import Any

from fgp_jax.errors import InputError
from fgp_jax.runner.cut_off import (
    MAY_BE_CUT,
    lacks_line_end,
    require_closed_json,
    require_lone_number,
)
from fgp_jax.runner.named_outputs import LARGEST, end_of, json_outputs, table_outputs
from fgp_jax.tables.notices import Notices

STDOUT, STDERR = "stdout.log", "stderr.log"

_TAIL_BYTES = 8192
_LONGEST_LINE = 200
# Fortran writes 1.5D+02, and an exponent of three digits with no letter.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+))?|([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII
)
# The reader of tables advises options that only the commands which read tables have.
_ADVICE = re.compile(r"; [^;]*--(?:time|decimal)\b[^.]*| or give its encoding")
# What a shell, env or the loader says, with exit code 126 or 127, of a program or library.
_ABSENT = re.compile("not found|no such file|cannot execute|permission denied", re.IGNORECASE)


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
        require_closed_json(text := end_of(path))
        if line.endswith("}"):
            return json_outputs(path)
        if number and lacks_line_end(text):
            require_lone_number(text, may_be_table=result_file is not None)
            notices.tell(MAY_BE_CUT)
        if not number and result_file and (curves := table_outputs(path, said := Notices())):
            for sentence in said.sentences:
                notices.tell(_ADVICE.sub("", sentence))
            return curves
    except InputError as error:
        cause = str(error).replace(f"{folder}{os.sep}", "").removeprefix(source).lstrip(":, ")
        raise NoResult(f"in {source}, {_shown(_ADVICE.sub('', cause))}") from None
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
