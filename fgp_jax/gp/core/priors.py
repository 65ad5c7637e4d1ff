"""The priors, bounds and starts of the search vector."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.structure import UNIFORM_VARIANCE, Structure
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.parameters import ABSENT
from fgp_jax.gp.parts.variants import Prior, Variant
from fgp_jax.tracing import AnyArray


class BoundedPrior(NamedTuple):
    """The normal prior, the bounds and the first start of each entry of the search vector."""

    center: Float[Array, "parameters"]
    spread: Float[Array, "parameters"]
    lower: Float[Array, "parameters"]
    upper: Float[Array, "parameters"]
    start: Float[Array, "parameters"]

    @property
    def free(self) -> Bool[Array, "parameters"]:
        """Which entries are searched."""
        return self.lower < self.upper

    def fix(self, fixed: Float[Array, "parameters"], is_fixed: AnyArray) -> "BoundedPrior":
        """The prior with its bounds closed around the fixed entries."""
        fixed, is_fixed = (jnp.broadcast_to(part, self.center.shape) for part in (fixed, is_fixed))
        closed = BoundedPrior(*(jnp.where(is_fixed, fixed, field) for field in self))
        return closed._replace(spread=self.spread)

    def penalty(self, vector: Float[Array, "parameters"]) -> Float[Array, ""]:
        """Minus the log prior, up to a constant. What is held or absent has none."""
        counts = self.free & (vector != ABSENT)
        return 0.5 * jnp.sum(jnp.where(counts, (vector - self.center) / self.spread, 0.0) ** 2)


def declared_prior(training: Training) -> BoundedPrior:
    """The prior that the parts declare, whatever the spec's variants."""
    return BoundedPrior(*(field[0] for field in variant_priors(training, ())))


def variant_priors(training: Training, variants: tuple[Variant, ...]) -> BoundedPrior:
    """A prior for each variant, stacked, with the ranges scaled to the training runs' spread."""
    structure, scaling = training.structure, training.scaling
    each = [_declared(structure, variant) for variant in variants or (Variant(""),)]
    center, spread, lower, upper, start = map(np.stack, zip(*each, strict=True))
    # For each entry that is a range, 1 in the column of its input.
    inputs = np.zeros((structure.size, structure.inputs))
    for name, declared in structure.parameters.items():
        if declared.is_range:
            inputs[structure.entries[name]] = np.eye(structure.inputs)[
                list(structure.owners[name] or ())
            ]
    shift: Any = jnp.zeros(structure.size)
    if not structure.spec.standardize:
        metrics = structure.metrics(scaling.covariances, structure.unpack(center[0]))
        pairs = zip(metrics, scaling.covariances, strict=True)
        variation = jnp.concatenate([jnp.sum(metric * c, axis=(1, 2)) for metric, c in pairs])
        shift = inputs @ jnp.log(jnp.where(variation > 0, variation / UNIFORM_VARIANCE, 1.0)) / 2
    found = BoundedPrior(
        center + shift[None], jnp.asarray(spread), *(v + shift[None] for v in (lower, upper, start))
    )
    if structure.spec.max_range is None:
        return found
    cap = np.where(inputs.any(axis=1), math.log(structure.spec.max_range), np.inf)[None]
    return found._replace(
        center=jnp.minimum(found.center, cap),
        lower=jnp.minimum(found.lower, cap - 3),
        upper=jnp.where(np.isfinite(cap), cap, found.upper),
        start=jnp.minimum(found.start, cap),
    )


def free_entries(structure: Structure, variant: Variant | None = None) -> Bool[np.ndarray, "size"]:
    """Which entries a variant does not hold. They are known before any data."""
    return np.asarray(_declared(structure, variant or Variant("")).free)


def upper_bounds(structure: Structure, variants: tuple[Variant, ...]) -> np.ndarray:
    """Each variant's upper bounds on the search vector, which are `ABSENT` for a part it lacks."""
    return np.stack([_declared(structure, each).upper for each in variants or (Variant(""),)])


def most_free(structure: Structure) -> int:
    """The most entries that any variant searches, and at least 1."""
    variants = structure.spec.variants or (None,)
    return max(1, *(int(free_entries(structure, each).sum()) for each in variants))


def _declared(structure: Structure, variant: Variant) -> BoundedPrior:
    fields = {name: _entries(structure, name, Prior(name)) for name in structure.parameters}
    every = structure.spec._parameters(structure.has_variance)
    for prior in variant.priors:
        if (name := prior.parameter) not in fields and name not in every and not prior.if_present:
            raise unknown_name("parameter", name, fields)
        followers = [k for k, extra in structure.extras.items() if extra.follows == name]
        for name in [prior.parameter] * (prior.parameter in fields) + followers:
            chosen = np.ones(structure.shapes[name], dtype=bool)
            if prior.only and (owners := structure.owners[name]) is not None:
                chosen[np.less(owners, structure.scalars) != (prior.only == "scalars")] = False
            fields[name] = np.where(chosen.ravel(), _entries(structure, name, prior), fields[name])
    return BoundedPrior(*np.concatenate(list(fields.values()), axis=1))


@functools.lru_cache(maxsize=1024)  # variants share most of their priors
def _entries(structure: Structure, name: str, prior: Prior) -> Float[np.ndarray, "5 entries"]:
    """The fields of one parameter's prior, on the scale of the search."""
    own, shape = structure.parameters[name], structure.shapes[name]
    center: Any = own.center if prior.center is None else prior.center
    start: Any = next(each for each in (prior.start, own.start, center) if each is not None)
    spread: Any = own.spread if prior.spread is None else prior.spread
    try:
        center, start, spread = (np.broadcast_to(v, shape) for v in (center, start, spread))
    except ValueError:
        raise InputError(f"the prior of {name!r} must fit its shape, {own.shape}") from None
    held = spread == 0
    if own.log and ((center == 0) & ~(held & own.optional)).any():
        raise InputError(
            f"the prior of {name!r} cannot have a center of 0; only an optional part can be left "
            "out, with a spread of 0 too"
        )
    if own.is_range:  # distances add up over the inputs, so with more each range is longer
        center, start = (math.sqrt(shape[0]) * each for each in (center, start))
    ends = [np.where(held, center, each) for each in (center, own.lower, own.upper, start)]
    center, lower, upper, start = (own._searched(1.0 * each) for each in ends)
    return np.stack([center, np.where(held, 1.0, spread), lower, upper, start]).reshape(5, -1)
