"""Plots of bases and designs."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Category, Field, Scalar
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve
from fgp_jax.plots.style import (
    LINE_COLOURS,
    Colour,
    draw_map,
    drawing_grid,
    label_axes,
    map_grid,
    name_ticks,
    styled_axes,
)
from fgp_jax.splines import Basis, PeriodicBasis

# In the plot of a whole design, a curve is this many times as wide as the gap between inputs.
_CURVE_WIDTH = 3.0


def basis(curve: Curve | Basis, *, ax: Axes | None = None) -> Axes:
    """Draw the B-splines of `curve`, a `Curve` or a `Basis`, with a triangle under each knot.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
    if isinstance(curve, PeriodicBasis):
        curve = Curve(curve.size, curve.order, periodic=True)
    if isinstance(curve, Basis):
        curve = Curve(curve.size, curve.order, knots=curve.knots)
    if not isinstance(curve, Curve):
        raise InputError(f"plots.basis takes a fgp.Curve or fgp.Basis, got {type(curve).__name__}")
    ax = styled_axes(ax, (5.2, 2.8))
    t = drawing_grid(curve)
    functions = np.asarray(curve.basis.evaluate(curve.unit_time(t))).T
    for values, colour in zip(functions, itertools.cycle(LINE_COLOURS)):
        ax.plot(t, values, color=colour, linewidth=1.6)
        ax.fill_between(t, values, color=colour, alpha=0.08, linewidth=0)
    knots = np.interp(np.unique(curve.basis.knot_vector), (0, 1), curve.domain)
    ax.plot(knots, np.full(len(knots), -0.05), "k^", markersize=5, clip_on=False, label="knots")
    ax.set(xlim=curve.domain, ylim=(-0.09, 1.05))
    label_axes(ax, "t", "basis function")
    return ax


def design(
    runs: Runs, name: str | None = None, against: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a design, or one or two of its inputs.

    Args:
        runs: the design. Without a `name`, all its inputs stand side by side, each scaled to its
            bounds, and a run has the same colour in all of them.
        name: a curve, for its shape in every run, or a scalar, for its values. A field is
            drawn as a map of its standard deviation over the runs, or of its values in one run.
        against: a second scalar, for the horizontal axis. By default, the run's index.
        ax: the axes to draw on, which are returned. By default, those of a new figure.
    """
    if not isinstance(runs, Runs):
        raise InputError(f"plots.design takes fgp.Runs, got {type(runs).__name__}")
    if runs.matrix.ndim != 2:
        raise InputError(f"plots.design draws one design, but got a batch: {runs}")
    if against is not None and (name is None or {name, against} & set(runs.space.curves)):
        raise InputError(f"only two scalars can be drawn together, got {name!r} and {against!r}")
    if name is None:
        return _whole_design(runs, ax)
    if isinstance(field := runs.space.curves.get(name), Field):
        maps = np.asarray(runs.field(name, *(axes := map_grid(field))))
        if len(runs) == 1:
            return draw_map(ax, axes, maps[0], name)
        return draw_map(ax, axes, maps.std(axis=0), f"standard deviation of {name}", vmin=0)
    if name in runs.space.curves:
        ax = styled_axes(ax)
        t = drawing_grid(runs.space.curve(name))
        _draw_curves(ax, t, np.asarray(runs.curve(name, t)))
        ax.set_xlim(t[0], t[-1])
        label_axes(ax, "t", name)
        return ax
    values, places = runs[name], np.arange(len(runs)) if against is None else runs[against]
    ax = styled_axes(ax, (4.2, 4.0))
    ax.scatter(places, values, s=18, color=Colour.BLUE)
    for axis, scale, shown in ((ax.xaxis, ax.set_xscale, against), (ax.yaxis, ax.set_yscale, name)):
        if isinstance(each := runs.space.inputs.get(shown or ""), Category):
            name_ticks(axis, range(len(each.levels)), each.levels)
        elif isinstance(each, Scalar) and each.log:
            scale("log")
        elif isinstance(each, Scalar) and each.integer:
            axis.set_major_locator(MaxNLocator(integer=True))
    label_axes(ax, against or "run", name)
    return ax


def _whole_design(runs: Runs, ax: Axes | None) -> Axes:
    space, unit = runs.space, np.asarray(runs.unit)
    widths = np.array([_CURVE_WIDTH * (name in space.curves) for name in space.names])
    starts = np.cumsum(widths + 1) - widths - 1
    ax = styled_axes(ax, (float(np.clip(2 + 0.45 * np.sum(widths + 1), 4, 16)), 3.6))
    scalars = len(space.scalars)
    if scalars:
        _draw_curves(ax, starts[:scalars], unit[:, :scalars], opacity=0.4)
    for name, start in zip(space.names, starts, strict=True):
        block = unit[:, space.columns(name)]
        if name in space.scalars:
            ax.scatter(np.full(len(runs), start), block[:, 0], s=10, c=_run_colours(len(runs)))
        elif isinstance(space.curves[name], Field):  # its coefficients, side by side
            places = start + np.linspace(0, _CURVE_WIDTH, block.shape[1])
            colours = np.repeat(_run_colours(len(runs)), len(places))
            ax.scatter(np.tile(places, len(runs)), block.ravel(), s=3, c=colours)
        else:
            curve = space.curve(name)
            t = np.asarray(curve.unit_time(drawing_grid(curve)))
            _draw_curves(ax, start + _CURVE_WIDTH * t, block @ curve.basis.evaluate(t).T)
    crowded = max(map(len, space.names)) > 4 and len(space.names) > 3
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    name_ticks(ax.xaxis, starts + widths / 2, space.names, **slant)
    ax.set_xlim(-0.5, starts[-1] + widths[-1] + 0.5)
    ax.grid(False, axis="x")
    label_axes(ax, "input", "value (0 and 1 are the bounds)")
    return ax


def _draw_curves(ax: Axes, t: np.ndarray, values: np.ndarray, opacity: float = 0.85) -> None:
    lines = [np.column_stack([t, row]) for row in values]
    colours = _run_colours(len(values))
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.9, alpha=opacity))
    ax.autoscale_view()


def _run_colours(count: int) -> list[str]:
    return list(itertools.islice(itertools.cycle(LINE_COLOURS), count))
