"""Distances and inner products between two sets of runs: all that a kernel sees."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.curve_grid import grid_points
from fgp_jax.gp.parts.parameters import unless_absent
from fgp_jax.inputs.distances import expanded_square, safe_sqrt, squared_distances
from fgp_jax.inputs.forms import Form
from fgp_jax.splines import AnyBasis, Basis, grid_of, kronecker, quadrature


class Group(NamedTuple):
    """Neighbouring inputs of one form, which are computed together. Scalars have no basis."""

    form: Form
    first_input: int
    first_column: int
    members: int

    @property
    def basis(self) -> AnyBasis | None:
        return self.form.basis

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def is_numbers(self) -> bool:
        """Whether each member is one plain number."""
        return self.form == Form()

    @property
    def inputs(self) -> slice:
        return slice(self.first_input, self.first_input + self.members)

    def blocks(self, x: Float[Array, "runs width"]) -> Float[Array, "runs members size"]:
        """This group's columns, split by input."""
        columns = x[:, self.first_column : self.first_column + self.members * self.size]
        return columns.reshape(len(x), self.members, self.size)


class Background(NamedTuple):
    """What a kernel may know of the training runs, on the unit scale."""

    covariances: tuple[Float[Array, "members size size"], ...]
    center: Float[Array, "width"]  # their mean, which runs have had taken off
    examples: Float[Array, "examples width"]  # a few of them
    # The mean of the coordinates of angles and levels, and 0 for others; None if there are none.
    embedded_center: Float[Array, "coordinates"] | None = None


