"""Plots of a search: its progress, its Pareto front, and the curves that match a target."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fgp_jax.errors import InputError
from fgp_jax.inputs.space import Curve
from fgp_jax.plots.style import (
    AS_TYPED,
    LEGEND_ABOVE,
    Colour,
    drawing_grid,
    label_axes,
    require_result,
    styled_axes,
)
from fgp_jax.search.history import History
from fgp_jax.search.matching import Match

_HOLLOW: dict[str, Any] = {"color": Colour.GREY, "markersize": 4, "markerfacecolor": "none"}


def convergence(history: History, *, ax: Axes | None = None) -> Axes:
    """Draw the `history` that `fgp.minimize` returns: each run's output, and the best so far.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
    require_result(history, History, "minimize")
    count, y, first = np.arange(1, len(history.y) + 1), history.y, history.initial
    best, ax = history.best_so_far, styled_axes(ax)
    if len(beyond := np.flatnonzero(np.isfinite(y) & ~history.feasible)):
        ax.plot(count[beyond], y[beyond], "o", **_HOLLOW, label="past a limit")
        y = np.where(history.feasible, y, np.nan)
    ax.plot(count[:first], y[:first], "o", color=Colour.GREY, markersize=4, label="initial")
    ax.plot(count[first:], y[first:], "o", color=Colour.BLUE, markersize=4, label="suggested")
    ax.step(count, best, where="post", color=Colour.VERMILION, label="best so far")
    if len(failed := count[np.isnan(history.y)]):
        foot = np.full(len(failed), 0.02)
        ax.plot(failed, foot, "kx", transform=ax.get_xaxis_transform(), label="failed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "run", history.objectives[0])
    return ax


def pareto(history: History, curve: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a Pareto front: the runs by their first two objectives, or the front's input curves.

    A run of the front has the same colour in both: by a third objective, or else along the front.

    Args:
        history: what `fgp.minimize` returns for two or three objectives.
        curve: the name of an input curve, to draw its shape in each run of the front.
        ax: the axes to draw on, which are returned. With neither `ax` nor `curve`, a new figure has
            the front and up to three input curves side by side.
    """
    require_result(history, History, "minimize")
    if len(history.objectives) < 2:
        raise InputError("a front needs two or three objectives; for one, draw plots.convergence")
    if ax is None and curve is None:
        curves = history.runs.space.curves
        names = [name for name, each in curves.items() if isinstance(each, Curve)][:3]
        ax = styled_axes(size=(4.4 * (1 + len(names)), 3.8))
        grid = ax.figure.add_gridspec(1, 1 + len(names))
        ax.set_subplotspec(grid[0])
        for place, name in enumerate(names, 1):
            pareto(history, name, ax=ax.figure.add_subplot(grid[place]))
    y, front, ax = history.y, history.pareto, styled_axes(ax)
    shades = y[front, 2] if y.shape[1] > 2 else np.arange(len(front))
    if curve is not None:
        t = drawing_grid(history.runs.space.curve(curve))
        for row, shade in zip(np.asarray(history.pareto_runs.curve(curve, t)), shades, strict=True):
            place = (shade - shades.min()) / (np.ptp(shades) or 1)
            ax.plot(t, row, color=colormaps["viridis"](float(place)), linewidth=1.1)
        label_axes(ax, "t", curve)
        return ax
    ax.plot(*y[history.feasible, :2].T, "o", color=Colour.GREY, markersize=3, label="beaten")
    if (beyond := np.isfinite(y).all(axis=1) & ~history.feasible).any():
        ax.plot(*y[beyond, :2].T, "o", **_HOLLOW, label="past a limit")
    dots = ax.scatter(
        y[front, 0], y[front, 1], c=shades, cmap="viridis", s=32, zorder=3, label="front"
    )
    if y.shape[1] > 2:
        ax.figure.colorbar(dots, ax=ax).set_label(history.objectives[2], **AS_TYPED)
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, *history.objectives[:2])
    return ax


def matching(match: Match, curve: str, *, ax: Axes | None = None) -> Axes:
    """Draw the input `curve` of a `match` from `fgp.match`: the best, and all about as good.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
    require_result(match, Match, "match")
    t, ax = drawing_grid(match.best.space.curve(curve)), styled_axes(ax)
    alike = np.asarray(match.alike.curve(curve, t))
    band: dict[str, Any] = {"color": Colour.BLUE, "alpha": 0.2, "linewidth": 0}
    ax.fill_between(t, alike.min(axis=0), alike.max(axis=0), label="about as good", **band)
    ax.plot(t, np.asarray(match.best.curve(curve, t))[0], color=Colour.BLUE, label="best")
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "t", curve)
    return ax
