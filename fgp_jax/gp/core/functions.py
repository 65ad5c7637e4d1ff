"""The public pure functions of a spec, its parameters and runs.

Each checks its arguments and pads them, and then calls the code that `fit` calls.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.conditioning import (
    in_strips,
    kernel_at,
    output_covariance,
    solve_at,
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
from fgp_jax.gp.core.priors import variant_priors
from fgp_jax.gp.core.sizes import pad_rows, padded_size
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import (
    Training,
    checked_data,
    checked_noise,
    require_enough_runs,
    require_runs,
    training_data,
)
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.parameters import Parameter
from fgp_jax.gp.parts.spec import VARIANCE, ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program
from fgp_jax.tracing import as_floats, corner, require_key

Parameters = Mapping[str, Any]


def initial_parameters(
    spec: ModelSpec,
    runs: Runs,
    *,
    variant: str | None = None,
    noise_variance: ArrayLike | None = None,
) -> dict[str, Any]:
    """A full set of parameters to start from, as a dict in the form of `Model.parameters`.

    They are where `fit` starts its first search, and suit `log_likelihood` or your own optimiser.

    Args:
        spec: the model.
        runs: the training runs, to whose spread the ranges are scaled.
        variant: the name of one of the spec's variants. By default, every part is present and
            has the start that it declares.
        noise_variance: as in `fit`. With it, the parameters include `variance`.
    """
    noise = checked_noise(runs, noise_variance)
    structure = structure_of(checked_spec(spec), runs.space, noise is not None)
    start = _start(_variant_index(structure, variant), training_data(structure, runs))
    return by_name(structure, runs.space, start)


def kernel_matrix(
    spec: ModelSpec, parameters: Parameters, runs: Runs, other: Runs | None = None
) -> Float[Array, "runs other"]:
    """The kernel between all pairs of runs, without the process variance σ² and the nugget.

    Args:
        spec: the model.
        parameters: the kernel's, in the form of `Model.parameters`.
        runs: one for each row of the result. They count as the training runs: a spec that centres
            or standardises does so by them.
        other: one for each column; `runs` by default.
    """
    checked_noise(runs, None)
    other = runs if other is None else other
    require_runs(other)
    structure, vector = _kernel_parameters(spec, parameters, runs, needed=False)
    training = training_data(structure, runs)
    matrix = pad_rows(other.in_space(runs.space).matrix, padded_size(len(other)))
    return corner(_kernel_matrix(training, vector, matrix), len(runs), len(other))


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
    """The log density of the outputs at given parameters, for your own optimiser or sampler.

    It is the number log N(y; Fβ, σ²K) in the output's units, with Fβ the mean and K the kernel
    matrix, as in `Model.log_likelihood`. It works under `jit`, `vmap` and `grad`.

    Args:
        spec: the model.
        parameters: all of them, in the form of `Model.parameters`.
        runs: the inputs.
        y: one output for each run.
        mean: μ, or all of β as in `Model.mean_coefficients`. By default, its best value.
        variance: σ², in the output's units squared. By default, its best value.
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
    """The number that `fit` minimises: minus the log of the spec's objective and of any priors.

    For the paper's model this is minus `log_likelihood`, but for a jitter of 1e-12 that keeps it
    smooth. The other arguments are those of `log_likelihood`.

    Args:
        variant: the variant whose priors count. By default, the one that has the same parts as
            `parameters` and holds the most of their values: for `model.parameters`, their own.
    """
    data = checked_data(runs, y, noise_variance)
    training, vector = at_parameters(spec, parameters, runs, *data, mean, variance)
    return _objective(_variant_index(training.structure, variant), training, vector)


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

    Returns:
        One row for each draw, and one column for each run.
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
    arrays = (training_data(structure, runs), vector, checked_mean(structure, mean), log_variance)
    draws = _sample(whole_number("n", n, 1), bool(observation), key, *arrays)
    return corner(draws, n, len(runs))


