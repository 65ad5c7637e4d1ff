"""The public pure functions of a spec, its parameters and runs.

Each checks its arguments and pads them, and then calls the code that `fit` calls.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.box import variant_boxes
from fgp_jax.gp.core.conditioning import (
    condition,
    in_strips,
    kernel_at,
    output_covariance,
)
from fgp_jax.gp.core.linalg import stable_whitener
from fgp_jax.gp.core.named import (
    by_name,
    checked_mean,
    fixed_entries,
    given_names,
    require_every_parameter,
    searched_value,
    with_given,
)
from fgp_jax.gp.core.objective import nearest_variant, objective_function, units_of_loss
from fgp_jax.gp.core.sizes import pad_rows, padded_size
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import (
    Frame,
    Table,
    checked_data,
    checked_noise,
    require_enough_runs,
    require_runs,
    training_data,
)
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.spec import VARIANCE, ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import corner, require_key

Parameters = Mapping[str, Any]


def initial_parameters(
    spec: ModelSpec,
    runs: Runs,
    *,
    variant: str | None = None,
    noise_variance: ArrayLike | None = None,
) -> dict[str, Any]:
    """Where `fit` starts its first search, in the form of `Model.parameters`.

    Args:
        spec: the model.
        runs: the training runs, to whose spread the ranges are scaled.
        variant: the name of one of the spec's variants. By default, every part is present and
            has the start that it declares.
        noise_variance: as in `fit`. With it, the parameters include `variance`.
    """
    noise = checked_noise(runs, noise_variance)
    structure = structure_of(checked_spec(spec), runs.space, noise is not None)
    start = _start(structure, _variant_index(structure, variant), training_data(structure, runs)[0])
    return by_name(structure, runs.space, start)


def kernel_matrix(
    spec: ModelSpec, parameters: Parameters, runs: Runs, other: Runs | None = None
) -> Float[Array, "runs other"]:
    """The kernel between every run of `runs` and of `other`, without σ² and the nugget.

    `runs` count as the training runs: a spec that centres or standardises does so by them.
    """
    checked_noise(runs, None)
    other = runs if other is None else other
    require_runs(other)
    structure, vector = _kernel_parameters(spec, parameters, runs, needed=False)
    frame, data = training_data(structure, runs)
    matrix = pad_rows(other.in_space(runs.space).matrix, padded_size(len(other)))
    return corner(_kernel_matrix(structure, frame, data, vector, matrix), len(runs), len(other))


def log_likelihood(
    spec: ModelSpec,
    parameters: Parameters,
    runs: Runs,
    y: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
) -> Float[Array, ""]:
    """log N(y; Fβ, σ²K) in the output's units, as in `Model.log_likelihood`.

    Args:
        spec: the model.
        parameters: all of them, in the form of `Model.parameters`.
        runs: the inputs.
        y: one output for each run.
        mean: μ, or all of β as in `Model.mean_coefficients`. By default it is profiled out.
        variance: σ², in the output's units squared. By default it is profiled out.
        noise_variance: as in `fit`.
    """
    data = checked_data(runs, y, noise_variance)
    return _log_likelihood(*at_parameters(spec, parameters, runs, *data, mean, variance))


def objective(
    spec: ModelSpec,
    parameters: Parameters,
    runs: Runs,
    y: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    variant: str | None = None,
) -> Float[Array, ""]:
    """What `fit` minimises: minus the log of the spec's objective, and of its priors if it has any.

    For the paper's model this is minus `log_likelihood`, but for a jitter of 1e-12 that keeps it
    smooth. The other arguments are those of `log_likelihood`.

    Args:
        variant: the variant whose priors count. By default, the one that has the same parts as
            `parameters` and holds the most of their values: for `model.parameters`, their own.
    """
    data = checked_data(runs, y, noise_variance)
    structure, *arrays = at_parameters(spec, parameters, runs, *data, mean, variance)
    return _objective(structure, _variant_index(structure, variant), *arrays)


def sample_prior(
    key: PRNGKeyArray,
    spec: ModelSpec,
    parameters: Parameters,
    runs: Runs,
    n: int = 1,
    *,
    mean: ArrayLike = 0.0,
    variance: ArrayLike | None = None,
    observation: bool = False,
) -> Float[Array, "n runs"]:
    """`n` joint draws of the output at `runs`, from the process before it has seen any.

    For a spec that transforms the output, they are on the latent scale.

    Args:
        key: a JAX random key.
        spec: the model.
        parameters: in the form of `Model.parameters`.
        runs: where to draw.
        n: the number of draws.
        mean: μ, or all of β as in `Model.mean_coefficients`.
        variance: σ²; 1 by default.
        observation: whether to add the nugget's noise.
    """
    require_key(key)
    checked_noise(runs, None)
    structure, vector = _kernel_parameters(spec, parameters, runs, needed=bool(observation))
    if variance is None and "variance" in parameters and "variance" not in structure.parameters:
        raise InputError(
            "the parameter 'variance' is relative to outputs that a prior has not seen; give σ² "
            "in the output's units too, as variance=model.variance"
        )
    log_variance = searched_value("variance", 1.0 if variance is None else variance, VARIANCE)
    arrays = (*training_data(structure, runs), vector, checked_mean(structure, mean), log_variance)
    draws = _sample(structure, whole_number("n", n, 1), bool(observation), key, *arrays)
    return corner(draws, n, len(runs))


def at_parameters(
    spec: ModelSpec | None,
    parameters: Parameters,
    runs: Runs,
    y: Array,
    noise: Array | None,
    mean: ArrayLike | None,
    variance: ArrayLike | None,
) -> tuple[Structure, Frame, Table, Array]:
    """What compiled functions take, from checked data and every parameter."""
    structure, frame, data, vector, is_given = with_fixed(
        spec, parameters, runs, y, noise, mean, variance, "parameters"
    )
    require_every_parameter(structure, runs.space, is_given)
    return structure, frame, data, vector


def with_fixed(
    spec: ModelSpec | None,
    fixed: Parameters | None,
    runs: Runs,
    y: Array,
    noise: Array | None,
    mean: ArrayLike | None,
    variance: ArrayLike | None,
    label: str = "fixed",
) -> tuple[Structure, Frame, Table, Array, np.ndarray]:
    """The same from some parameters, and which entries of the vector they set."""
    given = given_names(mean, variance)
    structure = structure_of(checked_spec(spec), runs.space, noise is not None, given)
    require_enough_runs(structure, len(runs))
    if (
        given
        and label == "fixed"
        and "power" in structure.parameters
        and isinstance(fixed or {}, Mapping)
    ):
        fixed = {"power": 1.0} | dict(fixed or {})  # or they would not be in the output's units
    entries = fixed_entries(structure, runs.space, fixed, label)
    frame, data = training_data(structure, runs, y, noise)
    return structure, frame, data, *with_given(structure, frame, entries, mean, variance)


def _kernel_parameters(
    spec: ModelSpec, parameters: Parameters, runs: Runs, needed: bool
) -> tuple[Structure, Array]:
    """The structure and the vector without σ², and with any nugget only if it is `needed`."""
    structure = structure_of(checked_spec(spec), runs.space)
    if isinstance(parameters, Mapping):
        stand_in = {"nugget": 1.0} if "nugget" in structure.parameters and not needed else {}
        unused = {"variance"} - structure.parameters.keys()
        parameters = stand_in | {k: each for k, each in parameters.items() if k not in unused}
    vector, is_given = fixed_entries(structure, runs.space, parameters, "parameters")
    require_every_parameter(structure, runs.space, is_given)
    return structure, vector


def _variant_index(structure: Structure, variant: str | None) -> int | None:
    names = [each.name for each in structure.spec.variants]
    if variant is not None and variant not in names:
        raise unknown_name("variant", variant, names)
    return None if variant is None else names.index(variant)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(structure: Structure, variant: int | None, frame: Frame) -> Array:
    variants = () if variant is None else structure.spec.variants[variant:][:1]
    box = variant_boxes(structure, frame, variants)
    return jnp.clip(box.start, box.lower, box.upper)[0]


@functools.partial(jax.jit, static_argnums=0)
def _kernel_matrix(
    structure: Structure, frame: Frame, data: Table, vector: Array, other: Array
) -> Array:
    kernel, right = kernel_at(structure, frame, structure.unpack(vector)), frame.inputs(other)
    return in_strips(lambda left: kernel(left, right), data.x)


@functools.partial(jax.jit, static_argnums=0)
def _log_likelihood(structure: Structure, frame: Frame, data: Table, vector: Array) -> Array:
    return condition(structure, frame, data, vector).log_likelihood


@functools.partial(jax.jit, static_argnums=(0, 1))
def _objective(
    structure: Structure, variant: int | None, frame: Frame, data: Table, vector: Array
) -> Array:
    boxes = variant_boxes(structure, frame, structure.spec.variants)
    boxes = boxes.fix(vector, structure.given_entries)
    index = nearest_variant(boxes, vector) if variant is None else variant
    box = jax.tree.map(lambda field: field[index], boxes)
    value = objective_function(structure, frame, data, box)(vector)
    return value + units_of_loss(structure, frame, data)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sample(
    structure: Structure,
    n: int,
    observation: bool,
    key: Array,
    frame: Frame,
    data: Table,
    vector: Array,
    beta: Array,
    log_variance: Array,
) -> Array:
    values = structure.unpack(vector)
    kernel = kernel_at(structure, frame, values)
    matrix = output_covariance(
        structure, values | ({} if observation else {"nugget": jnp.zeros(())}), kernel, data
    )
    inverse, jitter = stable_whitener(matrix)
    # For K = LL' and its whitener W = L⁻¹, L' is WK.
    white = jax.random.normal(key, (n, len(data.y))) @ inverse
    draws = white @ matrix + jitter * white * jnp.diagonal(matrix)[None]
    return (structure.regressors(frame.background, data.x) @ beta)[None] + jnp.exp(
        log_variance / 2
    )[None] * draws
