"""Training data on the model's scale: centred, with repeats merged, and padded with a mask."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from fgp_jax.errors import InputError
from fgp_jax.gp.core.sizes import EXAMPLES, MAX_RUNS, pad_rows, padded_size
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.warping import Warp, warp_of
from fgp_jax.gp.parts.pairs import Background
from fgp_jax.inputs.axes import logged, unlogged
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.repeats import distinct_rows, resolutions, sums_by
from fgp_jax.inputs.runs import Runs
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete, require_finite


class Table(NamedTuple):
    """The distinct runs, then padding."""

    x: Float[Array, "padded width"]
    y: Float[Array, "padded"]
    noise: Float[Array, "padded"]  # each known variance
    mask: Float[Array, "padded"]  # 1 for a run and 0 for padding
    rows: Int[Array, "padded"]  # for each of the user's runs, the row that holds it


class Scaling(NamedTuple):
    """How a model scales its data. It is set by the first fit and kept when runs are added."""

    x_center: Float[Array, "width"]
    x_scale: Float[Array, "width"]
    # For an input that was constant, the difference from the center that is rounding; else 0.
    x_rounding: Float[Array, "width"]
    y_center: Float[Array, ""]
    y_scale: Float[Array, ""]
    covariances: tuple[Float[Array, "members size size"], ...]
    examples: Float[Array, "examples width"]  # a few training runs, on the model's scale
    # If the spec transforms the output: the warp's bend and reach, and the floor and the ceiling.
    y_shape: Float[Array, "2"] | None
    y_limits: Float[Array, "2"] | None
    # Which columns are taken by their logarithm, if any; centres and scales are then of that.
    x_log: Bool[AnyArray, "width"] | None = None
    embedded_center: Float[Array, "coordinates"] | None = None  # see `Background`

    @property
    def warp(self) -> Warp | None:
        """The transformation of the standardised outputs, if any."""
        if self.y_shape is None or self.y_limits is None:
            return None
        xp = array_module(self.y_limits, self.y_center, self.y_scale)
        finite = xp.isfinite(self.y_limits)  # an infinity would spoil derivatives
        limits = (xp.where(finite, self.y_limits, 0.0) - self.y_center) / self.y_scale
        return Warp(*self.y_shape, *xp.where(finite, limits, self.y_limits))

    def in_output_units(self, y: Array) -> Array:
        """Standardised outputs in the user's units, where no rounding takes them past a limit."""
        y = self.y_center + self.y_scale * y
        return y if self.y_limits is None else array_module(y).clip(y, *self.y_limits)

    @property
    def background(self) -> Background:
        """What kernels may know of the training runs."""
        center = self.x_center / self.x_scale
        return Background(self.covariances, center, self.examples, self.embedded_center)

    def inputs(self, x: Float[Array, "runs width"]) -> Float[Array, "runs width"]:
        """Runs in the user's units, on the model's scale."""
        offsets = logged(x, self.x_log) - self.x_center[None]
        return offsets * (abs(offsets) >= self.x_rounding[None]) / self.x_scale[None]

    def user_inputs(self, x: Float[Array, "runs width"]) -> Float[Array, "runs width"]:
        """The inverse of `inputs`."""
        return unlogged(x * self.x_scale[None] + self.x_center[None], self.x_log)

    def scaled(self, table: Table) -> Table:
        """A table in the user's units, on the model's scale."""
        return table._replace(
            x=self.inputs(table.x) * table.mask[:, None],
            y=(table.y - self.y_center) / self.y_scale * table.mask,
            noise=table.noise / self.y_scale / self.y_scale,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """A model and its runs before any parameters are chosen: what a likelihood is a function of.

    Attributes:
        structure: the spec as it applies to these inputs. It is static, so it finds compiled code.
        scaling: between the user's units and the model's.
        table: the runs, on the model's scale.
    """

    structure: Structure = dataclasses.field(metadata={"static": True})
    scaling: Scaling
    table: Table

    def replace(self, **changes: Any) -> Self:
        """The same with other values of some fields."""
        return dataclasses.replace(self, **changes)

    @property
    def size(self) -> int:
        """The number of rows, padding included."""
        return self.table.y.shape[-1]

    @property
    def uncensored(self) -> Float[Array, "padded"]:
        """1 for each run that is on no floor or ceiling."""
        warp, table = self.scaling.warp, self.table
        return table.mask if warp is None else table.mask * (warp.sides(table.y) == 0)


def training_data(structure: Structure, runs: Runs, y: Any = None, noise: Any = None) -> Training:
    """Checked data, scaled and padded. Without `y`, no repeats are merged."""
    arrays = (runs.matrix, runs.space.scale, runs.space._axes.log, y, noise)
    if is_concrete(arrays):
        return _training_data(structure, *jax.tree.map(np.asarray, arrays))
    return _traced_training_data(structure, *arrays)


def _training_data(
    structure: Structure, matrix: Any, x_scale: Any, log: Any, y: Any, noise: Any
) -> Training:
    xp = array_module(matrix, y, noise)
    steady = logged(matrix if xp is np else jax.lax.stop_gradient(matrix), log)
    resolution, varies = resolutions(steady, x_scale, structure.column_inputs)
    rows = np.arange(len(matrix)) if y is None else _rows(structure, steady, resolution, y, noise)
    table = padded_table(matrix, xp.zeros(len(matrix)) if y is None else y, noise, rows)
    x_center, x = _deviations(logged(table.x, log), table.mask)
    (y_center,), outputs = _deviations(table.y[:, None], table.mask)
    n, largest = table.mask.sum(), xp.abs(outputs).max()
    largest = xp.where(largest > 0, largest, 1.0)
    variance = xp.sum((outputs / largest) ** 2) / n
    y_scale = largest * xp.sqrt(xp.where(variance > 0, variance, 1.0))
    x = points = x * (varies / x_scale)[None]
    embedded_center = None
    if not (layout := structure.layout).is_plain:
        points = layout.coordinates(x, x_center / x_scale)
        center, points = _deviations(points, table.mask)
        embedded_center = center * layout.is_embedded
    blocks = [group.blocks(points).swapaxes(0, 1) for group in structure.groups]
    covariances = tuple(block.swapaxes(1, 2) @ block / n for block in blocks)
    examples = x[((np.arange(EXAMPLES) + 0.5) / EXAMPLES * n).astype(int)]
    scale = None if y is None else structure.spec.output
    warp = (None, None) if scale is None else warp_of(scale, table.y, table.mask, y_center, y_scale)
    scales = (x_center, x_scale, resolution * ~varies, y_center, y_scale)
    scaling = Scaling(*scales, covariances, examples, warp[0], warp[1], log, embedded_center)
    return Training(structure, scaling, scaling.scaled(table))


_traced_training_data = jax.jit(_training_data, static_argnums=0)


def _rows(structure: Structure, matrix: Any, resolution: Any, y: Any, noise: Any) -> Any:
    index = np.arange(len(matrix))
    if (merged := merged_repeats(structure)) == "none":
        return index
    exact = np.ones(len(index), bool) if noise is None else noise == 0
    xp = array_module(matrix, y, noise)
    rows = distinct_rows(matrix, resolution, xp.asarray(exact), y if merged == "copies" else None)
    return xp.where(rows.max() + 1 >= structure.least_runs, rows, index)


def merged_repeats(structure: Structure) -> str:
    """Which repeats count as one run, at their mean: "all", "copies" or "none".

    A model without noise cannot explain repeats that disagree, and would spoil every parameter to
    try. One that estimates its noise learns from them, but copies would tell it that there is none.
    """
    if not structure.spec.nugget:
        return "all"
    return "copies" if structure.spec.nugget == "estimate" and not structure.known_noise else "none"


def padded_table(matrix: Any, y: Any, noise: Any, rows: Any) -> Table:
    """Checked data as a table in the user's units, with the mean of the runs that share a row."""
    n, xp = len(y), array_module(matrix, y, noise, rows)
    size, columns = padded_size(n), (matrix, y, np.zeros(n) if noise is None else noise)
    if is_concrete(rows) and np.array_equal(rows, np.arange(n)):
        return Table(*(pad_rows(column, size) for column in (*columns, np.ones(n), rows)))
    counts = sums_by(rows, np.ones(n), size)
    x, y, noise = (sums_by(rows, column, size) for column in columns)
    shares = xp.maximum(counts, 1)
    means = (x / shares[:, None], y / shares, noise / shares)
    return Table(*means, xp.minimum(counts, 1), pad_rows(rows, size))


def _deviations(columns: Any, mask: Any) -> tuple[Any, Any]:
    """Each column's mean, and its deviations: zero where they are only rounding errors."""
    center = columns[0] + mask @ (columns - columns[:1]) / mask.sum()
    deviations = (columns - center[None]) * mask[:, None]
    varies = abs(deviations).max(axis=0) > 1e-14 * abs(center)
    return center, deviations * varies[None]


def checked_data(
    runs: Runs, y: ArrayLike, noise_variance: ArrayLike | None, most: int = MAX_RUNS
) -> tuple[Any, Any]:
    """The outputs and any known noise as arrays that match `runs`."""
    noise, n = checked_noise(runs, noise_variance, most), len(runs)
    if isinstance(y, OutputCurve | Mapping):
        raise InputError(
            "y must be one number for each run here; only fgp.fit takes curves or a dict"
        )
    outputs = as_floats("y", y)
    if outputs.shape != (n,):
        raise InputError(f"y must have shape ({n},), one output for each run, got {outputs.shape}")
    require_finite("y", outputs)
    return outputs.copy(), noise


def checked_noise(runs: Runs, noise_variance: ArrayLike | None, most: int = MAX_RUNS) -> Any:
    """Any known noise as an array that matches `runs`, of which there must not be too many."""
    require_runs(runs)
    if (n := len(runs)) > most:
        exact = (
            ": an exact Gaussian process needs memory that grows as n² and time that grows as n³, "
            "and only fgp.fit of a number, outside jit, goes on without one"
        )
        raise InputError(
            f"{n:,} runs exceed the limit of {most:,}{exact * (most == MAX_RUNS)}; use a subset"
        )
    if noise_variance is None:
        return None
    noise = as_floats("noise_variance", noise_variance)
    if noise.shape not in ((), (n,)):
        raise InputError(f"noise_variance must be one number or shape ({n},), got {noise.shape}")
    require_finite("noise_variance", noise)
    if is_concrete(noise) and (noise < 0).any():
        raise InputError("noise_variance has a negative value")
    return noise * np.ones(n)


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
