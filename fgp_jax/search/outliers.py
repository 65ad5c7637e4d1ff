"""Outputs that would mislead a search: penalty values, and tails over several decades.

A few huge outputs set the scale of a Gaussian process, which then cannot tell the good runs apart.
Quick tests on the sorted outputs find the suspects, and other outputs are never touched. Each cure
gives a density of the same outputs, so the likelihood decides among the cures and doing nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.fit import fit
from fgp_jax.models.number import Model, process_of
from fgp_jax.search.question import Limit

# A tail is suspect if the outputs span this many times what the half at the other end spans.
_TAIL_RATIO = 10.0
# A gap is suspect if evenly spread outputs would leave one so wide only this rarely.
_GAP_CHANCE = 1e-4
# What a cure must gain in log-likelihood. Two fits of ordinary outputs differ by less.
_LEAST_GAIN = 5.0
_SHIFT_FACTOR, _MOST_SHIFTS = 6.0, 4


# From outputs to what a model was fitted to.
Scale = Callable[[np.ndarray], np.ndarray]


class Guarded(NamedTuple):
    """A model to search with, the runs that it leaves out, and what to tell the user, if any."""

    model: Model
    penalized: Runs
    notice: str | None
    scale: Scale = np.asarray


class _Cure(NamedTuple):
    log_density: float
    model: Model
    kept: Bool[np.ndarray, "runs"]
    formula: str | None
    scale: Scale


def guard(
    key: PRNGKeyArray, model: Model, maximize: bool, rescale: bool = True, plateaus: bool = True
) -> Guarded:
    """`model` itself, or a fit of its spec without the penalties or, if it may, rescaled.

    With `plateaus`, a worst value that several runs share may be a penalty even with no gap to it.
    """
    least, untouched = process_of(model).structure.least_runs, Guarded(model, model.runs[:0], None)
    # A fit of the spec would lose what a summary draws on, and take minutes for very many runs.
    if not model._is_plain:
        return untouched
    y, spread = np.asarray(model.y), _spread_runs(model.runs)
    every = np.ones(len(y), bool)
    with np.errstate(over="ignore", invalid="ignore"):  # a penalty may be the largest float
        subsets = _below_gaps(-y if maximize else y, spread, least, plateaus)
        if not subsets and not (rescale and _tail_side(y[spread])):
            return untouched
        cures = [
            cure
            for kept in (every, *subsets)
            for cure in itertools.islice(_cures(key, model, kept, spread), 1 + rescale)
        ]
    plain, best = cures[0], max(cures, key=lambda cure: cure.log_density)
    if not best.log_density > plain.log_density + _LEAST_GAIN:
        return untouched
    return Guarded(best.model, model.runs[~best.kept], _notice(best, y, maximize), best.scale)


def guard_limited(key: PRNGKeyArray, model: Model, limit: Limit) -> tuple[Guarded, np.ndarray]:
    """The same for an output with a limit, and the limit's ends on the guarded model's scale."""
    # The objective pushes a search to where such an output levels off, and those runs teach it.
    guarded, ends = guard(key, model, limit.upper == math.inf, plateaus=False), np.array(limit[1:])
    y, scaled = np.asarray(model.y), guarded.scale(ends)
    # A cure must neither leave out runs that keep the limit, nor put the limit out of reach.
    kept = (
        np.sum(Limit(None, *scaled).excess(np.asarray(guarded.model.y)) == 0)
        if scaled[0] < scaled[1]
        else -1
    )
    if kept != np.sum(limit.excess(y) == 0):
        return Guarded(model, model.runs[:0], None), ends
    return guarded, scaled


def _spread_runs(runs: Runs) -> Bool[np.ndarray, "runs"]:
    """Some runs that are far apart. A search crowds the others round its optimum."""
    unit = logged(np.asarray(runs.matrix), runs.space._axes.log) / runs.space.scale[None]
    unit = runs.space._layout.coordinates(unit)
    chosen, nearest = np.zeros(len(unit), bool), np.full(len(unit), np.inf)
    index = np.square(unit - unit.mean(axis=0)).sum(axis=1).argmax()
    for _ in range(int(np.clip(len(unit) // 3, 15, 40))):
        chosen[index] = True
        nearest = np.minimum(nearest, np.square(unit - unit[index]).sum(axis=1))
        index = nearest.argmax()
    return chosen


def _below_gaps(
    losses: Float[np.ndarray, "runs"], spread: np.ndarray, least: int, plateaus: bool
) -> list[Bool[np.ndarray, "runs"]]:
    """The runs below the first and the widest suspect gap, or below a plateau at the worst."""
    values, counts = np.unique(losses, return_counts=True)
    if len(values) < 4:
        return []
    tops, ratios = values[1:-1], np.diff(values)[1:] / (values[1:-1] - values[0])
    below = np.searchsorted(np.unique(losses[spread]), tops, side="right")
    suspect = (ratios > 1) & (np.maximum(below - 1, 0) * np.log1p(ratios) > -math.log(_GAP_CHANCE))
    suspect[-1] |= plateaus and counts[-1] >= 3 and below[-1] >= 5
    suspect &= (below >= 3) & (np.cumsum(counts)[1:-1] >= least)
    cuts = {tops[suspect][0], tops[suspect][ratios[suspect].argmax()]} if suspect.any() else set()
    return [losses <= cut for cut in sorted(cuts)]


def _tail_side(y: np.ndarray) -> int:
    """1 for a suspect tail of large outputs, -1 for one of small outputs, and else 0."""
    if len(values := np.unique(y)) < 5:
        return 0
    share = (np.median(values) - values[0]) / (values[-1] - values[0])
    return int(share < 1 / _TAIL_RATIO) - int(share > 1 - 1 / _TAIL_RATIO)


def _cures(
    key: PRNGKeyArray, model: Model, kept: np.ndarray, spread: np.ndarray
) -> Iterator[_Cure]:
    """A fit to the `kept` outputs as they are, then to their logarithm if they have a tail."""
    every_y, n, left_out = np.asarray(model.y), len(kept), int(np.sum(~kept))
    runs, y = model.runs[kept], every_y[kept]
    noise = None if model.noise_variance is None else np.asarray(model.noise_variance)[kept]
    # Runs that are left out could have been any of the n, with any output in the whole range.
    rest = -math.log(math.comb(n, left_out))
    rest -= left_out * math.log(np.ptp(every_y / 2)) + left_out * math.log(2)

    def cure(scale: Scale, slopes: np.ndarray, formula: str | None) -> _Cure:
        known = None if noise is None else noise * slopes**2
        fitted = fit(key, runs, scale(y), model.spec, noise_variance=known)
        value = float(fitted.log_likelihood) + np.log(slopes).sum() + rest
        return _Cure(value if np.isfinite(value) else -np.inf, fitted, kept, formula, scale)

    yield cure(np.asarray, np.ones(len(y)), None)
    if side := _tail_side(typical := every_y[kept & spread]):
        end = np.min(side * y)

        def logarithm(shift: float) -> _Cure:
            shifted, offset = side * y - end + shift, shift - end
            formula = f"log(y {'+-'[int(offset < 0)]} {abs(offset):.6g})"
            formula = formula if side > 0 else f"-log({offset:.6g} - y)"

            def scale(values: np.ndarray) -> np.ndarray:
                with np.errstate(divide="ignore"):
                    return side * np.log(np.maximum(side * values - end + shift, 0.0))

            return cure(scale, 1 / shifted, formula)

        # With a larger shift the logarithm is nearly straight, and no cure for anything.
        largest = np.ptp(y) / _TAIL_RATIO
        yield _best_shift(
            logarithm, min(np.median(np.unique(side * typical)) - end, largest), largest
        )


def _best_shift(logarithm: Callable[[float], _Cure], first: float, largest: float) -> _Cure:
    """Step down from the `first` shift while the likelihood rises, or else up."""
    best = start = logarithm(first)
    for factor in (1 / _SHIFT_FACTOR, _SHIFT_FACTOR):
        for power in range(1, _MOST_SHIFTS + 1):
            shift = first * factor**power
            if shift > largest or (tried := logarithm(shift)).log_density <= best.log_density:
                break
            best = tried
        if best is not start:
            break
    return best


def _notice(cure: _Cure, y: np.ndarray, maximize: bool) -> str:
    sentences = []
    if len(lost := y[~cure.kept]):
        bound = f"{lost.max():.6g} or less" if maximize else f"{lost.min():.6g} or more"
        sentences.append(
            f"Outputs of {bound} ({len(lost)} of {len(y)}) look like penalties, so the search "
            "refits the model without them and avoids those runs as if they had failed."
        )
    if cure.formula:
        sentences.append(
            f"The outputs have a heavy tail, so the search refits the model to {cure.formula}."
        )
    return " ".join(sentences)
