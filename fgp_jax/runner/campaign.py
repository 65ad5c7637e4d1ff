"""The runs behind one result table: starting them, waiting for them, and writing the table."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, require_executor, whole_number
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.runner.inputs import Design
from fgp_jax.runner.records import INTERRUPTED, Outcome
from fgp_jax.runner.simulator import Simulator
from fgp_jax.runner.store import Store
from fgp_jax.runner.supervisor import perform
from fgp_jax.tables.cells.names import bare_name, curve_column, folded
from fgp_jax.tables.curves.outputs import Output, curve_of_runs, present
from fgp_jax.tables.layouts.outputs import MARK, file_column, marking
from fgp_jax.tables.notices import counted, listed, quoted
from fgp_jax.tables.writer import output_columns, write_columns

_PENDING = Outcome("pending")
_TABLE_SECONDS = 1.0
# A batch system may end a worker in the middle of a run, which another worker then takes over.
_MOST_INTERRUPTIONS = 3

# A sheet has 16,384 columns, some of which the design needs.
_MOST_COLUMNS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """What `run` returns, with one entry for each row of the design. Print it for a count.

    Attributes:
        runs: the inputs.
        y: the outputs, with NaN where there is none. If the solver names them, a dict of arrays
            and `OutputCurve`s, which `fit` takes as it is.
        status: "ok", "failed", "timeout", or "pending" for a run that could not be made.
        reasons: why a run has no output, or "".
        folders: the folder of each run's last attempt, or None if it is pending.
    """

    runs: Runs
    y: Float[np.ndarray, "runs"] | dict[str, Output]
    status: tuple[str, ...]
    reasons: tuple[str, ...]
    folders: tuple[Path | None, ...]

    def __str__(self) -> str:
        words = {"ok": "succeeded", "failed": "failed", "timeout": "ran out of time"}
        counts = {word: self.status.count(status) for status, word in words.items()}
        counts["still to do"] = self.status.count("pending")
        listed = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
        return f"{counted(len(self.status), 'run')}: {listed}."


@dataclasses.dataclass(frozen=True)
class Setting:
    """Where runs are made and where they are reported.

    Attributes:
        table: the result table.
        output: its column of results, where the solver gives one number.
        jobs: the most runs at a time. By default 1 here, and no limit on an executor.
        executor: makes the runs, in place of this machine.
        tell: takes each message for the user.
        advance: takes the number of runs that have newly ended.
        budget: how many runs there will be, if the design is still to grow.
    """

    table: Path
    output: str
    jobs: int | None
    executor: concurrent.futures.Executor | None
    tell: Callable[[str], None]
    advance: Callable[[int], None] = lambda count: None
    budget: int = 0

    def check(self, simulator: Simulator, design: Design) -> None:
        """Refuse, before any file is made, whatever would spoil the runs or their table."""
        if self.jobs is not None:
            whole_number("jobs", self.jobs, 1)
        if self.executor is None:
            simulator.require_program()
        else:
            require_executor(self.executor)
        if not isinstance(self.output, str) or folded(self.output) in ("", "status", "reason"):
            raise InputError(f"{self.output!r} cannot name the column of results")
        for name in (self.output, "status", "reason"):
            if name in design.columns:
                cure = "name the results otherwise (--output)" * (name == self.output)
                raise InputError(f"the design has a column {name!r}; {cure or 'rename it'}")
        if self.table.suffix.lower() in (".xls", ".ods"):
            raise InputError(f"{self.table}: write the results as .csv, .tsv or .xlsx")
        if not len(design.runs):
            raise InputError("the design has no runs")
        for index in range(len(design.runs)):
            simulator.words(design, index)
            simulator.files(design, index)


class Campaign:
    """Starts the planned runs that have not ended, and keeps the table up to date.

    Attributes:
        design: the planned runs.
        running: the index of each run that has been started, by its future.
    """

    def __init__(
        self, simulator: Simulator, design: Design, store: Store, setting: Setting
    ) -> None:
        self.design = design
        self.running: dict[concurrent.futures.Future[Outcome], int] = {}
        self._simulator, self._store, self._setting = simulator, store, setting
        self._limit = setting.jobs or (1 if setting.executor is None else math.inf)
        self._waiting = [i for i in reversed(range(len(design.runs))) if i not in store.outcomes]
        self._not_made: dict[int, Outcome] = {}
        self._interruptions: collections.Counter[int] = collections.Counter()
        self._stop, self._table_due = threading.Event(), math.inf
        self._here = concurrent.futures.ThreadPoolExecutor(setting.jobs or 1)
        self._columns, self._table_seconds = _OutputColumns(store.root), _TABLE_SECONDS
        self._told: set[str] = set()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """However the block ends, no solver of ours outlives it here, and the table is current."""
        folders = {i: self._store.root / each.folder for i, each in self._store.outcomes.items()}
        doubts = self._simulator.doubts(self.design, folders)
        for notice in *self._simulator.notices(self.design), *doubts:
            self._setting.tell(notice)
        if ended := len(self._store.outcomes):
            self._setting.tell(f"Resuming: {ended:,} of {len(self.design.runs):,} runs have ended.")
            self._setting.advance(ended)
        self._write_table()
        try:
            yield
        finally:
            self._stop.set()
            for future in self.running:
                future.cancel()
            self._here.shutdown()
            for index in self.running.values():
                if outcome := self._store.slots[index].read():
                    self._store.outcomes[index] = outcome
            self._write_table()

    @property
    def has_room(self) -> bool:
        """Whether a further run could start at once."""
        return len(self.running) + len(self._waiting) < self._limit

    def add(self, run: Runs) -> None:
        """Plan one more run."""
        design = Design.of(self.design.runs.append(run))
        self._store.extend(design.row(index := len(self.design.runs)))
        self.design = design
        self._waiting.insert(0, index)

    def start(self) -> None:
        """Start as many waiting runs as there is room for."""
        while self._waiting and len(self.running) < self._limit:
            index = self._waiting.pop()
            job = self._simulator.job(self.design, self._store.slots[index])
            if self._setting.executor is None:
                self.running[self._here.submit(perform, job, self._stop)] = index
                continue
            try:
                self.running[self._setting.executor.submit(perform, job)] = index
            except Exception as error:  # each kind of executor breaks in its own way
                self._ended(index, _lost(error))

    def wait(self) -> None:
        """Wait until at least one run has ended, if any is running."""
        while self.running:
            concurrent.futures.wait(self.running, 0.5, concurrent.futures.FIRST_COMPLETED)
            done = [future for future in self.running if future.done()]
            for future in done:
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = self._store.slots[self.running[future]].read() or _lost(error)
                self._ended(self.running[future], outcome)
                del self.running[future]
            if time.monotonic() >= self._table_due:
                with contextlib.suppress(OSError):  # the records are safe, and it is tried again
                    self._write_table()
            if done:
                return

    def finish(self) -> None:
        """Make all the planned runs."""
        while self._waiting or self.running:
            self.start()
            self.wait()
        found = self.results()
        for name, output in found.y.items() if isinstance(found.y, dict) else ():
            lacking = np.flatnonzero((np.array(found.status) == "ok") & ~present(output)) + 1
            if lacking.size:
                self._tell_once(f"No {quoted(name)} came from run {listed(lacking.tolist())}.")

    def results(self) -> Results:
        """The planned runs as they stand."""
        known = self._not_made | self._store.outcomes
        outcomes = [known.get(index, _PENDING) for index in range(len(self.design.runs))]
        return Results(
            self.design.runs,
            _gathered(outcomes, self._setting.output, self.design.columns, self._tell_once),
            tuple(each.status for each in outcomes),
            tuple(each.reason for each in outcomes),
            tuple(self._store.root / each.folder if each.folder else None for each in outcomes),
        )

    def _ended(self, index: int, outcome: Outcome) -> None:
        self._interruptions[index] += outcome == INTERRUPTED
        if outcome == INTERRUPTED and self._interruptions[index] <= _MOST_INTERRUPTIONS:
            self._waiting.append(index)
            return
        if outcome.status == "pending":
            self._not_made[index] = outcome
            news = f"was not made: {outcome.reason}"
        else:
            self._store.record(index, outcome)
            folder = f"{self._store.root.name}/{outcome.folder}"
            news = f"failed, in {folder}: {outcome.reason}"
            if outcome.status == "ok":
                news = f"gave {_shown(outcome.y)} in {outcome.seconds:.1f} s"
        total = max(len(self.design.runs), self._setting.budget)
        self._setting.tell(f"Run {index + 1} of {total} {news}")
        for notice in outcome.notices:
            self._tell_once(notice, f"Run {index + 1}: ")
        self._setting.advance(1)
        self._table_due = min(self._table_due, time.monotonic() + self._table_seconds)

    def _tell_once(self, notice: str, before: str = "") -> None:
        if notice not in self._told:
            self._told.add(notice)
            self._setting.tell(before + notice)

    def _write_table(self) -> None:
        started, found = time.monotonic(), self.results()
        y = found.y
        added = self._columns.of(y) if isinstance(y, dict) else {self._setting.output: y}
        if MARK in self.design.columns and MARK in added:  # the design's own is not lost
            added[f"design's {MARK}"] = self.design.columns[MARK]
        added |= {"status": found.status, "reason": found.reasons}
        write_columns(self.design.columns | added, self._setting.table)
        # A table of long curves is slow to write, and no run starts meanwhile.
        self._table_seconds = max(_TABLE_SECONDS, 10 * (time.monotonic() - started))
        self._table_due = math.inf


def _shown(y: Any) -> str:
    if not isinstance(y, dict):
        return f"{y:.6g}"
    parts = [
        f"{name} ({len(v['t']):,} points)" if isinstance(v, dict) else f"{name} = {v:.6g}"
        for name, v in y.items()
    ]
    return listed(parts)


def _lost(error: Exception) -> Outcome:
    """An executor's failure says nothing about the run, so the next call makes it."""
    if isinstance(error, concurrent.futures.CancelledError):
        return Outcome("pending", reason="the executor dropped it, or its scheduler was lost")
    words = f"{type(error).__name__}: {error}".splitlines()[0].removesuffix(": ")
    return Outcome("pending", reason=words[:300])


