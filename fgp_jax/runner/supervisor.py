"""One run as a `Job` that any worker can `perform`, and the supervisor process that makes it.

The supervisor starts the solver, limits its time and records the result. It stands apart from
whoever asked for the run, so that their death leaves no solver running and loses no result.
"""

import contextlib
import dataclasses
import itertools
import json
import os
import secrets
import select
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fgp_jax.errors import InputError
from fgp_jax.runner.cluster import solver_environment
from fgp_jax.runner.outputs import STDERR, STDOUT, NoResult, lacked_a_program, result_of
from fgp_jax.runner.records import INTERRUPTED, Outcome, Slot, try_lock
from fgp_jax.tables.notices import Notices

# Stands for the attempt's folder in a command's words. No real argument can hold it.
FOLDER = "\0"

_SUPERVISOR = (
    "import sys; sys.path.append(sys.argv[1]); from fgp_jax.runner.supervisor import main; main()"
)

# Between SIGTERM and SIGKILL, for a solver to give back its licence.
_GRACE_SECONDS = 3.0
_POLL_SECONDS = 0.02


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a worker needs for a run, as plain data.

    Attributes:
        slot: where the run is recorded.
        words: the program and its arguments.
        files: the text of each file to write in the run's folder, by name.
        result_file: the file that holds the result, or None for the standard output.
        timeout: the limit on one attempt, in seconds.
        retries: how often to try again after a failure.
        needs: the words that name a file on the caller's machine, which a worker may lack.
        submission: differs each time, since Dask answers a task that it has seen from memory.
    """

    slot: Slot
    words: list[str]
    files: dict[str, str]
    result_file: str | None
    timeout: float | None
    retries: int
    needs: list[str]
    submission: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))


def perform(job: Job, stop: threading.Event | None = None) -> Outcome:
    """Have a supervisor process make the run, and wait for it.

    The supervisor ends the solver when its input pipe closes: because `stop` was set, or because
    this process died, even by `kill -9`.
    """
    supervisor = subprocess.Popen(
        [sys.executable, "-P", "-c", _SUPERVISOR, str(Path(__file__).parents[2])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=solver_environment(),
        start_new_session=True,  # out of the reach of signals to our own process group
    )
    assert supervisor.stdin and supervisor.stdout
    with contextlib.suppress(BrokenPipeError), supervisor:
        supervisor.stdin.write(json.dumps(dataclasses.asdict(job)).encode() + b"\n")
        supervisor.stdin.flush()
        solver = None
        for message in _messages(supervisor, stop or threading.Event()):
            if "outcome" in message:
                return Outcome(**message["outcome"])
            solver = message["solver"]
        if solver is not None:
            _signal_group(solver, signal.SIGKILL)
    return Outcome("pending", reason=f"its supervisor died (exit code {supervisor.returncode})")


def _messages(supervisor: "subprocess.Popen[bytes]", stop: threading.Event) -> Iterator[Any]:
    """Each line of JSON that the supervisor writes, until it ends."""
    assert supervisor.stdin and supervisor.stdout
    unread = b""
    with selectors.DefaultSelector() as selector:
        selector.register(supervisor.stdout, selectors.EVENT_READ)
        while True:
            if stop.is_set():
                supervisor.stdin.close()
            if not selector.select(0.1):
                continue
            if not (more := os.read(supervisor.stdout.fileno(), 2**16)):
                return
            *lines, unread = (unread + more).split(b"\n")
            # Python's start-up files may print something of their own.
            yield from (json.loads(line) for line in lines if line.startswith(b"{"))


def _signal_group(group: int, number: int) -> bool:
    """Send a signal to a process group, and say whether anything was left in it."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


class _Caller:
    """The process that started us, and any request to stop."""

    def __init__(self) -> None:
        self._parent, self._signalled = os.getppid(), False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_signalled", True))

    def stops_within(self, seconds: float) -> bool:
        closed = select.select([sys.stdin], [], [], seconds)[0]
        return bool(closed) or self._signalled or os.getppid() != self._parent

    def tell(self, **message: Any) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(sys.stdout.fileno(), f"\n{json.dumps(message)}\n".encode())


