"""For users' own NumPyro programs: the whole model as a function, the process as a distribution."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fgp_jax.bayes.chains import checked_target
from fgp_jax.bayes.priors import default_distribution, import_optional, sampled_sites
from fgp_jax.errors import InputError
from fgp_jax.gp.core.functions import log_likelihood, objective, sample_prior
from fgp_jax.gp.core.named import site_label
from fgp_jax.gp.core.training import checked_data, checked_noise
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs


def numpyro_model(
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | None = None,
) -> dict[str, Any]:
    """The model as a NumPyro function, for another inference method or as part of a larger model.

    `sample_posterior` draws from its posterior, and describes its arguments.

    Its sample sites have names such as `ranges[force]`, `omega[force]` and `nugget`. The factor
    `marginal_likelihood` is the log density of `y` with the mean and σ² integrated out, up to a
    constant. The runs, the outputs, the priors and the fixed values may all depend on sites of a
    model that calls this one.

    Returns:
        The parameters, in the form of `Model.parameters`.
    """
    y, noise = checked_data(runs, y, noise_variance)
    training, declared, known, _ = checked_target(runs, y, noise, spec, priors, fixed)
    structure = training.structure
    numpyro = import_optional("numpyro")
    if any(
        0 < sum(i in known.defaults for i in range(s.start, s.entries.stop)) < math.prod(s.shape)
        for *_, s in sampled_sites(structure, runs.space)
    ):
        raise InputError("this variant holds a part of a parameter; use sample_posterior for it")
    own = dict(zip(known.sites, known.distributions, strict=True))
    parameters = dict[str, Any]()
    for name, owner, site in sampled_sites(structure, runs.space):
        if site in own or site.start in known.defaults:
            prior = own[site] if site in own else default_distribution(declared, site)
            prior = prior.expand(site.shape[: len(site.shape) - prior.event_dim]).to_event()
            value = numpyro.sample(site_label(name, owner), prior)
        else:
            value = jnp.reshape(known.fixed[site.entries], site.shape)
            value = jnp.exp(value) if site.log else value
        if owner is None:
            parameters[name] = value
        else:
            parameters.setdefault(name, {})[owner] = value
    likelihood = dataclasses.replace(structure.spec, prior=False)
    loss = objective(likelihood, parameters, runs, y, noise_variance=noise)
    numpyro.factor("marginal_likelihood", -loss)
    return parameters


def numpyro_process(
    spec: ModelSpec,
    parameters: Mapping[str, Any],
    runs: Runs,
    *,
    mean: ArrayLike = 0.0,
    variance: ArrayLike = 1.0,
    noise_variance: ArrayLike | None = None,
) -> Any:
    """The Gaussian process as a NumPyro distribution of the outputs at `runs`, noise included.

    Give the result to `numpyro.sample`: a model can observe it, and `Predictive` can draw from it.
    Its `log_prob` is `log_likelihood`. All arguments but the spec may depend on other sites.

    Args:
        spec: the model, without an output scale.
        parameters: all of them, in the form of `Model.parameters`.
        runs: the inputs.
        mean: the mean μ, or all coefficients of the mean as in `Model.mean_coefficients`.
        variance: the process variance σ², in the output's units squared.
        noise_variance: known noise, as in `fit`.
    """
    if mean is None or variance is None:
        raise InputError(
            "a distribution needs a mean and a variance; numpyro_model integrates both"
        )
    if checked_spec(spec).output is not None:
        raise InputError(
            "an output scale is set by the outputs, so it gives no distribution of them; use "
            "dataclasses.replace(spec, output=None), or numpyro_model"
        )
    noise = checked_noise(runs, noise_variance)
    return _process(spec, parameters, runs, mean, variance, noise)


def _process(*arguments: Any) -> Any:
    return _process_class()(*arguments)


@functools.cache
def _process_class() -> type:
    dist = import_optional("numpyro.distributions")

    class ProcessDistribution(dist.Distribution):  # type: ignore[name-defined]
        support = dist.constraints.real_vector
        has_rsample = True
        pytree_data_fields = ("parameters", "runs", "level", "scale", "noise")
        pytree_aux_fields = ("spec",)

        def __init__(self, spec: ModelSpec, parameters: Any, runs: Runs, *rest: Any) -> None:
            self.spec, self.parameters, self.runs = spec, parameters, runs
            self.level, self.scale, self.noise = rest
            super().__init__(event_shape=(len(runs),))

        def __reduce__(self) -> tuple[Any, ...]:
            # Pickle cannot find by name a class that is made only once NumPyro is needed.
            return _process, (
                self.spec,
                *(getattr(self, n) for n in ProcessDistribution.pytree_data_fields),
            )

        def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
            process_key, noise_key = jax.random.split(key)
            model = (self.spec, self.parameters, self.runs, math.prod(sample_shape))
            given = {"mean": self.level, "variance": self.scale, "observation": True}
            draws = sample_prior(process_key, *model, **given)
            if self.noise is not None:
                draws += jnp.sqrt(self.noise)[None] * jax.random.normal(noise_key, draws.shape)
            return draws.reshape(sample_shape + self.event_shape)

        def log_prob(self, value: Array) -> Array:
            given = {"mean": self.level, "variance": self.scale, "noise_variance": self.noise}

            def one(y: Array) -> Array:
                return log_likelihood(self.spec, self.parameters, self.runs, y, **given)

            if jnp.ndim(value) <= 1:
                return one(value)
            rows = jnp.reshape(value, (-1, value.shape[-1]))
            return jax.vmap(one)(rows).reshape(value.shape[:-1])

    return ProcessDistribution
