"""The model as a NumPyro function, for other inference methods and for larger models."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from fgp_jax.bayes.optional import import_optional
from fgp_jax.bayes.priors import default_distribution, site_label, sites_of
from fgp_jax.bayes.problem import checked_problem, target_of
from fgp_jax.gp.core.likelihood import loss
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs

# NumPyro also runs a model outside jit, where each operation would compile on its own.
_loss = jax.jit(loss, static_argnums=0)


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
    structure, known, table, *_ = checked_problem(runs, y, spec, priors, fixed, noise_variance)
    numpyro = import_optional("numpyro")
    frame, data, box, _ = target_of(structure, table, runs.space.scale, known)
    own = dict(zip(known.sites, known.distributions, strict=True))
    pieces, parameters = [], dict[str, Any]()
    for name, owner, site in sites_of(structure, runs.space):
        if site in own or site.start in known.defaults:
            prior = own[site] if site in own else default_distribution(box, site)
            prior = prior.expand(site.shape[: len(site.shape) - prior.event_dim]).to_event()
            value = numpyro.sample(site_label(name, owner), prior)
        else:
            value = jnp.reshape(known.fixed[site.entries], site.shape)
            value = jnp.exp(value) if site.log else value
        pieces.append(site.searched(value))
        if owner is None:
            parameters[name] = value
        else:
            parameters.setdefault(name, {})[owner] = value
    scaled = -_loss(structure, frame, data, jnp.concatenate(pieces))
    units = (len(runs) - structure.terms) * jnp.log(frame.y_scale)
    numpyro.factor("marginal_likelihood", scaled - units)
    return parameters
