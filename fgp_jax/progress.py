"""The one progress bar, which is drawn only on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(label: str | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar on standard error while the block runs, and yield `advance(steps=1)`.

    Without a `total` the bar pulses, and without a `label` there is none.
    """
    if label is None or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda steps=1: None
        return
    from rich import progress
    from rich.console import Console

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if total is None:
        columns += [progress.TimeElapsedColumn()]
    else:
        columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps=1: bar.advance(task, steps)
