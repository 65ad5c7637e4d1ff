"""Adding runs to a model at fixed parameters, in O(n²) for each run."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.conditioning import (
    Conditioned,
    covariance,
    noise_shares,
    process_variance,
    regress,
    regressors,
)
from fgp_jax.gp.core.likelihood import log_likelihood
from fgp_jax.gp.core.linalg import LEAST_JITTER
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, checked_data, pad_rows, padded_size
from fgp_jax.gp.models.labels import widened
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import array_module


def update(
    model: Model, runs: Runs, y: ArrayLike, *, noise_variance: ArrayLike | None = None
) -> Model:
    """The model with more runs. The mean and σ² are re-estimated; all else stays as it was fitted.

    Args:
        model: a fitted model or a posterior.
        runs: the further runs.
        y: their outputs.
        noise_variance: their known noise, if and only if the model was fitted with known noise.
    """
    structure, mixture = arrays_of(model)
    y, noise = checked_data(runs, y, noise_variance)
    if (noise is None) == structure.known_noise:
        raise InputError("give noise_variance if and only if the model was fitted with it")
    xp = array_module(model, runs, y, noise)
    runs = runs.in_space(model.space)
    every_run = model.runs.append(runs)
    every_y, _ = checked_data(every_run, xp.concatenate([model.y, y]), None)
    more = Table(runs.matrix, y, xp.zeros(len(y)) if noise is None else noise, xp.ones(len(y)))
    mixture, value = _update(structure, padded_size(len(every_y)), mixture, more)
    noise = None if noise is None else xp.concatenate([model.noise_variance, noise])
    changes = {"runs": every_run, "y": every_y, "noise_variance": noise, "log_likelihood": value}
    updated = dataclasses.replace(model, _mixture=mixture, **changes)
    return updated.labelled(*widened(model.labels, runs))


def with_capacity(mixture: Mixture, size: int) -> Mixture:
    """The same mixture, padded to hold `size` runs."""
    extra = size - len(mixture.data.y)
    if extra <= 0:
        return mixture

    def grow(state: Conditioned) -> Conditioned:
        fit = state.regression
        padding = jnp.pad(jnp.ones(extra), (size - extra, 0)) / jnp.sqrt(1 + state.jitter)
        fit = fit._replace(
            whitener=jnp.pad(fit.whitener, (0, extra)) + jnp.diag(padding),
            alpha=pad_rows(fit.alpha, size),
            term_weights=pad_rows(fit.term_weights, size),
        )
        return state._replace(regression=fit)

    states = None if mixture.states is None else jax.vmap(grow)(mixture.states)
    data = Table(*(pad_rows(column, size) for column in mixture.data))
    return mixture._replace(data=data, states=states)


def add_run(
    structure: Structure, mixture: Mixture, x: Float[Array, "width"], y: Array, noise: Array
) -> Mixture:
    """The mixture with one more run, on the model's scale, in its first row of padding."""
    old = mixture.data
    row = jnp.arange(len(old.y)) == jnp.argmin(old.mask)
    data = Table(
        jnp.where(row[:, None], x[None], old.x),
        jnp.where(row, y, old.y),
        jnp.where(row, noise, old.noise),
        jnp.where(row, 1.0, old.mask),
    )

    def extend(state: Conditioned) -> Conditioned:
        inverse = state.regression.whitener
        cross = covariance(structure, state.values, state.metrics, x[None], data.x)[0]
        own = (cross @ row + noise_shares(structure, state.values, noise)) * (1 + state.jitter)
        white = inverse @ (cross * old.mask)
        pivot = jnp.sqrt(jnp.maximum(own - white @ white, LEAST_JITTER * own))
        inverse = jnp.where(row[:, None], ((row - white @ inverse) / pivot)[None], inverse)
        fit = regress(inverse, regressors(structure, data), data.y)
        variance = process_variance(structure, state.values, fit, data.mask)
        return state._replace(regression=fit, variance=variance)

    states = None if mixture.states is None else map_components(structure, mixture, extend)
    freedom = mixture.degrees_of_freedom + 1
    return mixture._replace(data=data, states=states, degrees_of_freedom=freedom)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    structure: Structure, size: int, mixture: Mixture, more: Table
) -> tuple[Mixture, Array]:
    def step(mixture: Mixture, run: Table) -> tuple[Mixture, None]:
        return add_run(structure, mixture, run.x, run.y, run.noise), None

    mixture, _ = jax.lax.scan(step, with_capacity(mixture, size), mixture.frame.scaled(more))
    value = functools.partial(log_likelihood, structure, mixture.frame, mixture.data)
    best = mixture.weights.argmax()[None]
    vectors, states = jax.tree.map(lambda leaf: leaf[best], (mixture.vectors, mixture.states))
    alone = mixture._replace(vectors=vectors, states=states)
    return mixture, map_components(structure, alone, value)[0]
