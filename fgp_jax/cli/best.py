"""`fgp best`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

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
    save_plot,
)
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@question_options
@known_option
@click.option("--plot", type=FILE, help="A picture to write, such as front.png.")
def best(model_file: Path, plot: Path | None, known: tuple[str, ...], **question: Any) -> None:
    """Show the best of a model's runs within limits, or their Pareto front."""
    import numpy as np

    check_destination(plot, model_file)
    model = open_model(model_file)
    history = fgp.history_of(model, **asked(**question), known=known_values(known, model.space))
    show_best(history, model.labels.run)
    is_single = len(history.objectives) == 1
    if is_single and history.feasible.any():
        try:
            with progress_bar("Allowing for noise"):
                believed = history.believed_best
        except fgp.InputError as error:
            show(f"But {error}.")
        else:
            row = (np.asarray(history.runs.matrix) == believed.matrix).all(axis=1).argmax()
            if not np.array_equal(believed.matrix, history.best_run.matrix):
                show(f"Allowing for noise, the model believes run {model.labels.run(row)} best.")
    if plot:
        save_plot(plot, fgp.plots.convergence if is_single else fgp.plots.pareto, history)


def show_best(history: "fgp.History", name: Callable[[int], str]) -> None:
    """Print the best run with its inputs, or the runs of the front. `name` gives a run's id."""
    import numpy as np

    from fgp_jax.tables.writer import columns_of

    def outputs(index: int) -> str:
        values = zip(history.objectives, np.atleast_1d(history.y[index]), strict=True)
        return ", ".join(f"{output} = {value:.6g}" for output, value in values)

    if np.isnan(excess := history._excess()).all():
        show("No run has every output that is asked about.")
    elif not history.feasible.any():
        wanted = "the limits and has the known inputs" if history._question.given else "the limits"
        show(f"No run keeps {wanted}. The nearest is run {name(int(np.nanargmin(excess)))}.")
        if history._question.given:
            show("`fgp suggest --known` proposes one that has them.")
    elif len(history.objectives) > 1:
        show("The Pareto front:")
        for index in history.pareto:
            show(f"  run {name(index)}: {outputs(index)}")
    else:
        show(f"The best is run {name(history.best_index)}, with {outputs(history.best_index)}:")
        for column, (value,) in columns_of(history.best_run).items():
            show(f"  {column} = {value if isinstance(value, str) else format(value, '.6g')}")
