"""How alike a model has found the levels of a category."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.gp.core.metrics import level_metric, own_extras
from fgp_jax.gp.core.structure import Structure
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program


def level_distances(model: Model, name: str) -> Float[Array, "levels levels"]:
    """The learned distance between each two levels of a category, in the order of its `levels`.

    Levels near 0 act alike. The squares are 1 on average; `importance` says how much the whole
    category matters. For variants or a posterior, this is the mean.
    """
    process = process_of(model)
    model.space.category(name)
    return _distances(
        process.structure, model.space.names.index(name), process.vectors, process.weights
    )


@program(static=2)
def _distances(structure: Structure, index: int, vectors: Array, weights: Array) -> Array:
    def squares(vector: Array) -> Array:
        own = own_extras(structure, index, structure.unpack(vector))
        metric = level_metric(structure.layout.forms[index], own)
        return jnp.diagonal(metric)[:, None] + jnp.diagonal(metric)[None] - 2 * metric

    return safe_sqrt(jnp.tensordot(weights, jax.vmap(squares)(vectors), axes=1))
