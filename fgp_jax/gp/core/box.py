"""The priors, bounds and starts of the search vector."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.structure import UNIFORM_VARIANCE, Structure
from fgp_jax.gp.core.training import Frame
from fgp_jax.gp.parts.parameters import ABSENT, Parameter
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.tracing import AnyArray


class Box(NamedTuple):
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

    def fix(self, fixed: Float[Array, "parameters"], is_fixed: AnyArray) -> "Box":
        """The box closed around the fixed entries."""
        fixed, is_fixed = (jnp.broadcast_to(part, self.center.shape) for part in (fixed, is_fixed))
        closed = Box(*(jnp.where(is_fixed, fixed, field) for field in self))
        return closed._replace(spread=self.spread)

    def penalty(self, vector: Float[Array, "parameters"]) -> Float[Array, ""]:
        """Minus the log prior, up to a constant. What is held or absent has none."""
        counts = self.free & (vector != ABSENT)
        return 0.5 * jnp.sum(jnp.where(counts, (vector - self.center) / self.spread, 0.0) ** 2)


def box_of(structure: Structure, frame: Frame) -> Box:
    """The box that the parts declare, whatever the spec's variants."""
    return Box(*(field[0] for field in variant_boxes(structure, frame, ())))


def variant_boxes(structure: Structure, frame: Frame, variants: tuple[Variant, ...]) -> Box:
    """A box for each variant, stacked, with the ranges scaled to the training runs' spread."""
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
        metrics = structure.metrics(frame.covariances, structure.unpack(center[0]))
        pairs = zip(metrics, frame.covariances, strict=True)
        variation = jnp.concatenate([jnp.sum(metric * c, axis=(1, 2)) for metric, c in pairs])
        shift = inputs @ jnp.log(jnp.where(variation > 0, variation / UNIFORM_VARIANCE, 1.0)) / 2
    box = Box(
        center + shift[None], jnp.asarray(spread), *(v + shift[None] for v in (lower, upper, start))
    )
    if structure.spec.max_range is None:
        return box
    cap = np.where(inputs.any(axis=1), math.log(structure.spec.max_range), np.inf)[None]
    return box._replace(
        center=jnp.minimum(box.center, cap),
        lower=jnp.minimum(box.lower, cap - 3),
        upper=jnp.where(np.isfinite(cap), cap, box.upper),
        start=jnp.minimum(box.start, cap),
    )


def _declared(structure: Structure, variant: Variant) -> Box:
    declared = dict(structure.parameters)
    for prior in variant.priors:
        if prior.parameter not in declared:
            raise unknown_name("parameter", prior.parameter, declared)
        own = structure.parameters[prior.parameter]
        center: Any = own.center if prior.center is None else prior.center
        start = own.start if prior.start is None else prior.start
        if own.log and prior.center == 0 and not (own.optional and prior.spread == 0):
            raise InputError(
                f"the prior of {prior.parameter!r} cannot have a center of 0; only an optional "
                "part can be left out, with a spread of 0 too"
            )
        if prior.spread == 0:
            changed = dataclasses.replace(
                own, center=center, lower=center, upper=center, start=None
            )
        else:
            spread = prior.spread or own.spread
            changed = dataclasses.replace(own, center=center, spread=spread, start=start)
        declared[prior.parameter] = changed

    def packed(field: str) -> Array:
        values = {name: _field(structure, name, each, field) for name, each in declared.items()}
        return structure.pack(values)

    spreads = [np.broadcast_to(declared[k].spread, shape) for k, shape in structure.shapes.items()]
    widths: Any = np.concatenate([each.ravel() for each in spreads])
    return Box(packed("center"), widths, packed("lower"), packed("upper"), packed("start"))


def _field(structure: Structure, name: str, parameter: Parameter, field: str) -> Any:
    value: Any = getattr(parameter, field)
    value = np.asarray(parameter.center if value is None else value)
    # Distances add up over the inputs, so with more of them each range is expected to be longer.
    is_held = parameter.lower == parameter.upper
    if parameter.is_range and (is_held or field in ("center", "start")):
        return math.sqrt(len(structure.owners[name] or ())) * value
    return value
