"""Plots of which inputs matter to a model, and where along a curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.inspection.importance import Method
from fgp_jax.inspection.importance import importance as importance_of
from fgp_jax.inspection.weight_curves import weight_curve as weight_at
from fgp_jax.models.number import Model, process_of
from fgp_jax.plots.style import (
    AS_TYPED,
    LEGEND_ABOVE,
    Colour,
    draw_map,
    drawing_grid,
    label_axes,
    map_grid,
    name_rows,
    require_result,
    styled_axes,
)
from fgp_jax.sensitivity.derivative import MeanDerivative
from fgp_jax.sensitivity.over_time import InfluenceMap
from fgp_jax.sensitivity.sobol import SobolIndices, VarianceShares
from fgp_jax.tracing import as_floats

_BAND: dict[str, Any] = {"color": Colour.BLUE, "alpha": 0.15, "linewidth": 0}


def importance(
    model: Model | Mapping[str, ArrayLike],
    *,
    method: Method | None = None,
    level: float | None = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the paper's sensitivity plot: one bar for each input, in the order of the space.

    Args:
        model: a model, or values by input name such as `fgp.importance` returns.
        method: passed to `fgp.importance`.
        level: the probability of a posterior's credible intervals, or None for none.
        ax: the axes to draw on, which are returned. By default, those of a new figure.
    """
    by_name = model if isinstance(model, Mapping) else importance_of(model, method=method)
    names = list(by_name)
    values = as_floats("importances", [by_name[name] for name in names])
    if values.ndim != 1 or not names:
        raise InputError(f"plots.importance needs one value for each input, got {values.shape}")
    ax = styled_axes(ax, (5.2, min(1.2 + 0.32 * len(names), 30)))
    whiskers: dict[str, Any] = {}
    label = "importance"
    if level is not None and hasattr(model, "importance_intervals"):
        lower, upper = np.array(list(model.importance_intervals(level, method=method).values())).T
        # The mean of a very skewed posterior can lie outside its interval.
        reach = np.maximum([values - lower, upper - values], 0)
        whiskers = {"xerr": reach, "error_kw": {"elinewidth": 1, "capsize": 2.5}}
        label += f", with {100 * level:.4g}% credible interval"
    bars = ax.barh(range(len(names)), values, height=0.68, color=Colour.BLUE, **whiskers)
    ax.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize="small")
    name_rows(ax, names)
    ax.margins(x=0.14)
    label_axes(ax, label, "input")
    return ax


def weight_curve(
    model: Model, name: str, *, level: float | None = 0.9, ax: Axes | None = None
) -> Axes:
    """Draw the paper's weighting plot: where it is high, the curve `name` matters most.

    Args:
        model: a fitted model, or a posterior, whose mean is drawn.
        name: the curve; or a field, which is drawn as a map with no band.
        level: the probability of a posterior's credible band at each t, or None for no band.
        ax: the axes to draw on, which are returned. By default, those of a new figure.
    """
    process_of(model)  # refuses what is not one model
    if isinstance(field := model.space._spline(name), Field):
        weights = np.asarray(weight_at(model, name, axes := map_grid(field)))
        # From 0 and at least to 2, so that flat weights do not look like findings.
        return draw_map(ax, axes, weights, f"weight of {name}", vmin=0, vmax=max(2, weights.max()))
    t = drawing_grid(model.space.curve(name))
    weights = np.asarray(weight_at(model, name, t))
    lower, upper, label = np.zeros_like(weights), weights, None
    if level is not None and hasattr(model, "weight_band"):
        lower, upper = map(np.asarray, model.weight_band(name, t, level))
        label = f"{100 * level:.4g}% credible band"
    ax = styled_axes(ax, (5.2, 3.2))
    ax.plot(t, weights, color=Colour.BLUE, linewidth=1.8, label=label and "posterior mean")
    ax.fill_between(t, lower, upper, label=label, **_BAND).sticky_edges.y.append(0)
    if label:
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, fontsize="small")
    ax.set_xlim(t[0], t[-1])
    label_axes(ax, "t", f"weight of {name}")
    return ax


def sobol_indices(indices: SobolIndices, *, ax: Axes | None = None) -> Axes:
    """Draw the `indices` from `fgp.sobol_indices`: two bars for each input, with intervals.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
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
    name_rows(ax, names)
    ax.set_xlim(left=0)
    labels = ["first order", "total", f"{100 * indices.level:g}% interval"]
    ax.legend([*ax.containers[-2:], lines], labels, **LEGEND_ABOVE)
    label_axes(ax, "Sobol index", "input")
    return ax


def variance_shares(shares: VarianceShares, *, ax: Axes | None = None) -> Axes:
    """Draw the `shares` from `fgp.variance_shares`: one bar over each stretch of the curve.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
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
    """Draw the `derivative` from `fgp.mean_derivative`: how the output responds at each time.

    A curve's has a band of probability `level`, and a field's is a map. It draws on `ax`, or on a
    new figure, and returns the axes.
    """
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
    ax.fill_between(t, lower, upper, label=f"{100 * level:g}% interval", **_BAND)
    ax.margins(x=0)
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "t", f"∂ output / ∂ {derivative.name}(t)")
    return ax


def influence_map(result: InfluenceMap, *, ax: Axes | None = None) -> Axes:
    """Draw the `result` of `fgp.influence_map`: the input's time up, and the output's across.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
    require_result(result, InfluenceMap, "influence_map")
    t, ax = result.t, styled_axes(ax)
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    drawn = ax.pcolormesh(edges, result.edges, result.effects, cmap="Blues", vmin=0)
    ax.figure.colorbar(drawn, ax=ax).set_label("typical change of the output", **AS_TYPED)
    ax.grid(False)
    label_axes(ax, "t of the output", f"t of {result.name}")
    return ax
