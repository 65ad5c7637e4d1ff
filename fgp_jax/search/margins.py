"""Models that tell on which side of a limit a run lies, where the output itself cannot.

A smooth model of an output that sits on its limit, as `max(g, 0)` or a flag does, gives even odds
all over the region that keeps it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.gp.parts.automatic import QUICK
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model
from fgp_jax.search.question import Limit

# With fewer different values off the pile, their trend says less than their places do.
_LEAST_VALUES = 5
# A pile further from the limit than this share of the outputs' range does no harm.
_NEAR = 0.1
# The nugget lets repeats of one run differ in kind.
_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, prior=True, nugget=1e-5, starts=2)
_FITS, _SWEEPS, _DAMPING = 4, 10, 0.5
_MOST_OF_A_KIND = 300


class Margin(NamedTuple):
    """A run keeps a limit where the output of `model` lies within `ends`."""

    model: Model
    ends: Float[np.ndarray, "2"]
    # Whether that output is still the user's, and not a classifier's latent value.
    is_output: bool = True


def pile_of(y: np.ndarray, limit: Limit) -> float | None:
    """A value that many runs share, if it alone keeps the limit or only just does."""
    values, counts = np.unique(y[limit.excess(y) == 0], return_counts=True)
    if not len(values):
        return None
    pile = values[counts.argmax()]
    room = np.abs(pile - np.array(limit[1:])).min()
    if len(values) == 1:
        return float(pile) if counts[0] > 1 or not room else None
    stands_out = counts.max() > 2 * np.sort(counts)[-2]
    return float(pile) if stands_out and room <= _NEAR * (np.nanmax(y) - np.nanmin(y)) else None


def is_tied(y: np.ndarray, limit: Limit) -> bool:
    """Whether there is such a pile, or several runs sit exactly on the limit."""
    return pile_of(y, limit) is not None or bool(np.isin(y, limit[1:]).sum() > 1)


def margin_of(key: PRNGKeyArray, model: Model, limit: Limit) -> Margin | None:
    """What to judge a limit by. None if the output stops within it, and no run passes it."""
    y, ends, outward = np.asarray(model.y), np.array(limit[1:]), np.array([-1, 1])
    if model._is_computed:
        return Margin(model, ends + 1e-4 * y.std() * outward * is_tied(y, limit))
    if not is_tied(y, limit):
        return Margin(model, ends)
    keeps, pile, values = limit.excess(y) == 0, pile_of(y, limit), np.unique(y)
    if keeps.all() and len(values) <= 2:
        return None
    rounding = 1e-9 * np.ptp(y)
    error = np.sqrt(np.nanmean((np.asarray(fgp.leave_one_out(model).mean) - y) ** 2))
    # A model that is all but exact has explained the ties, as those of a sum on a grid.
    if pile is None or (error < 1e-4 * np.ptp(y) and len(values) > 2):
        # A count or a rounded value passes the limit only where it is nearer the next one.
        steps = np.array([np.sort(abs(values - end))[1] if end in values else 0 for end in ends])
        return Margin(model, ends + (np.minimum(steps / 2, 3 * error) + rounding) * outward)
    if keeps.all():
        return None
    off, is_end = np.sum(y != pile), pile in (values[0], values[-1])
    if not is_end or len(values) - 1 < max(_LEAST_VALUES, 0.7 * off):
        return region_of_runs(key, model.runs, keeps)
    limits = model._process.scaling.y_limits
    if model._curves is not None or limits is None or pile not in np.asarray(limits):
        own = model._exact  # a fit to very many runs would take minutes
        spec = own.spec if own._is_plain else QUICK
        side: Any = {"floor" if pile == values[0] else "ceiling": pile}
        scale = dataclasses.replace(spec.output or OutputScale(1, None, None), **side)
        spec = dataclasses.replace(spec, output=scale)
        model = fgp.fit(key, own.runs, own.y, spec, noise_variance=own.noise_variance)
    return Margin(model, ends + rounding * outward)


def region_of_runs(key: PRNGKeyArray, runs: Runs, inside: Bool[np.ndarray, "runs"]) -> Margin:
    """A classifier: a latent process that is negative in the region of the runs `inside`.

    Expectation propagation (Minka, 2001) finds for each run a noisy observation that says as much
    as its sign does. An ordinary model of those is the classifier, and its leave-one-out
    predictions are the cavities.
    """
    shuffled = np.random.default_rng(0).permutation(len(runs))
    rows = np.concatenate([shuffled[inside[shuffled] == k][:_MOST_OF_A_KIND] for k in (0, 1)])
    runs, signs = runs[rows], np.where(inside[rows], -1.0, 1.0)
    y, noise = signs, np.ones(len(signs))
    for _ in range(_FITS):
        model = fgp.fit(key, runs, y, _SPEC, noise_variance=noise, variance=1.0)
        parameters = model.parameters
        for _ in range(_SWEEPS):
            others = fgp.leave_one_out(model)
            mean = np.asarray(others.mean)
            variance = np.maximum(np.asarray(others.std) ** 2 - noise, 1e-6)
            z = np.clip(signs * mean / np.sqrt(variance), -30, 4)
            hazard = np.exp(-(z**2) / 2 - scipy.special.log_ndtr(z)) / np.sqrt(2 * np.pi)
            learned = hazard * (hazard + z)  # the share of the variance that the sign removes
            value = mean + signs * np.sqrt(variance) / (hazard + z)
            old, new = _DAMPING / noise, (1 - _DAMPING) * learned / (1 - learned) / variance
            y, noise = (old * y + new * value) / (old + new), 1 / (old + new)
            model = fgp.condition(_SPEC, parameters, runs, y, noise_variance=noise, variance=1.0)
    return Margin(model, np.array([-np.inf, 0.0]), False)


def pinned(model: Model) -> Model:
    """A classifier that is exact at its runs, so that a search can add the runs that it plans."""
    means = fgp.predict(model, model.runs).mean
    return fgp.condition(_SPEC, model.parameters, model.runs, means, variance=1.0)


def lacking(runs: Runs, model: Model) -> Bool[np.ndarray, "runs"]:
    """Whether each run is one that this output's model has not seen."""
    # Rounded, since the outline of a run may differ in its last digits from call to call.
    own, known = (
        np.round(np.asarray(each.matrix) / model.space.scale[None], 11) + 0.0
        for each in (runs.in_space(model.space), model.runs)
    )
    seen = {row.tobytes() for row in known}
    return np.array([row.tobytes() not in seen for row in own], bool)
