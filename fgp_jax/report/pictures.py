"""The report's plots, as images that live inside the page."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fgp_jax import plots
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.models.number import Model
from fgp_jax.plots.style import AS_TYPED, Colour, drawing_grid, label_axes, styled_axes
from fgp_jax.report.assessment import standardized_errors
from fgp_jax.sensitivity.derivative import MeanDerivative

MOST_PLOTTED_CURVES = 12
_MOST_CURVES = 500
# Runs are alike where they differ by less than this share of their typical spread.
_ALIKE = 0.03
# As a multiple of the largest effect.
_WIDEST_BAND = 3


class Picture(NamedTuple):
    """A PNG in base 64, and what it shows."""

    png: str
    caption: str


def picture(
    caption: str, plot: Callable[..., Any], *arguments: Any, height: float = 3.4
) -> Picture:
    """Draw `plot(*arguments, ax=...)` without pyplot, so that no screen is needed."""
    figure, buffer = Figure(figsize=(4.8, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        # A name that is very long, or outside the font, is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        plot(*arguments, ax=figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return Picture(base64.b64encode(buffer.getvalue()).decode(), caption)


def held_out(model: Model, prediction: Prediction, *, ax: Axes) -> None:
    """Held-out predictions against the outputs, with their scores."""
    output = model.labels.output or "output"
    label_axes(plots.predicted(prediction, model.y, ax=ax), f"true {output}", f"predicted {output}")


def effect(model: Model, slope: MeanDerivative, *, ax: Axes) -> None:
    """The mean derivative where the runs differ, on an axis that its band does not swamp."""
    varies = _varies(model, slope.name, np.asarray(slope.t))
    mean, std = (np.where(varies, part, np.nan) for part in (slope.mean, slope.std))
    plots.mean_derivative(dataclasses.replace(slope, mean=mean, std=std), ax=ax)  # type: ignore[arg-type]
    if reach := _WIDEST_BAND * np.nanmax(np.abs(mean)):
        ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
    _veil(ax, np.asarray(slope.t), varies)
    label_axes(ax, "t", f"∂ {model.labels.output or 'output'} / ∂ {slope.name}(t)")


def weights(model: Model, name: str, *, ax: Axes) -> None:
    """The weight curve, on an axis that no spike at an end, or where runs are alike, swamps."""
    t, values = np.asarray(plots.weight_curve(model, name, ax=ax).lines[0].get_data())
    varies = _varies(model, name, t)
    if (inner := values[2:-2][varies[2:-2]]).size:
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * inner.max()))
    _veil(ax, t, varies)


def _varies(model: Model, name: str, t: np.ndarray) -> np.ndarray:
    spread = np.asarray(model.runs.curve(name, t)).std(axis=0)
    return spread >= _ALIKE * np.sqrt(np.mean(spread**2))


def _veil(ax: Axes, t: np.ndarray, varies: np.ndarray) -> None:
    where = {"where": ~varies, "transform": ax.get_xaxis_transform(), "zorder": 3}
    ax.fill_between(t, 0, 1, color=Colour.LIGHT_GREY, alpha=0.8, linewidth=0, **where)  # type: ignore[arg-type]
    ax.set_xlim(t[0], t[-1])


def errors_by_run(model: Model, prediction: Prediction, *, ax: Axes) -> None:
    """Each run's held-out error, in its own standard deviations."""
    y = np.asarray(model.y)
    errors = standardized_errors(prediction, y)
    styled_axes(ax)
    ax.axhspan(-1.645, 1.645, color=Colour.BLUE, alpha=0.1, linewidth=0)
    ax.hlines([-3, 3], 0, len(y) + 1, color=Colour.GREY, linewidth=0.8, linestyle="--")
    ax.scatter(np.arange(1, len(y) + 1), errors, s=np.clip(800 / len(y), 6, 18), color=Colour.BLUE)
    ax.set_xlim(0, len(y) + 1)
    label_axes(ax, "runs, in their order", "error / standard deviation")


def curves_by_output(model: Model, name: str, *, ax: Axes) -> None:
    """The training curves, each in the colour of its output."""
    rows = np.linspace(0, len(model.y) - 1, min(len(model.y), _MOST_CURVES)).astype(int)
    t = drawing_grid(model.space.curve(name))
    lines = [np.column_stack([t, row]) for row in np.asarray(model.runs[rows].curve(name, t))]
    drawn = LineCollection(lines, array=np.asarray(model.y)[rows], cmap="viridis", linewidths=0.9)
    styled_axes(ax).add_collection(drawn)
    ax.autoscale_view()
    ax.set_xlim(t[0], t[-1])
    ax.figure.colorbar(drawn, ax=ax).set_label(model.labels.output or "output", **AS_TYPED)
    label_axes(ax, "t", name)
