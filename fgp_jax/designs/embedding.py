"""From rows of coefficients to points whose plain distance is that of the runs, in any norm."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax import parts
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.forms import Form
from fgp_jax.inputs.space import Space
from fgp_jax.splines import Basis, factors_of, kronecker
from fgp_jax.tracing import as_floats, is_concrete, require_finite


@functools.lru_cache(maxsize=64)
def _l2_factor(form: Form) -> np.ndarray:
    return np.linalg.cholesky(form.metric())


def factor_bands(
    space: Space, factors: Mapping[str, np.ndarray] | None = None, relative: bool = True
) -> Float[np.ndarray, "bands width"]:
    """The diagonals of L, with LL' the matrix of the combined distance on the unit scale.

    Basis functions overlap only `order` at a time, so in the L2 norm the other diagonals are zero.

    Args:
        space: the inputs.
        factors: the lower triangular L of each curve that has another norm.
        relative: whether all distances may be off by a common factor. That changes no design of
            the named criteria, and keeps their high powers within range.
    """
    factors, layout = factors or {}, space._layout
    own = [
        form.metric(factors[name]) if name in factors else _l2_factor(form)
        for name, form in zip(space.names, layout.forms, strict=True)
    ]
    depths = [
        len(factor) if name in factors else 1 + np.subtract(*np.nonzero(factor)).max()
        for name, factor in zip(space.names, own, strict=True)
    ]
    starts = np.cumsum([0, *layout.sizes])
    bands, gains = np.zeros((max(depths), starts[-1])), np.ones(starts[-1])
    for form, factor, depth, start in zip(layout.forms, own, depths, starts, strict=False):
        gains[start : start + form.size] = np.linalg.norm(factor) / np.linalg.norm(_l2_factor(form))
        for below in range(depth):
            bands[below, start : start + form.size - below] = np.diagonal(factor, -below)
    lower, upper = (logged(ends, space._axes.log) for ends in (space.lower, space.upper))
    firsts = [space.columns(name).start for name in space.names]
    stretch = np.repeat(((upper - lower) / space.scale)[firsts], layout.sizes)
    return bands * (stretch / (stretch * gains).max() if relative else stretch)


def embed(rows: Float[Array, "runs width"], bands: Array) -> Float[Array, "runs width"]:
    """`rows @ L`."""
    padded, width = jnp.pad(rows, ((0, 0), (0, len(bands) - 1))), rows.shape[1]
    parts = [padded[:, below : below + width] * bands[below, None] for below in range(len(bands))]
    return sum(parts[1:], parts[0])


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
    factors = {}
    for name, part in norms.items():
        if type(part) is not parts.L2:
            own, bases = (
                _parameter_values(part, name, values),
                factors_of(space._spline(name).basis),
            )
            matrix = kronecker([_norm_matrix(part, basis, own) for basis in bases])
            factors[name] = _checked_factor(name, matrix)
    return factors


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


def _parameter_values(
    part: parts.Norm, curve: str, given: Mapping[str, Any]
) -> dict[str, np.ndarray]:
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


def _norm_matrix(part: parts.Norm, basis: Basis, values: dict[str, np.ndarray]) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        arrays = {name: jnp.asarray(value) for name, value in values.items()}
        # There are no training runs yet, so the curves are taken to vary as a hypercube's do.
        grid = parts.CurveGrid(basis, jnp.asarray(np.eye(basis.size) / 12), None, arrays)
        matrix = as_floats("the norm's matrix", part.matrix(grid, arrays))
    if matrix.shape != (basis.size,) * 2:
        raise InputError(f"the norm must return shape {(basis.size,) * 2}, got {matrix.shape}")
    return matrix


def _checked_factor(name: str, matrix: np.ndarray) -> Float[np.ndarray, "size size"]:
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"the norm's matrix for curve {name!r} must be finite and not all zero")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -1e-9 * values[-1]:
        raise InputError(f"the norm's matrix for curve {name!r} is not positive semi-definite")
    # Unlike Cholesky's method this allows a norm that ignores some directions.
    return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))[None]).T).R.T
