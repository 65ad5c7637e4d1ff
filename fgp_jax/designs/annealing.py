"""One chain of simulated annealing, at a cost for each proposal that is linear in the runs."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fgp_jax.designs.criteria import Criterion, OwnTerms, OwnTotal
from fgp_jax.designs.embedding import embed
from fgp_jax.inputs.constraints import Constraints
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.space import Space


@dataclasses.dataclass(frozen=True)
class Swap:
    """Exchange one group of columns.

    Attributes:
        sizes: the number of columns in each group.
        reach: how far apart two exchanged levels of one column may be, as a share of all levels.
            Once a design is good, hardly any exchange of distant levels improves it.
    """

    sizes: tuple[int, ...]
    reach: float = 0.03

    def offsets(self, group: Array, draw: Array, n: Array | np.int32) -> Array:
        """How many places apart the two runs are, in the order of the group's first column."""
        ordered = jnp.asarray(np.equal(self.sizes, 1))[group]
        near = jnp.minimum(n, 2 + self.reach * n.astype(float)).astype(np.float32) ** draw
        return jnp.minimum(
            jnp.where(ordered, near, 1 + draw * (n - 1).astype(np.float32)).astype(np.int32), n - 1
        )

    def __call__(self, rows: Float[Array, "2 width"], group: Array, draw: Array) -> Array:
        return jnp.where(self._columns(group), rows[::-1], rows)

    def _columns(self, group: Array) -> Array:
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)[None] == group


@dataclasses.dataclass(frozen=True)
class SwapOrShift(Swap):
    """Exchange one of the first `swapped` columns, or shift another of one run within [0, 1]."""

    swapped: int = 0

    def __call__(self, rows: Float[Array, "2 width"], group: Array, draw: Array) -> Array:
        shifted = jnp.stack([jnp.clip(rows[0] + (2 * draw - 1) ** 3, 0.0, 1.0), rows[1]])
        changed = jnp.where(group < self.swapped, rows[::-1], shifted)
        return jnp.where(self._columns(group), changed, rows)


def swap_in(space: Space, sizes: tuple[int, ...]) -> Swap:
    """The exchange that suits a space. Where runs share values, near ones would change nothing."""
    return Swap(sizes) if space._axes.counts is None else Swap(sizes, reach=1.0)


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


class CountedRuns(NamedTuple):
    """Which runs count, where a design is extended.

    The table has `idle` rows that hold levels in reserve, the new runs up to `rows`, and padding.
    """

    existing: Float[Any, "existing width"]  # padded runs that count but never move
    counts: Bool[Any, "runs+existing"]
    idle: int
    rows: int


class ChainSetting(NamedTuple):
    """What stays the same along a chain. Changing its values compiles nothing."""

    bands: Float[Any, "bands width"]
    constraints: Constraints  # their `feasible` map turns the table's rows into runs
    counted: CountedRuns | None = None
    pairs: Int[Any, "2 pairs"] | None = None  # those that count, for an `OwnTotal`
    layout: Layout = Layout()  # from runs to coordinates, where those differ


class ChainState(NamedTuple):
    """A chain's design with its criterion, and the best that it has seen."""

    table: Float[Array, "runs width"]
    points: Float[Array, "width runs+existing"]
    holders: Int[Array, "groups*runs"]  # for each group, the runs in the order of their levels
    total: Float[Array, ""]
    temperature: Float[Array, ""]  # relative to the total
    best: Float[Array, "runs width"]
    best_total: Float[Array, ""]


