"""Choosing parameters: random presampling, then local searches, for each variant of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.core.likelihood import loss_function
from fgp_jax.gp.core.mixture import map_stacked
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.fitting.lbfgs import Minimum, minimize_in_box

# Beyond so many runs the searches use a random subset, and only the best goes on to all runs.
_SUBSET_FROM, _SUBSET_RUNS = 500, 250
_WIDEST_START = 2.0
# Each variant's fit is itself too sure of its parameters, so their weights are flattened.
_TEMPERATURE = 6.0


class Found(NamedTuple):
    """The parameters of each component, in the order of the variants, and their weights."""

    vectors: Float[Array, "components parameters"]
    weights: Float[Array, "components"]
    estimated: Float[Array, ""]  # how many parameters, on average
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]


def search(structure: Structure, key: Array, frame: Frame, data: Table, boxes: Box) -> Found:
    """Search within each of the stacked boxes."""
    size = len(data.y)
    sample = data if size <= _SUBSET_FROM else _subset(jax.random.fold_in(key, 1), data)
    offsets = _offsets(structure, key)

    def best_in(box: Box) -> Minimum:
        objective = _objective(structure, frame, sample, box)
        starts = _starts(structure, offsets, objective, box)
        ends = map_stacked(lambda start: _descend(structure, objective, start, box), starts)
        return _best(ends, ends.value)._replace(evaluations=ends.evaluations.sum())

    ends = map_stacked(best_in, boxes)
    counts, evaluations = jnp.sum(boxes.lower < boxes.upper, axis=1), ends.evaluations.sum()
    # A parameter that is not needed still gains about ½ in log-likelihood.
    scores = ends.value + counts / 2
    if sample is data:
        weights = jax.nn.softmax(-scores / _TEMPERATURE)
        return Found(
            ends.point, weights, weights @ counts, ends.converged[weights.argmax()], evaluations
        )
    box, start, count = _best((boxes, ends.point, counts), scores)
    end = _descend(
        structure, _objective(structure, frame, data, box), start, box, size / _SUBSET_RUNS
    )
    return Found(
        end.point[None], jnp.ones(1), 1.0 * count, end.converged, evaluations + end.evaluations
    )


def _best(stacked: Any, values: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(values)], stacked)


def _objective(structure: Structure, frame: Frame, data: Table, box: Box) -> Callable:
    loss = loss_function(structure, frame, data)
    return (lambda vector: loss(vector) + box.penalty(vector)) if structure.spec.prior else loss


def _descend(
    structure: Structure, objective: Callable, start: Array, box: Box, scale: float = 1
) -> Minimum:
    most, tolerance = structure.spec.max_evaluations, structure.spec.tolerance * scale
    return minimize_in_box(
        objective, start, box.lower, box.upper, max_evaluations=most, tolerance=tolerance
    )


def _subset(key: Array, data: Table) -> Table:
    rows = jnp.argsort(jax.random.uniform(key, data.mask.shape) - data.mask)[:_SUBSET_RUNS]
    return Table(*(column[rows] for column in data))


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
