"""Running a design through an outside simulator."""

import concurrent.futures
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.runner.campaign import Campaign, Results, Setting
from fgp_jax.runner.inputs import Design
from fgp_jax.runner.simulator import PathLike, Simulator
from fgp_jax.runner.store import open_store
from fgp_jax.tables.cells.sources import Source


def run(
    design: "Runs | Source",
    command: str | Sequence[PathLike],
    out: PathLike,
    *,
    space: Space | None = None,
    templates: PathLike | Sequence[PathLike] = (),
    result_file: PathLike | None = None,
    samples: int = 101,
    output: str = "y",
    jobs: int | None = None,
    timeout: float | None = None,
    retries: int = 0,
    retry_failed: bool = False,
    executor: concurrent.futures.Executor | None = None,
    progress: bool = True,
) -> Results:
    """Run a program once for each row of a design, each time in a folder of its own.

    Each result is on disk as soon as it exists, in `results.runs` for `results.csv`, and the same
    call again makes only the runs that are left. A run that fails raises nothing: it is recorded
    with its reason. A changed command, template or design is refused once there are results.

    Args:
        design: runs, or a table's path, or a data frame.
        command: the program and its arguments, as a list or as text that is split at spaces
            outside quotes. No shell reads it. `{input}` is the first template's filled copy, or
            else input.json. `{folder}`, `{run}`, `{x}`, `{force[0]}` and `{force@12.5}` work too.
        out: the result table: the design's columns, the results, `status` and `reason`.
        space: the inputs of a table. Without it, coefficients are those of cubics on [0, 1].
        templates: files to copy into each run's folder, with `{{x}}`, `{{force@12.5:.6g}}` and
            the like filled in. `{{force}}` gives lines of `t, value`.
        result_file: a file in the run's folder that ends in the result: a number, a JSON object
            of numbers and curves, or a table with a column of t. By default, the result is the
            number or the object that ends the standard output.
        samples: the number of evenly spaced points at which a curve is written.
        output: the name of the column of results, where the program gives one number.
        jobs: the most runs at a time. By default 1, or with an executor as many as it takes.
        timeout: the seconds after which an attempt's whole process group is ended.
        retries: how often to try again when a run fails or runs out of time.
        retry_failed: whether to make again the runs that an earlier call recorded as failed.
        executor: makes the runs in place of this machine, such as a Dask client's
            `get_executor()`. Its workers need fgp_jax and the program.
        progress: whether to print a line on standard error as each run ends.

    Returns:
        `Results`: the runs, their outputs `y`, and the status of each.
    """
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of the result table, got {type(out).__name__}")
    simulator = Simulator(
        command,
        templates=templates,
        result_file=result_file,
        samples=samples,
        timeout=timeout,
        retries=retries,
    )

    def tell(message: str) -> None:
        if progress:
            print(message, file=sys.stderr, flush=True)

    setting = Setting(Path(out), output, jobs, executor, tell)
    return run_design(Design.of(design, space), simulator, setting, retry_failed)


def run_design(
    design: Design, simulator: Simulator, setting: Setting, retry_failed: bool
) -> Results:
    """`run`, from its parts."""
    setting.check(simulator, design)
    with open_store(setting.table, setting.tell) as store:
        store.use(simulator.settings(design))
        store.plan([design.row(index) for index in range(len(design.runs))], retry_failed)
        campaign = Campaign(simulator, design, store, setting)
        with campaign.active():
            campaign.finish()
        return campaign.results()
