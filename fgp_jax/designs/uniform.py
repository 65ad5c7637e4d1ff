"""Independent random runs, for test sets."""

import jax
from jaxtyping import PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.designs.arguments import check_space, checked_key
from fgp_jax.designs.hypercubes import unit_runs
from fgp_jax.errors import whole_number
from fgp_jax.inputs.constraints import feasible
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import as_floats, is_concrete


def random_runs(key: PRNGKeyArray, space: Space, n: int) -> Runs:
    """n independent runs, with every scalar and coefficient uniform within its bounds.

    Each coefficient of a constrained curve is uniform within what the constraints leave open, from
    the middle of the curve outward.
    """
    key = checked_key(key)
    check_space(space)
    n = whole_number("n, the number of runs,", n, 1)
    rows = roomy_size(n) if is_concrete(key) and _rows_ignore_the_count(key) else n
    box = as_floats("box", jax.random.uniform(key, (rows, space.width)))[:n]
    return unit_runs(space, feasible(space, box))


def _rows_ignore_the_count(key: PRNGKeyArray) -> bool:
    """Whether a draw of more rows starts with the same ones, so that one size can serve many."""
    by_position = jax.config.values["jax_threefry_partitionable"]
    return by_position and jax.random.key_impl(key) == "threefry2x32"
