"""CalculiX beside our mechanical model, on the same runs and under the paper's model."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import fgp_jax as fgp
from experiments.paper.protocol import MAX_RANGE
from fgp_jax.plots import Colour, drawing_grid, styled_axes

AUTOMATIC, SOLVER, MECHANICAL = "CalculiX, automatic model", "CalculiX", "mechanical model"


def compare(
    runs: fgp.Runs, y: np.ndarray, automatic: fgp.Model
) -> tuple[dict[str, fgp.Model], dict[str, Any]]:
    """The models by name, and their figures."""
    key, spec = jax.random.key(0), fgp.paper_model("gaussian", weighted=True, max_range=MAX_RANGE)
    mechanical = np.asarray(fgp.simulators.springback(runs))
    models = {
        AUTOMATIC: automatic,
        SOLVER: fgp.fit(key, runs, y, spec),
        MECHANICAL: fgp.fit(key, runs, mechanical, spec),
    }
    summary: dict[str, Any] = {name: _figures(model) for name, model in models.items()}
    for name in SOLVER, MECHANICAL:
        for method in "range", "literal":
            summary[name][method] = _rounded(fgp.importance(models[name], method=method))
    summary["correlation"] = round(float(np.corrcoef(y, mechanical)[0, 1]), 3)
    return models, summary


def draw(models: dict[str, fgp.Model]) -> Figure:
    """The leave-one-out plot, the two simulators against each other, and the weight curves."""
    figure = Figure(figsize=(7.6, 6.2), layout="constrained")
    (held_out, against), weights = figure.subplots(2, 2)
    fgp.plots.leave_one_out(models[AUTOMATIC], ax=held_out)
    held_out.set(xlabel="CalculiX (°)", ylabel="leave-one-out prediction (°)")
    styled_axes(against).plot(
        models[SOLVER].y, models[MECHANICAL].y, "o", color=Colour.BLUE, markersize=4
    )
    against.set(xlabel="CalculiX (°)", ylabel="mechanical model (°)")
    for ax, (name, curve) in zip(weights, models[SOLVER].space.curves.items(), strict=True):
        t = drawing_grid(curve)
        for label, colour, style in (
            (SOLVER, Colour.BLUE, "-"),
            (MECHANICAL, Colour.VERMILION, "--"),
        ):
            values = fgp.weight_curve(models[label], name, t)
            styled_axes(ax).plot(t, values, style, color=colour, label=label)
        ax.set(xlabel="punch travel (mm)", ylabel=f"weight of {name}", xlim=curve.domain)
        ax.set_ylim(bottom=0)
    weights[0].legend(frameon=False)
    return figure


def _figures(model: fgp.Model) -> dict[str, Any]:
    y = np.asarray(model.y)
    squared_error = np.mean((np.asarray(fgp.leave_one_out(model).mean) - y) ** 2)
    scores = {"q2": 1 - squared_error / y.var(), "rmse": squared_error**0.5}
    peaks = {}
    for name, curve in model.space.curves.items():
        t = drawing_grid(curve)
        peaks[name] = t[np.argmax(fgp.weight_curve(model, name, t))]
    return _rounded(scores | {"least": y.min(), "greatest": y.max()}) | {
        "variance": _rounded(fgp.importance(model, method="variance")),
        "weight_peak": _rounded(peaks),
    }


def _rounded(values: dict[str, Any]) -> dict[str, Any]:
    return {name: round(float(value), 3) for name, value in values.items()}
