"""The plot of an optimisation's progress."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fgp_jax.plots.style import LEGEND_ABOVE, Colour, label_axes, require_result, styled_axes
from fgp_jax.sequential.history import History


def convergence(history: History, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `fgp.minimize`: each run's output, and the best so far."""
    require_result(history, History, "minimize")
    count, y, first = np.arange(1, len(history.y) + 1), history.y, history.initial
    ax = styled_axes(ax)
    ax.plot(count[:first], y[:first], "o", color=Colour.GREY, markersize=4, label="initial")
    ax.plot(count[first:], y[first:], "o", color=Colour.BLUE, markersize=4, label="suggested")
    ax.step(count, history.best_so_far, where="post", color=Colour.VERMILION, label="best so far")
    if len(failed := count[np.isnan(y)]):
        foot = np.full(len(failed), 0.02)
        ax.plot(failed, foot, "kx", transform=ax.get_xaxis_transform(), label="failed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(**LEGEND_ABOVE)
    label_axes(ax, "run", "output")
    return ax
