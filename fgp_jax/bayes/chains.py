"""The posterior density, and NumPyro's NUTS on it as pure functions: new data compile nothing."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.bayes.priors import Priors, checked_priors, import_optional
from fgp_jax.gp.core.priors import BoundedPrior, variant_priors
from fgp_jax.gp.core.solvers import loss_function
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import Training, require_enough_runs, training_data
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.norms import Smoothed
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.weightings import BetaWeights
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program
from fgp_jax.progress import progress_bar
from fgp_jax.tracing import is_concrete, row_of, sequential_on_cpu

# Python regains control after so many transitions, to report progress or be interrupted.
_STAGE = 25
_WIDEST_START = 2.0
# With less warm-up for each parameter, estimated correlations slow the sampler down.
_WARMUP_FOR_DENSE_MASS = 20
# Early in warm-up the mass matrix is poor, and long trajectories would take most of the time.
_WARMUP_DEPTH, _DEPTH = 6, 10


class Target(NamedTuple):
    """The arrays that define a posterior density."""

    training: Training
    declared: BoundedPrior  # the default priors and bounds, as the parts declare them
    priors: Priors
    reach: Any = _WIDEST_START  # how far from the declared start the chains begin


class Sampler(NamedTuple):
    """The settings that compiled code depends on."""

    warmup: int
    target_acceptance: float


class Chains(NamedTuple):
    """The draws after warm-up, and NUTS's record of each under ArviZ's names."""

    vectors: Float[Array, "chains draws parameters"]
    lp: Float[Array, "chains draws"]
    energy: Float[Array, "chains draws"]
    acceptance_rate: Float[Array, "chains draws"]
    step_size: Float[Array, "chains draws"]
    n_steps: Int[Array, "chains draws"]
    diverging: Bool[Array, "chains draws"]


def potential(target: Target, position: Array) -> Float[Array, ""]:
    """Minus the log posterior density of a free position, up to a constant."""
    vector, log_prior = target.priors.constrain(target.declared, position)
    return loss_function(target.training, searching=True)(vector) - log_prior


def run_chains(
    sampler: Sampler, key: Array, target: Target, chains: int, draws: int, progress: bool
) -> Chains:
    """Warm up and draw. Concrete calls share the chains among the devices."""
    total = sampler.warmup + draws
    stages = -(-total // _STAGE)
    if is_concrete(target, states := _start(sampler, chains, key, target)):
        with progress_bar("Sampling" if progress else None, stages * _STAGE) as report:
            records = _on_devices(sampler, chains, stages, target, states, report)
    else:
        run = sequential_on_cpu(functools.partial(_advance, sampler, total))
        records = run(target, states)[1]
    return jax.tree.map(lambda part: part[:chains, sampler.warmup : total], records)


def _on_devices(
    sampler: Sampler,
    chains: int,
    stages: int,
    target: Target,
    states: Any,
    report: Callable[[int], None],
) -> Chains:
    each = -(-chains // jax.local_device_count())
    devices = tuple(jax.local_devices()[: -(-chains // each)])
    advance, sharding = _sharded_advance(sampler, devices)
    # Repeats fill the last device, which would wait for the others anyway.
    padded = np.arange(each * len(devices)) % chains
    states = jax.device_put(jax.tree.map(lambda part: np.asarray(part)[padded], states), sharding)
    target = jax.device_put(jax.device_get(target), sharding.update(spec=jax.P()))
    records: list[Chains] = []
    states, running = advance(target, states)
    for stage in range(1, stages + 1):
        finishing = running
        if stage < stages:  # queued before the wait, so that no device is idle
            states, running = advance(target, states)
        records.append(jax.device_get(finishing))
        report(_STAGE)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *records)


@functools.lru_cache(maxsize=32)
def _sharded_advance(sampler: Sampler, devices: tuple) -> tuple[Callable, Any]:
    mesh, split = jax.sharding.Mesh(np.array(devices), ("chains",)), jax.P("chains")
    advance = jax.shard_map(
        functools.partial(_advance, sampler, _STAGE),
        mesh=mesh,
        in_specs=(jax.P(), split),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(advance), jax.NamedSharding(mesh, split)


def _nuts(sampler: Sampler, target: Target) -> tuple[Callable, Callable]:
    """NumPyro's `init(key, position)` and `step(state)`. A `step` needs an `init` before it."""
    energy = functools.partial(potential, target)
    init, step = import_optional("numpyro.infer.hmc").hmc(energy, algo="NUTS")
    known = import_optional("numpyro.infer.util").ParamInfo

    def start(key: Array, position: Array) -> Any:
        # `_advance` evaluates the potential, so that its gradient is not compiled here too.
        return init(
            known(position, jnp.zeros(()), jnp.zeros_like(position)),
            sampler.warmup,
            step_size=0.1,
            dense_mass=sampler.warmup >= _WARMUP_FOR_DENSE_MASS * len(position),
            target_accept_prob=sampler.target_acceptance,
            trajectory_length=None,
            max_tree_depth=(_WARMUP_DEPTH, _DEPTH),
            rng_key=key,
        )

    return start, step


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(sampler: Sampler, chains: int, key: Array, target: Target) -> Any:
    """Each chain's first state: at a random point, up to two units from the declared start."""
    priors, declared = target.priors, target.declared
    defaults, others = priors.free[: len(priors.defaults)], len(priors.free) - len(priors.defaults)
    center = jnp.pad(declared.start[defaults], (0, others))
    reach = jnp.pad(declared.spread[defaults], (0, others), constant_values=_WIDEST_START)

    def one(key: Array) -> Any:
        place_key, chain_key = jax.random.split(key)
        offset = jax.random.uniform(place_key, center.shape, float, -1, 1)
        position = center + offset * jnp.minimum(reach, target.reach)
        # NumPyro's plain keys can pass through NumPy on their way to the devices.
        return _nuts(sampler, target)[0](jax.random.bits(chain_key, (2,), jnp.uint32), position)

    return jax.lax.map(one, jax.random.split(key, chains))


