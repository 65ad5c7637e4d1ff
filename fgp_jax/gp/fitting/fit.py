"""Fitting a model to runs."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from fgp_jax.errors import InputError
from fgp_jax.gp.core.box import variant_boxes
from fgp_jax.gp.core.functions import with_fixed
from fgp_jax.gp.core.mixture import Mixture, map_stacked
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table, checked_data
from fgp_jax.gp.fitting.implicit import differentiable_optimum
from fgp_jax.gp.fitting.search import scores, search
from fgp_jax.gp.models.condition import assemble, conditioned
from fgp_jax.gp.models.model import Model, Status
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.settings import BySettings
from fgp_jax.tracing import is_concrete, require_key, sequential_on_cpu

# Each variant's fit is itself too sure of its parameters, so their weights are flattened.
_TEMPERATURE = 6.0


def fit(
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
    """Fit a Gaussian process to the outputs `y` of `runs`. It works under `jit`, `vmap` and `grad`.

    Derivatives are those of the exact optimum, which a differentiated fit goes on to find. Where
    there are none they raise `InputError`, or under `jit` and `vmap` are NaN.

    Args:
        key: places the starts of the search.
        runs: the inputs.
        y: one output for each run.
        spec: what to fit; `auto_model()` by default.
        fixed: parameters that are not estimated, in the form of `Model.parameters`, such as
            `{"ranges": {"force": 0.9}}`. With all of them fixed this is `condition`.
        noise_variance: the known noise variance of each output, or of all, in its units squared.
        mean: a known μ, or all of `Model.mean_coefficients`, in the output's units.
        variance: a known σ², in the output's units squared.
        optimizer: any optax optimiser, in place of the tuned L-BFGS. It moves the unconstrained
            parameters, within their bounds, for at most the spec's `max_evaluations` steps.
    """
    require_key(key)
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


@functools.partial(jax.jit, static_argnums=(0, 1))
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
    boxes = variant_boxes(structure, frame, structure.spec.variants).fix(fixed, is_fixed)
    searches = sequential_on_cpu(
        functools.partial(search, structure, optimizer and optimizer.value)
    )
    ends, kept = searches(key, *jax.lax.stop_gradient((frame, data, boxes)))
    if len(kept) < len(boxes.start):
        boxes = jax.tree.map(lambda field: field[kept], boxes)
    optimum = functools.partial(differentiable_optimum, structure, frame, data)
    points, values, known = map_stacked(lambda each: optimum(*each), (boxes, *ends[:2]))
    weights = jax.nn.softmax(-scores(ends._replace(value=values), boxes) / _TEMPERATURE)
    mixture, value, status = assemble(structure, frame, data, points, weights)
    if structure.spec.inflate:
        estimated = weights @ boxes.free.sum(axis=1)
        mixture = mixture._replace(inflation=1 + 2 * estimated / data.mask.sum())
    converged, evaluations = ends.converged[weights.argmax()], ends.evaluations.sum()
    return (
        mixture,
        value,
        status._replace(converged=converged, evaluations=evaluations),
        known.all(),
    )
