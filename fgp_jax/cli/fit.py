"""`fgp fit`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    chosen_spec,
    counts_by_name,
    model_options,
    reading_options,
    seed_option,
)
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar


@click.command()
@click.argument("table", metavar="DATA.csv", type=FILE)
@click.option("--output", metavar="COLUMN", required=True, help="The column to predict.")
@click.option("--ignore", metavar="COLUMN", multiple=True, help="Not an input. May be repeated.")
@click.option("--space", "space_file", type=FILE, help="The inputs.  [default: from the data]")
@model_options
@click.option("--bayes", is_flag=True, help="Sample the posterior of the model's parameters.")
@click.option("--noise-variance", metavar="COLUMN", help="Each output's known noise variance.")
@click.option(
    "--size",
    "sizes",
    metavar="CURVE=K",
    multiple=True,
    callback=counts_by_name,
    help="The basis size of a sampled curve.  [default: from the data]",
)
@reading_options
@seed_option
@click.option("-o", "--out", type=FILE, required=True, help="The model file to write.")
def fit(
    table: Path,
    space_file: Path | None,
    kind: str,
    kernel: str | None,
    weighted: bool,
    nugget: str | None,
    bayes: bool,
    seed: int,
    out: Path,
    **reading: Any,
) -> None:
    """Fit a surrogate model to a table of runs.

    The table is CSV, TSV or xlsx, with one row for each run. A column `thickness` is a scalar,
    `force@12.5` a sample of the curve `force`, and `force[0]` one of its coefficients.
    """
    import jax

    check_destination(out, table, space_file, reading["curves"])
    fgp.setup()
    space = fgp.read_space(space_file) if space_file else None
    data = fgp.read_table(table, space=space, **reading)
    check_destination(out, *data.files)
    key, spec = jax.random.key(seed), chosen_spec(kind, kernel, weighted, nugget)
    choices: list[str] = []
    if free := [name for name in data.sampled if space is None and name not in reading["sizes"]]:
        data, choices = _with_best_sizes(key, data, spec, free)
    for notice in (*data.notices, *choices):
        show(notice)
    assert data.y is not None
    with progress_bar(None if bayes else f"Fitting {len(data.runs)} runs"):
        estimate = fgp.sample_posterior if bayes else fgp.fit
        model = estimate(key, data.runs, data.y, spec, noise_variance=data.noise_variance)
        model = data.label(model)
        summary = str(model)
    fgp.save(model, out)
    show(f"\n{summary}\n\nWrote the model to {out}.")


def _with_best_sizes(
    key: Any, data: "fgp.Dataset", spec: "fgp.ModelSpec | None", curves: list[str]
) -> tuple["fgp.Dataset", list[str]]:
    """The data in the basis sizes that predict best, and a sentence on each."""
    assert data.y is not None
    with progress_bar("Choosing basis sizes"):
        sizes = fgp.choose_basis_sizes(
            key, data.runs, data.y, spec, curves=curves, noise_variance=data.noise_variance
        )
    first = {name: data.runs.space.curve(name).size for name in curves}
    choices = [
        f"The leave-one-out error chose size {size} for '{name}'"
        + ("." if size == first[name] else f", down from {first[name]}.")
        for name, size in sizes.items()
        if first[name] > data.runs.space.curve(name).order  # else there was nothing to choose
    ]
    return data if sizes == first else data.resized(sizes), choices
