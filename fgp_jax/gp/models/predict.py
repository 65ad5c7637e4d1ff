"""Prediction at new runs, in bounded memory."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import output_slopes, projected
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.derived import Composite
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.new_runs import in_model_space, warn_if_outside
from fgp_jax.gp.models.prediction import Prediction, in_user_units
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import briefly, program
from fgp_jax.tracing import as_floats, is_concrete

_CHUNK = 1024
# More rows than these repay optimised code, even in one call.
_FEW_ROWS = 4096


@overload
def predict(
    model: Model, new: Runs, *, observation: bool = ..., quantiles: Sequence[float] | None = ...
) -> Prediction: ...
@overload
def predict(
    model: Composite, new: Runs, *, observation: bool = ..., quantiles: Sequence[float] | None = ...
) -> Any: ...
def predict(
    model: Model | Composite,
    new: Runs,
    *,
    observation: bool = False,
    quantiles: Sequence[float] | None = None,
) -> Prediction | dict[str, Prediction]:
    """Predict the output at `new`. It works under `jit`, `vmap` and `grad`.

    Runs beyond the bounds and the training runs are predicted as they are, with a warning. A
    curve may have another basis than the model's, on the same domain.

    Args:
        model: a fitted model or a posterior. One of curves gives a `CurvePrediction`, and one of
            several outputs a dict by name.
        new: the runs to predict.
        observation: whether to predict a noisy observation, and not the latent value. Noise that
            was known for each training run is taken at its mean.
        quantiles: probabilities whose exact quantiles are wanted too.
    """
    if isinstance(model, Composite):
        return model._predict(new, observation, quantiles)
    structure, mixture = arrays_of(model)
    runs, residual = in_model_space(model, new)
    warn_if_outside(model, new)
    run = functools.partial(_predict, structure, bool(observation), mixture)
    probabilities, n = checked_probabilities(quantiles), len(runs)
    if not is_concrete(mixture, runs):
        return run(probabilities, runs.matrix, residual)
    # Chunks of two fixed sizes, so that any number of runs reuses compiled code.
    size, pieces = 64 if n <= 256 else _CHUNK, []
    whole = jax.tree.map(np.asarray, (runs.matrix, residual))
    for start in range(0, max(n, 1), size):
        chunk = jax.tree.map(lambda rows, i=start: pad_rows(rows[i : i + size], size), whole)
        with briefly(False) if n > _FEW_ROWS else contextlib.nullcontext():
            pieces.append(jax.device_get(run(probabilities, *chunk)))
    return jax.device_put(jax.tree.map(lambda *rows: np.concatenate(rows, -1)[..., :n], *pieces))


def checked_probabilities(quantiles: Sequence[float] | None) -> Array | None:
    """The probabilities of the quantiles asked for."""
    if quantiles is None:
        return None
    probabilities = as_floats("quantiles", quantiles).reshape(-1)
    if is_concrete(probabilities) and not ((probabilities > 0) & (probabilities < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, got {quantiles}")
    return probabilities


def component_predictions(
    structure: Structure,
    mixture: Mixture,
    x: Float[Array, "runs width"],
    residual: Array | None = None,
    observation: bool = False,
) -> tuple[Float[Array, "components runs"], Float[Array, "components runs"]]:
    """Each component's latent location and squared scale, for `x` on the model's scale."""
    data = mixture.data

    def one(state: Conditioned) -> tuple[Array, Array]:
        seen = projected(structure, data, state, x, residual)
        mean, variance = seen.mean, seen.variance * mixture.inflation
        if observation:
            variance += observation_noise(structure, mixture, state, mean)
        return mean, variance

    return map_components(structure, mixture, one)


def observation_noise(
    structure: Structure, mixture: Mixture, state: Conditioned, at: Array | None = None
) -> Array:
    """The latent noise variance of a new observation, `at` these latent values or a typical one."""
    estimated = state.variance * structure.nugget(state.values) * mixture.inflation
    known = mixture.data.noise @ mixture.data.mask / mixture.data.mask.sum()
    if at is not None and structure.known_noise:
        known /= output_slopes(structure, mixture.frame, state, at) ** 2
    return estimated + known


@program(static=2)
def _predict(
    structure: Structure,
    observation: bool,
    mixture: Mixture,
    probabilities: Array | None,
    matrix: Array,
    residual: Array | None,
) -> Prediction:
    def chunk(rows: tuple[Array, Array | None]) -> Prediction:
        x = mixture.frame.inputs(rows[0])
        parts = component_predictions(structure, mixture, x, rows[1], observation)
        return in_user_units(structure, mixture, *parts, probabilities)

    n = len(matrix)
    if n <= _CHUNK:
        return chunk((matrix, residual))
    count = -(-n // _CHUNK)
    size = -(-n // count)
    chunks = jax.tree.map(
        lambda rows: pad_rows(rows, count * size).reshape(count, size, -1), (matrix, residual)
    )
    return jax.tree.map(
        lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :n],
        jax.lax.map(chunk, chunks),
    )
