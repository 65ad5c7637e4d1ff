"""Plots of Sobol indices, shares of the variance and mean derivatives."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fgp_jax.plots.style import (
    LEGEND_ABOVE,
    Colour,
    draw_map,
    label_axes,
    name_ticks,
    require_result,
    styled_axes,
)
from fgp_jax.sensitivity.derivative import MeanDerivative
from fgp_jax.sensitivity.sobol import SobolIndices
from fgp_jax.sensitivity.stretches import VarianceShares


def sobol_indices(indices: SobolIndices, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `fgp.sobol_indices`: two bars for each input, with their intervals."""
    require_result(indices, SobolIndices, "sobol_indices")
    names = list(indices.first)
    ax = styled_axes(ax, (5.2, min(1.4 + 0.45 * len(names), 30)))
    for label, colour, offset, values, intervals in (
        ("first order", Colour.BLUE, -0.19, indices.first, indices.first_interval),
        ("total", Colour.VERMILION, 0.19, indices.total, indices.total_interval),
    ):
        places = np.arange(len(names)) + offset
        ax.barh(places, [values[name] for name in names], height=0.36, color=colour, label=label)
        ends = np.array([intervals[name] for name in names])
        lines = ax.hlines(places, ends[:, 0], ends[:, 1], color="black", linewidth=1.2)
    name_ticks(ax.yaxis, range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_xlim(left=0)
    ax.grid(False, axis="y")
    labels = ["first order", "total", f"{100 * indices.level:g}% interval"]
    ax.legend([*ax.containers[-2:], lines], labels, **LEGEND_ABOVE)
    label_axes(ax, "Sobol index", "input")
    return ax


def variance_shares(shares: VarianceShares, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `fgp.variance_shares`: one bar over each stretch of the curve."""
    require_result(shares, VarianceShares, "variance_shares")
    edges, heights = np.asarray(shares.edges), np.asarray(shares.shares)
    ax = styled_axes(ax, (5.2, 3.2))
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=Colour.BLUE, edgecolor="white")
    ax.set_xlim(edges[0], edges[-1])
    # Magnified, the rounding errors of an idle curve would look like findings.
    ax.set_ylim(top=max(ax.get_ylim()[1], 0.01))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.grid(False, axis="x")
    label_axes(ax, "t", f"variance due to {shares.name}")
    return ax


def mean_derivative(
    derivative: MeanDerivative, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Draw the result of `fgp.mean_derivative`: in a band of probability `level`, or as a map."""
    require_result(derivative, MeanDerivative, "mean_derivative")
    if isinstance(derivative.t, tuple):
        values, label = np.asarray(derivative.mean), f"∂ output / ∂ {derivative.name}"
        reach = np.abs(values.mean(axis=2) if values.ndim == 3 else values).max() or 1.0
        return draw_map(
            ax, list(derivative.t), values, label, cmap="RdBu_r", vmin=-reach, vmax=reach
        )
    order = np.argsort(derivative.t)
    parts = (derivative.t, derivative.mean, *derivative.interval(level))
    t, mean, lower, upper = (np.asarray(part)[order] for part in parts)
    ax = styled_axes(ax, (5.2, 3.2))
    ax.axhline(0, color=Colour.GREY, linewidth=0.8)
    ax.plot(t, mean, color=Colour.BLUE, linewidth=1.8, label="mean")
    band = f"{100 * level:g}% interval"
    ax.fill_between(t, lower, upper, color=Colour.BLUE, alpha=0.15, linewidth=0, label=band)
    ax.margins(x=0)
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "t", f"∂ output / ∂ {derivative.name}(t)")
    return ax
