"""Runs whose samples stop short of a curve's domain: they lack an end, or differ in length."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.samples import Grid, Samples
from fgp_jax.tables.notices import Notices, all_quoted, listed, quoted

Lengths = Literal["rescale", "hold"]

_DURATION = "duration of "
# The share of the domain that may be filled in at each end, and the complete runs that this takes.
_LONGEST_GAP, _FEWEST_COMPLETE = 0.25, 3

# More runs or samples than this cost time, and tell little more.
_MOST_RUNS, _MOST_SAMPLES = 100, 50


def equalized(
    inputs: Mapping[str, Measured], space: Space | None, lengths: Lengths | None, notices: Notices
) -> dict[str, Measured]:
    """The inputs with t rescaled where that is asked for, or where the space was made so."""
    if lengths not in (None, "rescale", "hold"):
        raise InputError(f"lengths must be 'rescale' or 'hold', got {lengths!r}")
    found = dict(inputs)
    sampled = {name: given for name, given in inputs.items() if isinstance(given, Samples)}
    if space is None:
        groups = _sharing_durations(sampled) if lengths == "rescale" else {}
        if lengths == "rescale" and not groups:
            notices.caution("No curve differs in length between runs, so t was not rescaled.")
    else:
        groups = {name: curves_timed_by(name, space) for name in space.scalars}
        if lengths == "rescale" and not any(groups.values()):
            name = quoted(_DURATION + next(iter(sampled), "force"))
            raise InputError(
                "time can be rescaled only for a model that was fitted so, or in a space with a "
                f"scalar such as {name} and that curve's domain as [0, 1]"
            )
    for scalar, names in groups.items():
        if scalar in inputs and space is None:
            raise InputError(f"{quoted(scalar)} is an input already; rename or ignore it")
        if not names or (scalar in inputs and all(_is_unit_time(inputs[n]) for n in names)):
            continue
        if not sampled.keys() >= set(names):
            raise InputError(f"the input {quoted(scalar)} has no column")
        own = _durations(sampled[names[0]])
        others = [_durations(sampled[name]) for name in names] + [inputs.get(scalar, own)]
        if not np.allclose(np.array(others), own, rtol=1e-4, atol=0):
            raise InputError(f"the samples of {listed(names)} disagree on {quoted(scalar)}")
        found |= {name: _rescaled(sampled[name]) for name in names} | {scalar: own}
        notices.tell(
            f"Rescaled the t of {all_quoted(names)} to [0, 1] in each run; the "
            f"scalar {quoted(scalar)} has its length."
        )
    return found


def curves_timed_by(scalar: str, space: Space) -> list[str]:
    """The curves whose duration a scalar holds, as "duration of force and speed" does."""
    names = f" and {scalar.removeprefix(_DURATION)} and " if scalar.startswith(_DURATION) else ""
    return [n for n, c in space.curves.items() if f" and {n} and " in names and c.domain == (0, 1)]


def _is_unit_time(given: Measured) -> bool:
    return not isinstance(given, Samples) or np.allclose(given.ends, [0, 1])


def _durations(samples: Samples) -> np.ndarray:
    """From each run's first sample to its last."""
    return np.diff(samples.ends, axis=1)[:, 0]


def _differ_in_length(samples: Samples) -> bool:
    """Whether the runs start or end at different t, beyond rounding."""
    return bool(np.ptp(samples.ends, axis=0).max() > 1e-5 * np.ptp(samples.t))


def _sharing_durations(curves: Mapping[str, Samples]) -> dict[str, list[str]]:
    """The curves that differ in length, by the name of the one scalar that serves them."""
    groups: dict[bytes, list[str]] = {}
    for name in sorted(curves):
        if _differ_in_length(curves[name]):
            groups.setdefault(_durations(curves[name]).tobytes(), []).append(name)
    return {_DURATION + " and ".join(names): names for names in groups.values()}


def _rescaled(samples: Samples) -> Samples:
    """The samples with each run's t going from 0 to 1."""
    if single := [grid.runs[0] for grid in samples.grids if len(grid.t) < 2]:
        cause = f"has one sample in {samples.labels[single[0]]}, and so no duration"
        raise InputError(f"curve {quoted(samples.name)} {cause}")
    # Rounded, so that runs with as many even steps come to share a grid.
    grids = [g._replace(t=((g.t - g.t[0]) / np.ptp(g.t)).round(14)) for g in samples.grids]
    return dataclasses.replace(samples, grids=grids)


