"""Plots of predictions against the simulator's outputs, for numbers and for curves."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fgp_jax.curves.grids import mean_by_time, on_grid
from fgp_jax.errors import InputError
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.models.curve_prediction import CurvePrediction
from fgp_jax.models.number import Model, number_model
from fgp_jax.plots.style import (
    LEGEND_ABOVE,
    LINE_COLOURS,
    Colour,
    label_axes,
    require_result,
    styled_axes,
)
from fgp_jax.tracing import as_floats, require_finite


def predicted(
    prediction: Prediction, y: ArrayLike, *, level: float | None = 0.9, ax: Axes | None = None
) -> Axes:
    """Draw predicted against true outputs, with the RMSE and Q².

    Args:
        prediction: what `fgp.predict` gives for some test runs.
        y: the simulator's outputs for those runs.
        level: the probability of the interval around each point, or None for no intervals.
        ax: the axes to draw on, which are returned. By default, those of a new figure.
    """
    if not isinstance(prediction, Prediction):
        found = type(prediction).__name__
        raise InputError(f"plots.predicted takes what fgp.predict returns, got {found}")
    true, mean = np.asarray(as_floats("y", y)), np.asarray(prediction.mean)
    if true.shape != mean.shape or true.ndim != 1 or not true.size:
        raise InputError(
            f"y and the prediction must both have shape (n,), got {true.shape} and {mean.shape}"
        )
    require_finite("y", true)
    interval = () if level is None else prediction.interval(level)
    ax = styled_axes(ax, (4.2, 4.2))
    points = ax.scatter(true, mean, s=np.clip(800 / len(true), 6, 18), color=Colour.BLUE, zorder=3)
    points.set(linewidth=0, label="prediction")
    if level is not None:
        label = f"{100 * level:.4g}% interval"
        ax.vlines(true, *interval, color=Colour.BLUE, alpha=0.35, linewidth=0.8, label=label)
        ax.legend(loc="lower right", frameon=False, fontsize="small")
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    # Very wide intervals run off the plot, so that they do not squeeze the points together.
    low, high = min(true.min(), mean.min()), max(true.max(), mean.max())
    room = (high - low) / 2 or np.inf
    limits = (max(min(ends), low - room), min(max(ends), high + room))
    ax.plot(limits, limits, color=Colour.GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.text(0.04, 0.97, _scores(true, mean), transform=ax.transAxes, va="top", fontsize="small")
    label_axes(ax, "true output", "predicted output")
    return ax


def leave_one_out(model: Model, *, level: float | None = 0.9, ax: Axes | None = None) -> Axes:
    """Draw each training run of `model`, as predicted from the others, against its output.

    `level` and the scores are those of `predicted`. It draws on `ax`, or on a new figure, and
    returns the axes.
    """
    ax = predicted(number_model(model).leave_one_out(), model.y, level=level, ax=ax)
    label_axes(ax, f"true {model.labels.output or 'output'}", "leave-one-out prediction")
    return ax


def _scores(true: np.ndarray, mean: np.ndarray) -> str:
    squared_error = np.mean((mean - true) ** 2)
    text = f"RMSE {np.sqrt(squared_error):.3g}"
    return f"{text}\nQ² {1 - squared_error / true.var():.4f}" if np.ptp(true) > 0 else text


def histories(
    prediction: CurvePrediction,
    y: OutputCurve | None = None,
    *,
    runs: Sequence[int] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw predicted curves with their bands, and the true ones.

    Args:
        prediction: what `fgp.predict` gives for a model of curves.
        y: the simulator's curves for the same runs.
        runs: the rows to draw; by default, the first four.
        level: the probability of the bands.
        ax: the axes to draw on, which are returned. By default, those of a new figure.
    """
    t, mean = _checked(prediction, y)
    (lower, upper), ax = prediction.interval(level), styled_axes(ax)
    rows = range(min(4, len(mean))) if runs is None else runs
    if not all(isinstance(row, int | np.integer) and 0 <= row < len(mean) for row in rows):
        raise InputError(f"runs must be rows from 0 to {len(mean) - 1}, got {runs!r}")
    for row, colour in zip(rows, itertools.cycle(LINE_COLOURS[:6])):
        ax.fill_between(t, lower[row], upper[row], color=colour, alpha=0.25, linewidth=0)
        ax.plot(t, mean[row], color=colour, linewidth=1.6)
        if y is not None:
            own = y.t if y.t.ndim == 1 else y.t[row]
            ax.plot(own, y.values[row], color=Colour.BLACK, linewidth=1, linestyle=(0, (2, 2)))
    shade = LINE_COLOURS[0] if len(rows) == 1 else Colour.GREY
    keys = [
        Line2D([], [], color=shade, label="predicted"),
        Patch(color=shade, alpha=0.25, linewidth=0, label=f"{100 * level:.4g}% band"),
        Line2D([], [], color=Colour.BLACK, linewidth=1, linestyle=(0, (2, 2)), label="true"),
    ]
    ax.legend(handles=keys[: 2 + (y is not None)], **LEGEND_ABOVE)
    ax.set_xlim(t[0], t[-1])
    label_axes(ax, "t", "output")
    return ax


def error_over_time(prediction: CurvePrediction, y: OutputCurve, *, ax: Axes | None = None) -> Axes:
    """Draw the RMSE at each time, beside the one that was predicted and the spread between runs.

    `prediction` is what `fgp.predict` gives for a model of curves, and `y` the simulator's curves
    for the same runs. It draws on `ax`, or on a new figure, and returns the axes.
    """
    t, mean = _checked(prediction, y)
    values, ax = on_grid(y, t), styled_axes(ax)
    lines = {
        "spread of the runs": ((values - mean_by_time(values, t)) ** 2, Colour.GREY, "-"),
        "RMSE": ((values - mean) ** 2, Colour.BLUE, "-"),
        "expected": (np.asarray(prediction.std) ** 2, Colour.VERMILION, "--"),
    }
    for label, (squares, colour, style) in lines.items():
        ax.plot(t, np.sqrt(mean_by_time(squares, t)), color=colour, linestyle=style, label=label)
    spread, error = (np.asarray(line.get_ydata()) for line in ax.lines[-3:-1])
    if 0 < 10 * error.max() < spread.max():
        ax.set_yscale("log")
        ax.set_ylim(error.max() / 30, 1.5 * spread.max())
    ax.legend(**LEGEND_ABOVE)
    ax.set_xlim(t[0], t[-1])
    label_axes(ax, "t", "in the output's units")
    return ax


def _checked(prediction: CurvePrediction, y: OutputCurve | None) -> tuple[np.ndarray, np.ndarray]:
    require_result(prediction, CurvePrediction, "predict for a model of curves")
    mean = np.asarray(prediction.mean)
    if y is not None and not (isinstance(y, OutputCurve) and len(y) == len(mean)):
        raise InputError(f"y must be a fgp.OutputCurve of the {len(mean)} runs, got {y!r}")
    return np.asarray(prediction.t), mean