class RandomMove(NamedTuple):
    """The random numbers of one step. `slack` is the rise it may cause, over the temperature."""

    group: Int[Array, ""]
    first: Int[Array, ""]  # two places in `ChainState.holders`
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
        reserve: whether the table has idle rows, which hold levels in reserve.
    """

    criterion: Criterion
    move: Swap
    reserve: bool = False

    def init(self, table: Array, setting: ChainSetting) -> ChainState:
        """The state at `table`."""
        leading = np.cumsum(self.move.sizes) - self.move.sizes
        holders = ranking(table[:, leading]).T.ravel().astype(np.int32)
        points = self.points(table, setting)
        total, _ = self.evaluate(points, len(table), setting)
        temperature = jnp.zeros_like(total) + 0.05 / _in_use(len(table), setting)[1]
        return ChainState(table, points, holders, total, temperature, table, total)

    def points(self, table: Array, setting: ChainSetting) -> Float[Array, "width runs+existing"]:
        """All runs as columns whose plain distances are those of the runs."""
        runs = setting.constraints.feasible(table)
        if setting.counted is not None:
            runs = jnp.concatenate([runs, setting.counted.existing])
        return embed(setting.layout.coordinates(runs), setting.bands).T

    def evaluate(self, points: Array, n: int, setting: ChainSetting) -> tuple[Array, Array]:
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

    def step(
        self, state: ChainState, proposal: RandomMove, setting: ChainSetting
    ) -> tuple[ChainState, Array, Array]:
        """Try one move: the next state, whether the move was accepted, and the change it makes."""
        i, j = (self._row(state, place) for place in (proposal.first, proposal.second))
        rows = jnp.stack([_take(state.table, i), _take(state.table, j)])
        moved = self.move(rows, proposal.group, proposal.draw)
        runs = setting.constraints.feasible(moved)
        new_i, new_j = embed(setting.layout.coordinates(runs), setting.bands)
        total, change = self._change(state, i, j, new_i, new_j, setting)
        chill = math.exp(-FEEDBACK / block_length(len(state.table)))

        def accept(state: ChainState) -> ChainState:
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
        self, key: PRNGKeyArray, n: int, count: int, share: Array | float, setting: ChainSetting
    ) -> RandomMove:
        """A block of `count` proposals for a table of n rows."""
        place, offset, draw, luck = jax.random.uniform(key, (4, count), np.float32)
        idle, rows = (jnp.asarray(each, np.int32) for each in _in_use(n, setting))
        pick = (place.astype(float) * len(self.move.sizes) * (rows - idle)).astype(np.int32)
        group, level = lax.div(pick, rows - idle), idle + lax.rem(pick, rows - idle)
        first = group * n + level
        second = group * n + lax.rem(level + self.move.offsets(group, offset, rows), rows)
        warming = jnp.exp(FEEDBACK * share * jnp.linspace(0, 1, count, endpoint=False))
        return RandomMove(group, first, second, draw, -jnp.log1p(-luck) * warming)

    def run(
        self, key: PRNGKeyArray, table: Array, setting: ChainSetting, cooling: Cooling, blocks: int
    ) -> tuple[Array, Array]:
        """The best table that one chain from `table` sees, and its score."""
        n = len(table)

        def block(
            number: Array, carry: tuple[ChainState, Array, Array]
        ) -> tuple[ChainState, Array, Array]:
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
        self,
        state: ChainState,
        i: Array,
        j: Array,
        new_i: Array,
        new_j: Array,
        setting: ChainSetting,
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

    def _row(self, state: ChainState, place: Array) -> Array:
        # With idle rows, runs are picked by row, so that the first always counts.
        return place % len(state.table) if self.reserve else _take(state.holders, place)


def _in_use(n: int, setting: ChainSetting) -> tuple[int, int]:
    """The first of a table's n rows that counts, and the end of those that do."""
    return (0, n) if setting.counted is None else (setting.counted.idle, setting.counted.rows)


def _counted(setting: ChainSetting, terms: Array, row: Array | None = None) -> Array:
    """The terms of all runs, or of one `row`, with 0 where a run does not count."""
    if setting.counted is None:
        return terms
    counts = setting.counted.counts
    return jnp.where(counts if row is None else _take(counts, row), terms, 0.0)


def ranking(values: Float[Array, "runs columns"]) -> Int[Array, "runs columns"]:
    """For each column, the rows in increasing order of their values."""
    # Under `shard_map`, argsort alone forgets that its result differs between devices.
    return jnp.argsort(values, axis=0) + jnp.zeros_like(values, dtype=int)
