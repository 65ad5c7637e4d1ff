"""Kernels: covariance up to the factor σ². They combine with `+` and `*`."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Parameter, Part, Values
from fgp_jax.gp.parts.profiles import Matern52, Profile


@dataclasses.dataclass(frozen=True)
class Kernel(Part):
    """A covariance between runs. A subclass defines the call."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        """The covariance of each pair."""
        raise NotImplementedError

    def __add__(self, other: "Kernel") -> "Kernel":
        return Added(self, other)

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Multiplied(self, other)


@dataclasses.dataclass(frozen=True)
class Product(Kernel):
    """The paper's kernel: one factor g(h; θ) for each input."""

    profile: Profile = Matern52()

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if pairs.distances is not None and pairs.moment_weights is None:
            return self.profile.scaled_product(pairs.distances, 1 / pairs.ranges)
        return self.profile.product(pairs.squared())


@dataclasses.dataclass(frozen=True)
class Radial(Kernel):
    """One g of the combined distance, in which each input has its own θ."""

    profile: Profile = Matern52()

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.profile(pairs.total_squared())


@dataclasses.dataclass(frozen=True)
class Linear(Kernel):
    """1 + Σ a ⟨f, f̃⟩ over the curves, in each curve's norm, with a learned `linear_variance` a.

    Attributes:
        scalars: whether the scalars enter in the same way.
    """

    scalars: bool = False

    def parameters(self) -> dict[str, Parameter]:
        per = "input" if self.scalars else "curve"
        return {"linear_variance": Parameter(0.3, 3.0, 1e-14, 1e5, per=per)}  # type: ignore[arg-type]

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        unused = 0 if self.scalars else pairs.scalars
        return 1 + pairs.inner(jnp.pad(values["linear_variance"], (unused, 0)))


@dataclasses.dataclass(frozen=True)
class Scaled(Kernel):
    """Another kernel times a learned `amplitude`, for a term of a sum."""

    kernel: Kernel

    def parameters(self) -> dict[str, Parameter]:
        return self.kernel.parameters() | {"amplitude": Parameter(0.1, 3.0, 1e-10, 1e4)}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return values["amplitude"] * self.kernel(pairs, values)


@dataclasses.dataclass(frozen=True)
class WithMoments(Kernel):
    """Another kernel, in which each curve's distance also counts three moments of its values.

    They let it follow an output such as an energy or a yield, ∫φ(f(t))dt, from few runs. The
    learned `moment_weight` says how much they count.
    """

    kernel: Kernel

    def parameters(self) -> dict[str, Parameter]:
        weight = Parameter(0.002, 3.0, 1e-14, 1e3, per="curve", start=0.02)
        return self.kernel.parameters() | {"moment_weight": weight}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.kernel(
            dataclasses.replace(pairs, moment_weights=values["moment_weight"]), values
        )


@dataclasses.dataclass(frozen=True)
class _Combined(Kernel):
    """Two kernels. Where they use one parameter name, the second's gets a number."""

    first: Kernel
    second: Kernel

    def parameters(self) -> dict[str, Parameter]:
        names = self._second_names()
        renamed = {names[name]: each for name, each in self.second.parameters().items()}
        return self.first.parameters() | renamed

    def _terms(self, pairs: Pairs, values: Values) -> tuple[Array, Array]:
        own = {name: values[outer] for name, outer in self._second_names().items()}
        return self.first(pairs, values), self.second(pairs, values | own)

    def _second_names(self) -> dict[str, str]:
        taken, names = set(self.first.parameters()), {}
        for name in self.second.parameters():
            options = (name, *(f"{name}_{number}" for number in range(2, len(taken) + 3)))
            names[name] = next(option for option in options if option not in taken)
            taken.add(names[name])
        return names


@dataclasses.dataclass(frozen=True)
class Added(_Combined):
    """`first + second`."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return jnp.add(*self._terms(pairs, values))


@dataclasses.dataclass(frozen=True)
class Multiplied(_Combined):
    """`first * second`."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return jnp.multiply(*self._terms(pairs, values))
