"""Training data on the model's scale, padded to a few sizes so that compiled code is shared."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.core.structure import Structure
from fgp_jax.inputs.runs import Runs
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import array_module, as_floats, is_concrete, require_finite

MAX_RUNS = 10_000


class Table(NamedTuple):
    """Padded data. `mask` is 1 for a run and 0 for padding; `noise` is each known variance."""

    x: Float[Array, "padded width"]
    y: Float[Array, "padded"]
    noise: Float[Array, "padded"]
    mask: Float[Array, "padded"]


class Frame(NamedTuple):
    """How a model scales its data. It is set by the first fit and kept when runs are added."""

    x_center: Float[Array, "width"]
    x_scale: Float[Array, "width"]
    y_center: Float[Array, ""]
    y_scale: Float[Array, ""]
    covariances: tuple[Float[Array, "members size size"], ...]

    def inputs(self, x: Float[Array, "runs width"]) -> Float[Array, "runs width"]:
        """Runs in the user's units, on the model's scale."""
        return (x - self.x_center[None]) / self.x_scale[None]

    def scaled(self, table: Table) -> Table:
        """A table in the user's units, on the model's scale."""
        y = (table.y - self.y_center) / self.y_scale * table.mask
        noise = table.noise / self.y_scale / self.y_scale
        return Table(self.inputs(table.x) * table.mask[:, None], y, noise, table.mask)


def padded_size(n: int) -> int:
    """The least of a few sizes that holds n runs."""
    steps = ((40, 10), (100, 20), (250, 25), (500, 50), (1000, 100))
    step = next((step for limit, step in steps if n <= limit), 250)
    return max(20, -(-n // step) * step)


def pad_rows(array: Any, rows: int) -> Any:
    """`array` with zero rows added, up to `rows`."""
    xp = array_module(array)
    array = xp.asarray(array)
    if len(array) == rows:
        return array
    return xp.concatenate([array, xp.zeros((rows - len(array), *array.shape[1:]), array.dtype)])


def padded_table(runs: Runs, y: Array, noise: Array | None) -> Table:
    """Checked data as a table in the user's units."""
    n = len(runs)
    columns = (runs.matrix, y, np.zeros(n) if noise is None else noise, np.ones(n))
    return Table(*(pad_rows(column, padded_size(n)) for column in columns))


def frame_of(structure: Structure, table: Table, x_scale: Array) -> Frame:
    """The frame that centres a table in the user's units, and gives its outputs variance 1."""
    x_center, x = _deviations(table.x, table.mask)
    (y_center,), y = _deviations(table.y[:, None], table.mask)
    n, largest = table.mask.sum(), jnp.abs(y).max()
    largest = jnp.where(largest > 0, largest, 1.0)
    variance = jnp.sum((y / largest) ** 2) / n
    y_scale = largest * jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    blocks = (group.blocks(x / x_scale[None]) for group in structure.groups)
    covariances = tuple(jnp.einsum("nik,nil->ikl", block, block) / n for block in blocks)
    return Frame(x_center, x_scale, y_center, y_scale, covariances)


def _deviations(columns: Array, mask: Array) -> tuple[Array, Array]:
    """Each column's mean, and its deviations: zero where they are only rounding errors."""
    first = columns[jnp.argmax(mask)]
    center = first + mask @ (columns - first[None]) / mask.sum()
    deviations = (columns - center[None]) * mask[:, None]
    varies = jnp.abs(deviations).max(axis=0) > 1e-14 * jnp.abs(center)
    return center, deviations * varies[None]


def checked_data(runs: Runs, y: ArrayLike, noise_variance: ArrayLike | None) -> tuple[Any, Any]:
    """The outputs and any known noise as arrays that match `runs`."""
    require_runs(runs)
    n = len(runs)
    if n > MAX_RUNS:
        raise InputError(
            f"{n:,} runs exceed the limit of {MAX_RUNS:,}: an exact Gaussian process needs memory "
            "that grows as n² and time that grows as n³; fit a subset"
        )
    outputs = as_floats("y", y)
    if outputs.shape != (n,):
        raise InputError(f"y must have shape ({n},), one output for each run, got {outputs.shape}")
    require_finite("y", outputs)
    if noise_variance is None:
        return outputs.copy(), None
    noise = as_floats("noise_variance", noise_variance)
    if noise.shape not in ((), (n,)):
        raise InputError(f"noise_variance must be one number or shape ({n},), got {noise.shape}")
    require_finite("noise_variance", noise)
    if is_concrete(noise) and (noise < 0).any():
        raise InputError("noise_variance has a negative value")
    return outputs.copy(), noise * np.ones(n)


def require_runs(runs: Any) -> None:
    """Refuse anything but one set of `Runs`."""
    require_float64()
    if not isinstance(runs, Runs):
        raise InputError(f"runs must be fgp.Runs, got {type(runs).__name__}")
    if runs.matrix.ndim != 2:
        raise InputError(f"got a batch, {runs!r}; apply the function under jax.vmap")


def require_enough_runs(structure: Structure, n: int) -> None:
    """Refuse data with too few runs for this model."""
    if n < structure.least_runs:
        raise InputError(f"too few runs: this model needs at least {structure.least_runs}, got {n}")
