"""`fgp risk`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    open_model,
    read_runs,
    reading_options,
    seed_option,
    subject_to_option,
)
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.argument("table", metavar="SAMPLE.csv", type=FILE)
@subject_to_option
@click.option(
    "--quantile",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    help="Also the value that this share of the cases stays below. May be repeated.",
)
@click.option(
    "--failed", type=FILE, help="A table of runs that crashed, or of all that were tried."
)
@click.option(
    "--crashes-fail", is_flag=True, help="Count cases where the simulator would crash as failures."
)
@reading_options
@seed_option
@click.option(
    "-o", "--out", type=FILE, help="A table to write, with each case's chance of failing."
)
def risk(
    model_file: Path,
    table: Path,
    subject_to: tuple[str, ...],
    quantile: tuple[float, ...],
    failed: Path | None,
    crashes_fail: bool,
    seed: int,
    out: Path | None,
    **reading: Any,
) -> None:
    """Estimate which share of a table's cases pass a limit."""
    import jax

    from fgp_jax.tables.writer import write_columns

    if not subject_to:
        raise click.UsageError("state a limit, as in --subject-to 'level <= 3.2'")
    check_destination(out, model_file, table, failed, reading["curves"])
    model = open_model(model_file)
    data = read_runs(table, model.space, out, **reading)
    lost = read_runs(failed, model.space, out, **reading).runs if failed else None
    with progress_bar(f"Predicting {len(data.runs):,} cases"):
        found = fgp.failure_probability(
            jax.random.key(seed),
            model,
            data.runs,
            subject_to,
            failed=lost,
            crashes_fail=crashes_fail,
        )
    show(str(found))
    for name in found.outputs:
        for share in quantile:
            show(f"Quantile {share:g} of {name} (90% interval): {found.quantile(share, name)}")
    if out:
        write_columns(
            ({"run": data.ids} if table.is_dir() else {}) | {"failure": found.by_case}, out
        )
