"""Plots of predictions against the simulator's outputs."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from fgp_jax.errors import InputError
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.models.number import Model, number_model
from fgp_jax.plots.style import Colour, label_axes, styled_axes
from fgp_jax.tracing import as_floats, require_finite


def predicted(
    prediction: Prediction, y: ArrayLike, *, level: float | None = 0.9, ax: Axes | None = None
) -> Axes:
    """Draw predicted against true outputs, with the RMSE and Q².

    Args:
        prediction: what `fgp.predict` gives for some test runs.
        y: the simulator's outputs for those runs.
        level: the probability of the interval around each point, or None for no intervals.
        ax: the axes to draw on.
    """
    if not isinstance(prediction, Prediction):
        found = type(prediction).__name__
        raise InputError(f"plots.predicted takes what fgp.predict returns, got {found}")
    true, mean = np.asarray(as_floats("y", y)), np.asarray(prediction.mean)
    if true.shape != mean.shape or true.ndim != 1 or not true.size:
        raise InputError(
            f"y and the prediction must both have shape (n,), got {true.shape} and {mean.shape}"
        )
    require_finite("y", true)
    interval = () if level is None else prediction.interval(level)
    ax = styled_axes(ax, (4.2, 4.2))
    points = ax.scatter(true, mean, s=np.clip(800 / len(true), 6, 18), color=Colour.BLUE, zorder=3)
    points.set(linewidth=0, label="prediction")
    if level is not None:
        label = f"{100 * level:.4g}% interval"
        ax.vlines(true, *interval, color=Colour.BLUE, alpha=0.35, linewidth=0.8, label=label)
        ax.legend(loc="lower right", frameon=False, fontsize="small")
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    # Very wide intervals run off the plot, so that they do not squeeze the points together.
    low, high = min(true.min(), mean.min()), max(true.max(), mean.max())
    room = (high - low) / 2 or np.inf
    limits = (max(min(ends), low - room), min(max(ends), high + room))
    ax.plot(limits, limits, color=Colour.GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.text(0.04, 0.97, _scores(true, mean), transform=ax.transAxes, va="top", fontsize="small")
    label_axes(ax, "true output", "predicted output")
    return ax


def leave_one_out(model: Model, *, level: float | None = 0.9, ax: Axes | None = None) -> Axes:
    """Draw each training run's prediction from the other runs against its output.

    The arguments and scores are those of `predicted`.
    """
    ax = predicted(number_model(model).leave_one_out(), model.y, level=level, ax=ax)
    label_axes(ax, f"true {model.labels.output or 'output'}", "leave-one-out prediction")
    return ax


def _scores(true: np.ndarray, mean: np.ndarray) -> str:
    squared_error = np.mean((mean - true) ** 2)
    text = f"RMSE {np.sqrt(squared_error):.3g}"
    return f"{text}\nQ² {1 - squared_error / true.var():.4f}" if np.ptp(true) > 0 else text
