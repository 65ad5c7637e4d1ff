"""`fgp match`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    known_option,
    known_values,
    number_of,
    open_model,
    reading_options,
    samples_option,
    save_plot,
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
@click.option(
    "--output",
    metavar="OUTPUT",
    multiple=True,
    help="Among several outputs, the one to match. With --unknown it may be repeated.",
)
@known_option
@click.option(
    "--unknown",
    metavar="INPUT",
    multiple=True,
    help="Calibrate this input, from a table of experiments. May be repeated.",
)
@click.option(
    "--noise",
    metavar="OUTPUT=STD",
    multiple=True,
    help="The standard deviation of a measurement.  [default: estimated]",
)
@click.option("--plot", type=FILE, help="A picture of the posterior and the fit, such as fit.png.")
@reading_options
@subject_to_option
@click.option("--tolerance", type=float, help="The further misfit that counts as about as good.")
@space_option
@samples_option
@seed_option
@click.option("-o", "--out", type=FILE, help="A table to write: the best run, then those as good.")
def match(
    model_file: Path,
    target: str,
    output: tuple[str, ...],
    known: tuple[str, ...],
    unknown: tuple[str, ...],
    noise: tuple[str, ...],
    plot: Path | None,
    subject_to: tuple[str, ...],
    tolerance: float | None,
    space_file: Path | None,
    samples: int | dict[str, int],
    seed: int,
    out: Path | None,
    **reading: Any,
) -> None:
    """Find the inputs whose output best matches a target.

    TARGET is a number, or for a curve a table with a column `t` or `time` and one of values. A
    further column that is named like an input curve gives that curve as known.

    With --unknown, TARGET is a table of experiments, in any layout that `fgp fit` reads. It has the
    measured outputs and every other input, and the unknowns get intervals.
    """
    import jax

    from fgp_jax.search.question import Quantity, meaning, members
    from fgp_jax.tables.writer import sampling_grids

    for path in (out, plot):
        check_destination(path, model_file, Path(target), space_file, reading["curves"])
    model = open_model(model_file)
    given, wanted = known_values(known, model.space), dict[str, Any]()
    if unknown:
        names = output or list(members(model))
        wanted["target"], given = _experiments(
            Path(target), model.space, names, unknown, given, reading
        )
    elif output[1:]:
        raise click.UsageError("several outputs need a table of experiments, and --unknown")
    else:
        is_curve = {k: isinstance(each.y, fgp.OutputCurve) for k, each in members(model).items()}
        wanted["output"] = output[0] if output else None
        quantity = meaning(wanted["output"], is_curve, model.space, curves=True)
        if isinstance(quantity, Quantity) and is_curve[quantity.output] and not quantity.summary:
            wanted["target"], curves = _curves(Path(target), quantity.output, model.space)
            given |= curves
        else:
            wanted["target"] = number_of(f"the target of {quantity}", target)
    stds: Any = {
        k or None: number_of("--noise", v) for k, _, v in (e.rpartition("=") for e in noise)
    }
    wanted |= {
        "noise": stds.get(None, stds or None),
        "subject_to": subject_to,
        "tolerance": tolerance,
    }
    space = fgp.read_space(space_file) if space_file else None
    with progress_bar("Searching"):
        found = fgp.match(jax.random.key(seed), model, known=given, space=space, **wanted)
    show(str(found))
    if plot:
        save_plot(plot, fgp.plots.calibration, found)
    if out:
        write_runs(found.alike, sampling_grids(model.space, samples, len(found.alike)), out)
        say(f"Wrote {len(found.alike):,} runs to {out}, from the best on.")


def _experiments(
    path: Path, space: "fgp.Space", outputs: Any, unknown: Any, given: dict[str, Any], reading: Any
) -> tuple[Any, dict[str, Any]]:
    """The measurements in a table, and all that is known of its experiments."""
    for name in unknown:
        space.columns(name)
    names = [name for name in space.names if name not in unknown and name not in given]
    if not names:
        raise InputError("the table must give some input; for one measurement, leave --unknown out")
    part = space._only(names)
    own = fgp.Space(part.scalars, part.curves, origins=space.origins)
    data = fgp.read_table(path, output=list(outputs), space=own, **reading)
    for notice in data.notices:
        say(notice)
    return data.y, given | dict.fromkeys(names, data.runs)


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
