"""The picture of a calibration: what measurements say of the unknowns, and how well they fit."""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from fgp_jax.inputs.kinds import Category, Field
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.plots.accuracy import histories
from fgp_jax.plots.style import (
    LEGEND_ABOVE,
    Colour,
    drawing_grid,
    label_axes,
    name_ticks,
    require_result,
    styled_axes,
)
from fgp_jax.search.experiments import Fit
from fgp_jax.search.matching import Match

_MOST_UNKNOWNS, _MOST_PAIRS, _MOST_EXPERIMENTS, _COLUMNS = 9, 3, 6, 3


def calibration(found: Match) -> Axes:
    """Draw what `fgp.match` has `found` on a new figure, and return its first axes.

    The panels show each unknown's posterior with its 90% interval, the pairs of unknowns that
    depend most on each other, and each output's measurements beside the best match.
    """
    require_result(found, Match, "match")
    draws, inputs = found.draws, found.draws.space.inputs
    unknown = [k for k in found._calibrated().unknown if not isinstance(inputs[k], Field)]
    numbers = [k for k in unknown if inputs[k]._form.basis is None and np.ptp(draws[k])]
    pairs = itertools.combinations([k for k in numbers if not isinstance(inputs[k], Category)], 2)
    tied = sorted(pairs, key=lambda pair: -abs(np.corrcoef([draws[k] for k in pair])[0, 1]))
    panels: list[Any] = [(_unknown, found, name) for name in unknown[:_MOST_UNKNOWNS]]
    panels += [(_pair, found, pair) for pair in tied[:_MOST_PAIRS]]
    panels += [(_fit, fit, name) for name, fit in found.fits.items()]
    rows, columns = -(-len(panels) // _COLUMNS), min(len(panels), _COLUMNS)
    figure = plt.figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    for place, (draw, *arguments) in enumerate(panels, 1):
        draw(styled_axes(figure.add_subplot(rows, columns, place)), *arguments)
    return figure.axes[0]


def _unknown(ax: Axes, found: Match, name: str) -> None:
    draws, each = found.draws, found.draws.space.inputs[name]
    if isinstance(each, Category):
        shares = np.bincount(np.asarray(draws[name], int), minlength=len(each.levels)) / len(draws)
        ax.bar(range(len(shares)), shares, color=Colour.BLUE)
        name_ticks(ax.xaxis, range(len(shares)), each.levels)
        label_axes(ax, name, "probability")
    elif name in draws.space.curves:
        values = np.asarray(draws.curve(name, t := drawing_grid(draws.space.curve(name))))
        band = np.quantile(values, [0.05, 0.95], axis=0)
        ax.fill_between(t, *band, color=Colour.BLUE, alpha=0.25, linewidth=0)
        ax.plot(t, values[0], color=Colour.VERMILION)
        label_axes(ax, "t", f"{name}, with its 90% band")
    else:
        ax.axvspan(*found.interval(name), color=Colour.BLUE, alpha=0.15, linewidth=0)
        ax.hist(np.asarray(draws[name]), 30, color=Colour.BLUE, density=True)
        ax.axvline(float(draws[name][0]), color=Colour.VERMILION)
        ax.set_yticks([])
        ax.locator_params("x", nbins=5)
        label_axes(ax, f"{name}, with its 90% interval", "posterior density")


def _pair(ax: Axes, found: Match, names: tuple[str, str]) -> None:
    x, y = (np.asarray(found.draws[name]) for name in names)
    ax.plot(x, y, ".", color=Colour.BLUE, markersize=2, alpha=0.4)
    ax.plot(x[0], y[0], "o", color=Colour.VERMILION)
    ax.locator_params("x", nbins=5)
    label_axes(ax, *names)


def _fit(ax: Axes, fit: Fit, name: str) -> None:
    if isinstance(fit.measured, OutputCurve):
        rows = np.flatnonzero(fit.measured.present)[:_MOST_EXPERIMENTS]
        histories(fit.predicted, fit.measured, runs=list(rows), ax=ax)
        ax.get_legend().get_texts()[-1].set_text("measured")  # type: ignore[union-attr]
        label_axes(ax, "t", name)
        return
    count, mean = np.arange(1, len(fit.measured) + 1), np.asarray(fit.predicted.mean)
    reach = abs(np.array(fit.predicted.interval(0.9)) - mean[None])
    ax.errorbar(count, mean, reach, fmt="o", color=Colour.BLUE, label="predicted, 90%")
    ax.plot(count, fit.measured, "x", color=Colour.BLACK, label="measured", zorder=3)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "experiment", name)
