"""`fgp optimize`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    chosen_spec,
    model_options,
    objective_option,
    robust_option,
    seed_option,
)
from fgp_jax.cli.run import prepared, simulator_options
from fgp_jax.cli.terminal import say, show


@click.command()
@click.argument("space_file", metavar="SPACE.toml", type=FILE)
@click.option("--budget", type=int, required=True, help="The runs in all, failed ones included.")
@click.option("--initial", type=int, help="Space-filling runs first.  [default: budget / 3]")
@click.option("--maximize", is_flag=True, help="Seek the greatest output, not the least.")
@objective_option
@model_options
@robust_option
@seed_option
@simulator_options
def optimize(
    space_file: Path,
    budget: int,
    initial: int | None,
    maximize: bool,
    objective: str | None,
    kind: str,
    kernel: str | None,
    weighted: bool,
    nugget: str | None,
    robust: bool,
    seed: int,
    retry_failed: bool,
    **options: Any,
) -> None:
    """Find a simulator's best run: design, run, fit and suggest in a loop.

    The simulator is called as by `fgp run`, one run at a time unless --jobs allows more. The same
    command again goes on where it stopped, and so does one with a larger budget.
    """
    import numpy as np

    from fgp_jax.runner import search
    from fgp_jax.runner.objective import objective_values
    from fgp_jax.tables.writer import columns_of

    check_destination(options["out"], space_file, *options["templates"])
    fgp.setup()
    spec = chosen_spec(kind, kernel, weighted, nugget)
    space = fgp.read_space(space_file)
    goal = search.Search(space, budget, initial, maximize, seed, spec, robust, objective)
    with prepared(budget, **options) as (simulator, setting):
        results = search.optimize(goal, simulator, setting, retry_failed)
    say(f"{results} Wrote {setting.table}.")
    if "ok" in results.status:
        name, y = objective_values(objective, results.y, setting.output)
        best = int((np.nanargmax if maximize else np.nanargmin)(y))
        show(f"The best is run {best + 1}, with {name} = {y[best]:.6g}:")
        for column, values in columns_of(results.runs[best]).items():
            show(f"  {column} = {values[0]:.6g}")
    if "pending" in results.status:
        raise click.ClickException("the search stopped short; the same command goes on with it")
    if "ok" not in results.status:
        raise click.ClickException("every initial run failed; --retry-failed makes them again")
