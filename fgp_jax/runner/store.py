"""The folder beside a result table: what was planned, and how each run ended."""

import contextlib
import decimal
import os
import secrets
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.runner.records import Outcome, Slot, read_document, try_lock, unlock, write_document
from fgp_jax.tables.notices import counted

_FORMAT = "fgp_jax campaign"
_SETTINGS = {
    "command": "the command",
    "templates": "a template",
    "result_file": "the result file",
    "inputs": "the inputs, or a curve's basis, domain or samples,",
}

# The most by which a number moves, as a share of itself, when it is rounded to 10 and to 6 digits.
# A spreadsheet's cells show about ten, and six of a very small number.
_TEN_DIGITS, _SIX_DIGITS = 5.1e-10, 5.1e-6
# Six digits are too few for an input that varies only in its last ones.
_OF_SPREAD = 1e-3
_NOISE = 1e-13

Inputs = Mapping[str, Any]


@contextlib.contextmanager
def open_store(table: Path, tell: Callable[[str], None]) -> Iterator["Store"]:
    """The records behind a result table, which no other process may use meanwhile."""
    if os.name != "posix":
        raise InputError("running a simulator needs Linux or macOS; on Windows, use WSL")
    if table.is_dir() or table.suffix == ".runs" or (table.exists() and not table.is_file()):
        raise InputError(f"{table} cannot be the result table; name a file, such as results.csv")
    if not table.parent.is_dir():
        raise InputError(f"{table}: its folder does not exist")
    root = Path(os.path.abspath(table.with_suffix(".runs")))
    if table.exists() and table.stat().st_size and not (root / "campaign.json").exists():
        raise InputError(
            f"{table} exists, but its records in {root.name} do not, so its results would be lost; "
            "write to another file"
        )
    root.mkdir(exist_ok=True)
    with (root / "lock").open("a+", errors="replace") as lock:
        held = try_lock(lock)
        if held is False:
            lock.seek(0)
            raise InputError(f"{table} is being written by {lock.read(200) or 'another process'}")
        if held is None:
            tell(f"{root} cannot be locked, so a second process on it would go unnoticed.")
        try:
            lock.truncate(0)
            lock.write(f"process {os.getpid()} on {socket.gethostname()}")
            lock.flush()
            yield Store(root, tell)
        finally:
            if held:
                unlock(lock)


