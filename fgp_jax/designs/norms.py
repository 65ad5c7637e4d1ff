"""A model's norm parts, as measures of how far apart a design's curves are."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fgp_jax import parts
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.space import Space
from fgp_jax.splines import AnyBasis, Basis, factors_of, kronecker
from fgp_jax.tracing import as_floats, is_concrete, require_finite

Norms = parts.Norm | Mapping[str, parts.Norm] | None
NormParameters = Mapping[str, Any] | None


def norm_factors(space: Space, norm: Norms, values: NormParameters) -> dict[str, np.ndarray]:
    """For each curve whose norm is not L2, a lower triangular L with LL' that norm's matrix."""
    norms = _by_curve(space, norm)
    if not isinstance(values := {} if values is None else values, Mapping):
        raise InputError(f"norm_parameters must be a dict by parameter name, got {values!r}")
    known = {name for part in norms.values() for name in part.parameters()}
    for name, value in values.items():
        if name not in known:
            raise unknown_name("parameter of the norm", name, sorted(known))
        for curve in value if isinstance(value, Mapping) else ():
            space._spline(curve)
            if curve not in norms or name not in norms[curve].parameters():
                raise InputError(f"the norm of curve {curve!r} has no parameter {name!r}")
    return {
        name: _factor(name, _matrix(part, space._spline(name).basis, _values(part, name, values)))
        for name, part in norms.items()
        if type(part) is not parts.L2
    }


def _by_curve(space: Space, norm: Norms) -> dict[str, parts.Norm]:
    if norm is None:
        return {}
    for part in norm.values() if isinstance(norm, Mapping) else [norm]:
        if not isinstance(part, parts.Norm):
            raise InputError(
                "norm must be an instance of parts.Norm, such as parts.Sobolev(), or a dict of "
                f"them by curve, got {part!r}"
            )
    norms = dict(norm) if isinstance(norm, Mapping) else dict.fromkeys(space.curves, norm)
    for name in norms:
        space._spline(name)
    return norms


def _values(part: parts.Norm, curve: str, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """One curve's parameters: as given for it or for all curves, and else each prior's median."""
    values = {}
    for name, declared in part.parameters().items():
        value = given.get(name, declared.center)
        value = as_floats(
            name, value.get(curve, declared.center) if isinstance(value, Mapping) else value
        )
        if not is_concrete(value):
            raise InputError(f"{name} must be known when the function is compiled")
        require_finite(name, value)
        if value.shape not in ((), declared.shape):
            raise InputError(f"{name} must have shape {declared.shape}, got {value.shape}")
        if declared.log and (value < 0).any():
            raise InputError(f"{name} must not be negative, got {value}")
        values[name] = np.broadcast_to(value, declared.shape)
    return values


def _matrix(part: parts.Norm, basis: AnyBasis, values: dict[str, np.ndarray]) -> np.ndarray:
    return kronecker([_along(part, factor, values) for factor in factors_of(basis)])


def _along(part: parts.Norm, basis: Basis, values: dict[str, np.ndarray]) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        arrays = {name: jnp.asarray(value) for name, value in values.items()}
        # There are no training runs yet, so the curves are taken to vary as a hypercube's do.
        grid = parts.CurveGrid(basis, jnp.asarray(np.eye(basis.size) / 12), None, arrays)
        matrix = as_floats("the norm's matrix", part.matrix(grid, arrays))
    if matrix.shape != (basis.size,) * 2:
        raise InputError(f"the norm must return shape {(basis.size,) * 2}, got {matrix.shape}")
    return matrix


def _factor(name: str, matrix: np.ndarray) -> Float[np.ndarray, "size size"]:
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"the norm's matrix for curve {name!r} must be finite and not all zero")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -1e-9 * values[-1]:
        raise InputError(f"the norm's matrix for curve {name!r} is not positive semi-definite")
    # Unlike Cholesky's method this allows a norm that ignores some directions.
    return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))[None]).T).R.T
