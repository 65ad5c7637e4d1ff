"""The search for the one run with the highest score, among those not yet tried."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.fitting.minimizers import Minimum, minimize_in_box
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.constraints import Constraints, constraints_of
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.known import Given, axes_given
from fgp_jax.inputs.space import Space

# The logarithm of what each run is worth, from the runs and whether slopes will be asked for.
Score = Callable[[Float[Array, "runs width"], Any], Float[Array, "runs"]]

# Runs count as the same unless some column differs by this share of its range.
LEAST_GAP = 1e-3
PROMISING_RUNS = 3

_JUMPS = 0.25
# The power of the inverse squared distance with which each run votes on success or failure.
_VOTE_POWER = 8


class MaskedRuns(NamedTuple):
    """Padded runs on the unit scale. `mask` is 1 for a run and 0 for padding."""

    unit: Float[Array, "padded width"]
    mask: Any


class Region(NamedTuple):
    """Where to search, as arrays, so that compiled code serves every space of one layout."""

    axes: Axes
    shares: Float[np.ndarray, "width"]  # of each column in its input
    constraints: Constraints

    def valid(self, unit: Array) -> Array:
        """Points that a search ended at, as runs in the user's units."""
        return self.axes.valid(self.axes.wrapped(unit))


def region_of(space: Space, given: Given = ()) -> Region:
    """The region within a space's bounds and constraints, where some inputs may be given."""
    shares = np.concatenate([basis.integrals for basis in space.bases])
    return Region(axes_given(space, given), shares, constraints_of(space, given))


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


@dataclasses.dataclass(frozen=True)
class Multistart:
    """How the run with the highest score is found: score random runs, and climb from the best.

    Attributes:
        candidates: how many runs are scored all over the space, and again near the best so far.
        starts: from how many of each kind L-BFGS climbs.
        evaluations: the most scores that one climb may use.
    """

    candidates: int = 512
    starts: int = 6
    evaluations: int = 80

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            whole_number(field.name, getattr(self, field.name), 1)


