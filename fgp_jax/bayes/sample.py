"""Drawing a posterior."""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from fgp_jax.bayes.chains import Chains, Sampler, Target, run_chains
from fgp_jax.bayes.diagnostics import Mixing, SamplingWarning, failed_checks, mixing_of
from fgp_jax.bayes.from_draws import evenly_spaced, process_of_draws, require_freedom
from fgp_jax.bayes.posterior import Posterior, SamplingStatus
from fgp_jax.bayes.problem import checked_problem
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.named import fixed_entries
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.training import checked_data
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model, number_model
from fgp_jax.programs import program
from fgp_jax.tracing import is_concrete, require_key

_NEAR_THE_OPTIMUM = 0.05


def sample_posterior(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | None = None,
    chains: int = 4,
    warmup: int = 400,
    draws: int = 1000,
    keep: int = 256,
    target_acceptance: float = 0.9,
    progress: bool = True,
    like: Model | None = None,
) -> Posterior:
    """Draw a model's parameters by NUTS, with its mean and σ² integrated out.

    It needs the extra `bayes`, and warns `SamplingWarning` if the chains fail a check. It works
    under `jit` and `vmap`, where the chains share one device and `status` is the only warning.

    Args:
        key: places the starts and drives the chains.
        runs: the inputs.
        y: one output for each run.
        spec: the model, whose variants, if several, are dropped. By default, a radial Matérn 5/2
            kernel in a smoothed norm, with Beta weights and a nugget.
        priors: NumPyro distributions in place of the default priors and their bounds, by
            parameter or by parameter and input: `{"omega": Gamma(2, 1), "ranges": {"force": ...}}`.
        fixed: parameters that are not sampled, as in `fit`.
        noise_variance: as in `fit`. With known noise, σ² is sampled too.
        chains: how many chains are run. They are shared among the devices.
        warmup: the transitions in which each chain adapts, and which are then dropped.
        draws: each chain's transitions after that.
        keep: how many evenly spaced draws predict. Each costs as much as one fitted model.
        target_acceptance: a higher value gives shorter steps and fewer divergences.
        progress: whether to show a bar on a terminal or in a notebook.
        like: a fitted model of the same inputs, in place of `spec`. Its leading variant is sampled,
            from close to its optimum, so the diagnostics tell of that mode alone.
    """
    require_key(key)
    if like is not None:
        spec = _winning_spec(like, spec)
    y, noise = checked_data(runs, y, noise_variance)
    target = checked_problem(runs, y, noise, spec, priors, fixed)
    if like is not None:
        start, given = fixed_entries(
            target.training.structure, runs.space, like.parameters, "the parameters of like"
        )
        box = target.box._replace(start=jnp.where(given, start, target.box.start))
        target = target._replace(box=box, reach=_NEAR_THE_OPTIMUM)
    chains, draws = whole_number("chains", chains, 1), whole_number("draws", draws, 8)
    keep = min(whole_number("keep", keep, 1), chains * draws)
    if not isinstance(target_acceptance, numbers.Real) or not 0 < target_acceptance < 1:
        raise InputError(f"target_acceptance must lie between 0 and 1, got {target_acceptance!r}")
    require_freedom(target.training)
    if not len(target.priors.free):
        raise InputError("every parameter is fixed, so there is nothing to sample; use fgp.fit")
    sampler = Sampler(whole_number("warmup", warmup, 1), float(target_acceptance))
    record = run_chains(sampler, key, target, chains, draws, progress)
    process, value, status, mixing = _conclude(keep, target, record)
    posterior = Posterior(runs, y, noise, value, status, process, jax.device_put(record), mixing)
    if is_concrete(posterior) and not status.converged:
        problems = posterior.diagnostics.problems if status.ok else [f"Sampling {status}."]
        warnings.warn(" ".join(problems), SamplingWarning, stacklevel=2)
    return posterior


def _winning_spec(model: Model, spec: ModelSpec | None) -> ModelSpec:
    model = number_model(model)._for_posterior()
    if spec is not None or not is_concrete(model):
        raise InputError("like needs a model that was fitted outside jit, and no spec beside it")
    leader = model._leading_variant
    return dataclasses.replace(model.spec, variants=(leader,)) if leader else model.spec


@program(static=1)
def _conclude(
    keep: int, target: Target, record: Chains
) -> tuple[Process, Array, SamplingStatus, Mixing]:
    """The process of the kept draws, its first one's log-likelihood, and how the chains did."""
    structure, free = target.training.structure, target.priors.free
    kept = evenly_spaced(record.lp.size, keep)
    best_first = jnp.roll(kept, -jnp.argmax(record.lp.ravel()[kept]))
    vectors = record.vectors.reshape(-1, structure.size)[best_first]
    value, first, process = process_of_draws(target.training, vectors)
    unknown = jnp.full(structure.size, jnp.nan)
    mixing = Mixing(*(unknown.at[free].set(each) for each in mixing_of(record.vectors[..., free])))
    ok = first.ok & jnp.isfinite(record.lp).all()
    converged = ok & ~jnp.stack(failed_checks(mixing, record.diverging)).any()
    return process, value, SamplingStatus(ok, converged, first.jitter, record.n_steps.sum()), mixing
