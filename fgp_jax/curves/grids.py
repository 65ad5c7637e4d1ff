"""The grid on which a model of curves predicts, and the even one on which it steps."""

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from fgp_jax.curves.timeline import curves_on_axis
from fgp_jax.errors import InputError
from fgp_jax.inputs.curve import LARGEST_SMOOTH_SIZE
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.space import Space

# Runs with their own grids are brought to at most so many even times, and as many more between.
_MOST_TIMES = 1001
# Times are added until the grid follows each run to within this share of the run's range.
_TOLERANCE = 0.005
# A time is modelled only if so many runs reach it.
LEAST_RUNS = 3
# A recurrent network follows smooth curves in so many steps.
_SMOOTH_STEPS = 128


def common_grid(curve: OutputCurve) -> Float[np.ndarray, "times"]:
    """The runs' common grid; else one that is as fine as theirs, over what several runs cover."""
    grids = [curve.of_run(i)[0] for i in np.flatnonzero(curve.present)]
    if len(long := [t for t in grids if len(t) > 1]) < LEAST_RUNS:
        raise InputError(
            f"an output curve needs at least {LEAST_RUNS} runs with two or more values each, got "
            f"{len(long)}; fit a single value as a number"
        )
    if curve.t.ndim == 1:
        return curve.t
    start = np.sort([t[0] for t in long])[LEAST_RUNS - 1]
    end = np.sort([t[-1] for t in long])[-LEAST_RUNS]
    if not start < end:
        raise InputError("the runs' times hardly overlap; measure them from each run's start")
    step = np.median([np.median(np.diff(t)) for t in long])
    even = np.linspace(start, end, int(np.clip(round((end - start) / step) + 1, 2, _MOST_TIMES)))
    return _refined(even, [run for run in map(curve.of_run, range(len(curve))) if len(run[0]) > 1])


