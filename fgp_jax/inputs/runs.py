"""A table of runs in the user's units."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.kinds import Category, Field, Scalar
from fgp_jax.inputs.resampling import resampled, straight_taps, taps_of
from fgp_jax.inputs.space import Space
from fgp_jax.runtime import require_float64
from fgp_jax.splines import project
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, require_finite


@jax.tree_util.register_pytree_node_class
class Runs:
    """A table of a simulator's inputs, a row for each run: what designs return and models take.

    `runs["name"]` gives one input, and `runs[rows]` a selection of runs. It is a pytree whose one
    leaf is `matrix`, so it passes through `jit`, `vmap` and `grad`.

    A category is given by its levels' names, and held as their indices. A field's coefficients may
    be given as `(n, *size)`, and are held flat, with the last variable's index running fastest.

    Args:
        space: the inputs.
        values: by name, `(n,)` values for each scalar and `(n, size)` coefficients for each curve,
            in the user's units. For curves that are sampled, use `from_samples`.

    Attributes:
        space: the inputs.
        matrix: `(n, space.width)`, in the user's units.
    """

    space: Space
    matrix: Float[AnyArray, "runs width"]

    def __init__(self, space: Space, values: Mapping[str, ArrayLike]) -> None:
        require_float64()
        if not isinstance(space, Space):
            raise InputError(f"Runs needs a fgp.Space first, got {type(space).__name__}")
        if not isinstance(values, Mapping):
            raise InputError(f"values must be a dict by input name, got {type(values).__name__}")
        for name in values:
            if name not in space.names:
                raise unknown_name("input", name, space.names)
        blocks = [_columns(space, name, values) for name in space.names]
        for name, block in zip(space.names, blocks, strict=True):
            if len(block) != len(blocks[0]):
                raise InputError(
                    f"{name!r} has {len(block)} runs but {space.names[0]!r} has {len(blocks[0])}"
                )
        self.space = space
        self.matrix = array_module(blocks).concatenate(blocks, axis=1)

    @classmethod
    def from_matrix(cls, space: Space, matrix: ArrayLike) -> "Runs":
        """Runs of `space` from a `matrix` of shape `(n, space.width)`, in the user's units."""
        rows = _rows(space, matrix)
        for name in space.names:
            require_finite(f"input {name!r}", rows[:, space.columns(name)])
        for name, each in space._restricted.items() if is_concrete(rows) else ():
            each._check(name, rows[:, space.columns(name).start])
        return cls.tree_unflatten(space, (rows,))

    @classmethod
    def from_unit(cls, space: Space, unit: ArrayLike) -> "Runs":
        """Runs of `space` from `unit`, of shape `(n, space.width)`, with the bounds at 0 and 1.

        Equal steps are equal ratios on a log scale, and whole numbers and levels have equal shares.
        """
        return cls.from_matrix(space, space._axes.from_unit(_rows(space, unit)))

    @classmethod
    def from_samples(
        cls, space: Space, values: Mapping[str, ArrayLike], grids: Mapping[str, Any]
    ) -> "Runs":
        """Runs from sampled curves, each of which becomes the nearest spline by least squares.

        Args:
            space: the inputs.
            values: as for `Runs`, but `(n, len(t))` samples for each curve that `grids` names.
            grids: by curve, the times `t` of its samples. A field's grid is a tuple `(u, v)`, and
                its samples have the shape `(n, len(u), len(v))`.
        """
        projected = dict(values)
        for name, t in grids.items():
            curve = space._spline(name)
            if name not in values:
                raise InputError(f"curve {name!r} has a grid but no samples")
            try:
                projected[name] = _projected(curve, t, values[name])
            except InputError as error:
                raise InputError(f"curve {name!r}: {error}") from None
        return cls(space, projected)

    @property
    def unit(self) -> Float[AnyArray, "runs width"]:
        """The matrix with each column's bounds mapped to 0 and 1."""
        return self.space._axes.to_unit(self.matrix)

    def curve(
        self, name: str, t: ArrayLike, derivative: int = 0
    ) -> Float[AnyArray, "runs *points"]:
        """The curve `name` or that `derivative` of it, at `t` in its domain: `(runs, len(t))`."""
        curve = self.space.curve(name)
        at = curve.unit_time(t, repr(name))
        if curve.outline and not derivative and is_concrete(at):
            values = taps_of(curve.basis, np.ravel(at))(self[name])
            return values.reshape(*values.shape[:-1], *at.shape)
        basis = curve.basis.evaluate(at, derivative)
        values = array_module(self, basis).tensordot(self[name], basis, axes=(-1, -1))
        return values / (curve.domain[1] - curve.domain[0]) ** derivative

    def field(self, name: str, *axes: ArrayLike) -> Float[AnyArray, "runs *points"]:
        """The field `name` on a grid of `axes`: `field(name, u, v)` is `(runs, len(u), len(v))`."""
        return self.space.field(name).on_grid(self[name], axes, repr(name))

    def levels(self, name: str) -> np.ndarray:
        """Each run's level of the category `name`, as text. `runs[name]` gives the indices."""
        names = np.array(self.space.category(name).levels)
        if not is_concrete(self):
            raise InputError(f"names cannot be traced; under jit, use the indices runs[{name!r}]")
        return names[np.asarray(self[name]).astype(int)]

    def append(self, more: "Runs") -> "Runs":
        """These runs followed by `more`."""
        blocks = [self.matrix, more.in_space(self.space).matrix]
        return self.tree_unflatten(self.space, (array_module(blocks).concatenate(blocks),))

    def in_space(self, space: Space) -> "Runs":
        """The same runs in a `space` that differs only in bounds, order or unused inputs.

        A curve that keeps its samples in either space is brought to the basis of `space`.
        """
        if space == self.space:
            return self
        runs = self._resampled(space.curves)
        for name, curve in space.curves.items():
            own = runs.space.curves.get(name, curve)
            if (own.basis, own.domain) != (curve.basis, curve.domain):
                raise InputError(
                    f"curve {name!r} has another basis or domain than expected ({own} against "
                    f"{curve}); resample it with runs.curve and Runs.from_samples"
                )
        shared = [name for name in space.names if name in self.space.names]
        return Runs(space, {name: runs._values_for(space, name) for name in shared})

    def _outlined(self, corners: int = 0) -> "Runs":
        """With each curve of samples as its outline, or with at most so many `corners`."""
        return self._resampled({k: c._outlined(corners) for k, c in self.space._sampled.items()})

    def _resampled(self, curves: Mapping[str, Any]) -> "Runs":
        """With each of these curves as declared here, if it is samples on either side."""
        space, changed, blocks = self.space, dict[str, Curve](), []
        for name in space.names:
            block, own, other = (
                self.matrix[..., space.columns(name)],
                space.curves.get(name),
                curves.get(name),
            )
            if (
                isinstance(own, Curve)
                and isinstance(other, Curve)
                and (own.outline or other.outline)
            ):
                changed |= {name: other} if own.domain == other.domain else {}
                if name in changed and own.basis != other.basis:
                    block = resampled(block, own.basis, other.basis, bool(other.outline))
            blocks.append(block)
        if not changed:
            return self
        matrix = array_module(blocks).concatenate(blocks, axis=1)
        return self.tree_unflatten(space._with_curves(changed), (matrix,))

    def _values_for(self, space: Space, name: str) -> Any:
        """One input's values, with levels matched to those of `space` by name."""
        own, other = self.space.inputs[name], space.inputs[name]
        if own == other or not (isinstance(own, Category) or isinstance(other, Category)):
            return self[name]
        if not (isinstance(own, Category) and isinstance(other, Category)):
            raise InputError(f"{name!r} is a category in one space and not in the other")
        if is_concrete(self):
            return self.levels(name)
        return jax.numpy.asarray(other._indices(name, own.levels))[self[name].astype(int)]

    def __getitem__(self, selection: Any) -> Any:
        if isinstance(selection, str):
            block = self.matrix[..., self.space.columns(selection)]
            return block if selection in self.space.curves else block[..., 0]
        rows = selection if isinstance(selection, slice | jax.Array) else np.asarray(selection)
        xp = array_module(self, rows)
        return self.tree_unflatten(self.space, (xp.atleast_2d(xp.asarray(self.matrix)[rows]),))

    def __len__(self) -> int:
        return self.matrix.shape[-2]

    def __repr__(self) -> str:
        shape = getattr(self.matrix, "shape", "?")[:-1]
        return f"Runs({' x '.join(map(str, shape))} runs of {', '.join(self.space.names)})"

    def tree_flatten(self) -> tuple[tuple[Any], Space]:
        return (self.matrix,), self.space

    @classmethod
    def tree_unflatten(cls, space: Space, leaves: Any) -> "Runs":
        runs = object.__new__(cls)
        runs.space, (runs.matrix,) = space, leaves
        return runs


