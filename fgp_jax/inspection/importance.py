"""Which inputs matter to a model."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import median_output
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.derived import Derived
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.parts.kernels import Product, Radial
from fgp_jax.gp.parts.norms import L2
from fgp_jax.gp.parts.pairs import unit_squares
from fgp_jax.programs import program
from fgp_jax.tracing import AnyArray, array_module

Method = Literal["range", "literal", "variance"]
# Below this share of the variance, an input's fitted parameters are noise.
IDLE_SHARE = 0.005
_SWAPPED_RUNS = 512


def importance(model: Model, *, method: Method | None = None) -> dict[str, Float[AnyArray, ""]]:
    """How much each input matters, from 0 to 1.

    Args:
        model: a fitted model, or a posterior, for which this is the posterior mean.
        method: "range" is 1 − g(h; θ), with h the fitted distance between the inputs 0 and 1 on
            the unit scale, which is 1 unless a curve is weighted. "literal" is the paper's
            1 − g(1; θ). "variance" is the share of the predictions' variance that changes when the
            input is swapped between training runs: a total Sobol index. The default is "range"
            for the paper's kind of model, and otherwise "variance".
    """
    values = component_importance(model, method)
    xp = array_module(values, model._mixture.weights)
    mean = xp.asarray(model._mixture.weights) @ xp.asarray(values)
    return dict(zip(model.space.names, mean, strict=True))


def default_method(model: Model) -> Method:
    """The ranges tell all only when they alone set how the output varies."""
    spec = model.spec
    plain = isinstance(spec.kernel, Product | Radial) and spec.norm == L2()
    plain &= not isinstance(model, Derived)
    return "range" if plain and model._structure.terms == 1 else "variance"


def component_importance(model: Model, method: Method | None) -> Float[Array, "components inputs"]:
    """The importance of each input under each component of the model."""
    structure, mixture = arrays_of(model)
    method = method or default_method(model)
    if method == "variance":
        return _swap_shares(structure, mixture)
    if method not in ("range", "literal"):
        raise unknown_name("method", method, ("range", "literal", "variance"))
    if isinstance(model, Derived):
        raise InputError("the ranges of a summary say nothing of its inputs; use 'variance'")
    if not isinstance(model.spec.kernel, Product | Radial):
        raise InputError(f"method {method!r} needs a Product or Radial kernel; use 'variance'")
    return _decorrelation(structure, method == "literal", mixture)


@program(static=2)
def _decorrelation(structure: Structure, literal: bool, mixture: Mixture) -> Array:
    kernel = structure.spec.kernel
    assert isinstance(kernel, Product | Radial)

    def one(vector: Array) -> Array:
        values = structure.unpack(vector)
        metrics = structure.metrics(mixture.frame.covariances, values)
        return 1 - kernel.profile(
            (1.0 if literal else unit_squares(structure.groups, metrics)) / values["ranges"] ** 2
        )

    return jax.lax.map(one, mixture.vectors)


@program(static=1)
def _swap_shares(structure: Structure, mixture: Mixture) -> Array:
    data = mixture.data
    # The golden ratio pairs the runs evenly, however the table is sorted.
    position = jnp.arange(_SWAPPED_RUNS) + 0.5
    n = data.mask.sum()
    base = data.x[(position / _SWAPPED_RUNS * n).astype(int)]
    donor = data.x[(position * (5**0.5 - 1) / 2 % 1 * n).astype(int)]
    owner = structure.column_inputs

    def one(state: Conditioned) -> Array:
        def swapped(index: Array) -> Array:
            return median_output(
                structure, mixture.frame, data, state, jnp.where(owner[None] == index, donor, base)
            )

        means = jax.lax.map(swapped, jnp.arange(-1, structure.inputs))
        changes = 0.5 * jnp.mean((means[1:] - means[:1]) ** 2, axis=1)
        return jnp.minimum(changes / (means[0].var() + 1e-20), 1.0)

    return map_components(structure, mixture, one)
