"""The search for the one run with the highest score, among those not yet tried."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.fitting.lbfgs import minimize_in_box
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.constraints import Constraints, constraints_of
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.space import Space
from fgp_jax.search.acquisition import Score

# Runs count as the same unless some column differs by this share of its range.
LEAST_GAP = 1e-3
PROMISING_RUNS = 3

_CANDIDATES = 512
# The starts from the whole space, with as many again from near the promising runs, and the
# evaluations for each. Less will do where any good run serves as well as the best.
_EFFORT, _ROUGH_EFFORT = (6, 80), (2, 20)
_JUMPS = 0.25
# The power of the inverse squared distance with which each run votes on success or failure.
_VOTE_POWER = 8


class Tried(NamedTuple):
    """Padded runs on the unit scale. `mask` is 1 for a run and 0 for padding."""

    unit: Float[Array, "padded width"]
    mask: Float[Array, "padded"]


class Region(NamedTuple):
    """Where to search, as arrays, so that compiled code serves every space of one layout."""

    axes: Axes
    shares: Float[np.ndarray, "width"]  # of each column in its input
    constraints: Constraints

    def valid(self, unit: Array) -> Array:
        """Points that a search ended at, as runs in the user's units."""
        axes = self.axes
        return jnp.clip(axes.from_unit(axes.wrapped(unit)), axes.lower, axes.upper)


def region_of(space: Space) -> Region:
    """The region within a space's bounds and constraints."""
    shares = np.concatenate([basis.integrals for basis in space.bases])
    return Region(space._axes, shares, constraints_of(space))


def search_space(own: Space, space: Space | None) -> Space:
    """`space` with its inputs in the order of the model's `own`."""
    if space is None:
        return own
    if not isinstance(space, Space):
        raise InputError(f"space must be a fgp.Space, got {type(space).__name__}")
    if (set(space.scalars), set(space.curves)) != (set(own.scalars), set(own.curves)):
        raise InputError(
            f"space must have the model's scalars {list(own.scalars)} and curves "
            f"{list(own.curves)}, got {list(space.scalars)} and {list(space.curves)}"
        )
    for name, curve in own.curves.items():
        if (curve.basis, curve.domain) != (space.curves[name].basis, space.curves[name].domain):
            raise InputError(f"curve {name!r} must keep the model's size, order, knots and domain")
    for name, each in own.inputs.items():
        other = space.inputs[name]
        if isinstance(each, Category) or isinstance(other, Category):
            if other != each:
                raise InputError(f"{name!r} must be as in the model, {each}, got {other}")
        elif (other._form.turns and np.ptp(other.bounds) != np.ptp(each.bounds)) or (
            getattr(each, "log", False) and other.bounds[0] <= 0
        ):
            raise InputError(f"the bounds {other.bounds} do not suit {name!r}, which is {each}")
    return Space(
        {name: space.scalars[name] for name in own.scalars},
        {name: space.curves[name] for name in own.curves},
        constraints=space.constraints,
    )


def propose(
    key: Array,
    region: Region,
    score: Score,
    promising: Float[Array, "few width"],
    made: Tried,
    failed: Tried,
    roughly: bool = False,
) -> tuple[Float[Array, "width"], Bool[Array, ""], Float[Array, "width"]]:
    """The best feasible run on the unit scale, whether it is new, and its point of the box."""
    constraints = region.constraints
    count, evaluations = _ROUGH_EFFORT if roughly else _EFFORT

    def worth(box: Array, relaxed: Array | None = None) -> Array:
        unit = constraints.feasible(box)
        if relaxed is not None:
            unit = jnp.where(relaxed, constraints._replace(whole=None).feasible(box), unit)
        return score(unit) + _log_success(region, unit, made, failed)

    def climb(start: Array, relaxed: Array | None = None) -> tuple[Array, Array]:
        end = minimize_in_box(
            lambda box: -worth(box[None], relaxed)[0],
            start,
            jnp.zeros(len(start)),
            jnp.ones(len(start)),
            max_evaluations=evaluations,
            tolerance=1e-4,
            longest_move=0.25,
        )
        return end.point, -end.value

    candidates = _candidates(key, region.axes, _in_box(constraints, promising))
    values = jnp.nan_to_num(worth(candidates), nan=-jnp.inf)
    _, best = jax.lax.top_k(values.reshape(2, _CANDIDATES), count)
    starts = candidates[(best + np.array([[0], [_CANDIDATES]])).ravel()]
    if constraints.whole is None:
        ends, end_values = jax.vmap(climb)(starts)
    else:  # first with integers taken as real numbers, and then with those rounded and held
        each = jax.vmap(climb, (0, None))
        ends, both = jax.lax.scan(each, region.axes.snapped(starts), jnp.array([True, False]))
        end_values = both[1]
    unit = constraints.feasible(box := jnp.concatenate([ends, candidates]))
    is_new = _is_new(region.axes, unit, made) & _is_new(region.axes, unit, failed)
    if constraints.linear is not None:  # whole numbers may leave a gap
        is_new &= constraints.linear.excess(unit) < 1e-6
    values = jnp.nan_to_num(jnp.concatenate([end_values, values]))
    chosen = jnp.argmax(jnp.where(is_new, values, -jnp.inf))
    return unit[chosen], is_new[chosen], box[chosen]


def _candidates(key: Array, axes: Axes, centres: Array) -> Array:
    """Points all over the box, then as many at distances large and small from the `centres`."""
    spread, offsets = jax.random.uniform(key, (2, _CANDIDATES, centres.shape[1]))
    reach = np.geomspace(0.003, 0.5, _CANDIDATES)[:, None]
    near = centres[np.arange(_CANDIDATES) % len(centres)] + reach * (2 * offsets - 1)
    if axes.counts is not None:  # a small step never reaches another level
        jumps = jax.random.uniform(jax.random.fold_in(key, 1), near.shape) < _JUMPS
        near = jnp.where(jumps & (axes.counts[None] > 0), spread, near)
    return jnp.concatenate([spread, jnp.clip(axes.wrapped(near), 0.0, 1.0)])


def _in_box(constraints: Constraints, unit: Array) -> Array:
    """The points of the box that `feasible` takes nearest to these runs, feasible or not."""
    if constraints.linear is not None:
        unit = constraints.linear.to_box(unit)
    if not (constraints := Constraints(constraints.curves)).curves:
        return jnp.clip(unit, 0.0, 1.0)

    def misfit(flat: Array) -> Array:
        return jnp.sum((constraints.feasible(flat.reshape(unit.shape)) - unit) ** 2)

    middle = jnp.full(unit.size, 0.5)
    end = minimize_in_box(
        misfit, middle, middle - 0.5, middle + 0.5, max_evaluations=100, tolerance=1e-7
    )
    return end.point.reshape(unit.shape)


def _is_new(axes: Axes, unit: Array, tried: Tried) -> Array:
    gaps = axes.gaps(unit[:, None], tried.unit[None]).max(axis=2)
    return jnp.all((gaps >= LEAST_GAP) | (tried.mask[None] == 0), axis=1)


def _log_success(region: Region, unit: Array, made: Tried, failed: Tried) -> Array:
    """The log of a chance that is 0 at a failed run, 1 at any other, and a half midway.

    Distances are not the model's, as a simulator may fail for an input that the output ignores.
    """
    weights = region.shares[None, None]

    def votes(tried: Tried) -> Array:
        squared = jnp.sum(weights * region.axes.gaps(unit[:, None], tried.unit[None]) ** 2, axis=2)
        return (squared + 1e-12) ** -_VOTE_POWER @ tried.mask

    return -jnp.log1p(votes(failed) / votes(made))
