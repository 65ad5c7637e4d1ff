"""Where in its domain a curve or a field matters to a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.gp.core.metrics import along, cross_weights, own_extras
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.parts.curve_grid import grid_points, log_weight_integral
from fgp_jax.gp.parts.parameters import Values
from fgp_jax.gp.parts.weightings import Weighting
from fgp_jax.inputs.kinds import Field
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.splines import Basis, TensorBasis, factors_of, kronecker


def weight_curve(model: Model, name: str, t: Any) -> Float[Array, "*points"]:
    """The fitted weight of a curve at `t`, in the curve's domain. For a posterior, its mean.

    With the paper's weights this is the B-spline whose coefficients are `basis_weights`, as the
    paper plots it. A continuous weight is w(t) itself, whose average over the domain is 1.

    For a field, `t` is `(u, v)` and the result is a map `(len(u), len(v))` that is 1 on average.
    """
    process = process_of(model)
    if isinstance(field := model.space._spline(name), Field):
        unit = [at.reshape(-1) for at in field.unit_axes(t, repr(name))]
        index = list(model.space.curves).index(name)
        return _weight_map(process.structure, index, process.vectors, process.weights, unit)
    curves = component_weight_curves(model, name, t)
    return jnp.tensordot(model._process.weights, curves, axes=1)


def basis_weights(model: Model, name: str) -> Float[Array, "size"]:
    """The weight of each of a curve's basis functions: the diagonal of W, which sums to 1."""
    process = process_of(model)
    index = _curve_index(model, name)
    each = jax.vmap(functools.partial(_basis_weights, process.structure, index))(process.vectors)
    return process.weights @ each


def component_weight_curves(
    model: Model, name: str, t: ArrayLike
) -> Float[Array, "components *points"]:
    """The weight curve under each component of the model."""
    process = process_of(model)
    unit = model.space.curve(name).unit_time(t, repr(name))
    curves = _weight_curves(
        process.structure, _curve_index(model, name), process.vectors, unit.reshape(-1)
    )
    return curves.reshape(len(curves), *unit.shape)


def _curve_index(model: Model, name: str) -> int:
    model.space.curve(name)
    return list(model.space.curves).index(name)


def _own_values(structure: Structure, index: int, vector: Array) -> Values:
    values, weighting = structure.unpack(vector), structure.spec.weighting
    own = {name: values[name][index] for name in (weighting.parameters() if weighting else ())}
    return own | own_extras(structure, structure.scalars + index, values)


def _basis_weights(structure: Structure, index: int, vector: Array) -> Array:
    (basis,) = factors_of(structure.bases[index])
    return _diagonal(basis, structure.spec.weighting, _own_values(structure, index, vector))


def _diagonal(basis: Basis, weighting: Weighting | None, values: Values) -> Array:
    if weighting is None:
        return jnp.full(basis.size, 1 / basis.size)
    return weighting.basis_weights(basis, values)


def _weight(basis: Basis, weighting: Weighting | None, values: Values, t: Array) -> Array:
    if weighting is None or not weighting.continuous:
        return jnp.dot(basis.evaluate(t), _diagonal(basis, weighting, values))
    return jnp.exp(weighting.log_weight(t, values) - log_weight_integral(basis, weighting, values))


@program(static=2)
def _weight_curves(structure: Structure, index: int, vectors: Array, t: Array) -> Array:
    (basis,), weighting = factors_of(structure.bases[index]), structure.spec.weighting
    return jax.vmap(lambda v: _weight(basis, weighting, _own_values(structure, index, v), t))(
        vectors
    )


@program(static=2)
def _weight_map(
    structure: Structure, index: int, vectors: Array, shares: Array, axes: list[Array]
) -> Array:
    basis, weighting = structure.bases[index], structure.spec.weighting
    assert isinstance(basis, TensorBasis)

    def one(vector: Array) -> Array:
        values, mean = _own_values(structure, index, vector), []
        weights = cross_weights(basis, values)
        found = weights.reshape(basis.shape)
        for axis, (factor, at) in enumerate(zip(basis.factors, axes, strict=True)):
            own = functools.partial(_weight, factor, weighting, along(axis, values))
            found = jnp.tensordot(found, factor.evaluate(at) * own(at)[:, None], (0, 1))
            t, widths = grid_points(factor)
            mean.append((own(jnp.asarray(t)) * widths) @ factor.evaluate(t))
        return found / (weights @ kronecker(mean))

    return jnp.tensordot(shares, jax.vmap(one)(vectors), axes=1)
