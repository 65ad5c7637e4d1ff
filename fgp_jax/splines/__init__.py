"""B-spline bases on [0, 1]: values, derivatives, Gram matrices and projection."""

from fgp_jax.splines.basis import Basis
from fgp_jax.splines.gram import cross_gram, gram, inner_products, quadrature
from fgp_jax.splines.periodic import PeriodicBasis
from fgp_jax.splines.projection import project
from fgp_jax.splines.tensor import AnyBasis, TensorBasis, factors_of, grid_of, kronecker

__all__ = [
    "AnyBasis",
    "Basis",
    "PeriodicBasis",
    "TensorBasis",
    "cross_gram",
    "factors_of",
    "gram",
    "grid_of",
    "inner_products",
    "kronecker",
    "project",
    "quadrature",
]
