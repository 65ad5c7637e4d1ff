"""The priors, bounds and starts of the search vector."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import unknown_name
from fgp_jax.gp.core.structure import UNIFORM_VARIANCE, Structure
from fgp_jax.gp.core.training import Frame
from fgp_jax.gp.parts.parameters import Parameter
from fgp_jax.gp.parts.variants import Variant


class Box(NamedTuple):
    """The normal prior, the bounds and the first start of each entry of the search vector."""

    center: Float[Array, "parameters"]
    spread: Float[Array, "parameters"]
    lower: Float[Array, "parameters"]
    upper: Float[Array, "parameters"]
    start: Float[Array, "parameters"]

    def fix(self, fixed: Float[Array, "parameters"], is_fixed: Array) -> "Box":
        """The box closed around the fixed entries."""
        fixed, is_fixed = (jnp.broadcast_to(part, self.center.shape) for part in (fixed, is_fixed))
        closed = Box(*(jnp.where(is_fixed, fixed, field) for field in self))
        return closed._replace(spread=self.spread)

    def penalty(self, vector: Float[Array, "parameters"]) -> Float[Array, ""]:
        """Minus the log prior, up to a constant."""
        return 0.5 * jnp.sum(((vector - self.center) / self.spread) ** 2)


def box_of(structure: Structure, frame: Frame) -> Box:
    """The box that the parts declare, whatever the spec's variants."""
    return Box(*(field[0] for field in variant_boxes(structure, frame, ())))


def variant_boxes(structure: Structure, frame: Frame, variants: tuple[Variant, ...]) -> Box:
    """A box for each variant, stacked, with the ranges scaled to the training runs' spread."""
    each = [_declared(structure, variant) for variant in variants or (Variant(""),)]
    center, spread, lower, upper, start = map(np.stack, zip(*each, strict=True))
    shift = jnp.zeros(structure.size)
    if not structure.spec.standardize:
        metrics = structure.metrics(frame.covariances, structure.unpack(center[0]))
        pairs = zip(*metrics, strict=True)
        variation = jnp.concatenate([jnp.sum(metric * c, axis=(1, 2)) for metric, c in pairs])
        shift = 0.5 * jnp.log(jnp.where(variation > 0, variation / UNIFORM_VARIANCE, 1.0))
        shift = jnp.pad(shift, (0, structure.size - structure.inputs))
    box = Box(
        center + shift[None], jnp.asarray(spread), *(v + shift[None] for v in (lower, upper, start))
    )
    if structure.spec.max_range is None:
        return box
    cap = np.full((1, structure.size), np.inf)
    cap[:, : structure.inputs] = math.log(structure.spec.max_range)
    return box._replace(
        center=jnp.minimum(box.center, cap),
        lower=jnp.minimum(box.lower, cap - 3),
        upper=jnp.where(np.isfinite(cap), cap, box.upper),
        start=jnp.minimum(box.start, cap),
    )


def _declared(structure: Structure, variant: Variant) -> Box:
    declared = {name: slot.parameter for name, slot in structure.slots.items()}
    for prior in variant.priors:
        if prior.parameter not in declared:
            raise unknown_name("parameter", prior.parameter, declared)
        unit = math.sqrt(structure.inputs) if prior.parameter == "ranges" else 1.0
        own = structure.slots[prior.parameter].parameter
        center: Any = own.center if prior.center is None else unit * prior.center
        start = own.start if prior.start is None else unit * prior.start
        if prior.spread == 0:
            changed = dataclasses.replace(
                own, center=center, lower=center, upper=center, start=None
            )
        else:
            spread = prior.spread or own.spread
            changed = dataclasses.replace(own, center=center, spread=spread, start=start)
        declared[prior.parameter] = changed

    def packed(field: str) -> Array:
        return structure.pack({name: _field(each, field) for name, each in declared.items()})

    spreads = [np.broadcast_to(declared[k].spread, s.shape) for k, s in structure.slots.items()]
    widths: Any = np.concatenate([each.ravel() for each in spreads])
    return Box(packed("center"), widths, packed("lower"), packed("upper"), packed("start"))


def _field(parameter: Parameter, name: str) -> float | tuple[float, ...]:
    value = getattr(parameter, name)
    return parameter.center if value is None else value