def _gathered(
    outcomes: Sequence[Outcome], plain: str, columns: Collection[str], tell: Callable[[str], None]
) -> np.ndarray | dict[str, Output]:
    """An array if the solver gives one number, or else the outputs by name.

    Args:
        outcomes: those of all runs.
        plain: the name of a number that came with none.
        columns: the design's. An output does not take the name of one of them or of their curves.
        tell: hears of each output that got another name.
    """
    if not any(isinstance(each.y, dict) for each in outcomes):
        return np.array([each.y for each in outcomes], float)
    by_kind: dict[tuple[str, bool], dict[int, Any]] = {}
    for run, each in enumerate(outcomes):
        for name, value in (each.y if isinstance(each.y, dict) else {plain: each.y}).items():
            if value is not None:
                by_kind.setdefault((name, isinstance(value, dict)), {})[run] = value
    curves = {part.curve for part in map(curve_column, columns) if part}
    used = {bare_name(name) for name in (*columns, *curves, "status", "reason", MARK)}
    outputs: dict[str, Output] = {}
    for (own, is_curve), values in by_kind.items():
        name = own
        while bare_name(name) in used or (is_curve and bare_name(file_column(name)) in used):
            name = f"output {name}"
        if name != own:
            tell(f"The output {quoted(own)} is called {quoted(name)}, since its name is in use.")
        used.add(bare_name(name))
        found = [values.get(run) for run in range(len(outcomes))]
        outputs[name] = _curve(found) if is_curve else np.array(found, float)
    return outputs


