"""Each input's M at given parameters, and the parameters that categories and fields bring.

A field's M is the Kronecker product of the spec's norm along each variable, with that variable's
own values of the norm's and the weighting's parameters: `omega`, `omega_v`, `omega_w`.
"""

import functools
import itertools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.norms import ByCurve, Norm
from fgp_jax.gp.parts.pairs import Group
from fgp_jax.gp.parts.parameters import Parameter, Values
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.weightings import weight_sites
from fgp_jax.inputs.forms import Form, Layout
from fgp_jax.splines import Basis, TensorBasis, factors_of, gram, grid_of, kronecker

SUFFIXES = ("", "_v", "_w")
# With more levels the pairs are too many, and each level learns only how far it is from the rest.
MOST_PAIRED_LEVELS = 16
_LIKENESS_SPREAD = 0.5
# The frequencies along each variable of the terms that free weights add to a field's product.
_CROSS_TERMS = {
    2: np.array(list(itertools.product((1, 2, 3), repeat=2))),
    3: np.array(
        [t for t in itertools.product(range(3), repeat=3) if t.count(0) == 1 and sum(t) < 4]
    ),
}


class Extra(NamedTuple):
    """A parameter of some inputs only. It takes a variant's priors for the one it `follows`."""

    parameter: Parameter
    owners: tuple[int, ...]
    follows: str | None = None


class Applied(Protocol):
    """What this module needs of a `Structure`."""

    @property
    def spec(self) -> ModelSpec: ...
    @property
    def scalars(self) -> int: ...
    @property
    def positions(self) -> tuple[tuple[str, int], ...]: ...
    @property
    def extras(self) -> dict[str, Extra]: ...


def extra_parameters(
    spec: ModelSpec, layout: Layout, positions: tuple[tuple[str, int], ...]
) -> dict[str, Extra]:
    """The `likeness` of each category with three levels or more, and the fields' parameters."""
    extras: dict[str, Extra] = {}
    for index, form in enumerate(layout.forms):
        if (count := form.levels) > 2:
            shape = (count * (count - 1) // 2 if count <= MOST_PAIRED_LEVELS else count,)
            declared = Parameter(0.0, _LIKENESS_SPREAD, -8.0, 8.0, shape, "input", log=False)
            name = f"likeness_{len(extras) + 1}" if extras else "likeness"
            extras[name] = Extra(declared, (index,), "likeness" if extras else None)
    variables = [0 if f.basis is None else len(factors_of(f.basis)) for f in layout.forms]
    for name, each in spec._curve_parameters().items():
        named = [place for own, place in positions if own in (each.inputs or ())]
        for axis in (1, 2):
            having = [i for i, count in enumerate(variables) if count > axis]
            if owners := tuple(i for i in having if each.inputs is None or i in named):
                extras[name + SUFFIXES[axis]] = Extra(each, owners, name)
    if "weight_terms_v" in extras:
        terms = Parameter(0.0, 0.5, -15.0, 15.0, (9,), "curve", log=False)
        extras["weight_cross_terms"] = extras["weight_terms_v"]._replace(parameter=terms)
    return extras


def group_metrics(
    structure: Applied, group: Group, covariances: Array, values: Values
) -> Float[Array, "members size size"]:
    """The M of each member of a group, before any standardising."""
    form, spec, members = group.form, structure.spec, range(group.first_input, group.inputs.stop)
    if form.levels:
        return jnp.stack([level_metric(form, own_extras(structure, i, values)) for i in members])
    if form.basis is None:
        return jnp.broadcast_to(form.metric()[None], covariances.shape)
    first = group.first_input - structure.scalars
    own = {key: values[key][first:][: group.members] for key in spec._curve_parameters()}
    if isinstance(form.basis, Basis) and not isinstance(spec.norm, ByCurve):
        return jax.vmap(functools.partial(_metric, spec, spec.norm, form))(covariances, own)
    names, found = {place: name for name, place in structure.positions}, []
    for i, index in enumerate(members):
        norm = spec.norm.of(names[index]) if isinstance(spec.norm, ByCurve) else spec.norm
        its = {key: own[key][i] for key in own} | own_extras(structure, index, values)
        found.append(_metric(spec, norm, form, covariances[i], its))
    return jnp.stack(found)


def own_extras(structure: Applied, index: int, values: Values) -> Values:
    """One input's values of the extra parameters."""
    extras = structure.extras.items()
    return {k: values[k][each.owners.index(index)] for k, each in extras if index in each.owners}


def along(axis: int, values: Values) -> Values:
    """A field's values as its norm and weighting see them along one variable."""
    return {name: values.get(name + SUFFIXES[axis], each) for name, each in values.items()}


def cross_weights(basis: TensorBasis, values: Values) -> Float[Array, "size"]:
    """A factor for each coefficient, by which free weights depart from a product of windows."""
    if "weight_cross_terms" not in values:
        return jnp.ones(basis.size)
    sites = grid_of([weight_sites(factor) for factor in basis.factors])
    waves = np.cos(np.pi * sites[:, None] * _CROSS_TERMS[len(basis.factors)][None]).prod(axis=2)
    return jnp.exp(waves @ values["weight_cross_terms"])


def level_metric(form: Form, values: Values) -> Array:
    """Levels as points, on average 1 apart. A likeness of 0 leaves all pairs equally far apart.

    The points are the rows of I + S, centred, with the likeness of each pair in the symmetric S.
    Every arrangement can be reached, and none depends on the order of the levels.
    """
    if not values:
        return jnp.asarray(form.metric())
    (likeness,), count = values.values(), form.levels
    if count <= MOST_PAIRED_LEVELS:
        places = np.zeros((count, count), int)
        places[np.triu_indices(count, 1)] = 1 + np.arange(len(likeness))
        points = jnp.append(1.0, likeness)[places + places.T]
    else:
        points = jnp.diag(jnp.exp(-likeness))
    centring = np.eye(count) - 1 / count
    points = jnp.asarray(centring @ points @ centring)
    metric = points @ points.T
    return metric / (jnp.sum(metric * form.extremes) + 1e-12)


def _metric(spec: ModelSpec, norm: Norm, form: Form, covariance: Array, values: Values) -> Array:
    def matrix(basis: Basis, covariance: Array, values: Values) -> Array:
        found = jnp.asarray(
            norm.matrix(CurveGrid(basis, covariance, spec.weighting, values), values)
        )
        if found.shape != covariance.shape:
            raise InputError(f"the norm must return shape {covariance.shape}, got {found.shape}")
        return found

    if isinstance(basis := form.basis, TensorBasis):
        weights = cross_weights(basis, values)
        factors = [
            matrix(factor, _marginal(basis, covariance, axis), along(axis, values))
            for axis, factor in enumerate(basis.factors)
        ]
        return kronecker(factors) * jnp.outer(weights, weights)
    assert basis is not None
    if form.turns:  # the cosine's and the sine's
        covariance = covariance[: basis.size, : basis.size] + covariance[basis.size :, basis.size :]
    return form.metric(matrix(basis, covariance, values))


def _marginal(basis: TensorBasis, covariance: Array, axis: int) -> Array:
    """The covariance of a field's curves along one variable, averaged over the others."""
    count, size = len(basis.factors), basis.shape[axis]
    others = kronecker([gram(factor) for i, factor in enumerate(basis.factors) if i != axis])
    blocks = jnp.moveaxis(jnp.reshape(covariance, basis.shape * 2), (axis, count + axis), (0, 1))
    return blocks.reshape(size, size, -1) @ others.ravel()
