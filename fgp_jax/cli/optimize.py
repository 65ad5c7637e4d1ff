"""`fgp optimize`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.best import show_best
from fgp_jax.cli.options import (
    FILE,
    asked,
    check_destination,
    chosen_spec,
    coarse_model,
    known_option,
    known_values,
    low_fidelity_option,
    model_options,
    question_options,
    robust_option,
    seed_option,
)
from fgp_jax.cli.run import prepared, simulator_options
from fgp_jax.cli.terminal import say


@click.command()
@click.argument("space_file", metavar="SPACE.toml", type=FILE)
@click.option("--budget", type=int, required=True, help="The runs in all, failed ones included.")
@click.option(
    "--initial",
    type=int,
    help="Space-filling runs first.  [default: a third of the budget, or what a model needs]",
)
@question_options
@known_option
@low_fidelity_option
@model_options
@robust_option
@seed_option
@simulator_options
def optimize(
    space_file: Path,
    budget: int,
    initial: int | None,
    maximize: bool,
    objective: tuple[str, ...],
    subject_to: tuple[str, ...],
    known: tuple[str, ...],
    low_fidelity: str | None,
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
    from fgp_jax.gp.parts.automatic import QUICK, checked_spec
    from fgp_jax.inputs.known import given_in
    from fgp_jax.runner import search
    from fgp_jax.search.minimize import Strategy
    from fgp_jax.search.question import question_of

    check_destination(
        options["out"],
        space_file,
        *options["templates"],
        Path(low_fidelity) if low_fidelity else None,
    )
    fgp.setup()
    spec = chosen_spec(kind, kernel, weighted, nugget)
    space = fgp.read_space(space_file)
    given = given_in(space, known_values(known, space))
    question = question_of(**asked(maximize, objective, subject_to), given=given)
    strategy = Strategy(checked_spec(spec, QUICK), robust, low_fidelity=coarse_model(low_fidelity))
    goal = search.Optimization(space, budget, initial, question, seed, strategy)
    with prepared(budget, **options) as (simulator, setting):
        results = search.optimize(goal, simulator, setting, retry_failed)
    say(f"{results} Wrote {setting.table}.")
    if "ok" in results.status:
        show_best(goal.history(results, setting.output), lambda index: str(index + 1))
    if "pending" in results.status:
        raise click.ClickException("the search stopped short; the same command goes on with it")
    if "ok" not in results.status:
        raise click.ClickException("every initial run failed; --retry-failed makes them again")
