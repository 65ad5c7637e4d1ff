"""Adding the user's runs to a process at fixed parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fgp_jax.errors import InputError, warn
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, merged_repeats
from fgp_jax.inputs.repeats import ROUNDING
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, is_concrete


def open_to(process: Process, y: Array) -> Process:
    """The process, without its guesses at the output's range if `y` contradicts them."""
    structure, scaling = process.structure, process.scaling
    if (scale := structure.spec.output) is None:
        return process
    xp = array_module(scaling, process.vectors, y)
    limits, shape = xp.asarray(scaling.y_limits), xp.asarray(scaling.y_shape)
    passed = xp.stack([(y < limits[0]).any(), (y > limits[1]).any()])
    past_zero = (
        (1 + shape[0] * (y - scaling.y_center) / scaling.y_scale < 1e-12)
        & (y != limits[0])
        & (y != limits[1])
    )
    fails = passed.any() | past_zero.any()
    if is_concrete(fails):
        if not fails:
            return process
        if (passed & [scale.floor != "detect", scale.ceiling != "detect"]).any():
            raise InputError(f"a new output is outside the declared limits, {limits.tolist()}")
        if scale.power != "estimate" and scale.power != 1:
            raise InputError("a new output is outside the range of the declared scale; fit anew")
        message = "a new output is outside the range that the model had assumed, so it now has no "
        warn(message + "transformation; fit anew to learn one")
    scaling = scaling._replace(y_limits=xp.where(passed, xp.asarray([-xp.inf, xp.inf]), limits))
    is_power = xp.arange(structure.size) == structure.entries.get("power", slice(-1, 0)).start
    return process.replace(
        scaling=scaling, vectors=xp.where(fails & is_power[None], 1.0, process.vectors)
    )


@program(static=1, effort=1)
def with_runs(size: int, process: Process, more: Table) -> tuple[Process, Array]:
    """The process with runs in the user's units, padded to `size`, and its log-likelihood."""

    def step(process: Process, run: Table) -> tuple[Process, None]:
        old, row = process.table, _row_of(process.structure, process.table, run)
        count = jnp.sum((old.rows == row) & (jnp.arange(size) < run.rows)) + 1
        process = process.replace(table=old._replace(rows=old.rows.at[run.rows].set(row)))
        mean = old.y[row] + (run.y - old.y[row]) / count
        return process.with_run(run.x, mean, run.noise, row), None

    process = process.with_capacity(size)
    # What stands for a censored run depends on all runs, so no factor can be extended.
    if afresh := process.solutions is not None and process.scaling.warp is not None:
        process = process.replace(solutions=None)
    process, _ = jax.lax.scan(step, process, process.scaling.scaled(more))
    process = process.solved() if afresh else process
    return process, process.leading().component(0).solution.log_likelihood


def _row_of(structure: Structure, data: Table, run: Table) -> Array:
    """The row of the run that `run` is merged with, as `fit` would; else the first free one."""
    if (merged := merged_repeats(structure)) == "none":
        return jnp.argmin(data.mask)
    same = (jnp.abs(data.x - run.x[None]) <= ROUNDING * jnp.ptp(data.x, axis=0)[None]).all(axis=1)
    same &= (data.mask > 0) & (data.noise + run.noise == 0)
    if merged == "copies":
        same &= jnp.abs(data.y - run.y) <= ROUNDING * jnp.ptp(data.y)
    return jnp.where(same.any(), jnp.argmax(same), jnp.argmin(data.mask))
