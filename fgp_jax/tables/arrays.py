"""Runs from arrays of scalars and sampled curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.space import Space
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import Lengths
from fgp_jax.tables.curves.outputs import Output, present
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.dataset import Dataset, assemble, check_space_and_sizes, unnamed
from fgp_jax.tables.notices import Notices, counted, listed
from fgp_jax.tracing import as_floats, require_finite


def read_arrays(
    values: Mapping[str, Any],
    grids: Mapping[str, Any] | None = None,
    *,
    y: Any = None,
    space: Space | None = None,
    sizes: Mapping[str, int] | None = None,
    lengths: Lengths | None = None,
) -> Dataset:
    """Read runs from arrays, as `read_table` does from a table.

    Unlike `Runs.from_samples` it needs no space and allows gaps, but does not work under `jit`.

    Args:
        values: by name, `(n,)` values of a scalar, the samples of a curve that is in `grids`, or
            `(n, size)` coefficients of a curve that is not. A NaN among samples is a gap.
        grids: by name, the `(points,)` values of t of `(n, points)` samples; or a list of one
            grid for each run, with a list of samples to match.
        y: the `(n,)` outputs, an `OutputCurve`, or a dict of both by name, in which NaN marks a
            run that lacks an output.
        space: the inputs. By default it is inferred from the values.
        sizes: without a space, the basis size of any sampled curves.
        lengths: what to do if the runs differ in length, as in `read_table`.
    """
    check_space_and_sizes(space, sizes)
    grids, notices = {} if grids is None else grids, Notices()
    if not isinstance(values, Mapping) or not isinstance(grids, Mapping):
        raise InputError("values and grids must be dicts by input name")
    if unknown := [name for name in grids if name not in values]:
        raise unknown_name("input", unknown[0], values)
    inputs: dict[str, Measured] = {}
    for name, given in values.items():
        if name in grids:
            inputs[name] = _samples(name, grids[name], given, notices)
        else:
            inputs[name] = _array(f"input {name!r}", given, (1, 2))
    counts = {n: len(v.labels if isinstance(v, Samples) else v) for n, v in inputs.items()}
    outputs = _outputs(y, notices)
    counts |= {f"y[{n!r}]" if isinstance(y, Mapping) else n: len(v) for n, v in outputs.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"the arrays must have the same number of runs, got {counts}")
    data = assemble(inputs, outputs, space, sizes, lengths, notices)
    notices.warn()
    return data if isinstance(y, Mapping) else unnamed(data)


def _outputs(y: Any, notices: Notices) -> dict[str, Output]:
    if y is None:
        return {}
    several = isinstance(y, Mapping)
    if several and not (y and all(isinstance(name, str) for name in y)):
        raise InputError("a dict of outputs needs at least one, and names that are text")
    outputs: dict[str, Output] = {}
    for name, given in y.items() if several else [("y", y)]:
        what = f"the output {name!r}" if several else "y"
        own = given if isinstance(given, OutputCurve) else _array(what, given, (1,), gaps=several)
        if not present(own).any():
            raise InputError(f"no run has {what}")
        if runs := np.flatnonzero(~present(own)).tolist():
            notices.caution(
                f"The output {name!r} is missing in {counted(len(runs), 'run')}: {listed(runs)}."
            )
        outputs[name] = own
    return outputs


def _array(what: str, given: Any, ranks: tuple[int, ...], gaps: bool = False) -> np.ndarray:
    array = as_floats(what, given)
    if array.ndim not in ranks or not array.size:
        axes = " or ".join(map(str, ranks))
        raise InputError(f"{what} must have {axes} axes and not be empty, got shape {array.shape}")
    require_finite(what, np.where(np.isnan(array), 0.0, array) if gaps else array)
    return array


def _samples(name: str, grid: Any, given: Any, notices: Notices) -> Samples:
    what = f"the samples of {name!r}"
    if np.iterable(grid) and any(map(np.iterable, grid)) and np.iterable(given):
        rows = [_array(what, row, (1,), gaps=True) for row in given]
        times = [_increasing(name, t) for t in grid]
        if len(rows) != len(times):
            raise InputError(f"curve {name!r} has {len(times)} grids and {len(rows)} runs")
    else:
        rows = list(_array(what, given, (2,), gaps=True))
        times = [_increasing(name, grid)] * len(rows)
    runs = []
    for run, ((t, order), row) in enumerate(zip(times, rows, strict=True)):
        if len(t) != len(row):
            raise InputError(
                f"run {run} of {name!r} has {len(row)} samples at {len(t)} values of t"
            )
        runs.append((t, row[order]))
    if gaps := sum(int(np.isnan(row).sum()) for row in rows):
        notices.caution(f"Curve {name!r} lacks {counted(gaps, 'sample')}; used the others.")
    return Samples.by_run(name, runs, [f"run {run}" for run in range(len(runs))], Origin())


def _increasing(name: str, grid: Any) -> tuple[np.ndarray, np.ndarray]:
    t = _array(f"the grid of {name!r}", grid, (1,))
    distinct, order = np.unique(t, return_index=True)
    if len(distinct) < len(t):
        raise InputError(f"the grid of {name!r} has the same t twice")
    return distinct, order
