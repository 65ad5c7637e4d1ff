"""The record of one run on disk. docs/file-formats.md describes the format."""

import dataclasses
import json
import math
from pathlib import Path
from typing import IO, Any

from fgp_jax.atomic import atomic_path, flush_folder
from fgp_jax.errors import InputError
from fgp_jax.runner.outputs import checked

# Raise it only for a change that an older release would misread, and keep reading the older ones.
# Version 2 added outputs by name. A file that has none is still written as version 1.
VERSION = 2
_FORMAT = "fgp_jax run"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a run ended. One that is still "pending" is never stored.

    Attributes:
        status: "ok", "failed", "timeout" or "pending".
        y: the result, if the status is "ok": a number, or numbers and curves by name.
        reason: why there is none.
        folder: the name of the last attempt's folder.
        attempts: how often the command was started.
        seconds: how long the last attempt took.
        notices: what the reader of its result file assumed or left out.
    """

    status: str
    y: float | dict[str, Any] | None = None
    reason: str = ""
    folder: str = ""
    attempts: int = 0
    seconds: float = 0.0
    notices: list[str] = dataclasses.field(default_factory=list)


INTERRUPTED = Outcome("pending", reason="interrupted")


@dataclasses.dataclass(frozen=True)
class Slot:
    """A run's place among the records.

    Attributes:
        root: the folder of all the runs.
        number: the design's row, from 1.
        id: changes whenever the row is to be run afresh, so that an older record does not count.
        inputs: each scalar's value, and each curve's coefficients or samples.
    """

    root: str
    number: int
    id: str
    inputs: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.number:04d}"

    @property
    def path(self) -> Path:
        return Path(self.root, "records", f"{self.name}.json")

    def read(self) -> Outcome | None:
        """The recorded outcome, or None if the run has not ended."""
        cure = "delete it to make that run again"
        stored = read_document(self.path, _FORMAT, cure)
        if stored is None or stored.get("id", self.id) != self.id:
            return None
        try:
            stored = {"notices": []} | stored
            outcome = Outcome(**{f.name: stored[f.name] for f in dataclasses.fields(Outcome)})
            if outcome.status == "ok" and isinstance(outcome.y, dict):
                sound = checked(outcome.y) == outcome.y
            elif outcome.status == "ok":
                sound = math.isfinite(stored["y"])
            else:
                sound = outcome.status in ("failed", "timeout") and outcome.y is None
        except (KeyError, TypeError, OverflowError, InputError):
            sound = False
        if not (sound and "id" in stored and isinstance(outcome.folder, str)):
            raise InputError(f"{self.path} is damaged; {cure}")
        return outcome

    def write(self, outcome: Outcome) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        fields = {"id": self.id, **dataclasses.asdict(outcome), "inputs": self.inputs}
        write_document(self.path, _FORMAT, fields, 2 if isinstance(outcome.y, dict) else 1)
        flush_folder(Path(self.root))  # the folder of records may be new itself


def write_document(path: Path, kind: str, fields: dict[str, Any], version: int = 1) -> None:
    """Write versioned JSON, so that it is whole and survives a loss of power."""
    document = {"format": kind, "version": version, **fields}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document, indent=1) + "\n", encoding="ascii")


def read_document(path: Path, kind: str, cure: str) -> dict[str, Any] | None:
    """What `write_document` wrote, or None if there is no such file."""
    try:
        document = json.loads(path.read_bytes())
        version = document["version"] if document["format"] == kind else None
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged; {cure}")
    if version > VERSION:
        raise InputError(f"{path} has format version {version}, which needs a newer fgp_jax")
    return document


def try_lock(file: IO[Any]) -> bool | None:
    """Whether we now hold the file's lock, or None if its file system has no locks.

    The kernel frees the lock when its holder dies, so none is ever stale.
    """
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return None
    return True


def unlock(file: IO[Any]) -> None:
    """Free a lock now: closing the file would leave it with any process that we forked."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_UN)
