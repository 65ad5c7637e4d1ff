"""The values that a design gives each scalar, on the unit scale."""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, is_concrete

_GOLDEN = (5**0.5 - 1) / 2

_log = logging.getLogger("fgp_jax")


def levels(n: int, columns: int) -> Float[np.ndarray, "runs columns"]:
    """The n equally spaced levels of [0, 1], in each column."""
    return np.tile(np.linspace(0, 1, n)[:, None], (1, columns))


def scalar_levels(space: Space, n: int) -> Float[np.ndarray, "runs scalars"]:
    """n levels for each scalar. Those of a constrained one are its box coordinates."""
    axes, table = space._axes, levels(n, space.width)
    middles = (np.arange(n)[:, None] + 0.5) / n
    if axes.periodic is not None:
        table = np.where(axes.periodic, middles - 0.5 / n, table)
    if axes.counts is not None:
        table = axes.snapped(np.where((axes.counts > 0) & (axes.counts <= n), middles, table))
    if space._polytope is not None:  # at 0 or 1 a scalar could leave the later ones no room
        table[:, space._polytope.columns] = middles
    return table[:, : len(space.scalars)]


def least_used(space: Space, table: Any, made: Any, n: int) -> Any:
    """`table`, in whose columns of few whole numbers the first n rows even out the runs `made`.

    For one new run, the rows hold all the values that are used least.
    """
    axes, xp = space._axes, array_module(table, made)
    if axes.counts is None:
        return table
    few = (axes.counts > 0) & (axes.counts <= len(made) + n)
    few &= True if axes.log is None else ~axes.log
    few[list(space._polytope.columns if space._polytope else ())] = False
    made = axes.wrapped(made)
    for column in np.flatnonzero(few):
        index, span = np.arange(axes.counts[column]), axes.upper[column] - axes.lower[column]
        span = len(index) - 1 if column in (axes.listed or ()) else span
        uses = (xp.round(made[:, column, None] * span) == index[None]).sum(axis=0)
        turns = (uses + index * _GOLDEN % 1)[None] + np.arange(n)[:, None]
        order = xp.argsort(turns.ravel()) % len(index)
        rows = np.arange(len(table)) % (n if n > 1 else (uses == uses.min()).sum())
        own = order[rows, None] / span
        table = xp.where(np.arange(space.width)[None] == column, own, table)
    return table


def checked_design(runs: Runs, earlier: Runs | None = None) -> Runs:
    """The design, with a warning if runs repeat, as they must where few are possible."""
    space = runs.space
    if space._axes.counts is None or not is_concrete(runs, earlier):
        return runs
    if space._polytope is not None and space._polytope.excess(runs.unit).max() > 1e-6:
        raise InputError("the constraints left no whole number for some run; loosen them")
    before = runs.matrix[:0] if earlier is None else np.unique(earlier.matrix, axis=0)
    every = np.concatenate([before, runs.matrix])
    if repeats := len(every) - len(np.unique(every, axis=0)):
        _log.warning("%d of the %d runs repeat another, as the space has few.", repeats, len(runs))
    return runs


@program(static=1)
def empty_levels(
    rows: int, taken: Float[Array, "padded width"], made: Array, count: Array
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
