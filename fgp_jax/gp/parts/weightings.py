"""Weights over a curve's domain, which say when the curve matters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.parts.parameters import Parameter, Part, Values
from fgp_jax.splines import Basis, PeriodicBasis


@dataclasses.dataclass(frozen=True)
class Weighting(Part):
    """The base class of weights w(t) over a curve's domain, which learn when the curve matters.

    Give one to `ModelSpec(weighting=...)`; two combine with `*`. For your own, write a frozen
    dataclass with `log_weight`, and declare what it learns in `parameters`.

    Attributes:
        continuous: False gives each basis function one weight, the paper's W. True multiplies the
            curve by w(t) itself, and integrates by quadrature.
    """

    continuous: bool = False

    def log_weight(self, t: Float[Array, "points"], values: Values) -> Float[Array, "points"]:
        """log w up to a constant, at each `t` in [0, 1], for one curve's parameters `values`."""
        raise NotImplementedError

    def __mul__(self, other: "Weighting") -> "Weighting":
        return MultipliedWeights(self.continuous or other.continuous, first=self, second=other)

    def basis_weights(self, basis: Basis, values: Values) -> Float[Array, "size"]:
        """One weight for each function of `basis`, at the parameters `values`. They sum to 1."""
        return jax.nn.softmax(self.log_weight(jnp.asarray(weight_sites(basis)), values))


def weight_sites(basis: Basis) -> Float[np.ndarray, "size"]:
    """Where each basis function takes its weight: at its peak.

    The outer two peak at 0 and 1, where a Beta density is 0 or infinite, and use their centroid.
    """
    if isinstance(basis, PeriodicBasis):  # the first may peak at 0, and takes a point beside it
        return np.maximum(basis.peaks, 0.25 / basis.size)
    sites = basis.peaks.copy()
    sites[[0, -1]] = basis.centroids[[0, -1]]
    return sites


@dataclasses.dataclass(frozen=True)
class BetaWeights(Weighting):
    """The paper's weights: a Beta density over the domain, for one window that matters.

    Its two parameters `omega` are learned; at (1, 1) it is flat. For `continuous`, see `Weighting`.
    """

    def parameters(self) -> dict[str, Parameter]:
        # Below 1/2 the square of the density has no integral.
        least = 0.6 if self.continuous else 0.05
        return {"omega": Parameter(1.0, 1.0, least, 200.0, shape=(2,))}

    def log_weight(self, t: Array, values: Values) -> Array:
        a, b = values["omega"]
        inside = jnp.clip(t, 1e-6, 1 - 1e-6)
        return (a - 1) * jnp.log(inside) + (b - 1) * jnp.log1p(-inside)


@dataclasses.dataclass(frozen=True)
class FreeWeights(Weighting):
    """Smooth weights of any shape, with several windows if need be: log w = Σ c_j cos(jπt).

    Attributes:
        continuous: as in `Weighting`.
        terms: the number of cosines. The prior on c_j narrows as j grows.
    """

    continuous: bool = True
    terms: int = 6

    def __post_init__(self) -> None:
        if whole_number("terms", self.terms, 1) > 100:
            raise InputError(f"terms must be at most 100, got {self.terms}")

    def parameters(self) -> dict[str, Parameter]:
        spread = tuple(1.0 / j**0.5 for j in range(1, self.terms + 1))
        return {"weight_terms": Parameter(0.0, spread, -15.0, 15.0, (self.terms,), log=False)}

    def log_weight(self, t: Array, values: Values) -> Array:
        frequencies = np.pi * jnp.arange(1, self.terms + 1)
        return jnp.cos(jnp.outer(t, frequencies)) @ values["weight_terms"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultipliedWeights(Weighting):
    """The product `first * second` of two weightings whose parameters have different names."""

    first: Weighting
    second: Weighting

    def __post_init__(self) -> None:
        if self.first.parameters().keys() & self.second.parameters().keys():
            raise InputError("two weightings that are multiplied must be of different kinds")

    def parameters(self) -> dict[str, Parameter]:
        return self.first.parameters() | self.second.parameters()

    def log_weight(self, t: Array, values: Values) -> Array:
        return self.first.log_weight(t, values) + self.second.log_weight(t, values)
