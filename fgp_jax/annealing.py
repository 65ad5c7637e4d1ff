"""The annealer of `fgp.design`, one proposal at a time, for a loop and a schedule of your own.

`init` and `step` are pure. They work under `jit` and `lax.scan`, and under `vmap` all chains
advance together.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from fgp_jax.designs.annealing import Annealer, ChainSetting, ChainState, swap_in
from fgp_jax.designs.criteria import CriterionChoice
from fgp_jax.designs.embedding import NormParameters, Norms, norm_factors
from fgp_jax.designs.hypercubes import group_sizes, unit_runs
from fgp_jax.designs.search import DesignSearch, checked_key
from fgp_jax.errors import InputError
from fgp_jax.inputs.constraints import constraints_of
from fgp_jax.inputs.curve import TOLERANCE
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.programs import program
from fgp_jax.tracing import as_floats, is_concrete

__all__ = ["Info", "State", "init", "step"]

# A running sum keeps the rounding error of its largest value. Once it has fallen by this factor,
# it is computed afresh.
_LARGEST_FALL = 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a chain stands, as `init` and `step` return it: a pytree of all that `step` needs."""

    _space: Space = dataclasses.field(metadata={"static": True})
    _annealer: Annealer = dataclasses.field(metadata={"static": True})
    _setting: ChainSetting
    _walk: ChainState
    _peak: Float[Array, ""]

    @property
    def runs(self) -> Runs:
        """The current design. For a batch of chains, a batch of designs."""
        return self._as_runs(self._walk.table)

    @property
    def value(self) -> Float[Array, ""]:
        """Its criterion, such as Σ D⁻⁵ for "phi_q"."""
        return self._walk.total

    @property
    def best_runs(self) -> Runs:
        """The design with the least criterion so far."""
        return self._as_runs(self._walk.best)

    @property
    def best_value(self) -> Float[Array, ""]:
        """That least criterion."""
        return self._walk.best_total

    def _as_runs(self, table: Array) -> Runs:
        rows = as_floats("table", table).reshape(-1, self._space.width)
        if self._setting.constraints.reshapes:
            own = constraints_of(self._space)
            own = own if self._setting.constraints.curves else own._replace(curves={})
            rows = own.feasible(rows)
        return jax.tree.map(lambda m: m.reshape(table.shape), unit_runs(self._space, rows))


class Info(NamedTuple):
    """What became of one proposal.

    Attributes:
        accepted: whether the chain moved.
        change: how much the proposal raised the criterion, or would have.
    """

    accepted: Bool[Array, ""]
    change: Float[Array, ""]


def init(
    runs: Runs,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    whole_curves: bool = False,
) -> State:
    """A chain that starts from `runs`. It only exchanges values, so a Latin hypercube stays one.

    Args:
        runs: at least two runs within the bounds and constraints, such as
            `fgp.design(key, space, n, effort=0)`.
        criterion: as for `fgp.design`. "maximin" stands for Σ D⁻³².
        norm: as for `fgp.design`.
        norm_parameters: as for `fgp.design`.
        whole_curves: whether two runs exchange a whole curve, as in the paper's second stage, and
            not one coefficient.

    Returns:
        The state to give to `step`.
    """
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(
            f"runs must be one fgp.Runs; for several chains use jax.vmap. Got {runs!r}"
        )
    space, search = runs.space, DesignSearch(len(runs), criterion, effort=0, chains=1)
    unit, constraints = Runs.from_matrix(space, runs.matrix).unit, constraints_of(space)
    if is_concrete(unit) and not (met := constraints.excess(unit) <= TOLERANCE).all():
        raise InputError(f"run {met.argmin()} is outside the bounds or breaks a constraint")
    sizes = group_sizes(space)
    annealer = Annealer(
        search.criterion_on(space), swap_in(space, sizes if whole_curves else (1,) * space.width)
    )
    bands = search.bands(space, norm_factors(space, norm, norm_parameters), relative=False)
    setting = search.setting(
        space, bands, constraints._replace(curves={}) if whole_curves else constraints
    )
    walk = _start(annealer, setting.constraints.box_coordinates(unit), setting)
    if is_concrete(walk) and np.isnan(np.asarray(walk.total)):
        raise InputError("the criterion is NaN for these runs")
    return State(space, annealer, setting, walk, jnp.abs(walk.total))


def step(key: PRNGKeyArray, state: State, temperature: ArrayLike) -> tuple[State, Info]:
    """Propose one exchange between two runs, and accept it by Metropolis's rule.

    Args:
        key: a JAX random key, a new one for each step.
        state: from `init` or an earlier step.
        temperature: a rise of the criterion by this share of its size is accepted with probability
            1/e. At 0 no rise is.

    Returns:
        The next state, and what became of the proposal.
    """
    key, temperature = checked_key(key), as_floats("temperature", temperature)
    if not isinstance(state, State) or np.ndim(state.value):
        raise InputError("state must be that of one chain, from init; for several use jax.vmap")
    if np.ndim(temperature) or (is_concrete(temperature) and not temperature >= 0):
        raise InputError(f"temperature must be one number of at least 0, got {temperature}")
    walk = state._walk._replace(temperature=temperature)
    walk, peak, info = _step(state._annealer, key, walk, state._peak, state._setting)
    return dataclasses.replace(state, _walk=walk, _peak=peak), info


_start = program(static=1)(Annealer.init)


@program(static=1)
def _step(
    annealer: Annealer, key: Array, before: ChainState, peak: Array, setting: ChainSetting
) -> tuple[ChainState, Array, Info]:
    n = len(before.table)
    proposal = jax.tree.map(lambda drawn: drawn[0], annealer.proposals(key, n, 1, 0.0, setting))
    walk, accepted, change = annealer.step(before, proposal, setting)

    def afresh(_: tuple[Array, Array]) -> tuple[Array, Array]:
        total, _score = annealer.evaluate(walk.points, n, setting)
        return total, jnp.abs(total)

    # Under vmap a `cond` would take its costly branch at every step, and a loop does not.
    total, peak = jax.lax.while_loop(
        lambda now: now[1] > _LARGEST_FALL * jnp.abs(now[0]),
        afresh,
        (walk.total, jnp.maximum(peak, jnp.abs(walk.total))),
    )
    best = jnp.where(total < before.best_total, walk.table, before.best)
    walk = walk._replace(total=total, best=best, best_total=jnp.minimum(total, before.best_total))
    return walk, peak, Info(accepted, change)
