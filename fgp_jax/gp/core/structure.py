"""A specification applied to a layout of inputs: the static part of every compiled function.

It holds no bounds, and only the names that the spec mentions, so that data sets of one shape share
their compiled code.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.sizes import padded_size
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.norms import ByCurve, Norm
from fgp_jax.gp.parts.pairs import Background, Group, Pairs
from fgp_jax.gp.parts.parameters import Parameter, Values, merged_parameters
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.inputs.space import Space
from fgp_jax.settings import BySettings
from fgp_jax.splines import Basis
from fgp_jax.tracing import array_module

MAX_INPUTS = 500
# The variance of a scalar that is uniform on [0, 1].
UNIFORM_VARIANCE = 1 / 12

# For each group of inputs, one matrix for each member.
Matrices = tuple[Float[Array, "members size size"], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A `spec` for so many `scalars` and curves of these `bases`. `structure_of` makes each once.

    The parameters lie in one search vector, the positive ones as their logarithms.

    Attributes:
        given: which of "mean_coefficients" and "variance" the user has set.
        positions: where the inputs that the spec names are.
    """

    spec: ModelSpec
    scalars: int
    bases: tuple[Basis, ...]
    known_noise: bool
    given: tuple[str, ...]
    positions: tuple[tuple[str, int], ...]

    @property
    def inputs(self) -> int:
        return self.scalars + len(self.bases)

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        groups, first_input, first_column = [], 0, 0
        for basis, members in itertools.groupby((None,) * self.scalars + self.bases):
            group = Group(basis, first_input, first_column, len(list(members)))
            groups.append(group)
            first_input += group.members
            first_column += group.members * group.size
        return tuple(groups)

    @functools.cached_property
    def column_inputs(self) -> Int[np.ndarray, "width"]:
        """The input that each column belongs to."""
        sizes = [1] * self.scalars + [basis.size for basis in self.bases]
        return np.repeat(np.arange(self.inputs), sizes)

    @functools.cached_property
    def terms(self) -> int:
        """The number of regressors in the mean."""
        levels = jax.ShapeDtypeStruct((1, self.inputs), jnp.float64)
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
        return not (self.bases and self.spec._curve_parameters())

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each declaration, in the order of the search vector. The ranges come first."""
        declared = self.spec._parameters(self.has_variance)
        declared = {k: each for k, each in declared.items() if self.bases or not each.needs_curves}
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
        return owners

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

    def pack(self, values: Mapping[str, Any]) -> Float[Array, "parameters"]:
        """The search vector of these values, each of which is broadcast to its shape."""
        xp, pieces = array_module(values), []
        for name, each in self.parameters.items():
            value = xp.broadcast_to(xp.asarray(values[name], dtype=float), self.shapes[name])
            pieces.append(each._searched(value).ravel())
        return xp.concatenate(pieces)

    def metrics(self, covariances: Matrices, values: Values) -> Matrices:
        """Each input's M at these parameters."""
        metrics = []
        for group, covariance in zip(self.groups, covariances, strict=True):
            if group.basis is None:
                metric = jnp.ones((group.members, 1, 1))
            else:
                metric = self._curve_metrics(group, covariance, self._for_every_input(values))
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
        layout = (self.groups, metrics, background.covariances, values["ranges"])

        def between(
            left: Array, right: Array | None, residual: Any = None, distances: Any = None
        ) -> Array:
            pairs = Pairs(
                *layout,
                left,
                right,
                residual,
                distances,
                positions=self.positions,
                background=background,
            )
            return self.spec.kernel(pairs, values)

        return between

    def regressors(self, x: Float[Array, "runs width"]) -> Float[Array, "runs terms"]:
        """The mean's regressors at runs on the model's scale."""
        levels = [
            group.blocks(x) @ (np.ones(1) if group.basis is None else group.basis.integrals)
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
        return values["power"] if given == "estimate" else jnp.asarray(float(given))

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
                and each.inputs is not None
                and (own := self.owners[name]) is not None
            ):
                first = self.scalars if each.per == "curve" else 0
                every = jnp.ones((self.inputs - first, *each.shape))
                filled[name] = every.at[np.array(own, dtype=int) - first].set(values[name])
        return filled

    def _curve_metrics(self, group: Group, covariances: Array, values: Values) -> Array:
        def matrix(norm: Norm, covariance: Array, values: Values) -> Array:
            assert group.basis is not None
            grid = CurveGrid(group.basis, covariance, self.spec.weighting, values)
            found = jnp.asarray(norm.matrix(grid, values))
            if found.shape != covariance.shape:
                raise InputError(
                    f"the norm must return shape {covariance.shape}, got {found.shape}"
                )
            return found

        first, norm = group.first_input - self.scalars, self.spec.norm
        own = {key: values[key][first:][: group.members] for key in self.spec._curve_parameters()}
        if not isinstance(norm, ByCurve):
            return jax.vmap(functools.partial(matrix, norm))(covariances, own)
        norms = {place: norm.of(name) for name, place in self.positions if name in norm.names}
        return jnp.stack(
            [
                matrix(norms[group.first_input + i], covariances[i], {k: own[k][i] for k in own})
                for i in range(group.members)
            ]
        )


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
    scalars, positions = len(space.scalars), tuple((n, space.names.index(n)) for n in named)
    return _structure(
        spec._settings(), scalars, space.bases[scalars:], known_noise, given, positions
    )


@functools.lru_cache(maxsize=256)
def _structure(spec: BySettings[ModelSpec], *layout: Any) -> Structure:
    # A copy, so that changing a part afterwards changes neither compiled code nor a fitted model.
    return Structure(spec.value if spec.value._is_built_in else copy.deepcopy(spec.value), *layout)