def covering(samples: Samples, curve: Curve | None, hold: bool, notices: Notices) -> Samples:
    """Samples that serve out to both ends of the declared curve's domain, or else of their own."""
    start, end = domain = curve.domain if curve else (samples.t[0], samples.t[-1])
    name, missing = quoted(samples.name), (samples.ends - domain) * [1, -1]
    gaps = missing.max(axis=1)
    short = np.flatnonzero(gaps > 1e-5 * (end - start))
    if not short.size:
        return samples
    runs = listed([samples.labels[run] for run in short.tolist()], 4)
    span = f"[{start:g}, {end:g}]"
    if hold:
        notices.tell(f"Held {name} at its first and last value out to {span} in {runs}.")
        return dataclasses.replace(samples, grids=[_held(g, domain) for g in samples.grids])
    reach = np.zeros((len(gaps), 1))
    for grid in samples.grids:
        reach[grid.runs] = _reach(grid.t, end - start)
    if (far := missing > reach).any():
        refusal = InputError(_too_short(samples, int((gaps * far.any(axis=1)).argmax()), domain))
        if (missing[far] > 1.001 * _LONGEST_GAP * (end - start)).any():
            raise refusal
        lacks = missing > 1e-5 * (end - start) if samples.share_a_grid else far
        complete = ~lacks.any(axis=1)
        # Where half of the runs end early, the others are no rule but only the longest.
        if complete.sum() >= max(_FEWEST_COMPLETE, len(gaps) / 5) and lacks[:, 1].mean() < 0.5:
            if filled := _filled(samples, complete, curve, notices):
                return filled
            raise refusal
        # A late start in a declared domain is no shorter run, though no other run may be at hand.
        if curve is None or far[:, 1].any():
            raise refusal
    notices.caution(
        f"Curve {name} stops short of its domain {span} in {runs}, by at most "
        f"{gaps.max():.3g}, and was continued to its ends."
    )
    if not _differ_in_length(samples):
        return samples
    grids = [each for g in samples.grids for each in _reined(g, domain, samples.extremes)]
    return dataclasses.replace(samples, grids=grids)


def _filled(
    samples: Samples, complete: np.ndarray, curve: Curve | None, notices: Notices
) -> Samples | None:
    """The samples with the ends that the `complete` runs suggest; None if the rest are shorter."""
    if curve and curve.angle:
        grids = [g._replace(values=curve._unwrapped(g.t, g.values)) for g in samples.grids]
        samples = dataclasses.replace(samples, grids=grids)
    known = _CompleteRuns(samples, complete)
    short = [grid for grid in samples.grids if not complete[grid.runs[0]]]
    if np.concatenate([known.are_longer_than(grid) for grid in short]).mean() >= 0.5:
        return None
    filled, errors = zip(*map(known.filled, short), strict=True)
    runs = listed([samples.labels[run] for run in np.flatnonzero(~complete).tolist()], 4)
    notices.caution(
        f"Curve {quoted(samples.name)} starts late or ends early in {runs}. Filled in those ends "
        f"from the {complete.sum():,} complete runs, on which this errs by up to {max(errors):.2g} "
        "(rms). If the runs really differ in length, give --lengths rescale or hold."
    )
    whole = [grid for grid in samples.grids if complete[grid.runs[0]]]
    return dataclasses.replace(samples, grids=[*whole, *filled])


def _reach(t: np.ndarray, width: float) -> float:
    """How far from an end a run's last sample may lie by the chance of sampling alone."""
    steps = np.diff(t) if len(t) > 1 else np.zeros(1)
    step = float(np.median(steps))
    is_even = np.quantile(steps, 0.8) < 1.2 * step
    return max(1.001 * step, 0.01 * width, 0 if is_even else min(2 * steps.max(), 0.1 * width))


def _too_short(samples: Samples, run: int, domain: tuple[float, float]) -> str:
    first, last = samples.ends[run]
    differ, axis = _differ_in_length(samples), samples.origin.axis
    return (
        f"curve {quoted(samples.name)}: "
        + ("the runs differ in length. " if differ else "it is shorter than its domain. ")
        + ("" if axis in ("", "t") else f"Its t is the column {quoted(axis)} (see --time). ")
        + f"In {samples.labels[run]} it goes from t = {first:g} to {last:g}, which leaves part of "
        f"[{domain[0]:g}, {domain[1]:g}] unknown. To rescale time to [0, 1], with the duration as "
        "a scalar, fit with --lengths rescale; if the curve stays at its last value, give "
        "--lengths hold (in Python, lengths='rescale' or 'hold'). A gap of up to a quarter at an "
        f"end is filled in if most runs, and at least {_FEWEST_COMPLETE}, are complete and like it"
    )


