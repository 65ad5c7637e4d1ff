"""A specification applied to a layout of inputs: the static part of every compiled function.

It holds no names or bounds, so that data sets of one shape share their compiled code.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.pairs import Group
from fgp_jax.gp.parts.parameters import Parameter, Values
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.space import Space
from fgp_jax.splines import Basis
from fgp_jax.tracing import array_module

MAX_INPUTS = 500
# The variance of a scalar that is uniform on [0, 1].
UNIFORM_VARIANCE = 1 / 12


class Metrics(NamedTuple):
    """For each group, each input's M, and its covariance over the training runs."""

    matrices: tuple[Float[Array, "members size size"], ...]
    covariances: tuple[Float[Array, "members size size"], ...]


class Slot(NamedTuple):
    """Where a parameter lies in the search vector."""

    parameter: Parameter
    shape: tuple[int, ...]
    start: int

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


@dataclasses.dataclass(frozen=True)
class Structure:
    """A `spec` for so many `scalars` and curves of these `bases`."""

    spec: ModelSpec
    scalars: int
    bases: tuple[Basis, ...]
    known_noise: bool

    @property
    def inputs(self) -> int:
        return self.scalars + len(self.bases)

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        groups, first_input, first_column = [], 0, 0
        for basis, members in itertools.groupby((None,) * self.scalars + self.bases):
            group = Group(basis, first_input, first_column, len(list(members)))
            groups.append(group)
            first_input += group.members
            first_column += group.members * group.size
        return tuple(groups)

    @functools.cached_property
    def curve_parameters(self) -> dict[str, Parameter]:
        """The parameters of the norm and the weighting."""
        parts = [part for part in (self.spec.norm, self.spec.weighting) if part is not None]
        merged = _merge(*(part.parameters() for part in parts))
        return {name: dataclasses.replace(each, per="curve") for name, each in merged.items()}

    @property
    def has_fixed_metrics(self) -> bool:
        """Whether the distances between runs stay the same throughout a search."""
        return not (self.bases and self.curve_parameters)

    @functools.cached_property
    def slots(self) -> dict[str, Slot]:
        """Every parameter's place in the search vector. The ranges come first."""
        own = {"ranges": Parameter(0.7 * math.sqrt(self.inputs), 1.5, 1e-3, 1e3, per="input")}
        if self.spec.nugget == "estimate":
            # A tiny nugget has no gradient, so searches come down from a large one.
            own["nugget"] = Parameter(1e-5, 5.0, 1e-11, 1e3, start=1e-2)
        if self.known_noise:
            # With known noise σ² has no closed form. This is σ² over the outputs' variance.
            own["variance"] = Parameter(1.0, 3.0, 1e-8, 1e8)
        counts = {"model": (), "input": (self.inputs,), "curve": (len(self.bases),)}
        slots, start = {}, 0
        for name, each in _merge(own, self.curve_parameters, self.spec.kernel.parameters()).items():
            slots[name] = Slot(each, counts[each.per] + each.shape, start)
            start = slots[name].entries.stop
        return slots

    @functools.cached_property
    def size(self) -> int:
        """The length of the search vector."""
        return max(slot.entries.stop for slot in self.slots.values())

    @functools.cached_property
    def terms(self) -> int:
        """The number of regressors in the mean."""
        levels = jax.ShapeDtypeStruct((1, self.inputs), jnp.float64)
        return jax.eval_shape(self.spec.mean, levels).shape[1]

    @property
    def least_runs(self) -> int:
        """With fewer runs, nothing is left to estimate σ² from."""
        return self.terms + 2

    @property
    def column_inputs(self) -> Int[np.ndarray, "width"]:
        """The input that each column belongs to."""
        sizes = [1] * self.scalars + [basis.size for basis in self.bases]
        return np.repeat(np.arange(self.inputs), sizes)

    def unpack(self, vector: Float[Array, "*draws parameters"]) -> Values:
        """The parameters' values, from a search vector."""
        xp, values = array_module(vector), {}
        vector = xp.asarray(vector)
        for name, slot in self.slots.items():
            value = vector[..., slot.entries].reshape(vector.shape[:-1] + slot.shape)
            values[name] = xp.exp(value) if slot.parameter.log else value
        return values

    def pack(self, values: Mapping[str, Any]) -> Float[Array, "parameters"]:
        """The search vector of these values, each of which is broadcast to its shape."""
        xp, pieces = array_module(values), []
        for name, slot in self.slots.items():
            value = xp.broadcast_to(xp.asarray(values[name], dtype=float), slot.shape).ravel()
            pieces.append(xp.log(value) if slot.parameter.log else value)
        return xp.concatenate(pieces)

    def owners(self, name: str, space: Space) -> tuple[str, ...] | None:
        """The inputs that each have their own value of a parameter; None if there is one value."""
        per = self.slots[name].parameter.per
        return None if per == "model" else space.names[self.scalars if per == "curve" else 0 :]

    def metrics(self, covariances: tuple[Array, ...], values: Values) -> Metrics:
        """Each input's M at these parameters."""
        metrics = []
        for group, covariance in zip(self.groups, covariances, strict=True):
            if group.basis is None:
                metric = jnp.ones((group.members, 1, 1))
            else:
                first = group.first_input - self.scalars
                own = {key: values[key][first:][: group.members] for key in self.curve_parameters}
                metric = jax.vmap(functools.partial(self._matrix, group.basis))(covariance, own)
            if self.spec.standardize:
                variation = jnp.sum(metric * covariance, axis=(1, 2), keepdims=True)
                varies = variation > 0
                metric *= varies * UNIFORM_VARIANCE / jnp.where(varies, variation, 1.0)
            metrics.append(metric)
        return Metrics(tuple(metrics), covariances)

    def regressors(self, x: Float[Array, "runs width"]) -> Float[Array, "runs terms"]:
        """The mean's regressors at runs on the model's scale."""
        levels = [
            group.blocks(x) @ (np.ones(1) if group.basis is None else group.basis.integrals)
            for group in self.groups
        ]
        return self.spec.mean(jnp.concatenate(levels, axis=1))

    def nugget(self, values: Values) -> Array:
        """The noise variance that all runs share, over σ²."""
        return values["nugget"] if "nugget" in values else jnp.asarray(self.spec.nugget or 0.0)

    def _matrix(self, basis: Basis, covariance: Array, values: Values) -> Array:
        grid = CurveGrid(basis, covariance, self.spec.weighting, values)
        matrix = jnp.asarray(self.spec.norm.matrix(grid, values))
        if matrix.shape != covariance.shape:
            raise InputError(f"the norm must return shape {covariance.shape}, got {matrix.shape}")
        return matrix


@functools.lru_cache(maxsize=256)
def structure_of(spec: ModelSpec, space: Space, known_noise: bool = False) -> Structure:
    """The structure of `spec` on `space`."""
    if len(space.names) > MAX_INPUTS:
        raise InputError(
            f"{len(space.names):,} inputs exceed the limit of {MAX_INPUTS}; if many of them are "
            "samples of one curve, declare that curve"
        )
    scalars = len(space.scalars)
    return Structure(spec, scalars, space.bases[scalars:], known_noise)


def _merge(*declarations: dict[str, Parameter]) -> dict[str, Parameter]:
    merged: dict[str, Parameter] = {}
    for declared in declarations:
        if shared := merged.keys() & declared.keys():
            raise InputError(f"two parts of the model both name a parameter {min(shared)!r}")
        merged |= declared
    return merged
