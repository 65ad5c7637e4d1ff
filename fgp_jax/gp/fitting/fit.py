"""Fitting a model to runs."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from fgp_jax.errors import InputError
from fgp_jax.gp.core.box import Box, most_free, variant_boxes
from fgp_jax.gp.core.functions import with_fixed
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, component_powers, condition_all, map_stacked
from fgp_jax.gp.core.sizes import MAX_RUNS, MOST_AUTOMATIC_RUNS, MOST_CONDENSED_RUNS, is_large
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table, checked_data, require_runs
from fgp_jax.gp.fitting.averaging import by_held_out_runs, by_objective
from fgp_jax.gp.fitting.held_out import record_of
from fgp_jax.gp.fitting.implicit import differentiable_optimum
from fgp_jax.gp.fitting.search import search
from fgp_jax.gp.models.condition import assemble, conditioned
from fgp_jax.gp.models.model import Model, Status
from fgp_jax.gp.parts.automatic import is_automatic
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program
from fgp_jax.settings import BySettings
from fgp_jax.tracing import is_concrete, require_key, sequential_on_cpu

# Held-out averaging keeps the variants with most weight, since each costs at every prediction.
_MOST_COMPONENTS = 6
_FLATTENING_POWER = 0.8


def fit(
    key: PRNGKeyArray, runs: Runs, y: ArrayLike, spec: ModelSpec | None = None, **options: Any
) -> Model:
    """`fgp.fit`, for an output that is one number."""
    require_key(key)
    require_runs(runs)
    is_few = len(runs) <= MOST_AUTOMATIC_RUNS or (len(runs) <= MAX_RUNS and not is_automatic(spec))
    # Under the caller's jit, a key that is put on the device is a tracer even if it is a constant.
    if is_few or not is_concrete(jax.device_put(key), runs, y, options):
        return exact_fit(key, runs, y, spec, **options)
    from fgp_jax.gp.fitting.many_runs import fit_many

    def exact(runs: Runs, y: Any, noise: Any) -> Model:
        return exact_fit(key, runs, y, spec, **options | {"noise_variance": noise})

    data = checked_data(runs, y, options.get("noise_variance"), MOST_CONDENSED_RUNS)
    # Any other model is to be what its user has declared.
    return fit_many(key, runs, *data, exact, is_automatic(spec) and options.get("mean") is None)


def exact_fit(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Model:
    """The same without any approximation, however many runs there are."""
    y, noise = checked_data(runs, y, noise_variance)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one of optax's, as optax.adam(0.05), got {optimizer!r}"
        )
    structure, *arrays, is_fixed = with_fixed(spec, fixed, runs, y, noise, mean, variance)
    if is_fixed.all():
        return conditioned(structure, runs, y, noise, *arrays)
    method = None if optimizer is None else BySettings(optimizer)
    mixture, value, status, known = _estimate(structure, method, key, *arrays, is_fixed)
    if not is_concrete(value) and is_concrete(known) and not known:
        raise InputError(
            "this fit has no reliable derivative: its search ends where the objective is not at a "
            "strict minimum, as when the kernel matrix is nearly singular. Give the model a nugget "
            "or a max_range, or differentiate fgp.condition at the fitted parameters"
        )
    return Model(structure.spec, runs, y, noise, value, status, mixture, _given=structure.given)


@program(static=2, effort=1)
def _estimate(
    structure: Structure,
    optimizer: BySettings | None,
    key: Array,
    frame: Frame,
    data: Table,
    fixed: Array,
    is_fixed: Array,
) -> tuple[Mixture, Array, Status, Array]:
    """The mixture, its log-likelihood, its status, and whether its derivatives are known."""
    variants = structure.variants(len(data.y))
    boxes = variant_boxes(structure, frame, variants).fix(fixed, is_fixed)
    method = optimizer and optimizer.value
    searches = sequential_on_cpu(functools.partial(search, structure, method))
    ends, tried = searches(key, *jax.lax.stop_gradient((frame, data, boxes)))
    if len(tried) < len(boxes.start):
        boxes = jax.tree.map(lambda field: field[tried], boxes)
    optimum = functools.partial(differentiable_optimum, structure, frame, data)
    points, values, known = map_stacked(lambda each: optimum(*each), (boxes, *ends[:2]))
    states = condition_all(structure, frame, data, points)
    weights, inflations = _weighed(structure, frame, data, boxes, points, values, states)
    kept: Any = np.arange(len(points))
    if structure.spec.averaging == "held_out" and len(points) > _MOST_COMPONENTS:
        kept = jax.lax.top_k(weights, _MOST_COMPONENTS)[1]
        points, weights, inflations, states = jax.tree.map(
            lambda leaf: leaf[kept], (points, weights, inflations, states)
        )
        weights /= weights.sum()
    mixture, value, status = assemble(frame, data, points, weights, states)
    if structure.spec.inflate:
        mixture = mixture._replace(
            inflation=jnp.sum(jnp.where(weights > 0, weights * inflations, 0.0))
        )
    if frame.warp is not None:
        mixture = _with_zero_as_limit(structure, mixture)
    if variants:
        places = jnp.array([structure.spec.variants.index(each) for each in variants])
        mixture = mixture._replace(sources=places[tried][kept])
    converged, evaluations = ends.converged[kept][weights.argmax()], ends.evaluations.sum()
    return (
        mixture,
        value,
        status._replace(converged=converged, evaluations=evaluations),
        known.all(),
    )


def _with_zero_as_limit(structure: Structure, mixture: Mixture) -> Mixture:
    """Outputs of one sign that flatten towards 0, as a low power shows, do not pass it."""
    frame, scale = mixture.frame, structure.spec.output
    assert scale is not None and frame.y_limits is not None and frame.y_shape is not None
    flattens = mixture.weights @ component_powers(structure, mixture) < _FLATTENING_POWER
    sides = jnp.sign(frame.y_shape[0]) == jnp.array([1, -1])
    sides &= np.array([scale.floor == "detect", scale.ceiling == "detect"])
    limits = jnp.where(flattens & sides & jnp.isinf(frame.y_limits), 0.0, frame.y_limits)
    return mixture._replace(frame=frame._replace(y_limits=limits))


def _weighed(
    structure: Structure,
    frame: Frame,
    data: Table,
    boxes: Box,
    points: Array,
    values: Array,
    states: Conditioned,
) -> tuple[Array, Array]:
    """Each variant's weight, and how much its variances grow for its estimated parameters."""
    if structure.spec.averaging == "objective" or is_large(len(data.y)):
        # Akaike's final prediction error, to first order, which is close with many runs.
        return by_objective(values, boxes), 1 + 2 * boxes.free.sum(axis=1) / data.mask.sum()
    record = functools.partial(record_of, structure, most_free(structure), frame, data)
    records = map_stacked(lambda each: record(*each), (boxes, points, states))
    exact = data.mask if frame.warp is None else data.mask * (frame.warp.sides(data.y) == 0)
    inflations = jnp.maximum(records.surprises.sum(axis=1) / exact.sum(), 1.0)
    baselines = np.array([each.baseline for each in structure.variants(len(exact))] or [False])
    weights, left = by_held_out_runs(values, records, exact, baselines)
    # The weight that went is doubt of those that stay, so it widens their intervals in proportion.
    return weights, inflations / left**2
