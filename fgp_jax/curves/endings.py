"""Where the histories of an output end: which stop early, and which were padded to full length."""

from typing import NamedTuple

import numpy as np

from fgp_jax.curves.grids import LEAST_RUNS
from fgp_jax.inputs.output_curve import OutputCurve

# What more than this share of the runs do may well be how the output behaves.
_FEW = 0.2


class Span(NamedTuple):
    """The times that the runs were meant to cover, and whether each run reaches either end.

    An end is infinite if the runs share none, as when each lasts until some event.
    """

    start: float
    end: float
    has_start: np.ndarray
    has_end: np.ndarray


def span_of(y: OutputCurve) -> Span:
    """A common grid states the span. Of own grids, it is where several start and end together."""
    times, known = np.broadcast_to(y.t, y.values.shape), ~np.isnan(y.values)
    if not known.any():
        return Span(-np.inf, np.inf, y.present, y.present)
    (start, has_start), (end, has_end) = (
        _shared_end(each, known, y.t.ndim == 1) for each in (-times, times)
    )
    return Span(-start, end, has_start, has_end)


def _shared_end(times: np.ndarray, known: np.ndarray, is_common: bool) -> tuple[float, np.ndarray]:
    """The latest time that the runs were meant to reach, and whether each has a value there."""
    ends = np.where(known, times, -np.inf).max(axis=1)
    reached = ends == np.fmax.reduce(times, axis=1)
    if is_common:
        return times.max(), reached
    # A solver's last step may pass the end or fall short of it.
    count, length = known.any(axis=1).sum(), np.ptp(times[known])
    steps = 0.99 * np.fmax.reduce(np.abs(np.diff(times)), axis=1, initial=0.0)
    latest = np.sort(ends[known.any(axis=1)])[::-1][:LEAST_RUNS]
    apart = np.abs(ends - latest[:, None])
    same = (apart <= 1e-6 * length).sum(axis=1)
    near = (apart <= min(steps.max(), 0.05 * length)).sum(axis=1)
    if same.max() >= max(count / 10, LEAST_RUNS):
        end = latest[(same > 1).argmax()]
        before = np.where(known & (times < ends[:, None]), times, end - length).max(axis=1)
        slack = np.maximum(0.99 * (ends - before), np.minimum(steps, 0.05 * length))
    elif near.max() >= max(count / 2, LEAST_RUNS):
        end, slack = latest[(near > 1).argmax()], steps.max()
    else:
        return np.inf, reached
    return end, (ends >= end) | (reached & (ends >= end - np.minimum(slack, 0.15 * length)))


def ends_are_scattered(y: OutputCurve) -> bool:
    """Whether nearly every run ends at a time of its own, as a table of unequal runs has them."""
    ends = (~np.isnan(y.values[y.present, ::-1])).argmax(axis=1)
    counts, n = np.bincount(ends, minlength=1), len(ends)
    is_scattered = counts[0] < max(n / 20, LEAST_RUNS) and counts.max() <= n / 3
    return bool(y.t.ndim == 1 and n >= 2 * LEAST_RUNS and is_scattered)


class Tails(NamedTuple):
    """The constant values with which the histories end."""

    starts: np.ndarray  # the index at which each run's begins
    jumps: np.ndarray  # whether the run breaks off from its course to get there
    stalls: np.ndarray  # whether it stops dead, at a value that is no floor or ceiling

    @property
    def padded(self) -> np.ndarray:
        """Whether each run is one of a few that jump."""
        return self.jumps & (self.jumps.sum() <= max(_FEW * len(self.jumps), 1))

    @property
    def doubtful(self) -> np.ndarray:
        """Whether each run may be padded. What all do at one time is an event, such as a switch."""
        is_event = self.jumps.mean() > 0.5 and not np.ptp(self.starts[self.jumps])
        return (self.jumps & (not is_event)) | (self.stalls & (self.stalls.mean() <= _FEW))


def tails_of(y: OutputCurve) -> Tails:
    """How each history comes to its last value."""
    starts, rests = np.zeros(len(y), int), np.full(len(y), np.nan)
    jumps, stalls, arrives = np.zeros((3, len(y)), bool)
    levels = np.unique(y.values[~np.isnan(y.values)])
    rounding, limits = np.diff(levels).min(initial=np.inf), [*levels[:1], *levels[-1:]]
    for run in np.flatnonzero(y.present):
        t, values = y.of_run(run)
        first = np.flatnonzero(values != values[-1]).max(initial=-1) + 1
        starts[run], rests[run] = np.flatnonzero(~np.isnan(y.values[run]))[first], values[-1]
        if len(np.unique(values[:first])) < 3 or (first == len(t) - 1 and values[-1] != 0):
            continue
        recent = slice(max(first - 6, 0), first + 1)
        *before, slope = np.diff(values[recent]) / np.diff(t[recent])
        # A history that truly arrives keeps its direction, and speeds up at most as a root does.
        surprise = abs(slope - np.median([0, slope, 3 * before[-1]]))
        is_large = abs(values[first] - values[first - 1]) > max(3 * rounding, 1e-3 * np.ptp(values))
        jumps[run] = is_large and surprise > 4 * np.abs(np.diff(before)).max()
        stalls[run] = is_large and len(t) - first > 2 and values[-1] not in (0, *limits)
        arrives[run] = values[-1] in limits
    # Padding that shows in one run gives away the same in others, where it is less plain.
    if (alike := np.isin(rests, rests[jumps])).sum() <= _FEW * len(y):
        jumps |= alike & ~arrives
    return Tails(starts, jumps, stalls)


def unpadded(y: OutputCurve, since: int = 0) -> tuple[OutputCurve, np.ndarray]:
    """The curves with gaps in place of padding, and the runs that had any.

    The runs before `since` stay as they are. If one of them jumps, jumps are taken to be real.
    """
    tails = tails_of(y)
    padded = tails.padded & (not tails.jumps[:since].any())
    gaps = padded[:, None] & (np.arange(y.values.shape[1]) >= tails.starts[:, None])
    return OutputCurve(y.t, np.where(gaps, np.nan, y.values)), np.flatnonzero(padded)
