"""Several chains from random starts, spread over the devices. The best design wins."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.designs.annealing import (
    Annealer,
    ChainSetting,
    Cooling,
    CountedRuns,
    Swap,
    block_length,
    ranking,
)
from fgp_jax.designs.criteria import (
    Criterion,
    CriterionChoice,
    MaxProjection,
    OwnTerms,
    OwnTotal,
    named_criterion,
    own_criterion,
)
from fgp_jax.designs.embedding import factor_bands
from fgp_jax.errors import InputError, whole_number
from fgp_jax.inputs.constraints import Constraints
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.space import Space
from fgp_jax.programs import program
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import is_concrete, require_key, sequential_on_cpu

# At effort 1 a chain makes SWEEPS proposals for each run and group of columns. Small designs are
# cheap, so they are searched as if they had SPARE_RUNS more runs.
SWEEPS = 30
SPARE_RUNS = 20
COOLING = Cooling(0.2, 0.005)
MAX_ANNEALED_RUNS, MAX_EFFORT = 10_000, 1000


@program(static=1)
def shuffled(
    sizes: tuple[int, ...], key: PRNGKeyArray, table: Array, counted: CountedRuns | None
) -> Float[Array, "runs width"]:
    """`table` with each group of columns in its own random order. Padding stays last."""
    draws = jax.random.uniform(key, (len(table), len(sizes)))
    if counted is not None:
        draws = jnp.where(np.arange(len(table))[:, None] < counted.rows, draws, 2.0)
    orders = ranking(draws)
    return jnp.take_along_axis(table, orders[:, np.repeat(np.arange(len(sizes)), sizes)], axis=0)


@dataclasses.dataclass(frozen=True)
class DesignSearch:
    """The options that every kind of design shares, checked."""

    n: int
    criterion: CriterionChoice
    effort: float
    chains: int
    least: int = 2  # the fewest new runs that make sense
    existing: int = 0  # how many runs there are already

    def __post_init__(self) -> None:
        whole_number("n, the number of runs,", self.n, self.least)
        whole_number("chains", self.chains, 1)
        real = isinstance(self.effort, numbers.Real) and not isinstance(self.effort, bool)
        if not real or not 0 <= self.effort <= MAX_EFFORT:
            raise InputError(f"effort must be a number from 0 to {MAX_EFFORT}, got {self.effort!r}")
        if self.effort and self.n > MAX_ANNEALED_RUNS:
            raise InputError(
                f"{self.n} runs are too many to anneal, the limit is {MAX_ANNEALED_RUNS}; "
                "an effort of 0 gives a random hypercube of any size"
            )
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
        if counts is None or not isinstance(found, MaxProjection):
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
        counted: CountedRuns | None = None,
    ) -> ChainSetting:
        """What a chain of this search needs beside its table."""
        layout = Layout() if space._layout.is_plain else space._layout
        if not isinstance(self.own, OwnTotal):
            return ChainSetting(bands, constraints, counted, None, layout)
        rows = np.arange(self.n) if counted is None else np.flatnonzero(counted.counts)
        pairs = rows[np.stack(np.triu_indices(self.n, 1, len(rows)))]
        return ChainSetting(bands, constraints, counted, pairs, layout)

    def anneal(
        self, key: PRNGKeyArray, annealer: Annealer, table: Any, setting: ChainSetting
    ) -> Float[Array, "runs width"]:
        """The best table of all chains, each of which starts from a shuffle of `table`."""
        sizes, counted = annealer.move.sizes, setting.counted
        only_reorders = annealer.move == Swap(sizes[:1]) and not annealer.reserve
        if self.effort == 0 or only_reorders:
            return shuffled(sizes, key, table, counted)
        rows = len(table) if counted is None else counted.rows
        proposals = self.effort**2 * SWEEPS * len(sizes) * (rows + SPARE_RUNS)
        shared = table, setting, COOLING, math.ceil(proposals / block_length(rows))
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


# Not a `program`, which a command compiles with less effort: other rounding gives other designs.
@functools.partial(jax.jit, static_argnums=0)
def _chains(
    annealer: Annealer, keys: PRNGKeyArray, shared: tuple[Array, ChainSetting, Cooling, int]
) -> tuple[Float[Array, "chains runs width"], Float[Array, "chains"]]:
    @sequential_on_cpu
    def chain(key: PRNGKeyArray, table: Array, setting: ChainSetting, *schedule: Any) -> Any:
        start, walk = jax.random.split(key)
        table = shuffled(annealer.move.sizes, start, table, setting.counted)
        return annealer.run(walk, table, setting, *schedule)

    return jax.vmap(lambda key: chain(key, *shared))(keys)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _spread(annealer: Annealer, mesh: Mesh, keys: PRNGKeyArray, shared: Any) -> Any:
    split, whole = PartitionSpec("chains"), PartitionSpec()
    chains = functools.partial(_chains, annealer)
    return jax.shard_map(chains, mesh=mesh, in_specs=(split, whole), out_specs=split)(keys, shared)


def checked_key(key: Any) -> PRNGKeyArray:
    """One typed key, from a key of either of JAX's styles."""
    require_float64()
    require_key(key)
    return jax.random.wrap_key_data(jax.numpy.asarray(key)) if key.shape else key


def check_space(space: object) -> None:
    """Refuse what is not a space."""
    if not isinstance(space, Space):
        raise InputError(f"space must be a fgp.Space, got {type(space).__name__}")
