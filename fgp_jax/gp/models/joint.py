"""The joint distribution of the output at several new runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.conditioning import condition
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import as_output, covariance_of, latent_mean, projected
from fgp_jax.gp.core.mixture import Mixture, tail_factor
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.core.warping import output_moments
from fgp_jax.gp.models.derived import Composite
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.new_runs import warn_if_outside
from fgp_jax.gp.models.predict import component_predictions, observation_noise
from fgp_jax.gp.models.prediction import in_user_units
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import AnyArray, require_key, sequential_on_cpu


def covariance(model: Model, new: Runs, *, observation: bool = False) -> Float[Array, "runs runs"]:
    """The predictive covariance between the runs of `new`. Its diagonal is `predict`'s `std`².

    For a transformed output it keeps each component's latent correlations, which is close unless
    the predictions are very skewed. `sample_paths` is exact.
    """
    structure, mixture = arrays_of(model)
    matrix = checked_matrix(model, new)
    warn_if_outside(model, new)
    return _covariance(structure, bool(observation), mixture, matrix)


def sample_paths(
    key: PRNGKeyArray, model: Model | Composite, new: Runs, n: int = 1, *, observation: bool = False
) -> Any:
    """`n` joint draws of the output at `new`, which may hold training runs and repeats.

    They have the shape (n, runs); for curves, (n, runs, times). Several outputs give a dict.
    """
    require_key(key)
    if isinstance(model, Composite):
        return model._sample_paths(key, new, n, observation)
    structure, mixture = arrays_of(model)
    matrix = checked_matrix(model, new)
    warn_if_outside(model, new)
    return draw_paths(structure, bool(observation), whole_number("n", n, 1), key, mixture, matrix)


def checked_matrix(model: Model, new: Runs) -> AnyArray:
    """The runs of a joint distribution, in the model's space."""
    require_runs(new)
    if len(new) > MAX_RUNS:
        raise InputError(f"a joint distribution is limited to {MAX_RUNS:,} runs, got {len(new):,}")
    return new.in_space(model.space).matrix


def _component_covariance(
    structure: Structure, observation: bool, mixture: Mixture, state: Conditioned, x: Array
) -> Array:
    seen = projected(structure, mixture.data, state, x)
    matrix = covariance_of(structure, state, seen, seen) * mixture.inflation
    noise = observation_noise(structure, mixture, state, seen.mean) if observation else 0.0
    return (matrix + matrix.T) / 2 + jnp.diag(noise * jnp.ones(len(x)))


def _sum_components(
    structure: Structure,
    mixture: Mixture,
    term: Callable[[Array, Conditioned], Array],
    needed: Array,
    shape: tuple[int, ...],
) -> Array:
    """The sum of `term` over the needed components, with one in memory at a time."""

    def add(index: Array, total: Array) -> Array:
        if mixture.states is None:
            state = condition(structure, mixture.frame, mixture.data, mixture.vectors[index])
        else:
            state = jax.tree.map(lambda leaf: leaf[index], mixture.states)
        return total + term(index, state)

    def step(index: Array, total: Array) -> Any:
        return jax.lax.cond(needed[index], add, lambda _, same: same, index, total)

    return jax.lax.fori_loop(0, len(needed), step, jnp.zeros(shape) * mixture.inflation)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _covariance(structure: Structure, observation: bool, mixture: Mixture, matrix: Array) -> Array:
    x, weights = mixture.frame.inputs(matrix), mixture.weights

    def within(index: Array, state: Conditioned) -> Array:
        """The second moment about the mixture's mean."""
        mean = latent_mean(structure, mixture.data, state, x)
        own = _component_covariance(structure, observation, mixture, state, x) * tail_factor(
            mixture
        )
        if (warp := mixture.frame.warp) is not None:
            latent = jnp.diagonal(own)
            mean, variances = output_moments(
                warp, structure.power(state.values), mean, safe_sqrt(latent)
            )
            factors = safe_sqrt(variances / jnp.where(latent > 0, latent, 1.0))
            own *= jnp.outer(factors, factors)
        return weights[index] * (own + jnp.outer(mean - center, mean - center))

    means, scales = component_predictions(structure, mixture, x, None, observation)
    center = in_user_units(structure, mixture, means, scales, None).mean
    center = (center - mixture.frame.y_center) / mixture.frame.y_scale
    total = _sum_components(structure, mixture, within, weights > 0, (len(x), len(x)))
    return mixture.frame.y_scale**2 * total


@sequential_on_cpu
def _square_root(matrix: Array) -> Array:
    # Unlike a Cholesky factor this exists for a singular covariance, with no jitter.
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0.0))[None]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def draw_paths(
    structure: Structure, observation: bool, n: int, key: Array, mixture: Mixture, matrix: Array
) -> Array:
    """`sample_paths`, from checked arguments."""
    x, components = mixture.frame.inputs(matrix), len(mixture.weights)
    choice_key, normal_key, tail_key = jax.random.split(key, 3)
    chosen = jax.random.choice(choice_key, components, (n,), p=mixture.weights)
    freedom = jnp.minimum(mixture.degrees_of_freedom, 1e12)
    tails = jnp.sqrt(freedom / jax.random.chisquare(tail_key, freedom, (n, 1)))
    draws = jax.random.normal(normal_key, (n, len(x))) * tails

    def paths(index: Array, state: Conditioned) -> Array:
        root = _square_root(_component_covariance(structure, observation, mixture, state, x))
        values = latent_mean(structure, mixture.data, state, x)[None] + draws @ root.T
        return jnp.where(
            chosen[:, None] == index, as_output(structure, mixture.frame, state, values), 0.0
        )

    needed = jnp.bincount(chosen, length=components) > 0
    total = _sum_components(structure, mixture, paths, needed, draws.shape)
    return mixture.frame.in_output_units(total)