class _OutputColumns:
    """The columns of named outputs. Curves on grids of their own go to a file for each run."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._written: dict[Path, tuple[str, bytes]] = {}

    def of(self, outputs: Mapping[str, Output]) -> dict[str, Any]:
        """The columns, once the files that they name are there."""
        columns: dict[str, Any] = {}
        for place, (name, output) in enumerate(outputs.items(), start=1):
            if isinstance(output, OutputCurve) and (
                output.t.ndim > 1 or len(columns) + len(output.t) > _MOST_COLUMNS
            ):
                runs = range(len(output))
                columns[file_column(name)] = [self._file(name, place, output, run) for run in runs]
            else:
                columns |= output_columns({name: output})
        return columns | marking(outputs, len(output))

    def _file(self, name: str, place: int, curve: OutputCurve, run: int) -> str:
        t, values = curve.of_run(run)
        if not len(t):
            return ""
        path = self._root / "curves" / f"{run + 1:04d}_{place}.csv"
        if self._written.get(path) != (content := (name, values.tobytes())):
            path.parent.mkdir(exist_ok=True)
            write_columns({"time" if name == "t" else "t": t, name: values}, path)
            self._written[path] = content
        return path.relative_to(self._root.parent).as_posix()


def _curve(runs: Sequence[dict[str, list[float]] | None]) -> OutputCurve:
    found = [run or {"t": [], "values": []} for run in runs]
    return curve_of_runs([(np.array(run["t"]), np.array(run["values"])) for run in found])
