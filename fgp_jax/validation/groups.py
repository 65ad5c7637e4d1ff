"""Runs that share an input's value, or nearly do, and so give away each other's outputs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.repeats import ROUNDING, distinct_rows, varying_columns
from fgp_jax.inputs.runs import Runs

Groups = Int[np.ndarray, "runs"]

# Of the typical distance between runs: what counts as equal, and how wide a family may be.
_EQUAL, _WIDEST = ROUNDING, 0.5
# The room around a family, over its own. With less, chance alone makes families.
_ROOM = 8.0
_LEAST_ISOLATION = 1.5
# Finding near-equal values takes memory as the square of the distinct ones.
_MOST_CLUSTERED = 5000


class Factor(NamedTuple):
    """Inputs whose values recur.

    Attributes:
        names: a curve, a scalar, or scalars that change only together; none for whole runs.
        groups: each run's family of equal or near-equal values, numbered from 0.
        distinct: how many values there are, near-equal ones counted apart.
    """

    names: tuple[str, ...]
    groups: Groups
    distinct: int

    @property
    def families(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def is_scarce(self) -> bool:
        """Whether the runs have far fewer values than their number suggests."""
        return self.families <= 0.75 * len(self.groups)


def shared_factors(runs: Runs) -> list[Factor]:
    """What must be new in a run that tests a model: its curves, its sets of scalars, and itself.

    A lone scalar is not among them: its levels span one line, along which models interpolate.
    """
    points = varying_inputs(runs)
    found = [_factor((name,), points[name]) for name in runs.space.curves if name in points]
    if points:
        whole = _factor((), np.concatenate(list(points.values()), axis=1))
        sets = _scalar_sets({name: points[name] for name in _lines(runs) if name in points})
        found += [*(each for each in sets if each.families < whole.families), whole]
    return [factor for factor in found if factor.families < len(runs)]


def scalar_levels(runs: Runs, shared: list[Factor]) -> list[Factor]:
    """The other scalars that take few values, with the levels numbered in increasing order."""
    count = next((factor.families for factor in shared if not factor.names), len(runs))
    most, found = max(min(count // 2, 10), min(count // 4, 20)), []
    lines = _lines(runs)
    for name, values in varying_inputs(runs).items():
        if name in lines and not any(name in factor.names for factor in shared):
            if _takes_every_value(runs, name):
                continue
            groups = _levels(values[:, 0])
            distinct = int(groups.max()) + 1
            if distinct > most:
                groups = _near_levels(values[:, 0])
            if groups.max() < most:
                found.append(Factor((name,), groups, distinct))
    return found


def varying_inputs(runs: Runs) -> dict[str, Float[np.ndarray, "runs size"]]:
    """Each input that varies, as centred points whose distances are L2's and are 1 on average."""
    runs = runs._outlined()
    space, points = runs.space, {}
    matrix = logged(np.asarray(runs.matrix), space._axes.log)
    owners = np.repeat(np.arange(len(space.names)), [basis.size for basis in space.bases])
    varies = np.asarray(varying_columns(matrix, space.scale, owners))  # type: ignore[arg-type]
    for name, form in zip(space.names, space._layout.forms, strict=True):
        own = space.columns(name)
        block = matrix[:, own] if form.is_plain else form.coordinates(np.asarray(runs.unit)[:, own])
        block = block - block[:1]
        if varies[own.start] and (form.is_plain or np.abs(block).max() > 1e-12):
            block = block / np.abs(block).max() @ np.linalg.cholesky(form.metric())
            block -= block.mean(axis=0)
            points[name] = block / np.sqrt(2 * block.var(axis=0).sum())
    return points


def _lines(runs: Runs) -> list[str]:
    """The scalars whose values lie along a line, unlike angles and a category's levels."""
    return [name for name in runs.space.scalars if runs.space.inputs[name]._form.is_plain]


def _takes_every_value(runs: Runs, name: str) -> bool:
    """Whether an integer leaves out no value between those that it has."""
    counts, values = runs.space._axes.counts, np.unique(runs[name])
    is_whole = counts is not None and counts[runs.space.columns(name).start] > 0
    return bool(is_whole and len(values) == np.ptp(values) + 1)


def determines(groups: Groups, other: Groups) -> bool:
    """Whether runs that share one of `groups` always share one of `other`."""
    return len(np.unique(groups * len(groups) + other)) == len(np.unique(groups))