class Store:
    """The planned runs and their outcomes.

    Attributes:
        root: the folder.
        slots: the planned runs, in the order of the table's rows.
        outcomes: the outcome of each run that has ended, by its index.
        search: the options of the `fgp optimize` that last planned runs, if any did.
    """

    def __init__(self, root: Path, tell: Callable[[str], None]) -> None:
        self.root, self._path, self._tell = root, root / "campaign.json", tell
        cure = f"the results are still in {root / 'records'}, but cannot be resumed"
        stored = read_document(self._path, _FORMAT, cure)
        if stored is None and any(root.glob("records/[0-9]*.json")):
            raise InputError(f"{self._path} is missing; {cure}")
        stored = stored or {"simulator": {}, "runs": []}
        try:
            self._simulator, self.search = dict(stored["simulator"]), stored.get("search")
            self.slots = [
                Slot(str(root), number, run["id"], dict(run["inputs"]))
                for number, run in enumerate(stored["runs"], start=1)
            ]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{self._path} is damaged; {cure}") from None
        found = ((index, slot.read()) for index, slot in enumerate(self.slots))
        self.outcomes = {index: outcome for index, outcome in found if outcome}

    @property
    def succeeded(self) -> list[int]:
        """The indices of the runs that have a result."""
        return sorted(index for index, each in self.outcomes.items() if each.status == "ok")

    def use(self, simulator: dict[str, Any]) -> None:
        """Take on a simulator's settings. A change is refused if a result is at stake."""
        changed = [key for key in _SETTINGS if simulator[key] != self._simulator.get(key)]
        if changed and self.succeeded:
            was = f" (it was {self._simulator.get('command')})" * (changed[0] == "command")
            raise self._conflict(f"{_SETTINGS[changed[0]]} changed{was}")
        if changed:
            self.slots, self.outcomes = [], {}
        self._simulator = simulator

    def plan(self, rows: Sequence[dict[str, Any]], retry_failed: bool = False) -> None:
        """Make these the planned runs. Rows may be added, and changed where they have no result."""
        found = _changes([slot.inputs for slot in self.slots], rows)
        other = {index: each.words for index, each in found.items() if not each.is_rounding}
        kept = {i: slot for i, slot in enumerate(self.slots[: len(rows)]) if i not in other}
        for index in self.succeeded:
            if index not in kept:
                fate = f"has other inputs ({other[index]})" if index in other else "is gone"
                raise self._conflict(f"the design changed: run {index + 1} {fate}")
        if rounded := [index for index in self.succeeded if index in found]:
            self._tell(
                f"Kept the results of {counted(len(rounded), 'run')} whose inputs differ only by "
                f"rounding: in run {rounded[0] + 1}, {found[rounded[0]].words}."
            )
        if retry_failed:
            failed = self.outcomes.keys() - set(self.succeeded)
            kept = {index: slot for index, slot in kept.items() if index not in failed}
        self.outcomes = {index: each for index, each in self.outcomes.items() if index in kept}
        self.slots = [kept.get(index) or self._slot(index, row) for index, row in enumerate(rows)]
        self._save()

    def extend(self, row: dict[str, Any]) -> None:
        """Plan one more run."""
        self.slots.append(self._slot(len(self.slots), row))
        self._save()

    def record(self, index: int, outcome: Outcome) -> None:
        """Keep an outcome. Its supervisor has too, unless it cannot reach our disk."""
        self.outcomes[index] = outcome
        if self.slots[index].read() is None:
            self.slots[index].write(outcome)

    def _slot(self, index: int, row: dict[str, Any]) -> Slot:
        return Slot(str(self.root), index + 1, secrets.token_hex(8), row)

    def _save(self) -> None:
        runs = [{"id": slot.id, "inputs": slot.inputs} for slot in self.slots]
        fields = {"simulator": self._simulator, "search": self.search, "runs": runs}
        write_document(self._path, _FORMAT, fields)

    def _conflict(self, cause: str) -> InputError:
        return InputError(
            f"{cause} since the results in {self.root} were made; undo that, or write to another "
            "table"
        )


class _Change(NamedTuple):
    """How a row differs from the one that was planned: in words, and whether by rounding alone."""

    words: str
    is_rounding: bool


def _changes(planned: Sequence[Inputs], given: Sequence[Inputs]) -> dict[int, _Change]:
    """The rows that differ, by index. A design may only have been saved with fewer digits."""
    names = given[0] if given else ()
    numeric = [name for name in names if not isinstance(given[0][name], str)]
    spreads = {name: float(np.ptp([row[name] for row in given])) for name in numeric}
    found = (_change(old, new, spreads) for old, new in zip(planned, given, strict=False))
    return {index: change for index, change in enumerate(found) if change}


def _change(planned: Inputs, given: Inputs, spreads: Mapping[str, float]) -> _Change | None:
    rounding = None
    if planned.keys() != given.keys():
        return _Change("they have other names", False)
    for name, value in given.items():
        if isinstance(value, str) or isinstance(planned[name], str):
            if value != planned[name]:
                return _Change(f"{name!r} has {value!r} for {planned[name]!r}", False)
            continue
        try:
            old, new = np.asarray(planned[name], float), np.asarray(value, float)
            old = old.reshape(new.shape)
        except (TypeError, ValueError):
            return _Change(f"{name!r} has another size", False)
        # Coefficients that are projected from rounded samples are not round themselves.
        slack = 10 * _TEN_DIGITS * np.abs(new).max() if new.ndim else 0.0
        for place in np.flatnonzero(~np.isclose(old, new, rtol=_NOISE, atol=0)):
            was, now = float(old.flat[place]), float(new.flat[place])
            words = f"{name!r} has {now!r} for {was!r}"
            if not (abs(was - now) <= slack or _is_rounding(was, now, spreads[name])):
                return _Change(words, False)
            rounding = rounding or _Change(words, True)
    return rounding


def _is_rounding(one: float, other: float, spread: float) -> bool:
    """Whether either number is the other with its last digits dropped, and few enough of them."""
    gap, size = abs(one - other), abs(other)
    if not gap <= max(_TEN_DIGITS * size, min(_SIX_DIGITS * size, _OF_SPREAD * spread)):
        return False
    last = max(int(decimal.Decimal(repr(x)).normalize().as_tuple().exponent) for x in (one, other))
    return gap <= 0.51 * 10.0**last
