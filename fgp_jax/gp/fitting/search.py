"""Choosing parameters: random presampling, then local searches, for each variant of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.core.mixture import map_stacked
from fgp_jax.gp.core.objective import objective_function
from fgp_jax.gp.core.sizes import SUBSET_RUNS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.fitting.averaging import scores
from fgp_jax.gp.fitting.descent import descend_in_box
from fgp_jax.gp.fitting.lbfgs import Minimum, minimize_in_box

_WIDEST_START = 2.0


def search(
    structure: Structure,
    optimizer: optax.GradientTransformation | None,
    key: Array,
    frame: Frame,
    data: Table,
    boxes: Box,
) -> tuple[Minimum, Array]:
    """The best end in each of the stacked boxes, and the index of each end's box.

    With many runs the searches use a random subset, and only the best goes on to all runs.
    """
    size, spec = len(data.y), structure.spec
    sample = _subset(jax.random.fold_in(key, 1), data) if is_large(size) else data
    tries = [1 + variant.restarts for variant in structure.variants(size)] or [1]
    owners = np.repeat(np.arange(len(tries)), tries)
    offsets = _offsets(structure, key, np.diff(owners, prepend=-1) > 0)

    def descend(objective: Callable, start: Array, box: Box, scale: float = 1) -> Minimum:
        problem = (objective, start, box.lower, box.upper)
        limits: Any = {"max_evaluations": spec.max_evaluations, "tolerance": spec.tolerance * scale}
        if optimizer is None:
            return minimize_in_box(*problem, **limits)
        return descend_in_box(optimizer, *problem, **limits)

    def best_in(box: Box, offsets: Array) -> Minimum:
        objective = objective_function(structure, frame, sample, box, searching=True)
        starts = _starts(structure, offsets, objective, box)
        ends = map_stacked(lambda start: descend(objective, start, box), starts)
        return _row(ends, ends.value.argmin())._replace(evaluations=ends.evaluations.sum())

    ends = map_stacked(lambda each: best_in(_row(boxes, each[0]), each[1]), (owners, offsets))
    if len(owners) > len(tries):
        own = np.arange(len(tries))[:, None] == owners[None]
        best = jnp.where(own, jnp.minimum(ends.value, 1e300)[None], jnp.inf).argmin(axis=1)
        ends = _row(ends, best)._replace(evaluations=1 * own @ ends.evaluations)
    if sample is data:
        return ends, jnp.arange(len(ends.value))
    best = scores(ends.value, boxes).argmin()
    box = _row(boxes, best)
    objective = objective_function(structure, frame, data, box, searching=True)
    end = descend(objective, ends.point[best], box, size / SUBSET_RUNS)
    end = end._replace(evaluations=end.evaluations + ends.evaluations.sum())
    return jax.tree.map(lambda leaf: leaf[None], end), best[None]


def _row(stacked: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _subset(key: Array, data: Table) -> Table:
    rows = jnp.argsort(jax.random.uniform(key, data.mask.shape) - data.mask)[:SUBSET_RUNS]
    return _row(data, rows)


def _offsets(
    structure: Structure, key: Array, is_first: np.ndarray
) -> Float[Array, "tries points parameters"]:
    """Random points in [-1, 1]. A variant's first try begins with 0, and all have the same."""
    shape = (structure.spec.starts * structure.spec.presamples, structure.size)
    first = jnp.zeros(shape)
    if shape[0] > 1:
        first = jax.random.uniform(key, shape, float, -1, 1).at[0].set(0.0)
    if is_first.all():
        return jnp.broadcast_to(first[None], (len(is_first), *shape))
    again = jax.random.uniform(jax.random.fold_in(key, 2), (len(is_first), *shape), float, -1, 1)
    return jnp.where(is_first[:, None, None], first[None], again)


def _starts(structure: Structure, offsets: Array, objective: Callable, box: Box) -> Array:
    """The best of the declared start and of random points around it."""
    points = box.start[None] + offsets * jnp.minimum(box.spread, _WIDEST_START)[None]
    points = jnp.clip(points, box.lower[None], box.upper[None])
    if structure.spec.presamples == 1:
        return points
    return points[jnp.argsort(jax.lax.map(objective, points))[: structure.spec.starts]]
