"""`fgp suggest`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    objective_option,
    reading_options,
    robust_option,
    seed_option,
    table_out_option,
)
from fgp_jax.cli.terminal import say
from fgp_jax.progress import progress_bar
from fgp_jax.tables.notices import counted


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.option("-n", "--runs", "n", default=1, show_default=True, help="The number of runs.")
@click.option("--maximize", is_flag=True, help="Seek the greatest output, not the least.")
@objective_option
@click.option(
    "--goal",
    type=click.Choice(["improvement", "variance"]),
    default="improvement",
    show_default=True,
    help="Find the optimum, or most reduce the prediction variance.",
)
@click.option("--pending", type=FILE, help="A table of runs that have no output yet.")
@click.option("--failed", type=FILE, help="A table of runs that failed.")
@reading_options
@click.option("--space", "space_file", type=FILE, help="Where to search.  [default: the model's]")
@robust_option
@seed_option
@table_out_option
def suggest(
    model_file: Path,
    n: int,
    maximize: bool,
    objective: str | None,
    goal: Literal["improvement", "variance"],
    pending: Path | None,
    failed: Path | None,
    space_file: Path | None,
    robust: bool,
    seed: int,
    out: Path | None,
    **reading: Any,
) -> None:
    """Choose the runs to make next."""
    import jax

    from fgp_jax.tables.writer import columns_of, write_columns

    check_destination(out, model_file, pending, failed, space_file, reading["curves"])
    fgp.setup()
    model = _of_a_number(fgp.load(model_file), objective)
    space = fgp.read_space(space_file) if space_file else None
    waiting, lost = (_read_runs(table, model, out, reading) for table in (pending, failed))
    notices: list[str] = []
    with progress_bar("Searching"):
        runs = fgp.suggest(
            jax.random.key(seed),
            model,
            n,
            goal=goal,
            maximize=maximize,
            pending=waiting,
            failed=lost,
            space=space,
            robust=robust,
            tell=notices.append,
        )
    for notice in notices:
        say(notice)
    write_columns(columns_of(runs), out)
    if out:
        say(f"Wrote {counted(n, 'run')} to {out}.")


def _of_a_number(model: Any, objective: str | None) -> Any:
    """The model of the number that --objective names."""
    from fgp_jax.runner.objective import chosen_objective

    models = model if isinstance(model, Mapping) else {model.labels.output or "y": model}
    is_curve = {name: isinstance(each.y, fgp.OutputCurve) for name, each in models.items()}
    output, summary = chosen_objective(objective, is_curve)
    chosen = models[output]
    return fgp.summarize(chosen, summary, chosen.spec) if summary else chosen


def _read_runs(
    table: Path | None, model: "fgp.Model", out: Path | None, reading: dict[str, Any]
) -> "fgp.Runs | None":
    if table is None:
        return None
    data = fgp.read_table(table, space=model.space, **reading)
    check_destination(out, *data.files)
    for notice in data.notices:
        say(notice)
    return data.runs
