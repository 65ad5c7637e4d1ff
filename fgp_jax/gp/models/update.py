"""Adding runs to a model at fixed parameters, in O(n²) for each run."""

import dataclasses
import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.conditioning import kernel_of, noise_shares, on_latent_scale, solved
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import guidance
from fgp_jax.gp.core.linalg import LEAST_JITTER
from fgp_jax.gp.core.mixture import Mixture, condition_all, map_components
from fgp_jax.gp.core.repeats import ROUNDING
from fgp_jax.gp.core.sizes import MOST_CONDENSED_RUNS, pad_rows, padded_size
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, checked_data, merged_repeats
from fgp_jax.gp.models.derived import Derived
from fgp_jax.gp.models.labels import widened
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import array_module, is_concrete

Updated = TypeVar("Updated", bound=Model | Derived)


def update(model: Updated, runs: Runs, y: Any, *, noise_variance: Any = None) -> Updated:
    """The model with more runs. The mean and σ² are re-estimated; all else stays as it was fitted.

    Args:
        model: a fitted model or a posterior.
        runs: the further runs.
        y: their outputs, in the form that `fit` was given. A dict may leave outputs out.
        noise_variance: their known noise, if and only if the model was fitted with known noise.
    """
    if isinstance(model, Derived):
        return model._update(runs, y, noise_variance)
    structure = arrays_of(model)[0]
    y, noise = checked_data(runs, y, noise_variance, MOST_CONDENSED_RUNS)
    if (noise is None) == structure.known_noise:
        raise InputError("give noise_variance if and only if the model was fitted with it")
    xp, runs = array_module(model, runs, y, noise), runs.in_space(model.space)
    noise = None if noise is None else xp.concatenate([model.noise_variance, noise])
    found = updated(model, model.runs.append(runs), xp.concatenate([model.y, y]), noise)
    return found.labelled(*widened(model.labels, runs))


@functools.singledispatch
def updated(model: Model, runs: Runs, y: Any, noise: Any) -> Any:
    """The model of these data, which begin with its own."""
    checked_data(runs, y, None)
    (structure, mixture), old, xp = arrays_of(model), len(model.y), array_module(runs, y, noise)
    known, places = 0 * y if noise is None else noise, np.arange(len(y))
    columns: Any = (xp.asarray(runs.matrix), y, known, np.ones(len(y)), places)
    more = Table(*(each[old:] for each in columns))
    if mixture.frame.warp is not None:
        mixture = open_to(structure, mixture, more.y)
    mixture, value = _update(structure, padded_size(len(y)), mixture, more)
    changes = {"runs": runs, "y": y, "noise_variance": noise, "log_likelihood": value}
    return dataclasses.replace(model, _mixture=mixture, **changes)


def open_to(structure: Structure, mixture: Mixture, y: Array) -> Mixture:
    """The mixture, without its guesses at the output's range if `y` contradicts them."""
    frame, scale = mixture.frame, structure.spec.output
    assert scale is not None and frame.y_limits is not None and frame.warp is not None
    xp = array_module(frame, mixture.vectors, y)
    limits, shape = xp.asarray(frame.y_limits), xp.asarray(frame.y_shape)
    passed = xp.stack([(y < limits[0]).any(), (y > limits[1]).any()])
    past_zero = (
        (1 + shape[0] * (y - frame.y_center) / frame.y_scale < 1e-12)
        & (y != limits[0])
        & (y != limits[1])
    )
    fails = passed.any() | past_zero.any()
    if is_concrete(fails):
        if not fails:
            return mixture
        if (passed & [scale.floor != "detect", scale.ceiling != "detect"]).any():
            raise InputError(f"a new output is outside the declared limits, {limits.tolist()}")
        if scale.power != "estimate" and scale.power != 1:
            raise InputError("a new output is outside the range of the declared scale; fit anew")
        message = "a new output is outside the range that the model had assumed, so it now has no "
        warnings.warn(message + "transformation; fit anew to learn one", stacklevel=5)
    frame = frame._replace(y_limits=xp.where(passed, xp.asarray([-xp.inf, xp.inf]), limits))
    is_power = xp.arange(structure.size) == structure.entries.get("power", slice(-1, 0)).start
    return mixture._replace(
        frame=frame, vectors=xp.where(fails & is_power[None], 1.0, mixture.vectors)
    )