def _factor(names: tuple[str, ...], points: Float[np.ndarray, "runs size"]) -> Factor:
    from scipy.cluster import hierarchy  # slow to import

    typical = np.sqrt(2 * points.var(axis=0).sum())
    if len(points) > _MOST_CLUSTERED:
        resolution: Any = np.full(points.shape[1], _EQUAL * typical)
        equal = np.asarray(distinct_rows(points, resolution, np.ones(len(points), bool), None))  # type: ignore[arg-type]
        if (distinct := int(equal.max()) + 1) > _MOST_CLUSTERED:
            return Factor(names, equal, distinct)
        of_each = _factor(names, points[np.unique(equal, return_index=True)[1]])
        return of_each._replace(groups=of_each.groups[equal])
    tree = hierarchy.linkage(points / typical, "single")
    equal = hierarchy.fcluster(tree, _EQUAL, "distance") - 1
    near = _isolated_clusters(points / typical, tree)
    chosen = near if determines(equal, near) and _are_families(near, equal) else equal
    return Factor(names, chosen, int(equal.max()) + 1)


def _isolated_clusters(points: np.ndarray, tree: np.ndarray) -> Groups:
    """The largest clusters of a single-linkage tree that are narrow beside the gap around them."""
    n, covariance = len(points), points.T @ points
    dimension = np.trace(covariance) ** 2 / np.sum(covariance**2)
    isolation = max(_LEAST_ISOLATION, _ROOM ** (1 / dimension))
    children, sizes = tree[:, :2].astype(int), np.concatenate([np.ones(n), tree[:, 3]])
    means, squares = np.concatenate([points, points[1:]]), np.zeros(2 * n - 1)
    for node, (a, b) in enumerate(children, n):
        step = means[b] - means[a]
        means[node] = means[a] + step * sizes[b] / sizes[node]
        squares[node] = squares[a] + squares[b] + step @ step * sizes[a] * sizes[b] / sizes[node]
    widths = np.sqrt(2 * squares / np.maximum(sizes - 1, 1))
    widths[n:] = np.maximum(widths[n:], tree[:, 2])
    family = np.full(2 * n - 1, -1)
    for node in range(2 * n - 2, n - 1, -1):
        for child in children[node - n]:
            apart = widths[child] <= min(_WIDEST, tree[node - n, 2] / isolation)
            family[child] = family[node] if family[node] >= 0 else child if apart else -1
    return np.unique(family[:n], return_inverse=True)[1]


def _are_families(near: Groups, equal: Groups) -> bool:
    """Whether most values have near-equal kin, unlike a few by chance or one crowd of many."""
    members = np.bincount(near[np.unique(equal, return_index=True)[1]])
    kindred = members[members > 1]
    return len(kindred) >= 2 and kindred.sum() - kindred.max() >= (members == 1).sum() + 4


def _levels(values: Float[np.ndarray, "runs"], gap: float = _EQUAL) -> Groups:
    order = np.argsort(values)
    return np.cumsum(np.diff(values[order], prepend=values.min()) > gap)[np.argsort(order)]


def _near_levels(values: Float[np.ndarray, "runs"]) -> Groups:
    """The levels that a scalar was set to, where it holds what was then measured."""
    gaps = np.sort(np.diff(np.sort(values)))[::-1]
    for cut in np.flatnonzero(gaps[:-1] > 2 * gaps[1:])[:20][::-1]:
        groups = _levels(values, gaps[cut + 1])
        if groups.max() < 20 and _are_families(groups, _levels(values)):
            widest = max(np.ptp(values[groups == level]) for level in range(groups.max() + 1))
            if _ROOM / 2 * widest < gaps[cut]:
                return groups
    return _levels(values)


def _scalar_sets(points: dict[str, np.ndarray]) -> list[Factor]:
    """Scalars that describe one of a few things, such as a material's properties."""
    levels = {name: _levels(values[:, 0]) for name, values in points.items()}
    left = sorted(
        (k for k, v in levels.items() if 2 * v.max() < len(v)), key=lambda k: -levels[k].max()
    )
    found: list[Factor] = []
    for leader in left:
        if any(leader in factor.names for factor in found) or levels[leader].max() < 3:
            continue
        names = tuple(k for k in levels if k in left and determines(levels[leader], levels[k]))
        # Scalars that rise and fall together, as one quantity in two units does, span one line.
        steps = [np.diff(levels[k][np.argsort(levels[leader])]) for k in names]
        if any(step.min() < 0 < step.max() for step in steps):
            found.append(Factor(names, levels[leader], int(levels[leader].max()) + 1))
    return found