def propose(
    key: Array,
    search: Multistart,
    region: Region,
    score: Score,
    promising: Float[Array, "few width"],
    made: MaskedRuns,
    failed: MaskedRuns,
    is_brief: bool = True,
) -> tuple[Float[Array, "width"], Float[Array, "width"], Bool[Array, ""], Float[Array, ""]]:
    """The best feasible run: its point of the box, the run, whether it is new, and the top score.

    The run, `score` and `promising` are on the unit scale. If `is_brief`, candidates are scored a
    few at a time, by a climb of one evaluation. That runs slower, but compiles `score` only once.
    """
    constraints, axes = region.constraints, region.axes
    has_whole = axes.counts is not None
    rounds = -(-search.candidates // search.starts)
    candidates = _candidates(key, axes, _in_box(constraints, promising), rounds * search.starts)
    batches = candidates.reshape(rounds, 2 * search.starts, -1)

    def worth(index: Any, boxes: Array) -> Array:
        unit = constraints.feasible(boxes)
        if has_whole:  # a first climb takes integers as real numbers
            unit = jnp.where(
                index == rounds, constraints._replace(whole=None).feasible(boxes), unit
            )
        return (score(unit, index >= rounds) + _log_success(region, unit, made, failed))[None]

    def best_starts(values: Array) -> Array:
        best = jax.lax.top_k(values[:rounds].reshape(2, -1), search.starts)[1]
        return axes.snapped(candidates[(best + np.array([[0], [len(candidates) // 2]])).ravel()])

    def one_round(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (boxes, values), row = state, jnp.minimum(index, rounds)
        starts = jax.lax.cond(index == rounds, lambda: best_starts(values), lambda: boxes[row])
        evaluations = jnp.where(index < rounds, 1, search.evaluations)
        ends = _climb(functools.partial(worth, index), starts, evaluations)
        return boxes.at[row].set(ends.point), values.at[row].set(-ends.value)

    boxes = jnp.concatenate([batches, batches[:1]])
    values = jnp.zeros(boxes.shape[:2])
    if not is_brief:
        found = jnp.nan_to_num(worth(0, candidates), nan=-jnp.inf, neginf=-jnp.inf)
        values = values.at[:rounds].set(found.reshape(rounds, -1))
    first, last = 0 if is_brief else rounds, rounds + has_whole
    boxes, values = jax.lax.fori_loop(first, last + 1, one_round, (boxes, values))
    unit = constraints.feasible(boxes := boxes.reshape(values.size, -1))
    is_new = _is_new(axes, unit, made) & _is_new(axes, unit, failed)
    if constraints.linear is not None:  # whole numbers may leave a gap
        is_new &= constraints.linear.excess(unit) < 1e-6
    chosen = jnp.argmax(jnp.where(is_new, jnp.nan_to_num(values.ravel()), -jnp.inf))
    return boxes[chosen], unit[chosen], is_new[chosen], values.max()


def _climb(worth: Callable[[Array], Array], starts: Array, evaluations: Array) -> Minimum:
    """A search from each start. They step together, and share the work on the training runs."""

    def loss(box: Array) -> Array:
        boxes = jax.lax.all_gather(jax.lax.stop_gradient(box), "starts")
        found = values_and_slopes(worth, boxes, evaluations > 1)
        own = jax.lax.axis_index("starts")
        return -linear_about(box, *(each[0, own] for each in found))

    def from_one(start: Array) -> Minimum:
        ends = jnp.zeros_like(start), jnp.ones_like(start)
        return minimize_in_box(
            loss, start, *ends, max_evaluations=evaluations, tolerance=1e-4, longest_move=0.25
        )

    return jax.vmap(from_one, axis_name="starts")(starts)


def values_and_slopes(
    function: Callable[[Array], Array], rows: Float[Array, "runs width"], with_slopes: Any
) -> tuple[Float[Array, "count runs"], Float[Array, "count runs width"]]:
    """A few numbers for each run, and their gradients in that run; zeros unless `with_slopes`."""
    if with_slopes is False:
        return (values := function(rows)), jnp.zeros((len(values), *rows.shape))
    values, backward = jax.vjp(function, rows)
    seeds = np.eye(len(values))[:, :, None] * np.ones((1, 1, len(rows)))
    slopes = jax.lax.cond(
        with_slopes,
        lambda: jax.vmap(backward)(seeds)[0] if len(values) > 1 else backward(seeds[0])[0][None],
        lambda: jnp.zeros((len(values), *rows.shape)),
    )
    return values, jnp.where(jnp.isfinite(slopes), slopes, 0.0)


def linear_about(rows: Array, values: Array, slopes: Array) -> Array:
    """`values`, which JAX now takes to have these `slopes` in `rows`."""
    change = jnp.broadcast_to(rows - jax.lax.stop_gradient(rows), slopes.shape)
    return values + jnp.sum(slopes * change, axis=-1)


def _candidates(key: Array, axes: Axes, centres: Array, n: int) -> Array:
    """`n` points all over the box, then as many at distances large and small from the `centres`."""
    spread, offsets = jax.random.uniform(key, (2, n, centres.shape[1]))
    reach = np.geomspace(0.003, 0.5, n)[:, None]
    near = centres[np.arange(n) % len(centres)] + reach * (2 * offsets - 1)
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


def _is_new(axes: Axes, unit: Array, tried: MaskedRuns) -> Array:
    gaps = axes.gaps(unit[:, None], tried.unit[None]).max(axis=2)
    return jnp.all((gaps >= LEAST_GAP) | (tried.mask[None] == 0), axis=1)


def _log_success(region: Region, unit: Array, made: MaskedRuns, failed: MaskedRuns) -> Array:
    """The log of a chance that is 0 at a failed run, 1 at any other, and a half midway.

    Distances are not the model's, as a simulator may fail for an input that the output ignores.
    """
    weights = region.shares[None, None]

    def votes(tried: MaskedRuns) -> Array:
        squared = jnp.sum(weights * region.axes.gaps(unit[:, None], tried.unit[None]) ** 2, axis=2)
        return (squared + 1e-12) ** -_VOTE_POWER @ tried.mask

    return -jnp.log1p(votes(failed) / votes(made))
