"""`sample_posterior`, and the `Posterior` that it returns."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.bayes.chains import Chains, Sampler, Target, checked_target, run_chains
from fgp_jax.bayes.diagnostics import (
    Diagnostics,
    Mixing,
    SamplingWarning,
    central_interval,
    diagnose,
    failed_checks,
    mixing_of,
    rank_probabilities,
)
from fgp_jax.bayes.from_draws import (
    MOST_DRAW_BYTES,
    evenly_spaced,
    process_of_draws,
    require_freedom,
)
from fgp_jax.bayes.priors import entry_labels, import_optional
from fgp_jax.bayes.summary import posterior_outline
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.conditioning import on_latent_scale
from fgp_jax.gp.core.named import by_name, fixed_entries, owners_of
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.gp.core.status import Status
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import checked_data
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.inspection.importance import Method, component_importance
from fgp_jax.inspection.summary import Outline
from fgp_jax.inspection.weight_curves import component_weight_curves
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.model_files.names import CHAINS, MIXING, by_field
from fgp_jax.model_files.process import read_fields
from fgp_jax.models.number import Model, number_model, process_of
from fgp_jax.programs import program
from fgp_jax.tracing import AnyArray, array_module, is_concrete, require_key

# How far from the optimum of `like` the chains begin.
_NEAR_THE_OPTIMUM = 0.05


class SamplingStatus(Status):
    """A posterior's status, in which `converged` means that the chains passed every check."""

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.ok) or not self.ok:
            return super().__str__()
        return "converged" if self.converged else "not converged; see the diagnostics"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Model):
    """A model that averages over draws of its parameters, as `sample_posterior` returns it.

    It is accepted wherever a `Model` is. Its parameters, mean and σ² are posterior medians.
    Predictions, importances and weight curves average over the draws that were kept, and
    `log_likelihood` is that of the most probable one.
    """

    _chains: Chains
    _mixing: Mixing
    kind: ClassVar[str] = "posterior"

    @property
    def draws(self) -> dict[str, Any]:
        """All draws, in the form of `parameters`, each with the leading axes (chains, draws)."""
        return by_name(self._structure, self.space, self._chains.vectors)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and divergences. Under `jit`, use `status.converged`."""
        labels = entry_labels(process_of(self).structure, self.space)
        return diagnose(labels, self._mixing, self._chains.diverging)

    def importance_intervals(
        self, level: float = 0.9, *, method: Method | None = None
    ) -> dict[str, tuple[Float[AnyArray, ""], Float[AnyArray, ""]]]:
        """For each input, the lower and upper end of a credible interval of its importance.

        The interval is central, and has the probability `level`. `method` is `fgp.importance`'s.
        """
        lower, upper = central_interval(component_importance(self, method), level)
        return dict(zip(self.space.names, zip(lower, upper, strict=True), strict=True))

    def rank_probabilities(
        self, *, method: Method | None = None
    ) -> dict[str, Float[AnyArray, "ranks"]]:
        """For each input, the probability that it is the most important, the second, and so on.

        `method` is that of `fgp.importance`.
        """
        probabilities = rank_probabilities(component_importance(self, method))
        return dict(zip(self.space.names, probabilities, strict=True))

    def weight_band(
        self, name: str, t: ArrayLike, level: float = 0.9
    ) -> tuple[Float[AnyArray, "*points"], Float[AnyArray, "*points"]]:
        """The lower and upper end of a credible band for `fgp.weight_curve` of the curve `name`.

        At each `t` in the curve's domain, the band is central and has the probability `level`.
        """
        return central_interval(component_weight_curves(self, name, t), level)

    def to_arviz(self) -> Any:
        """All draws, the sampler's statistics and the outputs, in ArviZ's container."""
        arviz = import_optional("arviz")
        structure, space = process_of(self).structure, self.space
        statistics = jax.device_get(self._chains)._asdict()
        values = structure.unpack(statistics.pop("vectors"))
        groups = {
            "posterior": {name: value for name, value in values.items() if value.size},
            "sample_stats": statistics,
            "observed_data": {"y": np.asarray(self.y)},
        }
        dims, coordinates = (
            {"y": ["run"]},
            {"input": list(space.names), "curve": list(space.curves)},
        )
        for name, declared in structure.parameters.items():
            owner: list[str] = [] if declared.per == "model" else [declared.per]
            if owner and (declared.inputs is not None or name in structure.extras):
                owner = [f"{name}_input"]
                coordinates[owner[0]] = list(owners_of(structure, space)[name] or ())
            dims[name] = owner + [f"{name}_dim_{i}" for i in range(len(declared.shape))]
        labels = {"coords": coordinates, "dims": dims}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def stored(self) -> Stored:
        found = Model.stored(self)
        found.arrays.update(names.by_name(CHAINS, self._chains, "chains/"))
        found.arrays.update(names.by_name(MIXING, self._mixing, "mixing/"))
        return found

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        runs, y, noise, value, status, process = read_fields(archive, document, MOST_DRAW_BYTES)
        record = jax.device_put(_read_chains(archive, process.structure))
        return cls(runs, y, noise, value, SamplingStatus(*status), process, *record)

    def _left_out(self, probabilities: Array | None) -> Prediction:
        return reweighted_leave_one_out(self._process, probabilities)

    def _fit_notices(self) -> list[str]:
        return self.diagnostics.problems

    def _outline(self) -> Outline:
        return posterior_outline(self, self._chains, self.diagnostics)

    def _typical(self, name: str) -> Any:
        by_component = self._of_each_solution(name)
        return array_module(by_component).median(by_component, axis=0)

    def _typical_vector(self) -> Array:
        xp = array_module(self._chains.vectors)
        return xp.median(xp.asarray(self._chains.vectors), axis=(-3, -2))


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
    """Fit a fully Bayesian model, whose intervals include the uncertainty of its parameters.

    The parameters are drawn by the No-U-Turn sampler, with the mean and σ² integrated out. It needs
    the extra `bayes`, and warns `SamplingWarning` if the chains fail a check. It works under `jit`
    and `vmap`, where the chains share one device and `status` is the only warning.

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

    Returns:
        A model for `predict` and the rest, which also has the `draws` and their `diagnostics`.
    """
    require_key(key)
    if like is not None:
        spec = _winning_spec(like, spec)
    y, noise = checked_data(runs, y, noise_variance)
    target = checked_target(runs, y, noise, spec, priors, fixed)
    if like is not None:
        start, given = fixed_entries(
            target.training.structure, runs.space, like.parameters, "the parameters of like"
        )
        declared = target.declared._replace(start=jnp.where(given, start, target.declared.start))
        target = target._replace(declared=declared, reach=_NEAR_THE_OPTIMUM)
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


@program()
def reweighted_leave_one_out(process: Process, probabilities: Array | None) -> Prediction:
    """Each padded run's prediction from the others, by importance sampling.

    A draw's weight is one over its density for the run (Gelfand, Dey and Chang, 1992), cut at
    √draws times the mean weight so that no single draw decides (Ionides, 2008).
    """
    data, freedom = process.table, process.degrees_of_freedom - 1

    def one(component: Component) -> tuple[Array, Array, Array]:
        solution = component.solution
        precision = solution.precision_diagonal(data.mask)
        misfit = solution.alpha**2 / precision
        if process.structure.has_variance:
            variance, surprise = solution.variance, misfit / solution.variance
        else:
            rest = jnp.maximum(solution.residual - misfit, 1e-15 * solution.residual)
            variance, surprise = rest / freedom, (freedom + 1) * jnp.log1p(misfit / rest)
        mean, own = solution.left_out(data.mask)
        squared_scale = own * variance / solution.variance
        log_weight = (
            0.5 * (jnp.log(variance / precision) + surprise)
            - on_latent_scale(process, solution.values)[1]
        )
        return mean, squared_scale, log_weight

    def at_run(means: Array, squared_scales: Array, log_weights: Array) -> Prediction:
        weights = jax.nn.softmax(log_weights + jnp.log(process.weights))
        weights = jnp.minimum(weights, 1 / math.sqrt(len(weights)))
        without = process.replace(weights=weights / weights.sum(), degrees_of_freedom=freedom)
        column = without.prediction(means[:, None], squared_scales[:, None], probabilities)
        return jax.tree.map(lambda part: part[..., 0], column)

    return jax.vmap(at_run, in_axes=1, out_axes=-1)(*process.map(one))


def _read_chains(archive: Archive, structure: Structure) -> tuple[Chains, Mixing]:
    vectors = archive.array("chains/vectors", (None, None, structure.size))
    shapes = dict.fromkeys(CHAINS, vectors.shape[:2]) | {"vectors": vectors.shape}
    stored = {name: archive.array(f"chains/{name}", shapes[name]) for name in CHAINS}
    chains = Chains(**by_field(CHAINS, stored))
    if not vectors.size or not all(np.isfinite(each).all() for each in chains):
        raise ValueError("its draws are missing or not finite")
    stored = {name: archive.array(f"mixing/{name}", (structure.size,)) for name in MIXING}
    mixing = Mixing(**by_field(MIXING, stored))
    steps, diverging = chains.n_steps.astype(np.int64), chains.diverging.astype(bool)
    return chains._replace(n_steps=steps, diverging=diverging), mixing
