"""B-spline bases on [0, 1]: values, derivatives, Gram matrices and projection."""

from fgp_jax.splines.basis import Basis
from fgp_jax.splines.gram import cross_gram, gram, inner_products, quadrature
from fgp_jax.splines.projection import project

__all__ = ["Basis", "cross_gram", "gram", "inner_products", "project", "quadrature"]
