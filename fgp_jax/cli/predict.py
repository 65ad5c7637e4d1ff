"""`fgp predict`."""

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
    table_out_option,
)


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.argument("table", metavar="NEW.csv", type=FILE)
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.9,
    show_default=True,
    help="The probability of the interval from lower to upper.",
)
@click.option("--observation", is_flag=True, help="Include the noise of a new observation.")
@reading_options
@table_out_option
def predict(
    model_file: Path, table: Path, level: float, observation: bool, out: Path | None, **reading: Any
) -> None:
    """Predict the output of new runs.

    Writes the columns mean, std, lower and upper, with one row for each row of NEW.csv. For
    a folder with a file for each run, a column `run` comes first.

    For a curve or several outputs it writes the inputs, then for each output its mean as `angle`
    or `force@t`, and likewise `angle std`, `angle lower` and `angle upper`. For a model of
    a record it writes those with a row for each time, after the column `t`.
    """
    import numpy as np

    from fgp_jax.tables.writer import (
        columns_of,
        long_columns,
        predicted_outputs,
        with_outputs,
        write_columns,
    )

    check_destination(out, model_file, table, reading["curves"])
    model = open_model(model_file)
    data = read_runs(table, model.space, out, **reading)
    ids = {"run": data.ids} if table.is_dir() else {}
    # Only a posterior is not normal, and exact quantiles take time to compile.
    is_normal = model.kind != "posterior"
    ends = None if is_normal else [(1 - level) / 2, (1 + level) / 2]
    found: Any = fgp.predict(model, data.runs, observation=observation, quantiles=ends)
    if not isinstance(model, fgp.Model):
        named = found if isinstance(found, dict) else {model.labels.output or "y": found}
        outputs = predicted_outputs(named, level)
        if all(each.kind == "record" for each in model.outputs.values()):
            write_columns(long_columns(outputs, data.ids), out)
            return
        write_columns(with_outputs(ids | columns_of(data.runs), outputs), out)
        return
    lower, upper = np.asarray(found.quantiles) if ends else found.interval(level)
    write_columns(ids | {"mean": found.mean, "std": found.std, "lower": lower, "upper": upper}, out)
