"""Kernels: covariance up to the factor σ². They combine with `+` and `*`, with numbers too."""

import dataclasses
import math
import numbers

import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Parameter, Part, Values, merged_parameters, unless_absent
from fgp_jax.gp.parts.profiles import Matern52, Profile


@dataclasses.dataclass(frozen=True)
class Kernel(Part):
    """The base class of kernels, which say how alike the outputs of two runs are.

    Give one to `ModelSpec(kernel=...)`. Kernels combine with `+` and `*`, with numbers too. For
    your own, write a frozen dataclass with `__call__(pairs, values)`, which returns covariances of
    `pairs.shape`. What it declares in `parameters` is estimated, and comes by name in `values`.
    """

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        """The covariance of each pair."""
        raise NotImplementedError

    def __add__(self, other: "Kernel | float") -> "Kernel":
        return Added(self, _as_kernel(other))

    def __radd__(self, other: float) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else Added(_as_kernel(other), self)

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        return Multiplied(self, _as_kernel(other))

    def __rmul__(self, other: float) -> "Kernel":
        return Multiplied(_as_kernel(other), self)

    # So that a NumPy number on the left leaves the product to us.
    __array_ufunc__ = None


@dataclasses.dataclass(frozen=True)
class Constant(Kernel):
    """The covariance `value` for every pair: the number in `2.0 * kernel`. `Scaled` learns one."""

    value: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.value, numbers.Real) or not 0 < float(self.value) < math.inf:
            raise InputError(
                f"a kernel combines with a kernel or a positive number, got {self.value!r}; for a "
                "factor that is learned or traced, use parts.Scaled"
            )
        object.__setattr__(self, "value", float(self.value))

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return jnp.full(pairs.shape, self.value)


def _as_kernel(term: "Kernel | float") -> Kernel:
    return term if isinstance(term, Kernel) else Constant(term)


@dataclasses.dataclass(frozen=True)
class Product(Kernel):
    """The paper's kernel: a product of one correlation for each input.

    Each is `profile` at that input's distance over its learned range.
    """

    profile: Profile = Matern52()

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if pairs.distances is not None and pairs.moment_weights is None and pairs.further is None:
            return self.profile.scaled_product(pairs.distances, 1 / pairs.ranges)
        return self.profile.product(pairs.squared())


@dataclasses.dataclass(frozen=True)
class Radial(Kernel):
    """A kernel of one combined distance between two runs.

    It is `profile` at the sum, over the inputs, of the squared distance over the squared range.
    """

    profile: Profile = Matern52()

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.profile(pairs.total_squared())


@dataclasses.dataclass(frozen=True)
class Linear(Kernel):
    """A kernel for an output that is linear in the curves, such as a weighted integral of them.

    It is 1 + Σ a ⟨f, f̃⟩ over the curves, in each curve's norm, with a learned `linear_variance` a.

    Attributes:
        scalars: whether the scalars enter in the same way.
    """

    scalars: bool = False

    def parameters(self) -> dict[str, Parameter]:
        per = "input" if self.scalars else "curve"
        return {"linear_variance": Parameter(0.3, 3.0, 1e-14, 1e5, per=per, optional=True)}  # type: ignore[arg-type]

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        own = values["linear_variance"]
        slopes = jnp.pad(own, (0 if self.scalars else pairs.scalars, 0))
        return 1 + unless_absent(own, pairs.shape, lambda: pairs.inner(slopes))


@dataclasses.dataclass(frozen=True)
class Scaled(Kernel):
    """`kernel` times a learned `amplitude`, which says how much a term of a sum counts."""

    kernel: Kernel

    def parameters(self) -> dict[str, Parameter]:
        return self.kernel.parameters() | {
            "amplitude": Parameter(0.1, 3.0, 1e-10, 1e4, optional=True)
        }

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return values["amplitude"] * self.kernel(pairs, values)


@dataclasses.dataclass(frozen=True)
class Separable(Kernel):
    """The paper's product kernel times a learned `separable_amplitude`, as an optional term.

    Attributes:
        profile: the correlation in each input, as in `Product`.
        most_inputs: with more inputs it is left out, since each factor is compiled on its own.
    """

    profile: Profile = Matern52()
    most_inputs: int = 20

    def parameters(self) -> dict[str, Parameter]:
        return {"separable_amplitude": Parameter(100.0, 3.0, 1e-10, 1e6, optional=True)}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if len(pairs.ranges) > self.most_inputs:
            return jnp.zeros(pairs.shape)
        amplitude, product = values["separable_amplitude"], Product(self.profile)
        return amplitude * unless_absent(amplitude, pairs.shape, lambda: product(pairs, values))


@dataclasses.dataclass(frozen=True)
class WithMoments(Kernel):
    """`kernel`, with each curve's distance also counting three moments of its values.

    They let it follow an output such as an energy or a yield, ∫φ(f(t))dt, from few runs. The
    learned `moment_weight` says how much they count.
    """

    kernel: Kernel

    def parameters(self) -> dict[str, Parameter]:
        weight = Parameter(0.002, 3.0, 1e-14, 1e3, per="curve", start=0.02, optional=True)
        return self.kernel.parameters() | {"moment_weight": weight}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        weights = values["moment_weight"]
        return self.kernel(dataclasses.replace(pairs, moment_weights=weights), values)


@dataclasses.dataclass(frozen=True)
class OnInputs(Kernel):
    """`kernel` on only the inputs with these `names`. A sum of such terms is an additive model."""

    kernel: Kernel
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"OnInputs needs the names of one or more inputs, got {self.names!r}")
        object.__setattr__(self, "names", names)

    def parameters(self) -> dict[str, Parameter]:
        def narrowed(each: Parameter) -> Parameter:
            names = tuple(n for n in self.names if each.inputs is None or n in each.inputs)
            return each if each.per == "model" else dataclasses.replace(each, inputs=names)

        return {name: narrowed(each) for name, each in self.kernel.parameters().items()}

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return self.kernel(pairs.only(self.names), values)


@dataclasses.dataclass(frozen=True)
class OwnRanges(Kernel):
    """A term with ranges of its own, `term_ranges`, for a sum of a coarse and a fine scale.

    Attributes:
        kernel: the term.
        factor: how much longer its ranges are expected to be than the model's. Two terms that
            start alike stay alike, so it should not be 1.
    """

    kernel: Kernel
    factor: float = 0.25

    def __post_init__(self) -> None:
        if not isinstance(self.factor, numbers.Real) or not 0 < float(self.factor) < math.inf:
            raise InputError(f"factor must be a positive number, got {self.factor!r}")

    def parameters(self) -> dict[str, Parameter]:
        inner = self.kernel
        while isinstance(inner, Scaled | WithMoments):
            inner = inner.kernel
        names = inner.names if isinstance(inner, OnInputs) else None
        ranges = Parameter(
            0.7 * self.factor, 1.5, 1e-3, 1e3, per="input", is_range=True, inputs=names
        )
        return merged_parameters(self.kernel.parameters(), {"term_ranges": ranges})

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        ranges = values["term_ranges"]
        return self.kernel(dataclasses.replace(pairs, ranges=ranges), values | {"ranges": ranges})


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
        # Without curves, the parameters that need them do not exist.
        own = {k: values[outer] for k, outer in self._second_names().items() if outer in values}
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
    """The sum of two kernels, as `first + second` makes it: an output with a part from each."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return jnp.add(*self._terms(pairs, values))


@dataclasses.dataclass(frozen=True)
class Multiplied(_Combined):
    """The product of two kernels, as `first * second` makes it: runs must be alike in both."""

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return jnp.multiply(*self._terms(pairs, values))
