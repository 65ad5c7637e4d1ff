"""The runs that meet the constraints of a space, as the image of a box, and uniform ones of them.

`feasible` alone crowds the runs where little room is left. For uniform runs, scalars take
Metropolis steps. A curve's coefficients form a Markov chain, whose conditional distributions are
integrated on a grid.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.errors import InputError
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.curve import TOLERANCE, CoefficientLimits, CurveShape
from fgp_jax.inputs.polytope import Polytope
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, as_floats


class Constraints(NamedTuple):
    """What compiled functions take in place of a space, which would be static.

    Attributes:
        curves: the limits of each curve that has any, by its first column.
        linear: the constraints between scalars, if there are any.
        whole: the space's axes, if some columns hold whole numbers.
    """

    curves: dict[int, CoefficientLimits]
    linear: Polytope | None = None
    whole: Axes | None = None

    @property
    def reshapes(self) -> bool:
        """Whether `feasible` does more than round."""
        return bool(self.curves) or self.linear is not None

    def feasible(self, box: Any) -> Float[Array, "runs width"]:
        """The feasible runs that points of the unit box stand for; see the function `feasible`."""
        box = box if self.linear is None else self.linear.from_box(box)
        box = box if self.whole is None else self.whole.snapped(box)
        return self._each_curve(CoefficientLimits.from_box, box)

    def box_coordinates(self, unit: Any) -> Float[Array, "runs width"]:
        """The points that `feasible` maps to these runs. One that is not feasible may have none."""
        unit = unit if self.linear is None else self.linear.to_box(unit)
        return self._each_curve(CoefficientLimits.to_box, unit)

    def excess(self, unit: Any) -> Float[Array, "runs"]:
        """How far each run passes the bounds or the constraints, on the unit scale."""
        xp = array_module(self, unit)
        excesses = [xp.maximum(-unit, unit - 1).max(axis=1)]
        excesses += [own.excess(unit[:, at : at + own.size]) for at, own in self.curves.items()]
        excesses += [] if self.linear is None else [self.linear.excess(unit)]
        return xp.stack(excesses).max(axis=0)

    def _each_curve(self, change: Callable[[CoefficientLimits, Any], Array], rows: Any) -> Array:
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
    rows = as_floats("unit", unit)
    if rows.ndim != 2 or rows.shape[1] != space.width:
        raise InputError(f"unit must have shape (n, {space.width}), got {rows.shape}")
    return constraints_of(space).feasible(rows)


def constrained(space: Space) -> dict[str, CoefficientLimits]:
    """The constraints of each curve that has any."""
    return {name: curve._shape.limits for name, curve in space.curves.items() if curve._shape}


_GRID = 4097
# A step draws this share of the coordinates afresh: all of them, or fewer if that is seldom taken.
_SHARES, _STEPS = np.array([1.0, 0.5, 0.2]), 60

# A coefficient's grid, and the volume of the ways to go on from below and from above each point.
Volumes = tuple[np.ndarray, np.ndarray, np.ndarray]


def uniform_runs(key: PRNGKeyArray, space: Space, box: Any) -> Float[Any, "runs width"]:
    """Runs on the unit scale that are uniform over the feasible ones, if `box` is uniform."""
    unit = constraints_of(space)._replace(curves={}).feasible(evened(key, space, box))
    shapes = {name: curve._shape for name, curve in space.curves.items() if curve._shape}
    if not shapes:
        return unit
    blocks = {name: unit[:, space.columns(name)] for name in space.names}
    blocks |= {name: _uniform_curves(shape, blocks[name]) for name, shape in shapes.items()}
    return array_module(blocks).concatenate(list(blocks.values()), axis=1)


def evened(key: PRNGKeyArray, space: Space, box: Any) -> Any:
    """A uniform `box`, changed so that `feasible` makes constrained scalars uniform."""
    if (polytope := space._polytope) is None:
        return box
    own = _metropolis(key, polytope, box[:, np.array(polytope.columns)])
    return polytope.written(box, as_floats("box", own))


@jax.jit
def _metropolis(key: PRNGKeyArray, polytope: Polytope, box: Array) -> Array:
    """Each row is its own chain, which starts nearly right, thanks to the warps."""
    key, count = jax.random.fold_in(key, 18), box.shape[1]

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        box, volume = state
        draws = jax.random.uniform(jax.random.fold_in(key, number), (len(box), count + 1))
        # A draw below the share picks its coordinate, and is then uniform below that share.
        fresh, luck = draws[:, 1:] / jnp.asarray(_SHARES)[number % len(_SHARES)], draws[:, 0]
        moved = jnp.where(fresh < 1, fresh, box)
        new = polytope.placed(moved)[1]
        accepted = jnp.log(luck) < new - volume
        return jnp.where(accepted[:, None], moved, box), jnp.where(accepted, new, volume)

    # From no volume the first step is always taken, which spares a second copy of the map.
    return jax.lax.fori_loop(0, _STEPS, step, (box, jnp.full(len(box), -jnp.inf)))[0]


def _uniform_curves(shape: CurveShape, box: Any) -> Any:
    xp, limits, placed = array_module(box), shape.limits, list[Any]()
    for k, (grid, below, above) in enumerate(_volumes(shape)):
        low, high = (xp.full(len(box), end) for end in grid[[0, -1]])
        if placed:
            low = xp.clip(placed[-1] + limits.least[k - 1], low, high)
            high = xp.clip(placed[-1] + limits.most[k - 1], low, high)
        share = box[:, k]
        if grid[-1] - grid[0] <= TOLERANCE:
            placed.append(low)
            continue
        # Each tail is counted from its own end, where rounding does not swamp it.
        (a, b), (c, d) = ([xp.interp(e, grid, v) for e in (low, high)] for v in (below, above))
        from_below = xp.interp(a + (b - a) * share, below, grid)
        from_above = xp.interp(c + (d - c) * share, above[::-1], grid[::-1])
        placed.append(xp.clip(xp.where(b < c, from_below, from_above), low, high))
    return xp.stack(placed, axis=1)


@functools.lru_cache(maxsize=8)
def _volumes(shape: CurveShape) -> list[Volumes]:
    limits, found = shape.limits, list[Volumes]()
    lowest, highest = limits.from_box(np.outer([0, 1], np.ones(limits.size)))
    for k in reversed(range(limits.size)):
        grid = np.linspace(lowest[k], max(lowest[k], highest[k]), _GRID)
        mass = _onward(limits, k, (grid[1:] + grid[:-1]) / 2, found[0] if found else None)
        below, above = np.append(0, np.cumsum(mass)), np.append(np.cumsum(mass[::-1])[::-1], 0)
        found.insert(0, (grid, below, above))
    return found


def _onward(
    limits: CoefficientLimits, k: int, values: np.ndarray, later: Volumes | None
) -> np.ndarray:
    """The volume of the ways to go on from these values of coefficient k, up to a factor."""
    if later is None or np.ptp(later[0]) <= TOLERANCE:
        return np.ones(len(values))
    ends = values + limits.least[k], values + limits.most[k]
    (a, b), (c, d) = ([np.interp(end, later[0], each) for end in ends] for each in later[1:])
    mass = np.maximum(np.where(b < c, b - a, c - d), 0) + 1e-300
    return mass / mass.max()
