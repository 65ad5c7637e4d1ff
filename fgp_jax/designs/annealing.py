"""Simulated annealing of a design, at a cost for each proposal that is linear in the runs."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fgp_jax.designs.criteria import Criterion
from fgp_jax.designs.embedding import embed
from fgp_jax.designs.moves import Swap
from fgp_jax.designs.own_criteria import OwnTerms, OwnTotal
from fgp_jax.inputs.constraints import Constraints
from fgp_jax.inputs.forms import Layout

# Each accepted rise lowers the log of the temperature by this much over the block's length, and
# each proposal raises it by the wanted share of that.
FEEDBACK = 16.0

_take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


class Cooling(NamedTuple):
    """The share of proposals that are accepted although they are worse. It falls geometrically.

    The temperature follows by feedback, so one schedule suits every criterion and size.
    """

    first: float
    last: float

    def __call__(self, progress: Array) -> Array:
        return self.first * (self.last / self.first) ** progress


class Roster(NamedTuple):
    """Which runs count, where a design is extended.

    The table has `idle` rows that hold levels in reserve, the new runs up to `rows`, and padding.
    """

    existing: Float[Any, "existing width"]  # padded runs that count but never move
    counts: Bool[Any, "runs+existing"]
    idle: int
    rows: int


class Setting(NamedTuple):
    """What stays the same along a chain. Changing its values compiles nothing."""

    bands: Float[Any, "bands width"]
    constraints: Constraints  # their `feasible` map turns the table's rows into runs
    roster: Roster | None = None
    pairs: Int[Any, "2 pairs"] | None = None  # those that count, for an `OwnTotal`
    layout: Layout = Layout()  # from runs to coordinates, where those differ


class Walk(NamedTuple):
    """A chain's design with its criterion, and the best that it has seen."""

    table: Float[Array, "runs width"]
    points: Float[Array, "width runs+existing"]
    holders: Int[Array, "groups*runs"]  # for each group, the runs in the order of their levels
    total: Float[Array, ""]
    temperature: Float[Array, ""]  # relative to the total
    best: Float[Array, "runs width"]
    best_total: Float[Array, ""]


class Proposal(NamedTuple):
    """The random numbers of one step. `slack` is the rise it may cause, over the temperature."""

    group: Int[Array, ""]
    first: Int[Array, ""]  # two places in `Walk.holders`
    second: Int[Array, ""]
    draw: Float[Array, ""]
    slack: Float[Array, ""]


def block_length(n: int) -> int:
    """The proposals between two full evaluations, which clear the rounding error of the sum."""
    return max(512, 16 * n)


