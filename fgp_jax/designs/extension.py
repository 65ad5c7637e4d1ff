"""More runs for a design that has already been made."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.designs.annealing import Annealer, Roster
from fgp_jax.designs.arguments import checked_key
from fgp_jax.designs.criteria import CriterionChoice
from fgp_jax.designs.hypercubes import unit_runs
from fgp_jax.designs.levels import checked_design, least_used
from fgp_jax.designs.moves import Swap, swap_in
from fgp_jax.designs.norms import NormParameters, Norms, norm_factors
from fgp_jax.designs.search import Search
from fgp_jax.errors import InputError
from fgp_jax.inputs.constraints import constraints_of
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import array_module, as_floats

_LARGEST_POOL = 32


def extend_design(
    key: PRNGKeyArray,
    runs: Runs,
    n: int,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    effort: float = 1.0,
    chains: int = 1,
) -> Runs:
    """n new runs, far from `runs` and from each other. `runs.append(new)` is the whole design.

    In each column the new runs take levels that `runs` leave empty, so the whole stays close to a
    Latin hypercube. `runs` may come from anywhere. The options are those of `design`; the criterion
    counts the pairs that have a new run in them.
    """
    key = checked_key(key)
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(f"runs must be one fgp.Runs, such as fgp.design gives, got {runs!r}")
    space, made = runs.space, len(runs)
    search = Search(n, criterion, effort, chains, least=1, existing=made)
    bands = search.bands(space, norm_factors(space, norm, norm_parameters))
    # With only n levels to choose from, a few new runs could hardly move at all.
    pool = max(n, min(4 + made // 4, _LARGEST_POOL))
    if space._axes.counts is not None and n > 1:  # a free choice would upset the balance
        pool = n
    columns, reserve = (1,) * space.width, pool > n
    move = Swap(columns, reach=1.0) if reserve else swap_in(space, columns)
    annealer = Annealer(search.criterion_on(space), move, reserve)

    # Both tables are padded, so that a design that grows run by run keeps its compiled code.
    rows, room = _LARGEST_POOL if reserve else n, roomy_size(made)
    unit, constraints = Runs.from_matrix(space, runs.matrix).unit, constraints_of(space)
    existing = array_module(unit).pad(unit, ((0, room - made), (0, 0)))
    taken, stretch = constraints.box_coordinates(space._axes.wrapped(existing)), np.ones((1, 1))
    if (periodic := space._axes.periodic) is not None:  # a circle has room for one level less
        stretch = np.where(periodic, 1 + 1 / max(made + pool - 1, 1), 1.0)[None]
    table = as_floats("levels", _empty_levels(taken * stretch, made, pool, rows)) / stretch
    table = least_used(space, table, unit, n)
    row = np.arange(rows)
    counts = np.concatenate([(row >= pool - n) & (row < pool), np.arange(room) < made])
    roster = Roster(existing, counts, pool - n, pool)
    setting = search.setting(space, bands, constraints, roster)
    box = as_floats("box", search.anneal(key, annealer, table, setting))
    return checked_design(unit_runs(space, constraints.feasible(box[pool - n : pool])), runs)


@functools.partial(jax.jit, static_argnames="rows")
def _empty_levels(
    taken: Float[Array, "padded width"], made: Array, count: Array, rows: int
) -> Float[Array, "rows width"]:
    """Of `made + count` equally spaced levels, `count` that are nearest to no taken value."""
    last, size = made + count - 1, len(taken) + rows

    def one_column(values: Array) -> Array:
        nearest = jnp.round(values * last)
        counted = (nearest >= 0) & (nearest <= last) & (np.arange(len(taken)) < made)
        uses = jnp.bincount(jnp.where(counted, nearest, size).astype(int), length=size + 1)
        empties = jnp.cumsum((uses[:-1] == 0) & (np.arange(size) <= last))
        evenly = (2 * jnp.minimum(np.arange(rows), count - 1) + 1) * empties[-1] // (2 * count)
        return (empties[None] <= evenly[:, None]).sum(axis=1) * (1 / jnp.maximum(last, 1))

    return jax.lax.map(one_column, taken.T).T
