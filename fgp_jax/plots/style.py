"""The one look of all plots. It is set on each axes, so that the user's rcParams stay theirs."""

import enum
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.space import Curve


class Colour(enum.StrEnum):
    """The plots' colours. All but the greys are Okabe and Ito's, made for colour-blind readers."""

    BLUE = "#0072B2"
    VERMILION = "#D55E00"
    GREEN = "#009E73"
    PURPLE = "#CC79A7"
    ORANGE = "#E69F00"
    SKY_BLUE = "#56B4E9"
    BLACK = "#000000"
    GREY = "#555555"
    LIGHT_GREY = "#E4E4E4"


# Those that tell lines apart.
LINE_COLOURS = tuple(Colour)[:7]

# Properties for any text that holds a user's name, in which `$` and `_` mean themselves.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "frameon": False,
    "fontsize": "small",
    "borderaxespad": 0.2,
    "columnspacing": 1.2,
    "handletextpad": 0.5,
    "ncols": 4,
}


def styled_axes(ax: Axes | None = None, size: tuple[float, float] = (5.2, 3.6)) -> Axes:
    """Give `ax` the style of these plots and return it; without one, new axes of `size` inches."""
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which those who bring axes do not need

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(Colour.GREY)
    ax.tick_params(color=Colour.GREY)
    ax.grid(True, color=Colour.LIGHT_GREY, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes with text that is shown as typed."""
    ax.set_xlabel(x, **AS_TYPED)
    ax.set_ylabel(y, **AS_TYPED)


def name_ticks(axis: Axis, places: Iterable[float], names: Iterable[str], **text: Any) -> None:
    """Put a name, shown as typed, at each place."""
    axis.set_ticks(list(places), list(names), **AS_TYPED, **text)


def drawing_grid(curve: Curve) -> Float[np.ndarray, "points"]:
    """Times at which to draw `curve`, with both sides of each knot so that jumps are upright."""
    knots = np.array(curve.basis.knots)
    even = np.linspace(0, 1, max(201, 8 * curve.size))
    unit = np.unique(np.concatenate([even, knots * (1 - 1e-6), knots + (1 - knots) * 1e-6]))
    return (1 - unit) * curve.domain[0] + unit * curve.domain[1]


def map_grid(field: Field) -> list[np.ndarray]:
    """Points along each of a field's variables."""
    return [np.linspace(a, b, 81 if len(field.size) == 2 else 41) for a, b in field.domain]


def draw_map(
    ax: Axes | None, axes: list[np.ndarray], values: np.ndarray, label: str, **colours: Any
) -> Axes:
    """Draw values over a field's first two variables, averaged over any third."""
    ax = styled_axes(ax, (5.2, 3.8))
    if values.ndim == 3:
        values, label = values.mean(axis=2), f"{label}, averaged over w"
    colours = {"cmap": "viridis"} | colours
    mesh = ax.pcolormesh(*axes[:2], values.T, shading="gouraud", rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax).set_label(label, **AS_TYPED)
    ax.grid(False)
    label_axes(ax, "u", "v")
    return ax


def require_result(result: object, kind: type, source: str) -> None:
    """Refuse anything but what the function `source` returns."""
    if not isinstance(result, kind):
        raise InputError(f"expected the result of fgp.{source}, got {type(result).__name__}")


def name_rows(ax: Axes, names: list[str]) -> None:
    """Name the rows of horizontal bars, with the first at the top."""
    name_ticks(ax.yaxis, range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(False, axis="y")
