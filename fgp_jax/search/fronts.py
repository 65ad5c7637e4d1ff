"""Several objectives: the runs that none beats in all, and what a new run is expected to add.

The region that no run dominates is cut into columns along the last objective. For independent
outputs the expected volume gained in a column is a product of expected improvements (Emmerich and
others, 2011).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fgp_jax.search.acquisition import log_improvement
from fgp_jax.search.feasibility import log_difference
from fgp_jax.tracing import AnyArray

# By the number of objectives. The columns grow as this to the power of one less than that.
_MOST_CORNERS = {2: 200, 3: 60}
# The volume ends beyond the front's worst values, by these shares of its extent and of all runs'.
_FRONT_MARGIN, _RUN_MARGIN = 0.25, 0.05


def undominated(
    losses: Float[AnyArray, "runs objectives"], counts: AnyArray
) -> Bool[Array, "runs"]:
    """Which of the runs that count have none among them that is no worse in all, and better."""
    first, second = losses[:, None], losses[None]
    beats = (first <= second).all(axis=2) & (first < second).any(axis=2) & counts[:, None]
    return counts & ~beats.any(axis=0)  # type: ignore[return-value]


def reference_point(losses: Array, on_front: Array, made: Array) -> Float[Array, "objectives"]:
    """The losses up to which volume is counted."""

    def ends(rows: Array) -> tuple[Array, Array]:
        least = jnp.where(rows[:, None], losses, jnp.inf).min(axis=0)
        return least, jnp.where(rows[:, None], losses, -jnp.inf).max(axis=0)

    (best, worst), (least, most) = ends(on_front), ends(made)
    return worst + _FRONT_MARGIN * (worst - best) + _RUN_MARGIN * (most - least) + 1e-9


def volume_gain(
    losses: Float[Array, "runs objectives"], on_front: Array, reference: Array
) -> Callable[[Array, Array], Float[Array, "new"]]:
    """The log of the expected gain in hypervolume, from each objective's means and variances."""
    runs, objectives = losses.shape
    rows = jnp.argsort(~on_front, stable=True)[: min(runs, _MOST_CORNERS[objectives])]
    corners = jnp.where(on_front[rows, None], losses[rows], reference[None])
    edges = jnp.concatenate([jnp.sort(corners, axis=0), reference[None]]).T
    ranks = jnp.argsort(jnp.argsort(corners, axis=0), axis=0).T
    # A column ends at the least last objective among the corners that lie before it in the others.
    tops = jnp.full((len(rows) + 1,) * (objectives - 1), len(rows))
    tops = tops.at[tuple(ranks[:-1] + 1)].set(ranks[-1])
    for axis in range(objectives - 1):
        tops = jax.lax.cummin(tops, axis)

    def of_one(means: Array, variances: Array) -> Array:
        below = log_improvement(edges - means[:, None], variances[:, None])
        widths = jnp.concatenate([below[:, :1], log_difference(below[:, 1:], below[:, :-1])], 1)
        bases = functools.reduce(jnp.add, jnp.meshgrid(*widths[:-1], indexing="ij", sparse=True))
        return jax.nn.logsumexp(bases + below[-1][tops])

    return jax.vmap(of_one, in_axes=1)
