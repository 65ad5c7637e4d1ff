"""Models that tell on which side of a limit a run lies, where the output itself cannot.

A smooth model of an output that sits on its limit, as `max(g, 0)` or a flag does, gives even odds
all over the region that keeps it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.gp.parts.automatic import QUICK
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model
from fgp_jax.search.question import Limit
from fgp_jax.search.regions import classifier

# With fewer different values off the pile, their trend says less than their places do.
_LEAST_VALUES = 5
# A pile further from the limit than this share of the outputs' range does no harm.
_NEAR = 0.1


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
    pile, room = (
        values[counts.argmax()],
        np.abs(values[counts.argmax()] - np.array(limit[1:])).min(),
    )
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
    """The region of the runs that are `inside`."""
    return Margin(classifier(key, runs, inside), np.array([-np.inf, 0.0]), False)


def lacking(runs: Runs, model: Model) -> Bool[np.ndarray, "runs"]:
    """Whether each run is one that this output's model has not seen."""
    seen = {row.tobytes() for row in np.asarray(model.runs.matrix)}
    return np.array([row.tobytes() not in seen for row in np.asarray(runs.matrix)], bool)