def _rows(space: Space, matrix: ArrayLike) -> Any:
    require_float64()
    rows = as_floats("the matrix of runs", matrix)
    if rows.ndim != 2 or rows.shape[1] != space.width:
        raise InputError(f"the matrix of runs must have shape (n, {space.width}), got {rows.shape}")
    return rows


def _columns(space: Space, name: str, values: Mapping[str, ArrayLike]) -> Any:
    if name not in values:
        raise InputError(f"input {name!r} is missing")
    declared, given = space.inputs[name], values[name]
    if isinstance(declared, Category):
        given = declared._indices(name, given)
    block = as_floats(f"input {name!r}", given)
    require_finite(f"input {name!r}", block)
    if isinstance(declared, Scalar | Category):
        if block.ndim != 1:
            raise InputError(f"scalar {name!r} must have shape (n,), got {block.shape}")
        if is_concrete(block):
            declared._check(name, block)
        return block[:, None]
    size = declared.basis.size
    if isinstance(declared, Field) and block.shape[1:] == declared.size:
        return block.reshape(len(block), size)
    if block.ndim != 2 or block.shape[1] != size:
        raise InputError(
            f"curve {name!r} must have shape (n, {size}), one coefficient for each basis "
            f"function, got {block.shape}; for sampled curves use Runs.from_samples"
        )
    return block


def _projected(declared: Curve | Field, grid: Any, samples: ArrayLike) -> Any:
    values = as_floats("samples", samples)
    if isinstance(declared, Curve):
        unit = declared.unit_time(grid)
        if declared.outline and is_concrete(unit) and values.shape[-1:] == unit.shape:
            order = np.argsort(unit)
            return straight_taps(np.sort(unit), declared.basis.peaks)(values[..., order])
        if declared.angle and values.shape[-1:] == unit.shape:
            values = declared._unwrapped(as_floats("t", grid), values)
        return project(declared.basis, unit, values)
    axes = declared.unit_axes(grid)
    if values.shape[1:] != (wanted := tuple(at.size for at in axes)):
        raise InputError(f"samples must have shape {('n', *wanted)}, got {values.shape}")
    for factor, at in zip(declared.basis.factors, axes, strict=True):
        values = project(factor, at, array_module(values).moveaxis(values, 1, -1))
    return values
