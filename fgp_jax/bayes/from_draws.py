"""Draws of the parameters, from any sampler, as a model."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.bayes.chains import sampled_spec
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.functions import at_parameters
from fgp_jax.gp.core.named import given_names, site_label, sites_of
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.status import Status, outcome
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import Training, checked_data
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, as_floats, is_concrete

# Beyond this many bytes of factors, the draws are conditioned one by one when they are used.
MOST_DRAW_BYTES = 2**28
# Leaving out a run takes one degree of freedom, and a Student-t's variance needs three.
_LEAST_FREEDOM = 4


def model_from_draws(
    spec: ModelSpec | None,
    draws: Mapping[str, Any],
    runs: Runs,
    y: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    keep: int = 256,
) -> Model:
    """Turn draws of the parameters, from any sampler, into a `Model` that averages over them.

    Its `parameters` are those of the most central draw.

    Args:
        spec: the model that was sampled; None for `numpyro_model`'s default.
        draws: in the form of `Model.parameters`, or by site names such as `ranges[force]`, as
            NumPyro's `get_samples` gives them. A value has a first axis of draws, or none if it
            was fixed. Other names are left out.
        runs: the inputs.
        y: one output for each run.
        mean: draws of μ, or with a second axis of all β, in the output's units; or one number.
            By default the mean is integrated out.
        variance: the same for σ². Known noise needs it, or else the parameter `variance`, which
            is σ² over the variance of `y`.
        noise_variance: as in `fit`.
        keep: how many evenly spaced draws predict.
    """
    y, noise = checked_data(runs, y, noise_variance)
    if not isinstance(draws, Mapping):
        raise InputError(f"draws must be a dict by parameter, got {type(draws).__name__}")
    spec = sampled_spec(spec)
    structure = structure_of(spec, runs.space, noise is not None, given_names(mean, variance))
    sites = [(name, owner) for name, owner, _ in sites_of(structure, runs.space)]
    found = {site: _drawn(draws, *site, structure.parameters[site[0]].shape) for site in sites}
    if noise is not None and variance is None and not isinstance(draws.get("ranges"), Mapping):
        warnings.warn(
            "the site 'variance' is read as numpyro_model's: σ² over the variance of y. If it is "
            "σ² itself, as numpyro_process takes it, pass variance=draws['variance']; else "
            "variance=draws['variance'] * y.var() ends this warning",
            stacklevel=2,
        )
    for name, given in (("mean", mean), ("variance", variance)):
        if given is not None:
            shape = np.shape(given)[1:] if name == "mean" else ()
            found["", name] = _drawn({name: given}, name, None, shape)
    if len(counts := {len(values) for values in found.values()} - {1}) > 1:
        raise InputError(f"every parameter needs the same number of draws, got {sorted(counts)}")
    count = max(counts, default=1)
    keep = min(whole_number("keep", keep, 1), count)

    def at(index: Any) -> tuple[Training, Array]:
        named: dict[str, Any] = {"": {"mean": None, "variance": None}}
        for (name, owner), values in found.items():
            value = values[index % len(values)]
            named[name] = value if owner is None else named.get(name, {}) | {owner: value}
        given = named.pop("")
        return at_parameters(spec, named, runs, y, noise, given["mean"], given["variance"])

    kept, (training, _) = evenly_spaced(count, keep), at(0)
    require_freedom(training)
    vectors: Any
    if is_concrete(list(found.values()), training):  # one at a time, so that each value is checked
        vectors = np.stack([at(index)[1] for index in kept])
    else:
        found = {site: jnp.asarray(values) for site, values in found.items()}
        vectors = jax.vmap(lambda index: at(index)[1])(kept)
    xp = array_module(vectors)
    offsets = (vectors - xp.median(vectors, axis=0)[None]) / (vectors.std(axis=0)[None] + 1e-300)
    central_first = xp.roll(vectors, -xp.argmin(xp.sum(offsets**2, axis=1)), axis=0)
    return Model(runs, y, noise, *process_of_draws(training, central_first))


def evenly_spaced(count: int, keep: int) -> np.ndarray:
    """The indices of the draws that are kept."""
    return ((np.arange(keep) + 0.5) * count / keep).astype(int)


def require_freedom(training: Training) -> None:
    """Refuse data with too few distinct runs for a posterior."""
    least, n = training.structure.estimated_terms + _LEAST_FREEDOM, training.table.mask.sum()
    if is_concrete(n) and n < least:
        raise InputError(
            f"too few runs: with fewer than {least}, this posterior's predictions have no "
            f"variance; got {int(n)}"
        )


@program()
def process_of_draws(
    training: Training, vectors: Float[Array, "draws parameters"]
) -> tuple[Array, Status, Process]:
    """The first draw's log-likelihood and status, and the process that weighs all equally."""
    structure, keep = training.structure, len(vectors)
    runs = training.table.mask.sum()
    freedom = jnp.float64(jnp.inf if structure.has_variance else runs - structure.estimated_terms)
    process = Process.of(training, vectors, jnp.ones(keep) / keep, None, freedom)
    if 8 * keep * training.size**2 > MOST_DRAW_BYTES:
        return *outcome(process.leading().solved()), process
    return *outcome(process := process.solved()), process


def _drawn(draws: Mapping[str, Any], name: str, owner: str | None, shape: tuple[int, ...]) -> Any:
    """One site's values, with a first axis of draws."""
    label, nested = site_label(name, owner), draws.get(name)
    given = nested.get(owner) if isinstance(nested, Mapping) else draws.get(label)
    if given is None:
        raise InputError(f"the draws lack {label}; if it was fixed, add its one value")
    values = as_floats(label, given)
    if values.shape == shape:
        return values[None]
    if values.shape[1:] != shape or not len(values):
        expected = ", ".join(["draws", *map(str, shape)])
        raise InputError(
            f"{label} must have shape ({expected}), got {values.shape}; join any chains"
        )
    return values
