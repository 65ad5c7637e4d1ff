"""Runs from arrays of scalars and sampled curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import Category, Field
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.space import Space
from fgp_jax.splines import grid_of
from fgp_jax.tables.cells.values import readings
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import Lengths
from fgp_jax.tables.curves.outputs import Output, present
from fgp_jax.tables.curves.samples import FieldSamples, Samples
from fgp_jax.tables.dataset import Dataset, assemble, check_space_and_sizes, unnamed
from fgp_jax.tables.notices import Notices, counted, listed
from fgp_jax.tracing import as_floats, require_finite


def read_arrays(
    values: Mapping[str, Any],
    grids: Mapping[str, Any] | None = None,
    *,
    y: Any = None,
    space: Space | None = None,
    sizes: Mapping[str, Any] | None = None,
    lengths: Lengths | None = None,
) -> Dataset:
    """Read runs from arrays, as `read_table` does from a table.

    Unlike `Runs.from_samples` it needs no space and allows gaps, but does not work under `jit`.

    Args:
        values: by name, `(n,)` values of a scalar, the samples of a curve that is in `grids`, or
            `(n, size)` coefficients of a curve that is not. A NaN or a masked value among samples
            is a gap. Text is a category, and an array of three or four axes a field.
        grids: by name, the `(points,)` values of t of `(n, points)` samples; or a list of one
            grid for each run, with a list of samples to match. For a field, `(u, v)`.
        y: the `(n,)` outputs, an `OutputCurve`, or a dict of both by name, in which NaN marks a
            run that lacks an output.
        space: the inputs. By default it is inferred from the values.
        sizes: without a space, the basis size of any sampled curves.
        lengths: what to do if the runs differ in length, as in `read_table`.

    Returns:
        A `Dataset`, whose `runs` and `y` are what `fit` takes.
    """
    check_space_and_sizes(space, sizes)
    grids, notices = {} if grids is None else grids, Notices()
    if not isinstance(values, Mapping) or not isinstance(grids, Mapping):
        raise InputError("values and grids must be dicts by input name")
    if unknown := [name for name in grids if name not in values]:
        raise unknown_name("input", unknown[0], values)
    inputs: dict[str, Measured] = {}
    for name, given in values.items():
        declared = space.inputs.get(name) if space else None
        if name in grids and (isinstance(declared, Field) or _rank(given) > 2):
            inputs[name] = _field_samples(name, grids[name], given)
        elif name in grids:
            inputs[name] = _samples(name, grids[name], given, notices)
        elif isinstance(declared, Category):
            inputs[name] = _array(f"input {name!r}", declared._indices(name, given), (1,))
        elif space is None and _is_names(given.data if np.ma.isMaskedArray(given) else given):
            if np.ma.isMaskedArray(given) and np.ma.is_masked(given):
                raise InputError(f"{name!r} is masked at index {given.mask.argmax()}; give a level")
            inputs[name] = np.asarray(given).astype(str)
        else:
            inputs[name] = _array(f"input {name!r}", given, (1, 2) if _rank(given) < 3 else (3, 4))
    counts = {n: len(v if isinstance(v, np.ndarray) else v.labels) for n, v in inputs.items()}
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
    for run, ((t, order, count), row) in enumerate(zip(times, rows, strict=True)):
        if count != len(row):
            raise InputError(f"run {run} of {name!r} has {len(row)} samples at {count} values of t")
        runs.append((t, row[order]))
    if gaps := sum(map(len, rows)) - sum(np.isfinite(own).sum() for _, own in runs):
        notices.caution(f"Curve {name!r} lacks {counted(gaps, 'sample')}; used the others.")
    return Samples.by_run(name, runs, [f"run {run}" for run in range(len(runs))], Origin())


def _rank(given: Any) -> int:
    """The number of axes of an array or of nested lists, which may differ in length."""
    if isinstance(given, list | tuple):
        return 1 + _rank(given[0]) if given else 1
    return getattr(given, "ndim", 0)


def _is_names(given: Any) -> bool:
    """Whether all are text, and most are no numbers: a few words among numbers are faults."""
    if _rank(given) != 1 or not all(isinstance(cell, str) for cell in given):
        return False
    return 2 * sum(not readings(cell) for cell in given) > len(given)


def _field_samples(name: str, grid: Any, given: Any) -> FieldSamples:
    values = _array(f"the samples of {name!r}", given, (3, 4), gaps=True)
    along = grid if isinstance(grid, list | tuple) else ()
    axes = [_array(f"the grid of {name!r}", at, (1,)) for at in along]
    if values.shape[1:] != tuple(map(len, axes)):
        raise InputError(
            f"field {name!r} has samples of shape {values.shape}, and needs as its grid a tuple of "
            f"arrays of the lengths {values.shape[1:]}"
        )
    points, labels = grid_of(axes), [f"run {run}" for run in range(len(values))]
    return FieldSamples(name, [(points, each.ravel()) for each in values], labels)


def _increasing(name: str, grid: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """The values of t in order, their places in the grid, and its length. A masked t is a gap."""
    t = _array(f"the grid of {name!r}", grid, (1,), gaps=np.ma.is_masked(grid))
    known = np.flatnonzero(~np.isnan(t))
    distinct, order = np.unique(t[known], return_index=True)
    if len(distinct) < len(known):
        raise InputError(f"the grid of {name!r} has the same t twice")
    return distinct, known[order], len(t)
