"""One run as a task that any executor's worker can perform."""

import contextlib
import dataclasses
import json
import os
import secrets
import selectors
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fgp_jax.runner.environment import solver_environment
from fgp_jax.runner.records import Outcome, Slot

# Stands for the attempt's folder in a command's words. No real argument can hold it.
FOLDER = "\0"

_SUPERVISOR = (
    "import sys; sys.path.append(sys.argv[1]); from fgp_jax.runner.supervisor import main; main()"
)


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
            signal_group(solver, signal.SIGKILL)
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


def signal_group(group: int, number: int) -> bool:
    """Send a signal to a process group, and say whether anything was left in it."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True