@dataclasses.dataclass(frozen=True)
class Pairs:
    """What a kernel is given: every run of `left` paired with every run of `right`.

    If `right` is None, each run is paired with itself. Most kernels need only `squared`,
    `total_squared` or `inner`. An input's squared distance is δ'Mδ, for a difference δ of its
    coefficients and the matrix M of its norm, and θ is its range.

    Attributes:
        groups: the layout of the columns.
        metrics: for each group, each input's M.
        covariances: for each group, each input's covariance over the training runs.
        ranges: each input's θ.
        left: the runs' coordinates on the unit scale, centred on the training runs' mean.
        right: the same.
        residual: for `left` curves projected from another basis, the squared L2 norm that was lost.
        distances: √(δ'Mδ) for each input, if a search has computed them ahead.
        moment_weights: for each curve, how much the moments of its values add to its distance.
        positions: where the inputs that the spec names are.
        seen: 1 for each input that counts and 0 for the others, if not all do.
        background: more on the training runs.
        further: a squared distance that counts like that of one more input.
    """

    groups: tuple[Group, ...]
    metrics: tuple[Float[Array, "members size size"], ...]
    covariances: tuple[Float[Array, "members size size"], ...]
    ranges: Float[Array, "inputs"]
    left: Float[Array, "left width"]
    right: Float[Array, "right width"] | None
    residual: Float[Array, "left inputs"] | None = None
    distances: Float[Array, "inputs left right"] | None = None
    moment_weights: Float[Array, "curves"] | None = None
    positions: tuple[tuple[str, int], ...] = ()
    seen: Float[np.ndarray, "inputs"] | None = None
    background: Background | None = None
    further: Float[Array, "left right"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a kernel's result."""
        return (len(self.left),) if self.right is None else (len(self.left), len(self.right))

    def only(self, names: tuple[str, ...]) -> "Pairs":
        """The same pairs, as if they differed in no inputs but those with these `names`."""
        seen = 1.0 * np.isin(range(len(self.ranges)), [dict(self.positions)[n] for n in names])
        seen = seen if self.seen is None else seen * self.seen
        pairs = zip(self.groups, self.metrics, strict=True)
        metrics = tuple(metric * seen[group.inputs, None, None] for group, metric in pairs)
        distances = None if self.distances is None else self.distances * seen[:, None, None]
        return dataclasses.replace(self, metrics=metrics, distances=distances, seen=seen)

    @property
    def scalars(self) -> int:
        """How many inputs are scalars. They come first."""
        return sum(group.members for group in self.groups if group.basis is None)

    @property
    def has_time(self) -> bool:
        """Whether any input is a curve over one variable."""
        return any(isinstance(group.basis, Basis) for group in self.groups)

    def squared(self) -> list[Float[Array, "left right"]]:
        """A list with each input's squared distances over its squared range, δ'Mδ / θ²."""
        if self.right is None:
            return [jnp.zeros(len(self.left))] * len(self.ranges)
        squares = []
        for group, metric in zip(self.groups, self.metrics, strict=True):
            left, right = group.blocks(self.left), group.blocks(self.right)
            scaled = metric / self.ranges[group.inputs, None, None] ** 2
            for i in range(group.members):
                squares.append(squared_distances(left[:, i], right[:, i], scaled[i]))
        if self._has_moments:
            left, right = self._moments(self.left), self._moments(self.right)
            for i in range(left.shape[1]):
                squares[self.scalars + i] += squared_distances(left[:, i], right[:, i])
        if self.residual is not None:
            lost = self._lost()
            squares = [square + lost[:, i, None] for i, square in enumerate(squares)]
        return squares if self.further is None else [*squares, self.further]

    def total_squared(self) -> Float[Array, "left right"]:
        """The sum of δ'Mδ / θ² over the inputs, by one matrix product."""
        return self._total_squared

    @functools.cached_property
    def _total_squared(self) -> Array:
        if self.right is None:
            return jnp.zeros(len(self.left))

        def both(x: Array) -> list[Array]:
            plain_and_mapped = [x, self._mapped(x, self.ranges**-2)]
            if not self._has_moments:
                return plain_and_mapped
            moments = self._moments(x).reshape(len(x), -1)
            return [jnp.concatenate([part, moments], axis=1) for part in plain_and_mapped]

        left = both(self.left)
        total = expanded_square(*left, *(left if self.right is self.left else both(self.right)))
        total = total if self.further is None else total + self.further
        return total if self.residual is None else total + self._lost().sum(axis=1)[:, None]

    def inner(self, factors: Float[Array, "inputs"]) -> Float[Array, "left right"]:
        """Each pair's inner product x'Mx̃, summed over the inputs with one of `factors` each."""
        mapped = self._mapped(self.left, factors)
        return jnp.sum(mapped * self.left, axis=1) if self.right is None else mapped @ self.right.T

    def _mapped(self, x: Array, factors: Array) -> Array:
        """Each input's coefficients times its factor × M."""
        columns = []
        for group, metric in zip(self.groups, self.metrics, strict=True):
            blocks = group.blocks(x)
            if group.is_numbers:
                mapped = blocks * metric[None, :, 0]
            else:
                mapped = jnp.einsum("nik,ikl->nil", blocks, metric)
            columns.append(mapped.reshape(len(x), group.members * group.size))
        sizes = [group.size for group in self.groups for _ in range(group.members)]
        by_column = factors @ np.repeat(np.eye(len(sizes)), sizes, axis=1)
        return jnp.concatenate(columns, axis=1) * by_column[None]

    @property
    def _has_moments(self) -> bool:
        return self.moment_weights is not None and len(self.moment_weights) > 0

    def _moments(self, x: Array) -> Float[Array, "runs curves 3"]:
        weights = self.moment_weights
        assert weights is not None
        if self.seen is not None:
            weights = weights * self.seen[self.scalars :]

        def weighted() -> Array:
            moments = [
                curve_moments(group.form, covariance, group.blocks(x))
                for group, covariance in zip(self.groups, self.covariances, strict=True)
                if group.basis is not None
            ]
            return jnp.concatenate(moments, axis=1) * safe_sqrt(weights)[None, :, None]

        return unless_absent(weights, (len(x), len(weights), 3), weighted)

    def _lost(self) -> Array:
        assert self.residual is not None
        return self.residual * (unit_squares(self.groups, self.metrics) / self.ranges**2)[None]


def fixed_distances(
    groups: tuple[Group, ...], metrics: tuple[Array, ...], left: Array, right: Array
) -> Float[Array, "inputs left right"]:
    """√(δ'Mδ) for each input."""
    blocks = []
    for group, metric in zip(groups, metrics, strict=True):
        a, b = (group.blocks(x).swapaxes(0, 1) for x in (left, right))
        if group.is_numbers:  # the root of the same square, without its cost
            blocks.append(jnp.abs(a - b.swapaxes(1, 2)) * safe_sqrt(metric))
        else:
            blocks.append(safe_sqrt(jax.vmap(squared_distances)(a, b, metric)))
    return jnp.concatenate(blocks)


def unit_squares(groups: tuple[Group, ...], metrics: tuple[Array, ...]) -> Float[Array, "inputs"]:
    """For each input, the squared distance between the constants 0 and 1, or their like."""
    pairs = zip(groups, metrics, strict=True)
    return jnp.concatenate([(m * g.form.extremes[None]).sum(axis=(1, 2)) for g, m in pairs])


def curve_moments(
    form: Form, covariance: Float[Array, "curves size size"], x: Float[Array, "runs curves size"]
) -> Float[Array, "runs curves 3"]:
    """∫(z − z̄)², ∫(2t − 1)z² and ∫z³ / 6, for z the centred curve over its spread between runs.

    A field's second moment sets its rim against its middle. An angle has none.
    """
    if (basis := form.basis) is None or form.turns:
        return jnp.zeros((*x.shape[:2], 3))
    if isinstance(basis, Basis):
        t, widths = grid_points(basis)
        tilt = 2 * t - 1
    else:
        rules = [quadrature(factor) for factor in basis.factors]
        t, widths = grid_of([at for at, _ in rules]), kronecker([each for _, each in rules])
        tilt = 3 * np.mean((2 * t - 1) ** 2, axis=1) - 1
    variance = jnp.sum(covariance * form.metric()[None], axis=(1, 2))
    factor = jnp.where(variance > 0, 1 / jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
    z = (x * factor[None, :, None]) @ np.asarray(basis.evaluate(t)).T
    swing = z**2 @ widths - (z @ widths) ** 2
    return jnp.stack([swing, z**2 @ (widths * tilt), z**3 @ widths / 6], axis=-1)
