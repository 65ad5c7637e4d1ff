"""A model at given parameters, with no search."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, condition_all
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table, checked_data
from fgp_jax.gp.models.model import Model, Status
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program


def condition(
    spec: ModelSpec,
    parameters: Mapping[str, Any],
    runs: Runs,
    y: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
) -> Model:
    """An ordinary model at these parameters. The arguments are those of `log_likelihood`."""
    y, noise = checked_data(runs, y, noise_variance)
    structure, *arrays = at_parameters(spec, parameters, runs, y, noise, mean, variance)
    return conditioned(structure, runs, y, noise, *arrays)


def conditioned(
    structure: Structure, runs: Runs, y: Array, noise: Array | None, *arrays: Any
) -> Model:
    """The same from checked data, and from the frame, the table and the search vector."""
    mixture, value, status = _alone(structure, *arrays)
    return Model(structure.spec, runs, y, noise, value, status, mixture, _given=structure.given)


@program(static=1)
def _alone(
    structure: Structure, frame: Frame, data: Table, vector: Array
) -> tuple[Mixture, Array, Status]:
    states = condition_all(structure, frame, data, vector[None])
    return assemble(frame, data, vector[None], jnp.ones(1), states)


def assemble(
    frame: Frame, data: Table, vectors: Array, weights: Array, states: Conditioned
) -> tuple[Mixture, Array, Status]:
    """The mixture at given parameters, its heaviest component's log-likelihood, and a status."""
    value, jitter = (each[weights.argmax()] for each in (states.log_likelihood, states.jitter))
    mixture = Mixture(frame, data, vectors, weights, states, jnp.float64(jnp.inf), jnp.float64(1))
    return mixture, value, Status(jnp.isfinite(value), jnp.bool(True), jitter, jnp.int64(0))
