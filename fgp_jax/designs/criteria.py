"""What a design is judged by: a function of the distances between its runs, to be made small."""

import math
import numbers

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.designs.own_criteria import DistanceFunction, OwnTerms, OwnTotal
from fgp_jax.designs.terms import InversePower, Projection
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.distances import distances
from fgp_jax.inputs.runs import Runs
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import array_module

Criterion = InversePower | Projection | OwnTerms | OwnTotal
CriterionChoice = str | DistanceFunction


def named_criterion(name: str, sizes: tuple[int, ...]) -> Criterion:
    """The criterion that users call `name`, for groups of columns of these sizes."""
    criteria: dict[str, Criterion] = {
        "phi_q": InversePower(5),
        "maximin": InversePower(32, by_worst_pair=True),
        "maxpro": Projection(sizes),
    }
    if not isinstance(name, str) or name not in criteria:
        raise unknown_name("criterion", name, criteria)
    return criteria[name]


def phi_q(runs: Runs, *, q: float = 5, name: str | None = None) -> Float[Array, ""]:
    """Morris and Mitchell's Φ_q = (Σ D^-q)^(1/q) over all pairs of runs. Smaller is better.

    Args:
        runs: at least two runs. Two equal ones give infinity.
        q: a positive power. With `math.inf`, the result is 1 over the smallest distance.
        name: one input, to judge its candidate set alone.
    """
    require_float64()
    if not isinstance(runs, Runs) or len(runs) < 2:
        raise InputError(f"phi_q needs a fgp.Runs with at least 2 runs, got {runs!r}")
    if isinstance(q, bool) or not isinstance(q, numbers.Real) or not q > 0:
        raise InputError(f"q must be a positive number, got {q!r}")
    xp = array_module(found := distances(runs, name=name))
    apart = xp.where(xp.tri(len(runs), k=-1, dtype=bool), xp.asarray(found), xp.inf)
    nearest = apart.min()
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = xp.where(nearest > 0, nearest / apart, 1.0)
        return jax.device_put((1 if q == math.inf else xp.sum(relative**q) ** (1 / q)) / nearest)
