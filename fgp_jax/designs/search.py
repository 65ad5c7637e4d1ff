"""Several chains from random starts, spread over the devices. The best design wins."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.designs.annealing import Annealer, Cooling, Roster, Setting, block_length, ranking
from fgp_jax.designs.arguments import check_search
from fgp_jax.designs.criteria import Criterion, CriterionChoice, named_criterion
from fgp_jax.designs.embedding import factor_bands
from fgp_jax.designs.moves import Swap
from fgp_jax.designs.own_criteria import OwnTerms, OwnTotal, own_criterion
from fgp_jax.designs.terms import Projection
from fgp_jax.errors import InputError
from fgp_jax.inputs.constraints import Constraints
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import is_concrete, sequential_on_cpu

# At effort 1 a chain makes SWEEPS proposals for each run and group of columns. Small designs are
# cheap, so they are searched as if they had SPARE_RUNS more runs.
SWEEPS = 30
SPARE_RUNS = 20
COOLING = Cooling(0.2, 0.005)


@functools.partial(jax.jit, static_argnames="sizes")
def shuffled(
    key: PRNGKeyArray, table: Array, sizes: tuple[int, ...], roster: Roster | None
) -> Float[Array, "runs width"]:
    """`table` with each group of columns in its own random order. Padding stays last."""
    draws = jax.random.uniform(key, (len(table), len(sizes)))
    if roster is not None:
        draws = jnp.where(np.arange(len(table))[:, None] < roster.rows, draws, 2.0)
    orders = ranking(draws)
    return jnp.take_along_axis(table, orders[:, np.repeat(np.arange(len(sizes)), sizes)], axis=0)


@dataclasses.dataclass(frozen=True)
class Search:
    """The options that every kind of design shares, checked."""

    n: int
    criterion: CriterionChoice
    effort: float
    chains: int
    least: int = 2
    existing: int = 0

    def __post_init__(self) -> None:
        check_search(self.n, self.effort, self.chains, self.least)
        self.criterion_for(())

    @functools.cached_property
    def own(self) -> OwnTerms | OwnTotal | None:
        """The user's own criterion, if it is not a named one."""
        pairs = self.n * (self.n - 1) // 2 + self.n * self.existing
        return own_criterion(self.criterion, pairs) if callable(self.criterion) else None

    def criterion_for(self, sizes: tuple[int, ...]) -> Criterion:
        """The criterion, for inputs with these numbers of columns."""
        return self.own or named_criterion(str(self.criterion), sizes)

    def criterion_on(self, space: Space) -> Criterion:
        """The criterion, for the inputs of a space."""
        found, counts = self.criterion_for(space._layout.sizes), space._axes.counts
        if counts is None or not isinstance(found, Projection):
            return found
        # As Joseph, Gul and Ba (2020) do. Rounding keeps the number of compiled criteria small.
        own = [counts[space.columns(name).start] for name in space.names]
        floors = tuple(4.0 ** -round(math.log2(count)) if count else 0.0 for count in own)
        return dataclasses.replace(found, floors=floors)

    def bands(
        self, space: Space, factors: Mapping[str, np.ndarray], relative: bool = True
    ) -> np.ndarray:
        """`factor_bands`. A user's criterion always gets the distances at their true size."""
        return factor_bands(space, factors, relative and self.own is None)

    def setting(
        self,
        space: Space,
        bands: np.ndarray,
        constraints: Constraints,
        roster: Roster | None = None,
    ) -> Setting:
        """What a chain of this search needs beside its table."""
        layout = Layout() if space._layout.is_plain else space._layout
        if not isinstance(self.own, OwnTotal):
            return Setting(bands, constraints, roster, None, layout)
        counted = np.arange(self.n) if roster is None else np.flatnonzero(roster.counts)
        pairs = counted[np.stack(np.triu_indices(self.n, 1, len(counted)))]
        return Setting(bands, constraints, roster, pairs, layout)

    def proposals(self, rows: int, groups: int) -> int:
        """The length of one chain, in whole blocks."""
        wanted = self.effort**2 * SWEEPS * groups * (rows + SPARE_RUNS)
        return math.ceil(wanted / block_length(rows)) * block_length(rows)

    def anneal(
        self,
        key: PRNGKeyArray,
        annealer: Annealer,
        table: Any,
        setting: Setting,
    ) -> Float[Array, "runs width"]:
        """The best table of all chains, each of which starts from a shuffle of `table`."""
        sizes, roster = annealer.move.sizes, setting.roster
        only_reorders = annealer.move == Swap(sizes[:1]) and not annealer.reserve
        if self.effort == 0 or only_reorders:
            return shuffled(key, table, sizes, roster)
        rows = len(table) if roster is None else roster.rows
        blocks = self.proposals(rows, len(sizes)) // block_length(rows)
        shared = table, setting, COOLING, blocks
        keys = jax.random.split(key, self.chains)
        # Under the caller's transformation the devices are the caller's to use.
        devices = math.gcd(self.chains, jax.local_device_count())
        if devices == 1 or not is_concrete(keys, shared):
            tables, scores = _chains(annealer, keys, shared)
        else:
            mesh = Mesh(np.array(jax.local_devices()[:devices]), ("chains",))
            keys = jax.device_put(keys, NamedSharding(mesh, PartitionSpec("chains")))
            tables, scores = _spread(annealer, mesh, keys, jax.device_get(shared))
        if is_concrete(tables):
            tables, scores = jax.device_get((tables, scores))
            if self.own and not np.isfinite(scores.min()):
                raise InputError(
                    f"the criterion is {scores.min()} for the best design found; it must be finite"
                )
        return tables[scores.argmin()]


@functools.partial(jax.jit, static_argnums=0)
def _chains(
    annealer: Annealer, keys: PRNGKeyArray, shared: tuple[Array, Setting, Cooling, int]
) -> tuple[Float[Array, "chains runs width"], Float[Array, "chains"]]:
    @sequential_on_cpu
    def chain(key: PRNGKeyArray, table: Array, setting: Setting, *schedule: Any) -> Any:
        start, walk = jax.random.split(key)
        table = shuffled(start, table, annealer.move.sizes, setting.roster)
        return annealer.run(walk, table, setting, *schedule)

    return jax.vmap(lambda key: chain(key, *shared))(keys)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _spread(annealer: Annealer, mesh: Mesh, keys: PRNGKeyArray, shared: Any) -> Any:
    split, whole = PartitionSpec("chains"), PartitionSpec()
    chains = functools.partial(_chains, annealer)
    return jax.shard_map(chains, mesh=mesh, in_specs=(split, whole), out_specs=split)(keys, shared)