def to_unconstrained(spec: ModelSpec, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """`parameters` of `spec` on the scale that `fit` searches, for an optimiser without bounds.

    The dict keeps the form of `Model.parameters`, with each positive parameter as its logarithm.
    The 0 of an absent part becomes −1000, where it has no gradient and so stays absent.
    """

    def free(label: str, value: Any, declared: Parameter) -> Any:
        return jnp.asarray(searched_value(label, value, declared).reshape(declared.shape))

    return _each_value(free, spec, parameters)


def from_unconstrained(spec: ModelSpec, unconstrained: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters of `spec` from `unconstrained`, a dict such as `to_unconstrained` returns.

    They are in the form of `Model.parameters`, and may lie outside the bounds of `fit`'s search.
    """

    def bound(label: str, value: Any, declared: Parameter) -> Any:
        return jnp.asarray(declared._value(as_floats(label, value)))

    return _each_value(bound, spec, unconstrained)


def _each_value(change: Callable[..., Any], spec: ModelSpec, named: Mapping[str, Any]) -> dict:
    if not isinstance(named, Mapping):
        raise InputError(f"parameters must be a dict, as Model.parameters is, got {named!r}")
    spec = checked_spec(spec)
    declared = spec._parameters("variance" not in spec._parameters(False))
    changed = {}
    for name, given in named.items():
        if name not in declared:
            raise unknown_name("parameter", name, declared)
        if isinstance(given, Mapping):
            changed[name] = {k: change(f"{name} of {k!r}", given[k], declared[name]) for k in given}
        else:
            changed[name] = change(name, given, declared[name])
    return changed


def at_parameters(
    spec: ModelSpec | None,
    parameters: Parameters,
    runs: Runs,
    y: Array,
    noise: Array | None,
    mean: ArrayLike | None,
    variance: ArrayLike | None,
) -> tuple[Training, Array]:
    """What compiled functions take, from checked data and every parameter."""
    training, vector, is_given = with_fixed(
        spec, parameters, runs, y, noise, mean, variance, "parameters"
    )
    require_every_parameter(training.structure, runs.space, is_given)
    return training, vector


def with_fixed(
    spec: ModelSpec | None,
    fixed: Parameters | None,
    runs: Runs,
    y: Array,
    noise: Array | None,
    mean: ArrayLike | None,
    variance: ArrayLike | None,
    label: str = "fixed",
) -> tuple[Training, Array, np.ndarray]:
    """The scaled training data, a search vector with the fixed values, and which those are."""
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
    training = training_data(structure, runs, y, noise)
    return training, *with_given(training, entries, mean, variance)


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


@program(static=1)
def _start(variant: int | None, training: Training) -> Array:
    variants = () if variant is None else training.structure.spec.variants[variant:][:1]
    prior = variant_priors(training, variants)
    return jnp.clip(prior.start, prior.lower, prior.upper)[0]


@program()
def _kernel_matrix(training: Training, vector: Array, other: Array) -> Array:
    kernel = kernel_at(training, training.structure.unpack(vector))
    right = training.scaling.inputs(other)
    return in_strips(lambda left: kernel(left, right), training.table.x)


@program()
def _log_likelihood(training: Training, vector: Array) -> Array:
    return solve_at(training, vector).log_likelihood


@program(static=1)
def _objective(variant: int | None, training: Training, vector: Array) -> Array:
    structure = training.structure
    priors = variant_priors(training, structure.spec.variants).fix(vector, structure.given_entries)
    index = nearest_variant(priors, vector) if variant is None else variant
    prior = jax.tree.map(lambda field: field[index], priors)
    return objective_function(training, prior)(vector) + units_of_loss(training)


@program(static=2)
def _sample(
    n: int,
    observation: bool,
    key: Array,
    training: Training,
    vector: Array,
    beta: Array,
    log_variance: Array,
) -> Array:
    structure, scaling, data = training.structure, training.scaling, training.table
    values = structure.unpack(vector)
    kernel = kernel_at(training, values)
    matrix = output_covariance(
        structure, values | ({} if observation else {"nugget": jnp.zeros(())}), kernel, data
    )
    inverse, jitter = stable_whitener(matrix)
    # For K = LL' and its whitener W = L⁻¹, L' is WK.
    white = jax.random.normal(key, (n, len(data.y))) @ inverse
    draws = white @ matrix + jitter * white * jnp.diagonal(matrix)[None]
    return (structure.regressors(scaling.background, data.x) @ beta)[None] + jnp.exp(
        log_variance / 2
    )[None] * draws
