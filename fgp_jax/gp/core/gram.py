"""The public Gram matrix, with or without weights."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.named import searched_value
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.weightings import Weighting
from fgp_jax.runtime import require_float64
from fgp_jax.splines import AnyBasis, Basis, TensorBasis
from fgp_jax.splines import gram as plain_gram
from fgp_jax.tracing import as_floats


def gram(
    basis: AnyBasis,
    weighting: Weighting | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    *,
    derivative: int = 0,
) -> Float[Array, "size size"]:
    """The Gram matrix J = ∫ B(t) B(t)' dt of the basis functions B, over [0, 1].

    Two curves whose coefficients differ by δ have the squared L2 distance δ'Jδ. With a weighting,
    the result is the paper's WJW.

    Args:
        basis: such as `space.curve(name).basis`, or a field's.
        weighting: a part such as `parts.BetaWeights()`.
        parameters: the weighting's, for this one curve: `{"omega": (2.0, 5.0)}`.
        derivative: 1 for the slopes of the basis functions, and so on.
    """
    require_float64()
    if isinstance(basis, TensorBasis):
        if weighting is not None or parameters or derivative:
            raise InputError(
                "for a field, weights and derivatives act along one variable: take the Kronecker "
                "product of the Gram matrices of basis.factors"
            )
        return jnp.asarray(plain_gram(basis))
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be a fgp.Basis, such as a curve's .basis, got {basis!r}")
    if weighting is not None and not isinstance(weighting, Weighting):
        raise InputError(f"weighting must be an instance of parts.Weighting, got {weighting!r}")
    declared = {} if weighting is None else weighting.parameters()
    given = {} if parameters is None else parameters
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must be a dict such as {{'omega': (2, 5)}}, got {given!r}")
    for name in given:
        if name not in declared:
            raise unknown_name("parameter", name, declared)
    for name, each in declared.items():
        if name not in given:
            raise InputError(f"the weighting needs a value for {name!r}, of shape {each.shape}")
        searched_value(name, given[name], each)
    values = {name: as_floats(name, given[name]) for name in declared}
    matrix = CurveGrid(basis, np.eye(basis.size), weighting, values).gram(derivative)  # type: ignore[arg-type]
    return jnp.asarray((matrix + matrix.T) / 2)
