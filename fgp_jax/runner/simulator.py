"""How to call a user's solver."""

import hashlib
import itertools
import json
import math
import numbers
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from fgp_jax.errors import InputError, whole_number
from fgp_jax.runner.inputs import MOST_SAMPLES, Design
from fgp_jax.runner.outputs import STDERR, STDOUT
from fgp_jax.runner.placeholders import (
    FIELD,
    Written,
    field_notices,
    fill_template,
    fill_word,
    has_placeholders,
)
from fgp_jax.runner.records import Slot
from fgp_jax.runner.supervisor import FOLDER, Job
from fgp_jax.tables.notices import counted, listed

PathLike: TypeAlias = str | os.PathLike[str]

_INPUT = "input.json"
_SHELL_OPERATOR = re.compile(r"\|\|?|&&?|;|[12&]?>>?(&[12])?|<")


class Simulator:
    """A command, the files that it reads, and its limits. `fgp.run` explains the arguments."""

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        templates: PathLike | Sequence[PathLike],
        result_file: PathLike | None,
        samples: int,
        timeout: float | None,
        retries: int,
    ) -> None:
        self._typed = _words(command)
        self._templates = _read_templates(templates)
        self._result_file = None if result_file is None else _inside_folder(result_file)
        self._samples = whole_number("samples", samples, 2)
        if self._samples > MOST_SAMPLES:
            raise InputError(f"samples must be at most {MOST_SAMPLES:,}, got {samples:,}")
        self._retries = whole_number("retries", retries, 0)
        if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout > 0):
            raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}")
        self._timeout = None if timeout in (None, math.inf) else float(timeout or 0)
        if self._result_file in (_INPUT, *self._templates):
            raise InputError(f"the result file {self._result_file!r} is one of the run's inputs")
        own = {_INPUT, STDOUT, STDERR, self._result_file, *self._templates}
        self._found = {
            word: os.path.abspath(os.path.expanduser(word))
            for place, word in enumerate(self._typed)
            if os.path.isfile(os.path.expanduser(word))
            and not os.path.isabs(word)
            and os.path.normpath(word) not in own
            and (place or os.sep in word or not shutil.which(word))
        }

    def notices(self, design: Design) -> Iterator[str]:
        """What a user should know of how the command will be called."""
        for word, path in self._found.items():
            if word != self._typed[0]:
                yield f"Every run gets {path} for {word!r}."
        for name, text in self._templates.items():
            if not has_placeholders(text):
                yield f"{name} has no {{{{name}}}} to fill in, so it is copied as it is."
            rows = (self._numbers(name, design, index) for index in range(len(design.runs)))
            for notice in field_notices(itertools.chain.from_iterable(rows)):
                yield f"In {name}, {notice}"

    def doubts(self, design: Design, folders: Mapping[int, Path]) -> Iterator[str]:
        """Name the finished runs whose decks, as release 1.0.0 wrote them, overran a field."""
        for name in self._templates:
            runs = [i + 1 for i in folders if self._overran(folders[i] / name, design, i)]
            if runs:
                yield (
                    f"{counted(len(runs), 'run')} had numbers of over {FIELD} characters in "
                    f"{name}, which CalculiX and some other solvers misread: {listed(runs)}. "
                    "To make such a run again, delete its record."
                )

    def require_program(self) -> None:
        """Refuse a program that this machine cannot start."""
        program = self._found.get(self._typed[0], self._typed[0])
        if "{" not in program and not shutil.which(program):
            fault = "is not executable" if os.path.exists(program) else "was not found"
            raise InputError(f"the program {self._typed[0]!r} {fault}")

    def settings(self, design: Design) -> dict[str, Any]:
        """All that decides a run's result besides its row. Limits on time and tries do not."""
        digests = {
            name: hashlib.sha256(text.encode("utf-8", "surrogateescape")).hexdigest()
            for name, text in self._templates.items()
        }
        return {
            "command": shlex.join(self._typed),
            "templates": [list(pair) for pair in digests.items()],
            "result_file": self._result_file,
            "inputs": design.declarations(self._samples),
        }

    def files(self, design: Design, index: int) -> dict[str, str]:
        """The text of each file in one run's folder."""
        files = {_INPUT: json.dumps(design.document(index, self._samples)) + "\n"}
        for name, text in self._templates.items():
            try:
                files[name] = fill_template(text, design, index, self._samples)
            except InputError as error:
                raise InputError(f"template {name}, {error}") from None
        return files

    def words(self, design: Design, index: int) -> list[str]:
        """One run's program and arguments."""
        paths = {"input": f"{FOLDER}/{next(iter(self._templates), _INPUT)}", "folder": FOLDER}
        return [self._found.get(w) or fill_word(w, design, index, paths) for w in self._typed]

    def job(self, design: Design, slot: Slot) -> Job:
        """The task for one run."""
        words, files = self.words(design, slot.number - 1), self.files(design, slot.number - 1)
        needs = [word for word in words if os.path.isabs(word) and os.path.isfile(word)]
        return Job(slot, words, files, self._result_file, self._timeout, self._retries, needs)

    def _numbers(self, template: str, design: Design, index: int) -> list[Written]:
        numbers: list[Written] = []
        fill_template(self._templates[template], design, index, self._samples, numbers.append)
        return numbers

    def _overran(self, deck: Path, design: Design, index: int) -> bool:
        numbers = self._numbers(deck.name, design, index)
        long = {repr(n.value) for n in numbers if not n.spec and len(repr(n.value)) > n.room}
        # Beside a sign of the template's, fewer digits are written than elsewhere.
        long -= {number.text.strip() for number in numbers}
        data = deck.read_bytes() if long and deck.is_file() else b""
        return any(text.encode() in data for text in long)


def _words(command: str | Sequence[PathLike]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else [*map(os.fsdecode, command)]
    except ValueError as error:
        raise InputError(f"the command cannot be split into words: {str(error).lower()}") from None
    except TypeError:
        raise InputError(f"command must be text or a list of words, got {command!r}") from None
    if not words or not words[0]:
        raise InputError("the command is empty")
    if any(FOLDER in word for word in words):
        raise InputError("the command holds a null character")
    # An operator that was quoted or escaped is an argument like any other.
    for word in set(words).intersection(command.split() if isinstance(command, str) else ()):
        if _SHELL_OPERATOR.fullmatch(word):
            raise InputError(
                f"the command has {word!r}, but no shell reads it; put its steps in a script"
            )
    return words


def _read_templates(paths: PathLike | Sequence[PathLike]) -> dict[str, str]:
    """Each template's text, by the name of its filled copy. Bytes of any encoding pass through."""
    templates = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        name = path.name.removesuffix(".template") or path.name
        if name in templates or name in (STDOUT, STDERR):
            raise InputError(f"{path}: a run's folder already has a file {name!r}")
        data = path.read_bytes()
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise InputError(f"{path}: cannot fill a template in UTF-16 or 32; save it as UTF-8")
        templates[name] = data.decode("utf-8", "surrogateescape")
    return templates


def _inside_folder(result_file: PathLike) -> str:
    name = os.path.normpath(result_file)
    if os.path.isabs(name) or name.split(os.sep)[0] in (os.pardir, os.curdir):
        raise InputError(
            f"the result file must lie in the run's own folder, as out.txt does; got {name!r}"
        )
    return name