def _advance(sampler: Sampler, transitions: int, target: Target, states: Any) -> tuple[Any, Chains]:
    """Some transitions of each chain: in turn on a CPU, and as one batch on an accelerator."""

    def one(state: Any) -> tuple[Any, Chains]:
        start, step = _nuts(sampler, target)
        start(state.rng_key, state.z)

        def transition(state: Any, _: None) -> tuple[Any, Chains]:
            state = step(state)
            return state, Chains(
                target.priors.constrain(target.declared, state.z)[0],
                -state.potential_energy,
                state.energy,
                state.accept_prob,
                state.adapt_state.step_size,
                state.num_steps,
                state.diverging,
            )

        value, slope = jax.value_and_grad(potential, 1)(target, state.z)
        state = state._replace(potential_energy=value, z_grad=slope)
        return jax.lax.scan(transition, state, length=transitions)

    return jax.lax.map(one, states) if jax.default_backend() == "cpu" else jax.vmap(one)(states)


# With all the automatic model's parts free at once, sampling takes many minutes.
_DEFAULT = ModelSpec(
    kernel=Radial(), norm=Smoothed(), weighting=BetaWeights(), nugget="estimate", standardize=True
)


def sampled_spec(spec: ModelSpec | None) -> ModelSpec:
    """The spec with the restricted likelihood as its objective, whatever it says.

    Up to a constant, that is the likelihood with the mean and σ² integrated out under the prior
    1/σ² (Berger, De Oliveira and Sansó, 2001). Variants and inflation stand in for the
    uncertainty of the parameters, which a posterior holds itself, so they are dropped. A lone
    variant is a choice of parts and priors, and stays.
    """
    spec = _DEFAULT if spec is None else checked_spec(spec)
    variants = spec.variants if len(spec.variants) == 1 else ()
    return dataclasses.replace(spec, objective="restricted", variants=variants, inflate=False)


def checked_target(
    runs: Runs,
    y: Array,
    noise: Array | None,
    spec: ModelSpec | None,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
) -> Target:
    """The posterior density of checked data."""
    import_optional("numpyro")
    structure = structure_of(sampled_spec(spec), runs.space, noise is not None)
    require_enough_runs(structure, len(runs))
    training = training_data(structure, runs, y, noise)
    declared = _declared(training)
    chosen = checked_priors(structure, runs.space, declared, priors, fixed)
    return Target(training, declared, chosen)


@program()
def _declared(training: Training) -> BoundedPrior:
    return row_of(variant_priors(training, training.structure.spec.variants), 0)
