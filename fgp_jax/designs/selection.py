"""Designs for a region that holds no hypercube: runs chosen from a pool of uniform ones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.designs.embedding import embed
from fgp_jax.designs.levels import checked_design
from fgp_jax.designs.search import DesignSearch
from fgp_jax.errors import InputError
from fgp_jax.inputs.constraints import uniform_runs
from fgp_jax.inputs.known import Given, axes_given
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import as_floats

_POOL_FOR_EACH, _LEAST_POOL, _LARGEST_POOL = 50, 2000, 20_000
_SWEEPS = 6


def selected_runs(
    key: PRNGKeyArray,
    space: Space,
    search: DesignSearch,
    bands: np.ndarray,
    given: Given = (),
    existing: Runs | None = None,
) -> Runs:
    """Runs that meet every constraint, and are far from each other and from any `existing` ones."""
    criterion, axes, n = search.criterion_on(space), axes_given(space, given), search.n
    if not hasattr(criterion, "terms"):
        raise InputError(
            "with nonlinear constraints, a criterion must give a term for each distance"
        )
    size = max(int(np.clip(_POOL_FOR_EACH * n, _LEAST_POOL, _LARGEST_POOL)), 2 * n)
    box = as_floats("box", jax.random.uniform(key, (size, space.width)))
    pool = axes.valid(uniform_runs(key, space, box, given))
    made = pool[:0] if existing is None else existing.matrix
    points = [space._layout.coordinates(space._axes.to_unit(each)) for each in (pool, made)]
    sweeps = int(np.ceil(_SWEEPS * min(search.effort, 3)))
    rows = as_floats("rows", _exchanged(criterion, n, sweeps, *points, bands)).astype(int)
    return checked_design(Runs.from_matrix(space, pool[rows]), existing)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _exchanged(
    criterion: Any,
    n: int,
    sweeps: int,
    pool: Float[Array, "pool size"],
    made: Float[Array, "made size"],
    bands: Array,
) -> Array:
    """The rows of n points. Each in turn gives way to the one that suits the others best."""
    points, made = embed(pool, bands).T, embed(made, bands)

    def terms(row: Array) -> Array:
        # A point's term with itself is vast, and would round all others away.
        return criterion.terms(points, points[:, row]).at[row].set(0.0)

    def total(rows: Array) -> Array:
        return jax.lax.scan(lambda sums, row: (sums + terms(row), None), fixed, rows)[0]

    def exchange(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sums = state
        sums -= terms(rows[place])
        best = sums.at[rows].set(jnp.inf).at[rows[place]].set(sums[rows[place]]).argmin()
        return rows.at[place].set(best), sums + terms(best)

    def sweep(_: Array, rows: Array) -> Array:
        return jax.lax.fori_loop(0, n, exchange, (rows, total(rows)))[0]

    def with_made(sums: Array, point: Array) -> tuple[Array, None]:
        return sums + criterion.terms(points, point), None

    fixed = jax.lax.scan(with_made, jnp.zeros(len(pool)), made)[0]
    return jax.lax.fori_loop(0, sweeps, sweep, jnp.arange(n))
