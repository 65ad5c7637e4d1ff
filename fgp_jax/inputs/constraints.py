"""The runs that meet the constraints of a space, as the image of a box, and uniform ones of them.

`feasible` alone crowds the runs where little room is left. For uniform runs, scalars take
Metropolis steps. A curve's coefficients form a Markov chain, whose conditional distributions are
integrated on a grid. Constraints that are other formulas are met last: by `Formulas`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.clouds import sample_below
from fgp_jax.inputs.computed import of_inputs
from fgp_jax.inputs.curve import TOLERANCE, CoefficientLimits, CurveShape
from fgp_jax.inputs.formulas import Node
from fgp_jax.inputs.known import Given, axes_given
from fgp_jax.inputs.polytope import Polytope, split_relations
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, as_floats, repeat

# A run outside the formulas is brought back by so many halvings of its way to an anchor.
_HALVINGS, _ANCHORS, _TRIALS = 32, 128, 8192
# The most values among which uniform runs are sought. Beyond that, they walk from the anchors.
_MOST_DRAWN, _WALK = 2**23, 150


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Formulas:
    """The constraints that are not linear in scalars, each as a formula that must be ≤ 0.

    Attributes:
        sizes: how much each formula typically differs from 0.
        anchors: points all over the box that meet every constraint; the deepest first.
        share: about how much of the box does.
    """

    space: Space = dataclasses.field(metadata={"static": True})
    nodes: tuple[Node, ...] = dataclasses.field(metadata={"static": True})
    axes: Axes
    sizes: Float[np.ndarray, "formulas"]
    anchors: Float[np.ndarray, "anchors width"]
    share: Any

    def values(self, unit: Any) -> Float[Array, "formulas runs"]:
        """Each formula in each run, over its size. One that has no value there is broken."""
        xp, leaf = array_module(self, unit), of_inputs(self.space, self.axes.between(unit))
        found = xp.stack([each.evaluate(leaf) for each in self.nodes]) / self.sizes[:, None]
        return xp.where(xp.isnan(found), 1e9, found)

    def excess(self, unit: Any) -> Float[Array, "runs"]:
        """How far each run passes the formulas; negative inside."""
        return self.values(unit).max(axis=0)

    def drawn_back(self, place: Callable[[Any], Any], box: Any) -> Any:
        """The points, with each that `place` puts outside moved to the edge, towards an anchor."""
        xp = array_module(self, box)
        steady = box if xp is np else jax.lax.stop_gradient(box)
        # Towards one near the edge, all the points around would come to about one place.
        anchors = xp.asarray(self.anchors)[: _ANCHORS // 4]
        anchors = anchors[((anchors**2).sum(axis=1)[None] - 2 * steady @ anchors.T).argmin(axis=1)]

        def excess(box: Any, share: Any) -> Any:
            return self.excess(place(anchors + share[:, None] * (box - anchors)))

        def halve(ends: Any) -> Any:
            """The share that is known to be inside, the next to try, and the step after that."""
            inside, tried, step = ends
            is_in = excess(steady, tried) <= 0
            inside = xp.where(is_in, tried, inside)
            return xp.stack([inside, xp.minimum(inside + step, 1), step / 2])

        start = np.outer([0.0, 1.0, 0.5], np.ones(len(box)))
        share = repeat(halve, xp.asarray(start), _HALVINGS, xp)[0]
        if xp is not np:  # a Newton step of no length gives the edge its derivatives
            at, slope = jax.jvp(functools.partial(excess, steady), (share,), (share * 0 + 1,))
            is_smooth = (share < 1) & (slope > 1e-6) & (at > -1e-6)
            change = excess(jnp.where(is_smooth[:, None], box, anchors), share)
            change = jnp.where(is_smooth, change - jax.lax.stop_gradient(change), 0.0)
            share = share - change / jnp.where(is_smooth, slope, 1.0)
        return xp.where(share[:, None] < 1, anchors + share[:, None] * (box - anchors), box)


class Constraints(NamedTuple):
    """What compiled functions take in place of a space, which would be static.

    Attributes:
        curves: the limits of each curve that has any, by its first column.
        linear: the constraints between scalars, if there are any.
        whole: the space's axes, if some columns hold whole numbers, or listed or given values.
        formulas: all other constraints, if there are any.
    """

    curves: dict[int, CoefficientLimits]
    linear: Polytope | None = None
    whole: Axes | None = None
    formulas: Formulas | None = None

    @property
    def reshapes(self) -> bool:
        """Whether `feasible` does more than round."""
        return bool(self.curves) or self.linear is not None or self.formulas is not None

    def feasible(self, box: Any) -> Float[Array, "runs width"]:
        """The feasible runs that points of the unit box stand for; see the function `feasible`."""
        if self.formulas is not None:
            box = self.formulas.drawn_back(self._replace(formulas=None).feasible, box)
        box = box if self.linear is None else self.linear.from_box(box)
        unit = self._each_curve(CoefficientLimits.from_box, box)
        return unit if self.whole is None else self.whole.snapped(unit)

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
        excesses += [] if self.formulas is None else [self.formulas.excess(unit)]
        if self.whole is not None and (self.whole.listed or self.whole.held is not None):
            excesses.append(abs(self.whole.snapped(unit) - unit).max(axis=1))
        return xp.stack(excesses).max(axis=0)

    def _each_curve(self, change: Callable[[CoefficientLimits, Any], Array], rows: Any) -> Array:
        if not self.curves:
            return rows
        blocks, done = [], 0
        for first, own in sorted(self.curves.items()):
            blocks += [rows[:, done:first], change(own, rows[:, first : first + own.size])]
            done = first + own.size
        return array_module(self, rows).concatenate([*blocks, rows[:, done:]], axis=1)


def constraints_of(space: Space, given: Given = ()) -> Constraints:
    """The constraints of a space, in which some inputs may be given."""
    axes, linear, formulas = axes_given(space, given), space._polytope, space._formulas
    if given and space.constraints:
        scalars = {name: values for name, values in given if name in space.scalars}
        fixed = {name: values[0] for name, values in scalars.items() if len(values) == 1}
        listed = scalars.keys() - fixed.keys()
        linear, formulas = split_relations(space._scalars, space._relations, fixed, listed)
    held = {name for name, _ in given}
    curves = {space.columns(k).start: own for k, own in constrained(space).items() if k not in held}
    found = Constraints(curves, linear, axes if axes.restricts else None)
    if not formulas:
        return found
    if (space, given) not in _anchored:
        if len(_anchored) > 32:
            _anchored.clear()
        _anchored[space, given] = _with_anchors(space, axes, formulas, found, bool(given))
    return found._replace(formulas=_anchored[space, given])


_anchored: dict[tuple[Space, Given], Formulas] = {}


def _with_anchors(
    space: Space, axes: Axes, stated: tuple, others: Constraints, some_are_known: bool
) -> Formulas:
    """Find the region: among random points, or else by a cloud that shrinks towards it."""
    (texts, nodes), rng = zip(*stated, strict=True), np.random.default_rng(0)
    box = rng.random((min(_TRIALS, _MOST_DRAWN // space.width), space.width))
    found = Formulas(space, nodes, axes, np.ones(len(nodes)), box[:0], 0.0)
    sizes = np.median(np.minimum(abs(found.values(others.feasible(box))), 1e300), axis=1)
    found = dataclasses.replace(found, sizes=np.where(sizes > 0, sizes, 1.0))

    def excess(box: np.ndarray) -> np.ndarray:
        return np.asarray(found.excess(others.feasible(box)))

    inside = box[(excesses := excess(box)) <= 0]
    share = len(inside) / len(box)
    if len(inside) < _ANCHORS:
        inside = rng.permutation(sample_below(rng, excess, box[excesses.argmin()], 0.0))
        inside = inside[excess(inside) <= 0]
    if len(inside) < _ANCHORS // 4:
        known = " and what is known" * some_are_known
        raise InputError(
            f"no runs were found that meet the constraints {list(dict.fromkeys(texts))} within the "
            f"bounds{known}: the region is empty, or too small to find. Loosen them, or narrow "
            "the bounds around it"
        )
    anchors = inside[np.arange(_ANCHORS) % len(inside)]
    return dataclasses.replace(found, anchors=anchors[np.argsort(excess(anchors))], share=share)


def feasible(space: Space, unit: Float[ArrayLike, "runs width"]) -> Float[Array, "runs width"]:
    """Map the unit box onto the runs that meet every constraint, on the unit scale.

    It reaches every feasible run, and works under `jit` and `grad`. It is continuous but for whole
    numbers, and for points that break a nonlinear constraint, which go to its edge. It is not a
    projection: it also moves a feasible run, so apply it once. The column of a fixed start or end
    has no effect.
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


