"""Priors: the parts' defaults, and NumPyro distributions that the user gives by name."""

import dataclasses
import importlib
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.named import fixed_entries, owners_of, site_label, sites_of
from fgp_jax.gp.core.priors import BoundedPrior, free_entries
from fgp_jax.gp.core.structure import Structure
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, is_concrete


def import_optional(name: str) -> ModuleType:
    """The module `name`, or an error that says how to install it."""
    package = name.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        message = f"this needs {package}; install it with: pip install 'fgp_jax[bayes]'"
        raise ModuleNotFoundError(message, name=package) from None
    return importlib.import_module(name)


class Site(NamedTuple):
    """One input's value of a parameter, or the model's, as it lies in the search vector."""

    start: int
    shape: tuple[int, ...]
    log: bool

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def searched(self, value: Array) -> Float[Array, "entries"]:
        """A value as entries of the search vector."""
        return jnp.ravel(jnp.log(value) if self.log else value)


def sampled_sites(structure: Structure, space: Space) -> Iterator[tuple[str, str | None, Site]]:
    """Each site in the order of the search vector, after its parameter's and its input's name."""
    for name, owner, entries in sites_of(structure, space):
        declared = structure.parameters[name]
        yield name, owner, Site(entries.start, declared.shape, declared.log)


def entry_labels(structure: Structure, space: Space) -> list[str]:
    """A label for each entry of the search vector, such as `omega[force][0]`."""
    return [
        site_label(name, owner) + "".join(f"[{i}]" for i in index)
        for name, owner, site in sampled_sites(structure, space)
        for index in np.ndindex(site.shape)
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Priors:
    """What is known of the parameters before the data.

    NUTS moves a free position: the entries with default priors, and then the user's sites.

    Attributes:
        defaults: the entries of the search vector that keep their default prior.
        sites: where the user's distributions apply.
        distributions: one for each of `sites`.
        fixed: a search vector that holds the values of all other entries.
    """

    defaults: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    sites: tuple[Site, ...] = dataclasses.field(metadata={"static": True})
    distributions: tuple[Any, ...]
    fixed: Float[Array, "parameters"]

    @property
    def free(self) -> np.ndarray:
        """The entry of the search vector that each entry of a position sets."""
        own = (range(site.entries.start, site.entries.stop) for site in self.sites)
        return np.array([*self.defaults, *(i for entries in own for i in entries)], dtype=int)

    def constrain(
        self, declared: BoundedPrior, position: Float[Array, "free"]
    ) -> tuple[Float[Array, "parameters"], Float[Array, ""]]:
        """The search vector at a position, and the position's log prior up to a constant."""
        biject_to = import_optional("numpyro.distributions").biject_to
        used = len(self.defaults)
        declared = BoundedPrior(*(end[self.free[:used]] for end in declared))
        # A soft clip leaves the inside of the bounds as it is, so straight ridges stay straight.
        below = jax.nn.softplus(declared.lower - position[:used])
        above = jax.nn.softplus(position[:used] - declared.upper)
        pieces = [position[:used] + below - above]
        log_prior = -declared.penalty(pieces[0]) - jnp.sum(below + above)
        for site, distribution in zip(self.sites, self.distributions, strict=True):
            own = position[used : used + math.prod(site.shape)].reshape(site.shape)
            transform = biject_to(distribution.support)
            value = transform(own)
            log_prior += jnp.sum(distribution.log_prob(value))
            log_prior += jnp.sum(transform.log_abs_det_jacobian(own, value))
            pieces.append(site.searched(value))
            used += own.size
        entries = jnp.concatenate(pieces)
        if not np.array_equal(self.free, np.arange(len(self.fixed))):
            entries = jnp.asarray(self.fixed).at[self.free].set(entries, unique_indices=True)
        return entries, log_prior


def default_distribution(declared: BoundedPrior, site: Site) -> Any:
    """A site's default prior in NumPyro's terms: a normal or log-normal, cut to its bounds."""
    dist = import_optional("numpyro.distributions")
    own = BoundedPrior(*(field[site.entries].reshape(site.shape) for field in declared))
    normal = dist.TruncatedNormal(own.center, own.spread, low=own.lower, high=own.upper)
    if not site.log:
        return normal
    return dist.TransformedDistribution(normal, dist.transforms.ExpTransform(normal.support))


def checked_priors(
    structure: Structure,
    space: Space,
    declared: BoundedPrior,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
) -> Priors:
    """The user's `priors` and `fixed` values, what a variant holds, and else the defaults."""
    vector, is_fixed = fixed_entries(structure, space, fixed)
    free = free_entries(structure, *structure.spec.variants)
    vector = array_module(vector, declared).where(is_fixed | free, vector, declared.center)
    priors = {} if priors is None else priors
    _check_names(structure, space, priors)
    defaults: list[int] = []
    own = {}
    for name, owner, site in sampled_sites(structure, space):
        given, label = priors.get(name), site_label(name, owner)
        by_input = isinstance(given, Mapping) and owner is not None
        if by_input:
            given = priors[name].get(owner)
        if is_fixed[site.start]:
            if given is not None and (by_input or owner is None):
                raise InputError(f"{label} is both fixed and given a prior")
        elif given is None:
            defaults += [i for i in range(site.entries.start, site.entries.stop) if free[i]]
        else:
            own[site] = _checked_distribution(label, site, given)
    return Priors(tuple(defaults), tuple(own), tuple(own.values()), vector)


def _check_names(structure: Structure, space: Space, priors: Mapping[str, Any]) -> None:
    if not isinstance(priors, Mapping):
        raise InputError(
            f"priors must be a dict such as {{'ranges': dist.LogNormal(0, 1)}}, got {priors!r}"
        )
    for name, given in priors.items():
        if name not in structure.parameters:
            raise unknown_name("parameter", name, structure.parameters)
        owners = owners_of(structure, space)[name]
        if isinstance(given, Mapping) and owners is not None:
            for owner in given:
                if owner not in owners:
                    raise unknown_name(f"input in the priors of {name}", owner, owners)


def _checked_distribution(label: str, site: Site, given: Any) -> Any:
    dist = import_optional("numpyro.distributions")
    if not isinstance(given, dist.Distribution) or given.is_discrete:
        found = type(given).__name__
        raise InputError(
            f"the prior of {label} must be a continuous NumPyro distribution, got {found}; "
            "to set a value, use fixed="
        )
    if given.shape() not in ((), site.shape):
        raise InputError(
            f"the prior of {label} must have shape {site.shape}, got {given.shape()}; "
            "to give each input its own, use a dict by input name"
        )
    try:
        transform = dist.biject_to(given.support)
    except NotImplementedError:
        transform = None
    if transform is None or transform.inverse_shape(site.shape) != site.shape:
        raise InputError(f"the prior of {label} must have a density in each of its entries")
    if site.log:
        least = transform(np.full(site.shape, -700.0))
        if is_concrete(least) and (np.asarray(least) < 0).any():
            raise InputError(
                f"the prior of {label} must allow only positive values, as LogNormal and Gamma "
                f"do; {type(given).__name__} allows negative ones"
            )
    return given
