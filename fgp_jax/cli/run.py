"""`fgp run`, and what `fgp optimize` shares with it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import FILE, category_option, check_destination, together
from fgp_jax.cli.terminal import say
from fgp_jax.progress import progress_bar

if TYPE_CHECKING:
    from fgp_jax.runner.campaign import Setting
    from fgp_jax.runner.simulator import Simulator

# Those that `prepared` takes, and --retry-failed.
simulator_options = together(
    click.option(
        "--command",
        required=True,
        help="The program and its arguments, such as 'solver {input}'. No shell reads it.",
    ),
    click.option(
        "--template",
        "templates",
        type=FILE,
        multiple=True,
        help="A file to copy to each run's folder, with {{name}} filled in. May be repeated.",
    ),
    click.option(
        "--result-file",
        metavar="NAME",
        help="The file that holds the result.  [default: the standard output]",
    ),
    click.option("--samples", default=101, show_default=True, help="The points on each curve."),
    click.option(
        "--output", metavar="COLUMN", default="y", show_default=True, help="Names a lone number."
    ),
    click.option("-j", "--jobs", type=int, help="The most runs at a time."),
    click.option("--timeout", type=float, metavar="SECONDS", help="The limit on one attempt."),
    click.option("--retries", default=0, show_default=True, help="Attempts after a failed one."),
    click.option("--retry-failed", is_flag=True, help="Make again the runs that failed before."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of a Dask scheduler."),
    click.option("-o", "--out", type=FILE, required=True, help="The result table."),
)


@contextlib.contextmanager
def prepared(
    total: int, *, out: Path, output: str, jobs: int | None, scheduler: str | None, **solver: Any
) -> Iterator[tuple["Simulator", "Setting"]]:
    """The simulator and where it runs, with a progress bar and a last word on Ctrl-C."""
    from fgp_jax.runner.campaign import Setting
    from fgp_jax.runner.cluster import connect
    from fgp_jax.runner.simulator import Simulator

    simulator = Simulator(**solver)
    try:
        with connect(scheduler, say) as executor, progress_bar("Running", total) as advance:
            yield simulator, Setting(out, output, jobs, executor, say, advance, total or 0)
    except KeyboardInterrupt:
        say("Interrupted. Every result so far is kept, and the same command does the rest.")
        raise click.exceptions.Exit(130) from None


@click.command()
@click.argument("table", metavar="DESIGN.csv", type=FILE)
@click.option("--space", "space_file", type=FILE, help="The inputs.  [default: from the design]")
@category_option
@simulator_options
def run(
    table: Path,
    space_file: Path | None,
    category: tuple[str, ...],
    retry_failed: bool,
    **options: Any,
) -> None:
    """Run a simulator on each row of a design.

    Each run gets a folder with its inputs in input.json, and its result is the last line that it
    prints: a number, or a JSON object of numbers and curves. The same command again makes only the
    runs that are left. Runs are made one at a time, or as many as a scheduler's workers take. The
    exit code is 1 if any run has no result.
    """
    from fgp_jax.runner.inputs import Design
    from fgp_jax.runner.run import run_design

    check_destination(options["out"], table, space_file, *options["templates"])
    fgp.setup()
    design = Design.of(table, fgp.read_space(space_file) if space_file else None, category)
    for notice in design.notices:
        say(notice)
    with prepared(len(design.runs), **options) as (simulator, setting):
        results = run_design(design, simulator, setting, retry_failed)
    say(f"{results} Wrote {setting.table}.")
    if "pending" in results.status:
        raise click.ClickException("some runs could not be made; the same command tries them again")
    if set(results.status) != {"ok"}:
        raise click.ClickException("some runs failed; --retry-failed makes them again")
