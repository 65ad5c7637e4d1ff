"""`fgp suggest`."""

from pathlib import Path
from typing import Any, Literal

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    asked,
    check_destination,
    known_option,
    known_values,
    open_model,
    question_options,
    read_runs,
    reading_options,
    robust_option,
    samples_option,
    seed_option,
    space_option,
    table_out_option,
    write_runs,
)
from fgp_jax.cli.terminal import say
from fgp_jax.tables.notices import counted


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.option("-n", "--runs", "n", default=1, show_default=True, help="The number of runs.")
@question_options
@known_option
@click.option(
    "--goal",
    type=click.Choice(["improvement", "variance", "threshold"]),
    default="improvement",
    show_default=True,
    help="Find the optimum, most reduce the prediction variance, or most narrow the interval of "
    "`fgp risk`.",
)
@click.option("--sample", type=FILE, help="With --goal threshold: a table of the cases.")
@click.option("--pending", type=FILE, help="A table of runs that have no output yet.")
@click.option("--failed", type=FILE, help="A table of runs that failed.")
@reading_options
@space_option
@robust_option
@samples_option
@seed_option
@table_out_option
def suggest(
    model_file: Path,
    n: int,
    maximize: bool,
    objective: tuple[str, ...],
    subject_to: tuple[str, ...],
    known: tuple[str, ...],
    sample: Path | None,
    goal: Literal["improvement", "variance", "threshold"],
    pending: Path | None,
    failed: Path | None,
    space_file: Path | None,
    robust: bool,
    samples: int | dict[str, int],
    seed: int,
    out: Path | None,
    **reading: Any,
) -> None:
    """Choose the runs to make next."""
    import jax

    from fgp_jax.tables.writer import sampling_grids

    check_destination(out, model_file, sample, pending, failed, space_file, reading["curves"])
    model = open_model(model_file)
    space = fgp.read_space(space_file) if space_file else None
    grids = sampling_grids(model.space, samples, n)
    cases, waiting, lost = (
        read_runs(table, model.space, out, **reading).runs if table else None
        for table in (sample, pending, failed)
    )
    notices: list[str] = []
    runs = fgp.suggest(
        jax.random.key(seed),
        model,
        n,
        goal=goal,
        **asked(maximize, objective, subject_to),
        known=known_values(known, model.space),
        sample=cases,
        pending=waiting,
        failed=lost,
        space=space,
        robust=robust,
        tell=notices.append,
    )
    for notice in notices:
        say(notice)
    write_runs(runs, grids, out)
    if out:
        say(f"Wrote {counted(n, 'run')} to {out}.")