def main() -> None:
    """Read a job from the standard input, and answer with its outcome."""
    caller, line = _Caller(), sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    fields = json.loads(line)
    job = Job(**fields | {"slot": Slot(**fields["slot"])})
    try:
        outcome = _supervise(job, caller)
    except (OSError, InputError) as error:  # a full disk is not the run's fault
        outcome = Outcome("pending", reason=str(error))
    caller.tell(outcome=dataclasses.asdict(outcome))


def _supervise(job: Job, caller: _Caller) -> Outcome:
    job.slot.path.parent.mkdir(parents=True, exist_ok=True)
    with job.slot.path.with_suffix(".lock").open("a") as lock:
        # A worker may still be making this run for an `fgp run` that has since been killed.
        while try_lock(lock) is False:
            if caller.stops_within(0.1):
                return INTERRUPTED
        if recorded := job.slot.read():
            return recorded
        for attempts in range(1, job.retries + 2):
            outcome = INTERRUPTED if caller.stops_within(0) else _attempt(job, caller)
            if outcome.status == "pending":
                return outcome
            outcome = dataclasses.replace(outcome, attempts=attempts)
            if outcome.status == "ok":
                break
        # If this fails, the caller gets the outcome all the same, and records it.
        with contextlib.suppress(OSError):
            job.slot.write(outcome)
        return outcome


def _attempt(job: Job, caller: _Caller) -> Outcome:
    folder = _fresh_folder(job.slot)
    for name, text in job.files.items():
        (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
    words = [word.replace(FOLDER, str(folder)) for word in job.words]
    started = time.monotonic()

    def ended(status: str, y: Any = None, reason: str = "") -> Outcome:
        return Outcome(status, y, reason, folder.name, seconds=round(time.monotonic() - started, 3))

    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        try:
            solver = subprocess.Popen(
                words,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            return _not_made_here(f"cannot start {words[0]!r}: {error.strerror}")
    caller.tell(solver=solver.pid)
    try:
        while solver.poll() is None:
            if caller.stops_within(_POLL_SECONDS) and solver.poll() is None:
                return INTERRUPTED
            overdue = job.timeout is not None and time.monotonic() - started > job.timeout
            if overdue and solver.poll() is None:
                return ended("timeout", reason=f"no result within {job.timeout:g} s")
    finally:
        _end_group(solver)
        caller.tell(solver=None)
    try:
        y = result_of(folder, solver.returncode, job.result_file, notices := Notices())
        said = [each.replace(f"{folder}{os.sep}", "") for each in notices.sentences]
        return dataclasses.replace(ended("ok", y), notices=said)
    except (NoResult, OSError) as error:
        failure = ended("failed", reason=str(error))
    if missing := [path for path in job.needs if not os.path.exists(path)]:
        return _not_made_here(f"{missing[0]!r} is missing ({failure.reason})")
    if lacked_a_program(folder, solver.returncode):
        return _not_made_here(failure.reason)
    # A batch system that ends our job signals every process, and the solver may have been first.
    return INTERRUPTED if caller.stops_within(0.1) else failure


def _not_made_here(cause: str) -> Outcome:
    """What a machine lacks says nothing about the run, so the next call makes it."""
    return Outcome("pending", reason=f"on {socket.gethostname()}, {cause}")


def _fresh_folder(slot: Slot) -> Path:
    """A new folder for each attempt, so that none reads what an earlier one left."""
    for count in itertools.count(1):
        folder = Path(slot.root, slot.name if count == 1 else f"{slot.name}.{count}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _end_group(solver: "subprocess.Popen[bytes]") -> None:
    """End the solver, and whatever it started and left in its process group."""
    if solver.returncode is None:
        _signal_group(solver.pid, signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline and (
            solver.poll() is None or _signal_group(solver.pid, 0)
        ):
            time.sleep(_POLL_SECONDS)
    _signal_group(solver.pid, signal.SIGKILL)
    solver.wait()
