"""Plots of output curves."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fgp_jax.curves.grids import mean_by_time, on_grid
from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.models.curve_model import CurvePrediction
from fgp_jax.plots.style import (
    AS_TYPED,
    LEGEND_ABOVE,
    LINE_COLOURS,
    Colour,
    label_axes,
    require_result,
    styled_axes,
)
from fgp_jax.sensitivity.over_time import InfluenceMap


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
        ax: the axes to draw on.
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
    keys = [
        Line2D([], [], color=Colour.GREY, label="predicted"),
        Patch(color=Colour.GREY, alpha=0.25, linewidth=0, label=f"{100 * level:.4g}% band"),
        Line2D([], [], color=Colour.BLACK, linewidth=1, linestyle=(0, (2, 2)), label="true"),
    ]
    ax.legend(handles=keys[: 2 + (y is not None)], **LEGEND_ABOVE)
    ax.set_xlim(t[0], t[-1])
    label_axes(ax, "t", "output")
    return ax


def error_over_time(prediction: CurvePrediction, y: OutputCurve, *, ax: Axes | None = None) -> Axes:
    """Draw the RMSE at each time, beside the one that was predicted and the spread between runs."""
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


def influence_map(result: InfluenceMap, *, ax: Axes | None = None) -> Axes:
    """Draw what `fgp.influence_map` returns: the input's time up, and the output's across."""
    require_result(result, InfluenceMap, "influence_map")
    t, ax = result.t, styled_axes(ax)
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    drawn = ax.pcolormesh(edges, result.edges, result.effects, cmap="Blues", vmin=0)
    ax.figure.colorbar(drawn, ax=ax).set_label("typical change of the output", **AS_TYPED)
    ax.grid(False)
    label_axes(ax, "t of the output", f"t of {result.name}")
    return ax


def _checked(prediction: CurvePrediction, y: OutputCurve | None) -> tuple[np.ndarray, np.ndarray]:
    require_result(prediction, CurvePrediction, "predict for a model of curves")
    mean = np.asarray(prediction.mean)
    if y is not None and not (isinstance(y, OutputCurve) and len(y) == len(mean)):
        raise InputError(f"y must be a fgp.OutputCurve of the {len(mean)} runs, got {y!r}")
    return np.asarray(prediction.t), mean
