"""Ways to hold runs out, such that none is predicted from a run that gives its output away."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from fgp_jax.errors import InputError, whole_number
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import is_concrete
from fgp_jax.validation.groups import Factor, Groups, determines, shared_factors

# The folds of each of so many crossed factors. Every combination of their folds costs a fit.
_CROSSED_FOLDS = {2: 5, 3: 3}


class Split(NamedTuple):
    """The runs to predict, and those to do without: the same, and any that share too much."""

    held: Int[np.ndarray, "held"]
    unseen: Int[np.ndarray, "unseen"]


class Plan(NamedTuple):
    """Splits that hold each run once, the factors that they keep apart, and those they cannot.

    With none to keep apart, the splits take the runs in turn, so these should be shuffled first.
    """

    splits: list[Split]
    apart: list[Factor]
    leaking: list[Factor]

    @property
    def scarce(self) -> list[Factor]:
        """The inputs kept apart that have so few values that the user should hear of it."""
        return [factor for factor in self.apart if factor.names and factor.is_scarce]

    def caution(self) -> str | None:
        """A sentence on what still leaks."""
        if not self.leaking:
            return None
        names = ", ".join(repr(name) for factor in self.leaking for name in factor.names)
        return (
            f"Too few runs would be left without those that share {names or 'all inputs'}, so "
            "they are not held out together, and the errors on new values may be far larger."
        )


def plan_for(runs: Runs, folds: int, groups: Any, least_runs: int) -> Plan:
    """The splits of these runs: by the user's `groups`, or else by what the runs share."""
    n, folds = len(runs), whole_number("folds", folds, 2)
    if groups is None:
        return plan_splits(shared_factors(runs) if is_concrete(runs) else [], n, folds, least_runs)
    labels = np.asarray(groups).astype(str)
    if labels.shape != (n,):
        raise InputError(f"groups must have one label for each of the {n} runs, got {labels.shape}")
    names, group_of = np.unique(labels, return_inverse=True)
    if len(names) < 2:
        raise InputError("cross-validation needs at least two groups")
    return Plan(splits_of(dealt(group_of, folds)), [Factor((), group_of, len(names))], [])


def plan_splits(factors: list[Factor], n: int, folds: int, least_runs: int) -> Plan:
    """Keep as many factors apart as leaves `least_runs` for every fit, the scarcest first."""
    plan = Plan(splits_of(np.arange(n) % folds), [], [])
    for factor in sorted(factors, key=lambda factor: factor.families):
        apart = [*plan.apart, factor]
        splits = _splits([each.groups for each in apart], folds)
        if all(n - len(split.unseen) >= least_runs for split in splits):
            plan = Plan(splits, apart, plan.leaking)
        else:
            plan.leaking.append(factor)
    return plan


def splits_of(fold_of: Groups) -> list[Split]:
    """A split for each fold."""
    return [Split(rows := np.flatnonzero(fold_of == fold), rows) for fold in np.unique(fold_of)]


def dealt(groups: Groups, folds: int) -> Groups:
    """Each run's fold: the largest group first, always to the fold with the fewest runs."""
    sizes = np.bincount(groups)
    filled, fold_of_group = np.zeros(min(folds, len(sizes))), np.zeros(len(sizes), dtype=int)
    for group in np.argsort(-sizes, kind="stable"):
        fold_of_group[group] = filled.argmin()
        filled[fold_of_group[group]] += sizes[group]
    return fold_of_group[groups]


def _splits(groupings: list[Groups], folds: int) -> list[Split]:
    coarse: list[Groups] = []
    for groups in groupings:
        if not any(determines(groups, other) for other in coarse):
            coarse.append(groups)
    linked = _linked(coarse)
    if len(coarse) == 1 or 3 * np.bincount(linked).max() <= len(linked):
        return splits_of(dealt(linked, folds))
    # In a crossed design every run is linked to every other. So a block of it is predicted from
    # the runs that lie in none of the block's rows and columns.
    crossed = coarse[: max(_CROSSED_FOLDS)]
    each = min(folds, _CROSSED_FOLDS[len(crossed)])
    blocks = sum(dealt(groups, each) * each**i for i, groups in enumerate(crossed))
    return [
        Split(held, np.flatnonzero(np.any([np.isin(g, g[held]) for g in coarse], axis=0)))
        for held, _ in splits_of(np.asarray(blocks))
    ]


def _linked(groupings: list[Groups]) -> Groups:
    """The groups of runs that any chain of shared values joins."""
    label, before = np.arange(len(groupings[0])), None
    while before is None or (label != before).any():
        before = label
        for groups in groupings:
            least = np.full(len(label), len(label))
            np.minimum.at(least, groups, label)
            label = least[groups]
    return np.unique(label, return_inverse=True)[1]


def stretches(known: np.ndarray, folds: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Hold out stretches of time, where there are too few runs to hold out whole ones.

    Args:
        known: whether each run has a value at each step. All stretches have equally many.
        folds: how many folds the stretches are dealt to, in turn.
        margin: within so many steps, values give each other away. A fold does without that much
            on both sides of its stretches, but never more than a quarter of a stretch.

    Returns:
        The fold that predicts each step, and for each fold the steps that it must do without.
    """
    from scipy.ndimage import maximum_filter1d  # slow to import

    total = int(known.sum())
    count = folds * int(np.clip(total // (folds * max(500, 8 * margin)), 1, 4))
    before = (np.cumsum(known) - known.ravel()).reshape(known.shape)
    owners = np.minimum(before * count // total, count - 1) % folds
    reach = min(max(margin, 2), known.size // count // 4)
    held = owners[None] == np.arange(folds)[:, None, None]
    return owners, maximum_filter1d(held, 2 * reach + 1, axis=2)
