"""The runs that meet the constraints of a space."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.polytope import Polytope
from fgp_jax.inputs.shapes import Limits
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, as_floats


class Constraints(NamedTuple):
    """What compiled functions take in place of a space, which would be static.

    Attributes:
        curves: the limits of each curve that has any, by its first column.
        linear: the constraints between scalars, if there are any.
        whole: the space's axes, if some columns hold whole numbers.
    """

    curves: dict[int, Limits]
    linear: Polytope | None = None
    whole: Axes | None = None

    @property
    def reshapes(self) -> bool:
        """Whether `feasible` does more than round."""
        return bool(self.curves) or self.linear is not None

    def feasible(self, box: Any) -> Float[Array, "runs width"]:
        """See the function `feasible`."""
        box = box if self.linear is None else self.linear.from_box(box)
        box = box if self.whole is None else self.whole.snapped(box)
        return self._each_curve(Limits.from_box, box)

    def box_coordinates(self, unit: Any) -> Float[Array, "runs width"]:
        """See the function `box_coordinates`."""
        unit = unit if self.linear is None else self.linear.to_box(unit)
        return self._each_curve(Limits.to_box, unit)

    def excess(self, unit: Any) -> Float[Array, "runs"]:
        """How far each run passes the bounds or the constraints, on the unit scale."""
        xp = array_module(self, unit)
        excesses = [xp.maximum(-unit, unit - 1).max(axis=1)]
        excesses += [own.excess(unit[:, at : at + own.size]) for at, own in self.curves.items()]
        excesses += [] if self.linear is None else [self.linear.excess(unit)]
        return xp.stack(excesses).max(axis=0)

    def _each_curve(self, change: Callable[[Limits, Any], Array], rows: Any) -> Array:
        if not self.curves:
            return rows
        blocks, done = [], 0
        for first, own in sorted(self.curves.items()):
            blocks += [rows[:, done:first], change(own, rows[:, first : first + own.size])]
            done = first + own.size
        return array_module(self, rows).concatenate([*blocks, rows[:, done:]], axis=1)


def constraints_of(space: Space) -> Constraints:
    """The constraints of a space."""
    curves = {space.columns(name).start: own for name, own in constrained(space).items()}
    return Constraints(curves, space._polytope, None if space._axes.counts is None else space._axes)


def feasible(space: Space, unit: Float[ArrayLike, "runs width"]) -> Float[Array, "runs width"]:
    """Map the unit box onto the runs that meet every constraint, on the unit scale.

    It reaches every feasible run, is continuous but for whole numbers, and works under `jit` and
    `grad`. It is not a projection: it also moves a feasible run, so apply it once. The column of a
    fixed start or end has no effect.
    """
    return constraints_of(space).feasible(_rows(space, unit))


def box_coordinates(
    space: Space, unit: Float[ArrayLike, "runs width"]
) -> Float[Array, "runs width"]:
    """The points that `feasible` maps to these runs. A run that is not feasible may have none."""
    return constraints_of(space).box_coordinates(_rows(space, unit))


def constrained(space: Space) -> dict[str, Limits]:
    """The constraints of each curve that has any."""
    return {name: curve._shape.limits for name, curve in space.curves.items() if curve._shape}


def _rows(space: Space, unit: ArrayLike) -> Array:
    rows = as_floats("unit", unit)
    if rows.ndim != 2 or rows.shape[1] != space.width:
        raise InputError(f"unit must have shape (n, {space.width}), got {rows.shape}")
    return rows
