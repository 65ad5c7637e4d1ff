"""A specification applied to a layout of inputs: the static part of every compiled function.

It holds no bounds, and only the names that the spec mentions, so that data sets of one shape share
their compiled code.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.metrics import Extra, extra_parameters, group_metrics
from fgp_jax.gp.core.sizes import padded_size
from fgp_jax.gp.parts.kernels import Kernel
from fgp_jax.gp.parts.norms import ByCurve
from fgp_jax.gp.parts.pairs import Background, Group, Pairs
from fgp_jax.gp.parts.parameters import ABSENT, Parameter, Values, merged_parameters
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.space import Space
from fgp_jax.settings import BySettings, nested_parts
from fgp_jax.splines import AnyBasis, Basis
from fgp_jax.tracing import array_module

MAX_INPUTS = 500
# The variance of a scalar that is uniform on [0, 1].
UNIFORM_VARIANCE = 1 / 12

# For each group of inputs, one matrix for each member.
Matrices = tuple[Float[Array, "members size size"], ...]

# For each use and structure, the first pruned form that `Structure.pruned_once` met.
_first_forms: dict[tuple, "Structure"] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A `spec` for inputs of this `layout`. `structure_of` makes each once.

    The parameters lie in one search vector, the positive ones as their logarithms.

    Attributes:
        given: which of "mean_coefficients" and "variance" the user has set.
        positions: where the inputs that the spec names are.
        absent: optional parameters that are known to be 0, whose parts are not even compiled.
    """

    spec: ModelSpec
    layout: Layout
    known_noise: bool
    given: tuple[str, ...]
    positions: tuple[tuple[str, int], ...]
    absent: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple:
        # What is cached holds hashes, which differ between processes.
        return Structure, tuple(getattr(self, each.name) for each in dataclasses.fields(self))

    @functools.cached_property
    def _key(self) -> tuple:
        own = (self.layout, self.known_noise, self.given, self.positions, self.absent)
        return self.spec._settings(), *own

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    @property
    def inputs(self) -> int:
        return len(self.layout.forms)

    @functools.cached_property
    def bases(self) -> tuple[AnyBasis, ...]:
        """Those of the curves and fields."""
        return tuple(form.basis for form in self.layout.forms if form.basis is not None)

    @property
    def scalars(self) -> int:
        return self.inputs - len(self.bases)

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        """The inputs as kernels see them: by their coordinates."""
        groups, first_input, first_column = [], 0, 0
        for form, members in itertools.groupby(self.layout.forms):
            group = Group(form, first_input, first_column, len(list(members)))
            groups.append(group)
            first_input += group.members
            first_column += group.members * group.size
        return tuple(groups)

    @functools.cached_property
    def column_inputs(self) -> Int[np.ndarray, "width"]:
        """The input that each column belongs to."""
        sizes = [form.columns for form in self.layout.forms]
        return np.repeat(np.arange(self.inputs), sizes)

    @functools.cached_property
    def terms(self) -> int:
        """The number of regressors in the mean."""
        count = sum(form.averages.shape[1] for form in self.layout.forms)
        levels = jax.ShapeDtypeStruct((1, count), jnp.float64)
        return jax.eval_shape(self.spec.mean, levels).shape[1]

    @property
    def estimated_terms(self) -> int:
        """How many of the mean's coefficients come from the data."""
        return 0 if "mean_coefficients" in self.given else self.terms

    @property
    def has_variance(self) -> bool:
        """Whether σ², over the outputs' variance, is in the vector, as known noise requires."""
        return self.known_noise or "variance" in self.given

    @property
    def least_runs(self) -> int:
        """With fewer runs, nothing is left to estimate σ² from."""
        return self.estimated_terms + (1 if "variance" in self.given else 2)

    @property
    def has_fixed_metrics(self) -> bool:
        """Whether the distances between runs stay the same throughout a search."""
        return not (self.extras or (self.bases and self.spec._curve_parameters()))

    @functools.cached_property
    def extras(self) -> dict[str, Extra]:
        """The parameters that categories and fields bring, whatever the kernel."""
        return extra_parameters(self.spec, self.layout, self.positions)

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each declaration, in the order of the search vector. The ranges come first."""
        declared = self.spec._parameters(self.has_variance)
        timed = any(isinstance(basis, Basis) for basis in self.bases)
        declared = {k: each for k, each in declared.items() if timed or not each.needs_curves}
        declared = merged_parameters(declared, {k: e.parameter for k, e in self.extras.items()})
        if "mean_coefficients" in self.given:
            free = Parameter(0.0, 1.0, -math.inf, math.inf, (self.terms,), log=False)
            declared = merged_parameters(declared, {"mean_coefficients": free})
        return declared

    @functools.cached_property
    def owners(self) -> dict[str, tuple[int, ...] | None]:
        """The inputs that each have their own value of a parameter; None if there is one value."""
        owners: dict[str, tuple[int, ...] | None] = {}
        for name, each in self.parameters.items():
            chosen = [place for own, place in self.positions if own in (each.inputs or ())]
            every = range(self.scalars if each.per == "curve" else 0, self.inputs)
            found = tuple(i for i in every if each.inputs is None or i in chosen)
            owners[name] = None if each.per == "model" else found
        return owners | {name: extra.owners for name, extra in self.extras.items()}

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, with its owners first."""
        counts = {name: () if own is None else (len(own),) for name, own in self.owners.items()}
        return {name: counts[name] + each.shape for name, each in self.parameters.items()}

    @functools.cached_property
    def entries(self) -> dict[str, slice]:
        """Where each parameter lies in the search vector."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        return dict(
            zip(self.shapes, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )

    @functools.cached_property
    def size(self) -> int:
        """The length of the search vector."""
        return sum(map(math.prod, self.shapes.values()))

    @functools.cached_property
    def given_entries(self) -> Bool[np.ndarray, "parameters"]:
        """Which entries of the vector hold a given mean or σ²."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return np.repeat([name in self.given for name in self.shapes], sizes)

    def unpack(self, vector: Float[Array, "*draws parameters"]) -> Values:
        """The parameters' values, from a search vector."""
        xp, sizes = array_module(vector), [math.prod(shape) for shape in self.shapes.values()]
        logs = np.repeat([each.log for each in self.parameters.values()], sizes)
        logs = np.broadcast_to(logs, np.shape(vector))
        # One exponential and one split compile far more quickly than one of each for every name.
        values = xp.where(logs, xp.exp(xp.where(logs, vector, 0.0)), vector)
        pieces = xp.split(values, np.cumsum(sizes)[:-1], axis=-1)
        return {
            name: piece.reshape(values.shape[:-1] + shape)
            for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def pruned(self, vectors: Float[Any, "count parameters"]) -> "Structure":
        """The same without the parts of the kernel that none of these concrete vectors uses."""
        vectors, absent = np.asarray(vectors), set[str]()
        used = {
            name
            for name, each in self.parameters.items()
            if not each.optional or (vectors[:, self.entries[name]] != ABSENT).any()
        }
        # Only whole parts go, which keeps the forms few.
        for part in [each for each in nested_parts(self.spec.kernel) if isinstance(each, Kernel)]:
            inner = [each.parameters() for each in vars(part).values() if isinstance(each, Kernel)]
            own = {name for name, each in part.parameters().items() if each.optional}
            own = own.difference(*inner).intersection(self.parameters)
            absent |= set() if own & used else own
        return _without(self, tuple(sorted(absent)))

    def pruned_once(self, use: str, vectors: Float[Any, "count parameters"]) -> "Structure":
        """`pruned`, but only to the first form met for this `use`, so a loop compiles twice."""
        own = self.pruned(vectors)
        first = _first_forms.setdefault((use, self), own)
        return first if set(first.absent) <= set(own.absent) else self

    def metrics(self, covariances: Matrices, values: Values) -> Matrices:
        """Each input's M at these parameters."""
        metrics = []
        for group, covariance in zip(self.groups, covariances, strict=True):
            own = values if group.basis is None else self._for_every_input(values)
            metric = group_metrics(self, group, covariance, own)
            if self.spec.standardize:
                variation = jnp.sum(metric * covariance, axis=(1, 2), keepdims=True)
                varies = variation > 0
                metric *= varies * UNIFORM_VARIANCE / jnp.where(varies, variation, 1.0)
            metrics.append(metric)
        return tuple(metrics)

    def kernel(
        self, values: Values, metrics: Matrices, background: Background
    ) -> Callable[..., Array]:
        """The kernel as a function of `Pairs`' `left`, `right`, `residual` and `distances`."""
        values = self._for_every_input(values)
        values |= {name: np.zeros(np.shape(values[name])) for name in self.absent}  # type: ignore[misc]
        layout = (self.groups, metrics, background.covariances, values["ranges"])
        seen = background
        if not self.layout.is_plain:
            center = self.layout.coordinates(background.center[None])[0] * ~self.layout.is_embedded
            examples = self.coordinates(background, background.examples)
            seen = Background(background.covariances, center, examples)

        def between(
            left: Array, right: Array | None, residual: Any = None, distances: Any = None
        ) -> Array:
            points = self.coordinates(background, left)
            if right is not None:
                right = points if right is left else self.coordinates(background, right)
            pairs = Pairs(
                *layout,
                points,
                right,
                residual,
                distances,
                positions=self.positions,
                background=seen,
            )
            return self.spec.kernel(pairs, values)

        return between

    def coordinates(self, background: Background, x: Array) -> Float[Array, "runs coordinates"]:
        """What kernels see of runs on the model's scale."""
        if background.embedded_center is None:
            return x
        return self.layout.coordinates(x, background.center) - background.embedded_center[None]

    def regressors(self, background: Background, x: Array) -> Float[Array, "runs terms"]:
        """The mean's regressors at runs on the model's scale."""
        x = self.coordinates(background, x)
        levels = [
            (group.blocks(x) @ group.form.averages).reshape(
                len(x), group.members * group.form.averages.shape[1]
            )
            for group in self.groups
        ]
        return self.spec.mean(jnp.concatenate(levels, axis=1))

    def nugget(self, values: Values) -> Array:
        """The noise variance that all runs share, over σ²."""
        return values["nugget"] if "nugget" in values else jnp.asarray(self.spec.nugget or 0.0)

    def power(self, values: Values) -> Array:
        """The power of a spec that transforms the output."""
        assert self.spec.output is not None
        given = self.spec.output.power
        return values["power"] if given == "estimate" else np.float64(given)  # type: ignore[return-value]

    def variants(self, size: int) -> tuple[Variant, ...]:
        """The variants that are tried on a table of this padded size; all, if that leaves none."""
        tried = tuple(
            each
            for each in self.spec.variants
            if size <= padded_size(each.most_runs or size)
            and (each.needs is None or 0 not in self.shapes.get(each.needs, [0]))
        )
        return tried or self.spec.variants

    def known(self, values: Values) -> tuple[Array | None, Array | None]:
        """The mean's coefficients and σ², each None where it is estimated in closed form."""
        return (
            None if self.estimated_terms else values["mean_coefficients"],
            values["variance"] if self.has_variance else None,
        )

    def _for_every_input(self, values: Values) -> Values:
        """The values as parts expect them, with a stand-in for each input that has none."""
        filled = dict(values)
        for name, each in self.parameters.items():
            if (
                name in values
                and name not in self.extras
                and each.inputs is not None
                and (own := self.owners[name]) is not None
            ):
                first = self.scalars if each.per == "curve" else 0
                every = jnp.ones((self.inputs - first, *each.shape))
                filled[name] = every.at[np.array(own, dtype=int) - first].set(values[name])
        return filled


def structure_of(
    spec: ModelSpec, space: Space, known_noise: bool = False, given: tuple[str, ...] = ()
) -> Structure:
    """The structure of `spec` on `space`."""
    if len(space.names) > MAX_INPUTS:
        raise InputError(
            f"{len(space.names):,} inputs exceed the limit of {MAX_INPUTS}; if many of them are "
            "samples of one curve, declare that curve"
        )
    if isinstance(spec.norm, ByCurve):
        spec.norm.require_curves(space)
    for name in (named := spec._named_inputs()):
        if name not in space.names:
            raise unknown_name("input in the spec,", name, space.names)
    positions = tuple((name, space.names.index(name)) for name in named)
    return _structure(spec._settings(), space._layout, known_noise, given, positions)


@functools.lru_cache(maxsize=256)
def _structure(spec: BySettings[ModelSpec], *layout: Any) -> Structure:
    # A copy, so that changing a part afterwards changes neither compiled code nor a fitted model.
    return Structure(spec.value if spec.value._is_built_in else copy.deepcopy(spec.value), *layout)


@functools.lru_cache(maxsize=256)  # so that what a structure has cached is worked out once
def _without(structure: Structure, absent: tuple[str, ...]) -> Structure:
    return dataclasses.replace(structure, absent=absent)
