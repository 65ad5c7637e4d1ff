"""The model as a NumPyro function, for other inference methods and for larger models."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from fgp_jax.bayes.optional import import_optional
from fgp_jax.bayes.priors import default_distribution, sampled_sites
from fgp_jax.bayes.problem import checked_problem
from fgp_jax.errors import InputError
from fgp_jax.gp.core.functions import objective
from fgp_jax.gp.core.named import site_label
from fgp_jax.gp.core.training import checked_data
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
    """The NumPyro model whose posterior `sample_posterior` draws from, with the same arguments.

    Its sample sites have names such as `ranges[force]`, `omega[force]` and `nugget`. The factor
    `marginal_likelihood` is the log density of `y` with the mean and σ² integrated out, up to a
    constant. The runs, the outputs, the priors and the fixed values may all depend on sites of a
    model that calls this one.

    Returns:
        The parameters, in the form of `Model.parameters`.
    """
    y, noise = checked_data(runs, y, noise_variance)
    training, box, known, _ = checked_problem(runs, y, noise, spec, priors, fixed)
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
            prior = own[site] if site in own else default_distribution(box, site)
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
