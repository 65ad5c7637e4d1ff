"""Products of B-splines, for inputs over two or three variables."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.splines.basis import Basis
from fgp_jax.tracing import AnyArray, array_module, as_floats


@dataclasses.dataclass(frozen=True)
class TensorBasis:
    """Every product of one function from each of `factors`. The last index runs fastest."""

    factors: tuple[Basis, ...]

    @property
    def size(self) -> int:
        """The number of products."""
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each factor."""
        return tuple(factor.size for factor in self.factors)

    @property
    def integrals(self) -> Float[np.ndarray, "size"]:
        """The integral of each product over the unit square or cube. They sum to 1."""
        return kronecker([factor.integrals for factor in self.factors])

    def evaluate(self, t: ArrayLike) -> Float[AnyArray, "*points size"]:
        """Every product at points whose last axis holds their coordinates."""
        at = as_floats("t", t)
        values = self.factors[0].evaluate(at[..., 0])
        for axis, factor in enumerate(self.factors[1:], 1):
            products = values[..., None] * factor.evaluate(at[..., axis])[..., None, :]
            values = products.reshape(*at.shape[:-1], values.shape[-1] * factor.size)
        return values


AnyBasis = Basis | TensorBasis


def factors_of(basis: AnyBasis) -> tuple[Basis, ...]:
    """One basis for each variable."""
    return basis.factors if isinstance(basis, TensorBasis) else (basis,)


def kronecker(arrays: Sequence[Any]) -> Any:
    """The Kronecker product of them all, in the order of a `TensorBasis`."""
    return functools.reduce(array_module(arrays).kron, arrays)


def grid_of(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "points variables"]:
    """Every combination of one value from each axis, the last running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
