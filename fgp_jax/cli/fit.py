"""`fgp fit`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    category_option,
    check_destination,
    chosen_spec,
    coarse_model,
    counts_by_name,
    low_fidelity_option,
    model_options,
    reading_options,
    scale_options,
    seed_option,
    start,
    with_scale,
)
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar


@click.command()
@click.argument("table", metavar="DATA.csv", type=FILE)
@click.option(
    "--output",
    metavar="NAME",
    required=True,
    multiple=True,
    help="The column or curve to predict. May be repeated.",
)
@click.option("--ignore", metavar="COLUMN", multiple=True, help="Not an input. May be repeated.")
@click.option("--space", "space_file", type=FILE, help="The inputs.  [default: from the data]")
@category_option
@click.option(
    "--log",
    metavar="COLUMN",
    multiple=True,
    help="Without --space: an input on a log scale. May be repeated.",
)
@low_fidelity_option
@model_options
@scale_options
@click.option("--bayes", is_flag=True, help="Sample the posterior of the model's parameters.")
@click.option(
    "--like-fit", is_flag=True, help="With --bayes: fit first, and sample the parts that won."
)
@click.option(
    "--noise-variance",
    metavar="COLUMN",
    multiple=True,
    help="Each run's known noise variance. With several outputs, OUTPUT=COLUMN for each.",
)
@click.option(
    "--size",
    "sizes",
    metavar="CURVE=K",
    multiple=True,
    callback=counts_by_name,
    help="The basis size of a sampled curve, or of a field as 4x5.  [default: from the data]",
)
@click.option("--details", is_flag=True, help="Also print the kernel and its parameters.")
@click.option(
    "--no-unpad", is_flag=True, help="Keep a curve's jump to a constant: it is real, not padding."
)
@reading_options
@seed_option
@click.option("-o", "--out", type=FILE, required=True, help="The model file to write.")
def fit(
    table: Path,
    output: tuple[str, ...],
    noise_variance: tuple[str, ...],
    space_file: Path | None,
    low_fidelity: str | None,
    kind: str,
    kernel: str | None,
    weighted: bool,
    nugget: str | None,
    scale: str | None,
    floor: str | None,
    ceiling: str | None,
    bayes: bool,
    like_fit: bool,
    details: bool,
    no_unpad: bool,
    seed: int,
    out: Path,
    **reading: Any,
) -> None:
    """Fit a surrogate model to a table of runs.

    The table is CSV, TSV or xlsx, with one row for each run. A column `thickness` is a scalar,
    `force@12.5` a sample of the curve `force`, and `force[0]` one of its coefficients. A
    logger's table, with a row for each time, is one long run: name its column of times by --time.
    """
    import jax

    from fgp_jax.inputs.curve import LARGEST_SMOOTH_SIZE

    if like_fit and not bayes:
        raise click.UsageError("--like-fit needs --bayes")
    if bayes and low_fidelity:
        raise click.UsageError("--bayes cannot go with --low-fidelity")
    check_destination(
        out, table, space_file, reading["curves"], Path(low_fidelity) if low_fidelity else None
    )
    start()
    coarse = coarse_model(low_fidelity)
    if isinstance(coarse, fgp.Models) and not output[1:]:
        coarse = coarse[output[0]]
    space = fgp.read_space(space_file) if space_file else None
    names, columns = output if output[1:] else output[0], _noise_columns(noise_variance, output)
    data = fgp.read_table(table, output=names, noise_variance=columns, space=space, **reading)
    of_a_number = not isinstance(data.y, dict | fgp.OutputCurve)
    if bayes and not of_a_number:
        raise click.UsageError("--bayes needs one output, which is a number")
    check_destination(out, *data.files)
    key, spec = jax.random.key(seed), chosen_spec(kind, kernel, weighted, nugget)
    spec = with_scale(spec, scale, floor=floor, ceiling=ceiling)
    choices: list[str] = []
    # Curves in bursts keep every sample: the quick trial fits cannot see what a peak needs.
    smooth = [
        name for name in data.sampled if data.runs.space.curve(name).size <= LARGEST_SMOOTH_SIZE
    ]
    free = [name for name in smooth if space is None and name not in reading["sizes"]]
    # Detail that one number can do without may matter to another output.
    # Nor can a few fine runs tell what the coarse model needs.
    if free and of_a_number and coarse is None:
        data, choices = _with_best_sizes(key, data, spec, free)
    for notice in (*data.notices, *choices):
        show(notice)
    assert data.y is not None
    problem: tuple[Any, Any, Any] = key, data.runs, data.y
    noise: Any = data.noise_variance
    model: Any = None
    # With all of the automatic model's parts free at once, sampling would take hours.
    if like_fit or not bayes or (spec is not None and spec.averaging == "held_out"):
        with progress_bar(f"Fitting {len(data.runs)} runs"):
            model = fgp.fit(
                *problem, spec, noise_variance=noise, unpad=not no_unpad, low_fidelity=coarse
            )
            model = jax.block_until_ready(model)
    if bayes or model is None:
        model = fgp.sample_posterior(
            *problem, None if model else spec, like=model, noise_variance=noise
        )
    summary = fgp.describe(model := data.label(model), details=details)
    fgp.save(model, out)
    show(f"\n{summary}\n\nWrote the model to {out}.")


def _noise_columns(given: tuple[str, ...], outputs: tuple[str, ...]) -> Any:
    """What --noise-variance says, as `read_table` takes it."""
    columns = {
        name: each.removeprefix(f"{name}=")
        for each in given
        for name in outputs
        if each.startswith(f"{name}=")
    }
    if len(columns) == len(given):
        return columns or None
    if len(given) > 1:
        raise click.UsageError("--noise-variance can be given only once for each OUTPUT=COLUMN")
    return given[0]


def _with_best_sizes(
    key: Any, data: "fgp.Dataset", spec: "fgp.ModelSpec | None", curves: list[str]
) -> tuple["fgp.Dataset", list[str]]:
    """The data in the basis sizes that predict best, and a sentence on each."""
    y: Any = data.y
    noise: Any = data.noise_variance
    sizes = fgp.choose_basis_sizes(key, data.runs, y, spec, curves=curves, noise_variance=noise)
    first = {name: data.runs.space.curve(name).size for name in curves}
    choices = [
        f"The leave-one-out error chose size {size} for '{name}'"
        + ("." if size == first[name] else f", down from {first[name]}.")
        for name, size in sizes.items()
        if first[name] > data.runs.space.curve(name).order  # else there was nothing to choose
    ]
    return data if sizes == first else data.resized(sizes), choices