def _refined(t: np.ndarray, runs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """`t` with those of the runs' own times that it needs to follow what they resolve."""
    most = len(t) + _MOST_TIMES
    at = np.concatenate([own for own, _ in runs])
    steps = np.concatenate([np.gradient(own) for own, _ in runs])
    while len(t) < most:
        misses = np.concatenate(
            [abs(np.interp(own, t, np.interp(t, own, y)) - y) / (np.ptp(y) or 1) for own, y in runs]
        )
        cells = np.searchsorted(t, at)
        is_finer = steps < 0.6 * np.diff(t, prepend=t[0], append=t[-1])[cells]
        missed = np.flatnonzero(is_finer & (misses > _TOLERANCE))
        if not len(missed):
            break
        # Each step of the grid takes the sample that it misses most, and the worst steps go first.
        missed = missed[np.argsort(-misses[missed])]
        worst = np.sort(np.unique(cells[missed], return_index=True)[1])
        t = np.union1d(t, at[missed[worst[: most - len(t)]]])
    return t


def on_grid(curve: OutputCurve, t: np.ndarray) -> Float[np.ndarray, "runs times"]:
    """The values at `t`, by shape-preserving interpolation; NaN in gaps and beyond a run's ends."""
    if curve.t.ndim == 1 and np.array_equal(curve.t, t):
        return curve.values
    found, slack = np.full((len(curve), len(t)), np.nan), 1e-9 * np.ptp(t)
    for i in np.flatnonzero(curve.present):
        own, values = curve.of_run(i)
        every = curve.t if curve.t.ndim == 1 else curve.t[i]
        timed = ~np.isnan(every)
        in_gap = np.interp(t, every[timed], 1.0 * np.isnan(curve.values[i][timed])) > 1e-6
        inside = (t >= own[0] - slack) & (t <= own[-1] + slack) & ~in_gap
        many = len(own) > 1
        found[i, inside] = interpolate.pchip_interpolate(own, values, t[inside]) if many else values
    return found


def stepping_grid(t: np.ndarray, most_steps: int) -> Float[np.ndarray, "nodes"]:
    """An even grid over the same stretch: `t` itself, if it is even and not too fine."""
    even = np.linspace(t[0], t[-1], min(len(t), most_steps + 1))
    is_same = len(even) == len(t) and np.abs(even - t).max() < 1e-3 * (even[1] - even[0])
    return t if is_same else even


def hidden_grid(space: Space, y: OutputCurve) -> Float[np.ndarray, "nodes"]:
    """An even grid as fine as the inputs' samples, and as the outputs' peaks need."""
    t, steps = y.t, _SMOOTH_STEPS
    while steps_miss_peaks(y.values, t, nodes := stepping_grid(t, steps)) and steps < len(t):
        steps *= 2
    for curve in map(space.curve, curves_on_axis(space, t)):
        spans = round((curve.size - 1) * np.ptp(t) / np.ptp(curve.domain))
        if curve.size > LARGEST_SMOOTH_SIZE and spans >= len(nodes):
            # Finer inputs are followed too, with the output's times among the nodes.
            whole = max(round(spans / (len(t) - 1)), 1)
            nodes = np.linspace(t[0], t[-1], (len(t) - 1) * whole + 1)
            nodes = stepping_grid(t, len(t)) if whole == 1 else nodes
    return nodes


def at_steps(y: OutputCurve, nodes: np.ndarray) -> Float[np.ndarray, "runs nodes"]:
    """The values at even nodes. Where these are the finer, only the nearest to a sample has one."""
    values = on_grid(y, nodes)
    if y.t.ndim == 2 or nodes is y.t:
        return values
    nearest = np.round((y.t - nodes[0]) / (nodes[1] - nodes[0])).astype(int)
    inside = (nearest >= 0) & (nearest < len(nodes))
    found = np.full(values.shape, np.nan)
    found[:, nearest[inside]] = values[:, nearest[inside]]
    # A sample that stands alone between gaps cannot be interpolated.
    rows, places = np.nonzero(~np.isnan(y.values) & inside[None])
    alone = np.isnan(found[rows, nearest[places]])
    found[rows[alone], nearest[places[alone]]] = y.values[rows[alone], places[alone]]
    return found


def resting_limits(values: Float[np.ndarray, "runs times"]) -> np.ndarray:
    """The least and the greatest value, where several runs rest on it while others have left it.

    Of too few runs to compare, it is enough that they rest on it for long, and not only at first.
    """
    found, are_few = [], len(values) < 2 * LEAST_RUNS
    for end, none in ((np.nanmin(values), -np.inf), (np.nanmax(values), np.inf)):
        has_left = np.abs(values - end) > 0
        if are_few:
            resting = (values == end) & (has_left.cumsum(axis=1) > 0)
        else:
            resting = (values == end) & has_left.any(axis=0)[None]
        is_common = are_few or resting.any(axis=1).sum() >= LEAST_RUNS
        found.append(end if is_common and resting.mean() >= 0.02 else none)
    return np.array(found)


def interpolation(nodes: np.ndarray, t: np.ndarray) -> Float[np.ndarray, "nodes times"] | None:
    """The matrix that takes values at `nodes` to `t` along a cubic spline, if the two differ."""
    return None if nodes is t else interpolate.CubicSpline(nodes, np.eye(len(nodes)))(t).T


def steps_miss_peaks(
    values: Float[np.ndarray, "runs times"], t: np.ndarray, nodes: np.ndarray
) -> bool:
    """Whether several runs have a peak or a dip that is too brief for the stepping grid."""
    if nodes is t:
        return False
    filled = bridged(values, t)
    stepped = np.array([np.interp(nodes, t, row) for row in filled])
    lost = np.maximum(filled.max(1) - stepped.max(1), stepped.min(1) - filled.min(1))
    # Noise has peaks of its own, which are well lost.
    noise = np.median(np.abs(np.diff(filled, 2)), axis=1) if len(t) > 2 else 0.0
    return bool(np.sum(lost > 0.05 * np.ptp(filled, axis=1) + 2 * noise) >= LEAST_RUNS)


def bridged(values: Float[np.ndarray, "runs times"], t: np.ndarray) -> np.ndarray:
    """The values with straight lines across gaps, and held beyond each run's ends."""
    filled = np.array(values)
    for row in filled[:]:
        if (gaps := np.isnan(row)).any():
            row[gaps] = np.interp(t[gaps], t[~gaps], row[~gaps]) if not gaps.all() else 0.0
    return filled


def mean_by_time(values: Float[np.ndarray, "runs times"], t: np.ndarray) -> np.ndarray:
    """The mean over the runs that have a value; where those are very few, from the times around."""
    counts = (~np.isnan(values)).sum(axis=0)
    enough = counts >= min(LEAST_RUNS, counts.max())
    return np.interp(t, t[enough], np.nansum(values, axis=0)[enough] / counts[enough])