@dataclasses.dataclass(frozen=True)
class Annealer:
    """A search over tables of runs on the unit scale.

    Attributes:
        reserve: whether the roster has idle rows.
    """

    criterion: Criterion
    move: Swap
    reserve: bool = False

    def init(self, table: Array, setting: Setting) -> Walk:
        """The state at `table`."""
        leading = np.cumsum(self.move.sizes) - self.move.sizes
        holders = ranking(table[:, leading]).T.ravel().astype(np.int32)
        points = self.points(table, setting)
        total, _ = self.evaluate(points, len(table), setting)
        temperature = jnp.zeros_like(total) + 0.05 / _in_use(len(table), setting)[1]
        return Walk(table, points, holders, total, temperature, table, total)

    def points(self, table: Array, setting: Setting) -> Float[Array, "width runs+existing"]:
        """All runs as columns whose plain distances are those of the runs."""
        runs = setting.constraints.feasible(table)
        if setting.roster is not None:
            runs = jnp.concatenate([runs, setting.roster.existing])
        return embed(setting.layout.coordinates(runs), setting.bands).T

    def evaluate(self, points: Array, n: int, setting: Setting) -> tuple[Array, Array]:
        """The criterion in full, and the score by which finished designs are ranked."""
        criterion, index = self.criterion, jnp.arange(points.shape[1])
        if isinstance(criterion, OwnTotal):
            total = criterion.total(points, jnp.asarray(setting.pairs))
            return total, total

        def add_run(i: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            terms = _counted(setting, criterion.terms(points, _take(points, i, 1)))
            terms = jnp.where(index > i, terms, 0.0)
            return so_far[0] + terms, jnp.maximum(so_far[1], terms)

        nothing = (jnp.zeros_like(points[0]),) * 2
        sums, largest = lax.fori_loop(*_in_use(n, setting), add_run, nothing)
        total = sums.sum()
        # The sum settles ties between equal worst pairs.
        return total, largest.max() + 1e-9 * total if criterion.by_worst_pair else total

    def step(self, state: Walk, proposal: Proposal, setting: Setting) -> tuple[Walk, Array, Array]:
        """Try one move: the next state, whether the move was accepted, and the change it makes."""
        i, j = (self._row(state, place) for place in (proposal.first, proposal.second))
        rows = jnp.stack([_take(state.table, i), _take(state.table, j)])
        moved = self.move(rows, proposal.group, proposal.draw)
        runs = setting.constraints.feasible(moved)
        new_i, new_j = embed(setting.layout.coordinates(runs), setting.bands)
        total, change = self._change(state, i, j, new_i, new_j, setting)
        chill = math.exp(-FEEDBACK / block_length(len(state.table)))

        def accept(state: Walk) -> Walk:
            state = state._replace(
                table=_put(_put(state.table, moved[0], i, 0), moved[1], j, 0),
                points=_put(_put(state.points, new_i, i, 1), new_j, j, 1),
                holders=_put(_put(state.holders, j, proposal.first, 0), i, proposal.second, 0),
                total=state.total + change if total is None else total,
                temperature=state.temperature * jnp.where(change > 0, chill, 1.0),
            )
            best = jnp.where(state.total < state.best_total, state.table, state.best)
            return state._replace(best=best, best_total=jnp.minimum(state.total, state.best_total))

        # A user's criterion may be negative or infinite.
        own = isinstance(self.criterion, OwnTerms | OwnTotal)
        size = jnp.nan_to_num(jnp.abs(state.total)) if own else state.total
        accepted = change <= proposal.slack * state.temperature * size
        return lax.cond(accepted, accept, lambda state: state, state), accepted, change

    def proposals(
        self, key: PRNGKeyArray, n: int, count: int, share: Array | float, setting: Setting
    ) -> Proposal:
        """A block of `count` proposals for a table of n rows."""
        place, offset, draw, luck = jax.random.uniform(key, (4, count), np.float32)
        idle, rows = (jnp.asarray(each, np.int32) for each in _in_use(n, setting))
        pick = (place.astype(float) * len(self.move.sizes) * (rows - idle)).astype(np.int32)
        group, level = lax.div(pick, rows - idle), idle + lax.rem(pick, rows - idle)
        first = group * n + level
        second = group * n + lax.rem(level + self.move.offsets(group, offset, rows), rows)
        warming = jnp.exp(FEEDBACK * share * jnp.linspace(0, 1, count, endpoint=False))
        return Proposal(group, first, second, draw, -jnp.log1p(-luck) * warming)

    def run(
        self, key: PRNGKeyArray, table: Array, setting: Setting, cooling: Cooling, blocks: int
    ) -> tuple[Array, Array]:
        """The best table that one chain from `table` sees, and its score."""
        n = len(table)

        def block(number: Array, carry: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
            state, best, score = carry
            share, own_key = cooling((number + 1) / blocks), jax.random.fold_in(key, number)
            drawn = self.proposals(own_key, n, block_length(n), share, setting)
            state = state._replace(best=state.table, best_total=state.total)
            state, _ = lax.scan(lambda s, p: (self.step(s, p, setting)[0], None), state, drawn)
            both = jnp.stack([state.points, self.points(state.best, setting)])
            totals, scores = lax.map(lambda points: self.evaluate(points, n, setting), both)
            temperature = jnp.minimum(state.temperature * jnp.exp(FEEDBACK * share), 1.0)
            state = state._replace(total=totals[0], temperature=temperature)
            for seen, its_score in zip((state.table, state.best), scores, strict=True):
                best, score = jnp.where(its_score < score, seen, best), jnp.fmin(its_score, score)
            return state, best, score

        start = self.init(table, setting)
        _, score = self.evaluate(start.points, n, setting)
        return lax.fori_loop(0, blocks, block, (start, table, score))[1:]

    def _change(
        self, state: Walk, i: Array, j: Array, new_i: Array, new_j: Array, setting: Setting
    ) -> tuple[Array | None, Array]:
        """The criterion if it must be computed in full, and its change as two runs move."""
        if isinstance(self.criterion, OwnTotal):
            points = _put(_put(state.points, new_i, i, 1), new_j, j, 1)
            total, _ = self.evaluate(points, len(state.table), setting)
            # From one infinite value to another, the chain must be free to wander.
            return total, jnp.where(total == state.total, 0.0, total - state.total)
        old_i, old_j = _take(state.points, i, 1), _take(state.points, j, 1)
        terms = functools.partial(self.criterion.terms, state.points)
        changes = terms(new_i) - terms(old_i) + _counted(setting, terms(new_j) - terms(old_j), j)
        index = jnp.arange(len(changes), dtype=np.int32)
        others = jnp.where((index != i) & (index != j), _counted(setting, changes), 0.0)
        mutual = self.criterion.terms(new_i, new_j) - self.criterion.terms(old_i, old_j)
        return None, others.sum() + _counted(setting, mutual, j)

    def _row(self, state: Walk, place: Array) -> Array:
        # With idle rows, runs are picked by row, so that the first always counts.
        return place % len(state.table) if self.reserve else _take(state.holders, place)


def _in_use(n: int, setting: Setting) -> tuple[int, int]:
    """The first of a table's n rows that counts, and the end of those that do."""
    return (0, n) if setting.roster is None else (setting.roster.idle, setting.roster.rows)


def _counted(setting: Setting, terms: Array, row: Array | None = None) -> Array:
    """The terms of all runs, or of one `row`, with 0 where a run does not count."""
    if setting.roster is None:
        return terms
    counts = setting.roster.counts
    return jnp.where(counts if row is None else _take(counts, row), terms, 0.0)


def ranking(values: Float[Array, "runs columns"]) -> Int[Array, "runs columns"]:
    """For each column, the rows in increasing order of their values."""
    # Under `shard_map`, argsort alone forgets that its result differs between devices.
    return jnp.argsort(values, axis=0) + jnp.zeros_like(values, dtype=int)