def _held(grid: Grid, domain: tuple[float, float]) -> Grid:
    count = len(grid.t) / max(np.ptp(grid.t), (domain[1] - domain[0]) / 20)  # for each unit of t
    before, after = (
        np.linspace(own, end, int(np.ceil(abs(end - own) * count)) + 1)[1:]
        for own, end in zip(grid.t[[0, -1]], domain, strict=True)
    )
    before, after = before[before < grid.t[0]][::-1], after[after > grid.t[-1]]
    values = np.pad(grid.values, ((0, 0), (len(before), len(after))), mode="edge")
    return Grid(grid.runs, np.concatenate([before, grid.t, after]), values)


def _reined(grid: Grid, domain: tuple[float, float], extremes: np.ndarray) -> list[Grid]:
    """Each run, pinned at an end where its slope would take it beyond all values that were seen."""
    found = []
    for run, values in zip(grid.runs, grid.values, strict=True):
        t = grid.t
        for end, last, inner in ((domain[0], 0, 1), (domain[1], -1, -2)) if len(t) > 1 else ():
            slope = (values[last] - values[inner]) / (t[last] - t[inner])
            reached = values[last] + slope * (end - t[last])
            if domain[0] < t[last] < domain[1] and reached != reached.clip(*extremes):
                at = len(t) * -last
                t, values = np.insert(t, at, end), np.insert(values, at, reached.clip(*extremes))
        found.append(Grid(np.array([run]), t, values[None]))
    return found if any(len(each.t) > len(grid.t) for each in found) else [grid]


class _CompleteRuns:
    """The runs that reach both ends of the domain, on one grid `t`."""

    def __init__(self, samples: Samples, complete: Bool[np.ndarray, "runs"]) -> None:
        chosen = set(_some(np.flatnonzero(complete), _MOST_RUNS).tolist())
        runs = [
            (grid.t, values)
            for grid in samples.grids
            for run, values in zip(grid.runs, grid.values, strict=True)
            if run in chosen
        ]
        self.t = samples.t if samples.share_a_grid else _some(samples.t, samples.usual_count)
        self.values = np.array([np.interp(self.t, *run) for run in runs])

    def at(self, t: Float[np.ndarray, "points"]) -> Float[np.ndarray, "runs points"]:
        return np.array([np.interp(t, self.t, values) for values in self.values])

    def filled(self, grid: Grid) -> tuple[Grid, float]:
        """The grid with its ends, and the rms error of filling those of each complete run so."""
        used = _some(np.arange(len(grid.t)))
        known, own = self.at(grid.t[used]), grid.values[:, used]
        t, values, errors = [grid.t], [grid.values], [0.0]
        for edge, gap in ((0, self.t < grid.t[0]), (-1, self.t > grid.t[-1])):
            if gap.any():
                # Changes from the nearest sample, so that the fill always joins it.
                changes, error = _regression(known, self.values[:, gap] - known[:, [edge]], own)
                t.append(self.t[gap])
                values.append(own[:, [edge]] + changes)
                errors.append(error)
        times, order = np.unique(np.concatenate(t), return_index=True)
        return Grid(grid.runs, times, np.hstack(values)[:, order]), max(errors)

    def are_longer_than(self, grid: Grid) -> Bool[np.ndarray, "runs"]:
        """Whether each run has the complete runs' shape only once stretched to their length."""
        used = _some(np.arange(len(grid.t)))
        t, own = grid.t[used], grid.values[:, used]
        known, stretched = self.at(t), self.at(np.interp(t, t[[0, -1]], self.t[[0, -1]]))
        misfit = _misfit(own, known)
        usual = np.quantile(_misfit(known, known), 0.9) + 1e-12 * own.var(axis=1)
        return (misfit > usual) & (misfit > 4 * _misfit(own, stretched))


def _some(items: np.ndarray, most: int = _MOST_SAMPLES) -> np.ndarray:
    """Evenly spread items, with the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _misfit(curves: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each curve's mean square error about the others' mean, once shifted and scaled to fit."""
    shape = np.column_stack([np.ones(others.shape[1]), others.mean(axis=0) - others.mean()])
    return np.mean((curves - curves @ shape @ np.linalg.pinv(shape)) ** 2, axis=1)


def _regression(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """Ridge regression at `new`, with the penalty of least leave-one-out error, and that error."""
    centre, level = x.mean(axis=0), y.mean(axis=0)
    left, singular, right = np.linalg.svd(x - centre, full_matrices=False)
    scores = left.T @ (y - level)

    def error(penalty: float) -> float:
        smoother = left * singular**2 / (singular**2 + penalty)
        leverage = 1 / len(x) + np.sum(smoother * left, axis=1, keepdims=True)
        return float(np.sqrt(np.mean(((y - level - smoother @ scores) / (1 - leverage)) ** 2)))

    penalty = min((singular[0] ** 2 or 1.0) * np.logspace(2, -10, 13), key=error)
    weights = right.T * singular / (singular**2 + penalty) @ scores
    return level + (new - centre) @ weights, error(penalty)
