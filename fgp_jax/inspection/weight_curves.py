"""When in its domain a curve matters to a model."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.parts.curve_grid import log_weight_integral
from fgp_jax.gp.parts.parameters import Values


def weight_curve(model: Model, name: str, t: ArrayLike) -> Float[Array, "*points"]:
    """The fitted weight of a curve at `t`, in the curve's domain. For a posterior, its mean.

    With the paper's weights this is the B-spline whose coefficients are `basis_weights`, as the
    paper plots it. A continuous weight is w(t) itself, whose average over the domain is 1.
    """
    curves = component_weight_curves(model, name, t)
    return jnp.tensordot(model._mixture.weights, curves, axes=1)


def basis_weights(model: Model, name: str) -> Float[Array, "size"]:
    """The weight of each of a curve's basis functions: the diagonal of W, which sums to 1."""
    structure, mixture = arrays_of(model)
    index = _curve_index(model, name)
    each = jax.vmap(functools.partial(_basis_weights, structure, index))(mixture.vectors)
    return mixture.weights @ each


def component_weight_curves(
    model: Model, name: str, t: ArrayLike
) -> Float[Array, "components *points"]:
    """The weight curve under each component of the model."""
    structure, mixture = arrays_of(model)
    unit = model.space.curve(name).unit_time(t, repr(name))
    curves = _weight_curves(structure, _curve_index(model, name), mixture.vectors, unit.reshape(-1))
    return curves.reshape(len(curves), *unit.shape)


def _curve_index(model: Model, name: str) -> int:
    model.space.curve(name)
    return list(model.space.curves).index(name)


def _own_values(structure: Structure, index: int, vector: Array) -> Values:
    assert structure.spec.weighting is not None
    values = structure.unpack(vector)
    return {name: values[name][index] for name in structure.spec.weighting.parameters()}


def _basis_weights(structure: Structure, index: int, vector: Array) -> Array:
    basis, weighting = structure.bases[index], structure.spec.weighting
    if weighting is None:
        return jnp.full(basis.size, 1 / basis.size)
    return weighting.basis_weights(basis, _own_values(structure, index, vector))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _weight_curves(structure: Structure, index: int, vectors: Array, t: Array) -> Array:
    basis, weighting = structure.bases[index], structure.spec.weighting

    def one(vector: Array) -> Array:
        if weighting is None or not weighting.continuous:
            return jnp.dot(basis.evaluate(t), _basis_weights(structure, index, vector))
        values = _own_values(structure, index, vector)
        return jnp.exp(
            weighting.log_weight(t, values) - log_weight_integral(basis, weighting, values)
        )

    return jax.vmap(one)(vectors)
