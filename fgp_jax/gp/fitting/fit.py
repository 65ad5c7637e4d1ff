"""Fitting a model to runs."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from fgp_jax.errors import InputError
from fgp_jax.gp.core.box import variant_boxes
from fgp_jax.gp.core.fixed import fixed_entries
from fgp_jax.gp.core.likelihood import log_likelihood
from fgp_jax.gp.core.mixture import Mixture, condition_all
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import (
    Frame,
    Table,
    checked_data,
    frame_of,
    padded_table,
    require_enough_runs,
)
from fgp_jax.gp.fitting.search import search
from fgp_jax.gp.models.model import Model, Status
from fgp_jax.gp.parts.automatic import auto_model
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import require_key, sequential_on_cpu


def fit(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | None = None,
) -> Model:
    """Fit a Gaussian process to the outputs `y` of `runs`. It works under `jit` and `vmap`.

    Args:
        key: places the starts of the search.
        runs: the inputs.
        y: one output for each run.
        spec: what to fit; `auto_model()` by default.
        fixed: parameters that are not estimated, in the form of `Model.parameters`, such as
            `{"ranges": {"force": 0.9}}`. With all of them fixed, nothing is searched, and the
            model is differentiable in them, the runs and the outputs.
        noise_variance: the known noise variance of each output, or of all, in its units squared.
    """
    require_key(key)
    y, noise = checked_data(runs, y, noise_variance)
    spec = checked_spec(spec)
    structure = structure_of(spec, runs.space, noise is not None)
    require_enough_runs(structure, len(runs))
    vector, is_fixed = fixed_entries(structure, runs.space, fixed)
    table = padded_table(runs, y, noise)
    if is_fixed.all():
        mixture, value, status = _at_fixed(structure, table, runs.space.scale, vector)
    else:
        mixture, value, status = estimate(structure, key, table, runs.space.scale, vector, is_fixed)
    return Model(spec, runs, y, noise, value, status, mixture)


def checked_spec(spec: ModelSpec | None) -> ModelSpec:
    """The spec, or the automatic model for None."""
    if spec is not None and not isinstance(spec, ModelSpec):
        raise InputError(f"spec must be a ModelSpec, such as fgp.paper_model(), got {spec!r}")
    return spec or _AUTOMATIC


_AUTOMATIC = auto_model()


@functools.partial(jax.jit, static_argnums=0)
def estimate(
    structure: Structure, key: Array, table: Table, x_scale: Array, fixed: Array, is_fixed: Array
) -> tuple[Mixture, Array, Status]:
    """Fit a table in the user's units: the mixture, its log-likelihood and its status."""
    frame = frame_of(structure, table, x_scale)
    data = frame.scaled(table)
    boxes = variant_boxes(structure, frame, structure.spec.variants).fix(fixed, is_fixed)
    searches = sequential_on_cpu(functools.partial(search, structure))
    found = searches(key, *jax.lax.stop_gradient((frame, data, boxes)))
    mixture, value, status = assemble(structure, frame, data, found.vectors, found.weights)
    if structure.spec.inflate:
        mixture = mixture._replace(inflation=1 + 2 * found.estimated / data.mask.sum())
    return mixture, value, status._replace(converged=found.converged, evaluations=found.evaluations)


@functools.partial(jax.jit, static_argnums=0)
def _at_fixed(
    structure: Structure, table: Table, x_scale: Array, vector: Array
) -> tuple[Mixture, Array, Status]:
    frame = frame_of(structure, table, x_scale)
    return assemble(structure, frame, frame.scaled(table), vector[None], jnp.ones(1))


def assemble(
    structure: Structure, frame: Frame, data: Table, vectors: Array, weights: Array
) -> tuple[Mixture, Array, Status]:
    """The mixture at given parameters, its heaviest component's log-likelihood, and a status."""
    states = condition_all(structure, frame, data, vectors)
    best = jax.tree.map(lambda leaf: leaf[weights.argmax()], states)
    value = log_likelihood(structure, frame, data, best)
    mixture = Mixture(frame, data, vectors, weights, states, jnp.float64(jnp.inf), jnp.float64(1))
    return mixture, value, Status(jnp.isfinite(value), jnp.bool(True), best.jitter, jnp.int64(0))