def with_capacity(mixture: Mixture, size: int) -> Mixture:
    """The same mixture, padded to hold `size` runs."""
    extra = size - len(mixture.data.y)
    if extra <= 0:
        return mixture

    by_run = ("alpha", "term_weights", "outputs", "stand_in_noise")

    def grow(state: Conditioned) -> Conditioned:
        padding = jnp.pad(jnp.ones(extra), (size - extra, 0)) / jnp.sqrt(1 + state.jitter)
        return state._replace(
            whitener=jnp.pad(state.whitener, (0, extra)) + jnp.diag(padding),
            **{name: pad_rows(getattr(state, name), size) for name in by_run},
        )

    states = None if mixture.states is None else jax.vmap(grow)(mixture.states)
    data = Table(*(pad_rows(column, size) for column in mixture.data))
    return mixture._replace(data=data, states=states)


def add_run(
    structure: Structure,
    mixture: Mixture,
    x: Float[Array, "width"],
    y: Array,
    noise: Array,
    place: Array | None = None,
) -> Mixture:
    """The mixture with one more run, on the model's scale, in its first row of padding.

    If `place` is instead the row of a run, that run's output becomes `y`.
    """
    old = mixture.data
    row = jnp.arange(len(old.y)) == (jnp.argmin(old.mask) if place is None else place)
    new = row & (old.mask == 0)
    data = old._replace(
        x=jnp.where(new[:, None], x[None], old.x),
        y=jnp.where(row, y, old.y),
        noise=jnp.where(new, noise, old.noise),
        mask=jnp.where(new, 1.0, old.mask),
    )

    def extend(state: Conditioned) -> Conditioned:
        latent = on_latent_scale(structure, mixture.frame, state.values, data)[0]
        offset, scale = guidance(state, x[None])
        latent = latent._replace(y=jnp.where(row, (latent.y - offset) / scale, state.outputs))
        inverse, cross = state.whitener, kernel_of(structure, state)(x[None], data.x)[0]
        own = (cross @ row + noise_shares(structure, state.values, latent.noise @ row)) * (
            1 + state.jitter
        )
        white = inverse @ (cross * old.mask)
        pivot = jnp.sqrt(jnp.maximum(own - white @ white, LEAST_JITTER * own))
        inverse = jnp.where(new[:, None], ((row - white @ inverse) / pivot)[None], inverse)
        names = ("stand_in_noise", "metrics", "background", "guide")
        kept = {name: getattr(state, name) for name in names}
        grown = solved(structure, mixture.frame, state.values, latent, inverse, state.jitter)
        units = data.mask.sum() * jnp.log(mixture.frame.y_scale)
        return grown._replace(log_likelihood=grown.log_likelihood - units, **kept)

    states = None if mixture.states is None else map_components(structure, mixture, extend)
    freedom = mixture.degrees_of_freedom + new.sum()
    return mixture._replace(data=data, states=states, degrees_of_freedom=freedom)


def _row_of(structure: Structure, data: Table, run: Table) -> Array:
    """The row of the run that `run` is merged with, as `fit` would; else the first free one."""
    if (merged := merged_repeats(structure)) == "none":
        return jnp.argmin(data.mask)
    same = (jnp.abs(data.x - run.x[None]) <= ROUNDING * jnp.ptp(data.x, axis=0)[None]).all(axis=1)
    same &= (data.mask > 0) & (data.noise + run.noise == 0)
    if merged == "copies":
        same &= jnp.abs(data.y - run.y) <= ROUNDING * jnp.ptp(data.y)
    return jnp.where(same.any(), jnp.argmax(same), jnp.argmin(data.mask))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    structure: Structure, size: int, mixture: Mixture, more: Table
) -> tuple[Mixture, Array]:
    def step(mixture: Mixture, run: Table) -> tuple[Mixture, None]:
        old, row = mixture.data, _row_of(structure, mixture.data, run)
        count = jnp.sum((old.rows == row) & (jnp.arange(size) < run.rows)) + 1
        mixture = mixture._replace(data=old._replace(rows=old.rows.at[run.rows].set(row)))
        mean = old.y[row] + (run.y - old.y[row]) / count
        return add_run(structure, mixture, run.x, mean, run.noise, row), None

    mixture, afresh = with_capacity(mixture, size), mixture.frame.warp is not None
    if had_states := mixture.states is not None:
        # What stands for a censored run depends on all runs, so no factor can be extended.
        mixture = mixture._replace(states=None) if afresh else mixture
    mixture, _ = jax.lax.scan(step, mixture, mixture.frame.scaled(more))
    if had_states and afresh:
        states = condition_all(structure, mixture.frame, mixture.data, mixture.vectors)
        mixture = mixture._replace(states=states)
    best = mixture.weights.argmax()[None]
    vectors, states = jax.tree.map(lambda leaf: leaf[best], (mixture.vectors, mixture.states))
    alone = mixture._replace(vectors=vectors, states=states)
    return mixture, map_components(structure, alone, lambda state: state.log_likelihood)[0]
