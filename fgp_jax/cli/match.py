"""`fgp match`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    open_model,
    samples_option,
    seed_option,
    space_option,
    subject_to_option,
    write_runs,
)
from fgp_jax.cli.terminal import say, show
from fgp_jax.errors import InputError
from fgp_jax.progress import progress_bar


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.argument("target")
@click.option("--output", metavar="OUTPUT", help="Among several outputs, the one to match.")
@click.option(
    "--known",
    metavar="SCALAR=VALUE",
    multiple=True,
    help="An input that is not searched. May be repeated.",
)
@subject_to_option
@click.option("--tolerance", type=float, help="The further misfit that counts as about as good.")
@space_option
@samples_option
@seed_option
@click.option("-o", "--out", type=FILE, help="A table to write: the best run, then those as good.")
def match(
    model_file: Path,
    target: str,
    output: str | None,
    known: tuple[str, ...],
    space_file: Path | None,
    samples: int | dict[str, int],
    seed: int,
    out: Path | None,
    **options: Any,
) -> None:
    """Find the inputs whose output best matches a target.

    TARGET is a number, or for a curve a table with a column `t` or `time` and one of values. A
    further column that is named like an input curve gives that curve as known.
    """
    import jax

    from fgp_jax.search.question import members, named
    from fgp_jax.tables.writer import sampling_grids

    check_destination(out, model_file, Path(target), space_file)
    model = open_model(model_file)
    is_curve = {name: isinstance(each.y, fgp.OutputCurve) for name, each in members(model).items()}
    quantity, given = named(output, is_curve, curves=True), _scalars(known, model.space)
    wanted: Any
    if is_curve[quantity.output] and not quantity.summary:
        wanted, curves = _curves(Path(target), quantity.output, model.space)
        given |= curves
    else:
        wanted = _number(f"the target of {quantity}", target)
    space = fgp.read_space(space_file) if space_file else None
    with progress_bar("Searching"):
        found = fgp.match(
            jax.random.key(seed), model, wanted, output=output, known=given, space=space, **options
        )
    show(str(found))
    if out:
        write_runs(found.alike, sampling_grids(model.space, samples, len(found.alike)), out)
        say(f"Wrote {len(found.alike):,} runs to {out}, from the best on.")


def _number(what: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, got {text!r}") from None


def _scalars(known: tuple[str, ...], space: "fgp.Space") -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, sign, text in (each.partition("=") for each in known):
        if not sign or name in given:
            raise InputError(f"--known takes each input once, as in gap=1.5, got {known}")
        is_level = isinstance(space.scalars.get(name), fgp.Category)
        given[name] = text if is_level else _number(repr(name), text)
    return given


def _curves(
    path: Path, output: str, space: "fgp.Space"
) -> tuple["fgp.OutputCurve", dict[str, Any]]:
    """The target in a table over time, and the coefficients of the input curves beside it."""
    import numpy as np

    from fgp_jax.runner.outputs import table_outputs
    from fgp_jax.tables.cells.names import spelling
    from fgp_jax.tables.notices import Notices

    try:
        columns = table_outputs(path, notices := Notices())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not columns:
        raise InputError(
            f"{path} must be a table with a header, a column t, and a column of values"
        )
    known = {}
    for name, curve in space.curves.items():
        if column := spelling(columns, name):
            t, values = columns.pop(column).values()
            run = fgp.Runs.from_samples(
                fgp.Space(curves={name: curve}), {name: np.array([values])}, {name: t}
            )
            known[name] = run[name][0]
            notices.tell(f"Took the input {name!r} as known, from the column {column!r}.")
    column = next(iter(columns)) if len(columns) == 1 else spelling(columns, output)
    if not column:
        raise InputError(f"{path} has no column {output!r}")
    t, values = columns.pop(column).values()
    for sentence in (*notices.sentences, *(f"Left out the column {name!r}." for name in columns)):
        say(sentence)
    return fgp.OutputCurve(t, [values]), known
