"""Norms of curves. Each is one function that returns the M of the squared distance δ'Mδ."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.parameters import Parameter, Part, Values
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import AnyArray


@dataclasses.dataclass(frozen=True)
class Norm(Part):
    """The base class of ways to measure how far apart two curves are, in a model or a design.

    For your own, write a frozen dataclass with `matrix`, and list what it learns in `parameters`.
    """

    def matrix(self, grid: CurveGrid, values: Values) -> Float[AnyArray, "size size"]:
        """The symmetric, positive semi-definite M that makes δ'Mδ one curve's squared distance.

        δ is a difference of coefficients. `grid` is the curve's basis, and `values` its parameters.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class L2(Norm):
    """The paper's norm, ∫ f(t)² dt: only the values of a difference f count, and not its shape."""

    def matrix(self, grid: CurveGrid, values: Values) -> AnyArray:
        return grid.gram()


@dataclasses.dataclass(frozen=True)
class Sobolev(Norm):
    """A norm with slopes, ∫ f² + a₁ f'² + a₂ f''² dt, for outputs that follow a curve's shape.

    The learned `derivative_mix` is how much each derivative adds to the distances between the
    training curves, as a multiple of what the values add.
    """

    def parameters(self) -> dict[str, Parameter]:
        return {"derivative_mix": Parameter(0.1, 3.0, 1e-8, 1e6, shape=(2,), optional=True)}

    def matrix(self, grid: CurveGrid, values: Values) -> AnyArray:
        level = matrix = grid.gram()
        variation = grid.variation(level)
        for derivative in range(1, min(3, grid.basis.order)):
            term = grid.gram(derivative)
            # Where the runs differ only by a shift, a derivative is all rounding errors.
            floor = 1e-12 * variation * jnp.trace(term) / jnp.trace(level) + 1e-100
            share, own = values["derivative_mix"][derivative - 1], grid.variation(term)
            matrix = matrix + term * jnp.where(own > floor, share * variation / (own + floor), 0.0)
        return matrix


@dataclasses.dataclass(frozen=True)
class Smoothed(Norm):
    """Another norm after smoothing: ∬ f(s) exp(−(s − t)² / 2ℓ²) f(t) ds dt, for L2.

    With a long `time_scale` ℓ, a share of the domain, only the curve's weighted average counts.
    With a short one this is the `base` norm.
    """

    base: Norm = L2()

    def parameters(self) -> dict[str, Parameter]:
        return {"time_scale": Parameter(0.3, 2.0, 2e-3, 300.0)} | self.base.parameters()

    def matrix(self, grid: CurveGrid, values: Values) -> AnyArray:
        coupling = jnp.exp(-0.5 * grid.gaps**2 / values["time_scale"] ** 2)
        coupling /= grid.widths @ coupling @ grid.widths
        return self.base.matrix(dataclasses.replace(grid, coupling=coupling), values)


@dataclasses.dataclass(frozen=True)
class ByCurve(Norm):
    """Another norm for each curve: what `ModelSpec(norm={name: norm})` makes.

    Attributes:
        norms: a (name, norm) pair for every curve.
    """

    norms: tuple[tuple[str, Norm], ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "norms", tuple(dict(self.norms).items()))
        for name, norm in self.norms:
            if not isinstance(norm, Norm) or isinstance(norm, ByCurve):
                raise InputError(
                    f"the norm of {name!r} must be an instance of parts.Norm: {norm!r}"
                )

    @property
    def names(self) -> tuple[str, ...]:
        """The curves."""
        return tuple(name for name, _ in self.norms)

    def of(self, name: str) -> Norm:
        """The norm of the curve `name`."""
        return dict(self.norms)[name]

    def require_curves(self, space: Space) -> None:
        """Refuse a `space` whose curves are not those named."""
        for name in self.names:
            space._spline(name)
        if missing := [name for name in space.curves if name not in self.names]:
            raise InputError(f"the spec has no norm for the curve {missing[0]!r}; name every curve")

    def parameters(self) -> dict[str, Parameter]:
        shared: dict[str, Parameter] = {}
        for curve, norm in self.norms:
            for name, each in norm.parameters().items():
                earlier = shared.get(name, each)
                if dataclasses.replace(earlier, inputs=None) != each:
                    raise InputError(f"two norms declare the parameter {name!r} differently")
                shared[name] = dataclasses.replace(each, inputs=(*(earlier.inputs or ()), curve))
        return shared

    def matrix(self, grid: CurveGrid, values: Values) -> AnyArray:
        raise InputError("norms by curve cannot stand inside another norm; wrap each of them")
