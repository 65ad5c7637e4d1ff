"""The design of the paper's remark, whose coefficients are not held to a hypercube."""

from jaxtyping import PRNGKeyArray

from fgp_jax.designs.annealing import Annealer
from fgp_jax.designs.arguments import check_space, checked_key
from fgp_jax.designs.embedding import factor_bands
from fgp_jax.designs.hypercubes import unit_runs
from fgp_jax.designs.levels import levels, scalar_levels
from fgp_jax.designs.moves import SwapOrShift
from fgp_jax.designs.search import Search
from fgp_jax.inputs.constraints import constraints_of, feasible
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space


def unconstrained_design(
    key: PRNGKeyArray, space: Space, n: int, *, effort: float = 1.0, chains: int = 1
) -> Runs:
    """Anneal Φ₅ over permutations of the scalars and any coefficients within their bounds.

    The curves gather at their bounds, which is why `fgp.design` keeps to a hypercube.
    """
    key = checked_key(key)
    check_space(space)
    move = SwapOrShift((1,) * space.width, swapped=len(space.scalars))
    search, constraints = Search(n, "phi_q", effort, chains), constraints_of(space)
    annealer, start = Annealer(search.criterion_for(()), move), levels(n, space.width)
    start[:, : len(space.scalars)] = scalar_levels(space, n)
    table = search.anneal(
        key, annealer, start, search.setting(space, factor_bands(space), constraints)
    )
    return unit_runs(space, feasible(space, table))
