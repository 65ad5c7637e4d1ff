"""The one line that says what is going on, in a terminal or a notebook and never in a pipe.

Any thread may open a wait, also inside another. The line appears once the first has lasted a
moment, and is wiped when the last ends. Until then a wait costs next to nothing.
"""

import contextlib
import dataclasses
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
_PATIENCE, _REFRESH = 1.0, 0.25  # in seconds
_BAR_WIDTH = 20


@dataclasses.dataclass(eq=False)
class _Wait:
    label: str | None
    total: int | None
    start: float = dataclasses.field(default_factory=time.monotonic)
    done: int = 0

    def advance(self, steps: int = 1) -> None:
        self.done += steps

    def __str__(self) -> str:
        if not self.total:
            return str(self.label)
        bar = ("━" * (_BAR_WIDTH * self.done // self.total)).ljust(_BAR_WIDTH, "·")
        left = (time.monotonic() - self.start) * (self.total / max(self.done, 1) - 1)
        estimate = f", about {_duration(left)} left" if self.done and left > 5 else ""
        return f"{self.label} {bar} {self.done}/{self.total}{estimate}"


_waits: list[_Wait] = []
_changing = threading.RLock()
_drawing = contextlib.ExitStack()


@contextlib.contextmanager
def progress_bar(label: str | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Say `label` while the block runs, and yield `advance(steps=1)`, which counts to `total`.

    Without a `label` nothing is shown, not even the waits inside the block.
    """
    wait = _Wait(label, total)
    try:
        with _changing:
            _waits.append(wait)
            if len(_waits) == 1 and label is not None and (screen := _screen()):
                ended = threading.Event()
                thread = threading.Thread(target=_draw, args=(screen, wait, ended), daemon=True)
                thread.start()
                _drawing.callback(thread.join)
                _drawing.callback(ended.set)
        yield wait.advance
    finally:
        with _changing:
            try:
                if _waits == [wait]:
                    _drawing.close()
            finally:
                _waits.remove(wait)


def shown_as(label: str) -> Callable[[Function], Function]:
    """Make each call of a function a wait with this label."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            if not _screen():
                return function(*arguments, **named)
            import jax

            with progress_bar(label):  # JAX returns before its work is done
                return jax.block_until_ready(function(*arguments, **named))

        return call

    return decorate


def _screen() -> Callable[[], Any] | None:
    """How to draw, if anyone is looking."""
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return _in_notebook
    with contextlib.suppress(AttributeError, ValueError):  # there is no stream, or it is closed
        return _on_terminal if sys.stderr.isatty() else None
    return None


def _draw(screen: Callable[[], Any], first: _Wait, ended: threading.Event) -> None:
    ended.wait(_PATIENCE)
    if ended.is_set() and time.monotonic() - first.start < _PATIENCE:
        return
    with screen() as write:
        write(_line(first.start))
        while not ended.is_set():
            ended.wait(_REFRESH)
            write(_line(first.start))


def _line(start: float) -> str:
    """The seconds so far, the outermost wait, the first that counts steps, and the innermost."""
    waits = list(_waits)
    if any(wait.label is None for wait in waits):
        return ""
    words: list[str] = []
    for wait in waits[:1] + [wait for wait in waits if wait.total][:1] + waits[-1:]:
        if not any(each.startswith(str(wait.label)) for each in words):
            words.append(str(wait))
    return f"[{_duration(time.monotonic() - start)}] {' > '.join(words)}"


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


@contextlib.contextmanager
def _on_terminal() -> Iterator[Callable[[str], None]]:
    """Rich keeps the line below whatever else is printed meanwhile."""
    from rich import console, live, text

    own = console.Console(stderr=True)
    with live.Live(
        console=own, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as shown:

        def write(line: str) -> None:
            line = line.encode(own.encoding, "replace").decode(own.encoding)
            shown.update(text.Text(line, no_wrap=True, overflow="crop"), refresh=True)

        yield write


@contextlib.contextmanager
def _in_notebook() -> Iterator[Callable[[str], None]]:
    """Every notebook knows the carriage return, whereas Rich would need its widgets."""
    stream, width = sys.stdout, 0

    def write(line: str) -> None:
        nonlocal width
        print(f"\r{line:<{width}}", end="\r", file=stream, flush=True)
        width = len(line)

    yield write
    write("")
