"""The sizes that data are padded to, so that compiled code is shared, and cut into for memory."""

import math
from typing import Any

from fgp_jax.tracing import array_module

# Of an exact process, and of one through inducing runs.
MAX_RUNS, MOST_APPROXIMATED_RUNS = 10_000, 1_000_000
# So many training runs set the scale of what a kernel reads off the curves.
EXAMPLES = 24
# Beyond so many runs a kernel matrix is built in pieces, and searches begin on a subset.
_FEW_RUNS, SUBSET_RUNS = 500, 250
# Up to each number of runs, the step between the padded sizes.
_STEPS = ((40, 10), (100, 20), (250, 25), (_FEW_RUNS, 50), (1000, 100), (math.inf, 250))
_PIECE_STEPS = [step for limit, step in _STEPS if limit > _FEW_RUNS]
# It divides every size that is built in pieces.
STRIP_ROWS = math.gcd(*_PIECE_STEPS)
# In a run of a process that holds every sample. A distance takes time as the square of these.
MOST_SAMPLES = 3000


def padded_size(n: int) -> int:
    """The least of a few sizes that holds n runs."""
    step = next(step for limit, step in _STEPS if n <= limit)
    return max(20, -(-n // step) * step)


def is_large(size: int) -> bool:
    """Whether a kernel matrix of this padded size is built in pieces."""
    return size > _FEW_RUNS


def tile_side(size: int) -> int:
    """The side of the square tiles that cover a large matrix."""
    return max(step for step in _PIECE_STEPS if size % step == 0)


def pad_rows(array: Any, rows: int) -> Any:
    """`array` with zero rows added, up to `rows`."""
    xp = array_module(array)
    array = xp.asarray(array)
    if len(array) == rows:
        return array
    return xp.concatenate([array, xp.zeros((rows - len(array), *array.shape[1:]), array.dtype)])
