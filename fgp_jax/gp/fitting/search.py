"""Choosing parameters: random presampling, then local searches, for each variant of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.core.mixture import map_stacked
from fgp_jax.gp.core.objective import objective_function
from fgp_jax.gp.core.sizes import SUBSET_RUNS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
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
    offsets = _offsets(structure, key)

    def descend(objective: Callable, start: Array, box: Box, scale: float = 1) -> Minimum:
        problem = (objective, start, box.lower, box.upper)
        limits: Any = {"max_evaluations": spec.max_evaluations, "tolerance": spec.tolerance * scale}
        if optimizer is None:
            return minimize_in_box(*problem, **limits)
        return descend_in_box(optimizer, *problem, **limits)

    def best_in(box: Box) -> Minimum:
        objective = objective_function(structure, frame, sample, box, searching=True)
        starts = _starts(structure, offsets, objective, box)
        ends = map_stacked(lambda start: descend(objective, start, box), starts)
        return _row(ends, ends.value.argmin())._replace(evaluations=ends.evaluations.sum())

    ends = map_stacked(best_in, boxes)
    if sample is data:
        return ends, jnp.arange(len(ends.value))
    best = scores(ends, boxes).argmin()
    box = _row(boxes, best)
    objective = objective_function(structure, frame, data, box, searching=True)
    end = descend(objective, ends.point[best], box, size / SUBSET_RUNS)
    end = end._replace(evaluations=end.evaluations + ends.evaluations.sum())
    return jax.tree.map(lambda leaf: leaf[None], end), best[None]


def scores(ends: Minimum, boxes: Box) -> Float[Array, "variants"]:
    """How badly each variant fits. A parameter that is not needed still gains about ½."""
    return ends.value + boxes.free.sum(axis=1) / 2


def _row(stacked: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _subset(key: Array, data: Table) -> Table:
    rows = jnp.argsort(jax.random.uniform(key, data.mask.shape) - data.mask)[:SUBSET_RUNS]
    return _row(data, rows)


def _offsets(structure: Structure, key: Array) -> Float[Array, "points parameters"]:
    """Random points in [-1, 1], of which the first is 0."""
    points = structure.spec.starts * structure.spec.presamples
    if points == 1:
        return jnp.zeros((1, structure.size))
    return jax.random.uniform(key, (points, structure.size), float, -1, 1).at[0].set(0.0)


def _starts(structure: Structure, offsets: Array, objective: Callable, box: Box) -> Array:
    """The best of the declared start and of random points around it."""
    points = box.start[None] + offsets * jnp.minimum(box.spread, _WIDEST_START)[None]
    points = jnp.clip(points, box.lower[None], box.upper[None])
    if structure.spec.presamples == 1:
        return points
    return points[jnp.argsort(jax.lax.map(objective, points))[: structure.spec.starts]]
