"""The report's plots, as images that live inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fgp_jax.gp.models.model import Model
from fgp_jax.gp.models.validation import leave_one_out
from fgp_jax.plots.style import BLUE, GREY, drawing_grid, label_axes, styled_axes

_MOST_CURVES = 500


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


def errors_by_run(model: Model, *, ax: Axes) -> None:
    """Each run's leave-one-out error, in its own standard deviations."""
    left_out, y = leave_one_out(model), np.asarray(model.y)
    errors = (y - np.asarray(left_out.mean)) / np.maximum(np.asarray(left_out.std), 1e-300)
    styled_axes(ax)
    ax.axhspan(-1.645, 1.645, color=BLUE, alpha=0.1, linewidth=0)
    ax.hlines([-3, 3], 0, len(y) + 1, color=GREY, linewidth=0.8, linestyle="--")
    ax.scatter(np.arange(1, len(y) + 1), errors, s=np.clip(800 / len(y), 6, 18), color=BLUE)
    ax.set_xlim(0, len(y) + 1)
    label_axes(ax, "run", "error / standard deviation")


def curves_by_output(model: Model, name: str, *, ax: Axes) -> None:
    """The training curves, each in the colour of its output."""
    rows = np.linspace(0, len(model.y) - 1, min(len(model.y), _MOST_CURVES)).astype(int)
    t = drawing_grid(model.space.curve(name))
    lines = [np.column_stack([t, row]) for row in np.asarray(model.runs[rows].curve(name, t))]
    drawn = LineCollection(lines, array=np.asarray(model.y)[rows], cmap="viridis", linewidths=0.9)
    styled_axes(ax).add_collection(drawn)
    ax.autoscale_view()
    ax.set_xlim(t[0], t[-1])
    ax.figure.colorbar(drawn, ax=ax, label="output")
    label_axes(ax, "t", name)
