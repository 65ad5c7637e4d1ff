"""Independent random runs, for test sets."""

import jax
from jaxtyping import PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.designs.arguments import check_space, checked_key
from fgp_jax.designs.hypercubes import unit_runs
from fgp_jax.errors import whole_number
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.inputs.uniform import uniform_runs
from fgp_jax.tracing import as_floats, is_concrete


def random_runs(key: PRNGKeyArray, space: Space, n: int) -> Runs:
    """n independent runs, uniform over all that meet the bounds and the constraints.

    A curve is uniform in its coefficients, and a scalar on a log scale in its logarithm.
    """
    key = checked_key(key)
    check_space(space)
    n = whole_number("n, the number of runs,", n, 1)
    rows = roomy_size(n) if is_concrete(key) and _rows_ignore_the_count(key) else n
    box = as_floats("box", jax.random.uniform(key, (rows, space.width)))
    return unit_runs(space, uniform_runs(key, space, box)[:n])


def _rows_ignore_the_count(key: PRNGKeyArray) -> bool:
    """Whether a draw of more rows starts with the same ones, so that one size can serve many."""
    by_position = jax.config.values["jax_threefry_partitionable"]
    return by_position and jax.random.key_impl(key) == "threefry2x32"