def uniform_runs(
    key: PRNGKeyArray, space: Space, box: Any, given: Given = (), whole_curves: bool = True
) -> Float[Any, "runs width"]:
    """Runs on the unit scale that are uniform over the feasible ones, if `box` is uniform.

    Without `whole_curves`, each constrained coefficient is in turn uniform over its room.
    """
    constraints = constraints_of(space, given)
    plain, formulas = constraints._replace(formulas=None), constraints.formulas

    def placed(key: PRNGKeyArray, box: Any) -> Any:
        box = _evened(key, plain.linear, box)
        if not (whole_curves and plain.curves):
            return plain.feasible(box)
        unit = plain._replace(curves={}).feasible(box)
        blocks = {name: unit[:, space.columns(name)] for name in space.names}
        for name, curve in space.curves.items():
            if space.columns(name).start in plain.curves:
                blocks[name] = _uniform_curves(curve._shape, blocks[name])
        return array_module(blocks).concatenate(list(blocks.values()), axis=1)

    unit = placed(key, box)
    if formulas is None:
        return unit
    # Runs outside give way to further draws that are inside, or else to walks from the anchors.
    keys, xp = jax.random.split(jax.random.fold_in(key, 19), 3), array_module(unit, key)
    count = int((1.3 * len(box) + 100) / max(formulas.share, 1e-12))
    if count * space.width <= _MOST_DRAWN:
        spare = placed(keys[0], as_floats("box", jax.random.uniform(keys[1], (count, space.width))))
        spare = spare[xp.argsort(by_chunks(formulas.excess, spare, size=4096) > 0, stable=True)]
        is_lost = formulas.excess(spare := spare[: len(box)]) > 0
        spare = xp.where(is_lost[:, None], plain.feasible(formulas.anchors[:1]), spare)
    else:
        spare = plain.feasible(as_floats("box", _walked(len(box), keys[2], constraints)))
    return xp.where(by_chunks(formulas.excess, unit, size=4096)[:, None] > 0, spare, unit)


@functools.partial(jax.jit, static_argnums=0)
def _walked(count: int, key: PRNGKeyArray, constraints: Constraints) -> Array:
    """Points of the box after a walk within the region, by differences of its anchors."""
    formulas, plain = constraints.formulas, constraints._replace(formulas=None)
    assert formulas is not None
    anchors = formulas.anchors

    def step(number: Array, box: Array) -> Array:
        picks, sizes = jax.random.split(jax.random.fold_in(key, number))
        pairs = anchors[jax.random.randint(picks, (2, count), 0, _ANCHORS)]
        tried = box + (pairs[0] - pairs[1]) * jax.random.uniform(sizes, (count, 1)) ** 3
        is_in = (abs(tried - 0.5) <= 0.5).all(axis=1) & (
            formulas.excess(plain.feasible(tried)) <= 0
        )
        return jnp.where(is_in[:, None], tried, box)

    return jax.lax.fori_loop(0, _WALK, step, anchors[np.arange(count) % _ANCHORS])


def _evened(key: PRNGKeyArray, polytope: Polytope | None, box: Any) -> Any:
    """A uniform `box`, changed so that the polytope makes its scalars uniform."""
    if polytope is None:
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
