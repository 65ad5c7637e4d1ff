"""Tables that we write: CSV, TSV, xlsx and data frames."""

import csv
import io
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.inputs.kinds import Category, Field
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tables import limits
from fgp_jax.tables.cells.names import as_text, coefficient_name, sample_name
from fgp_jax.tables.cells.sources import is_frame, with_index
from fgp_jax.tables.cells.values import Cell
from fgp_jax.tables.cells.workbook import write_sheet
from fgp_jax.tables.curves.outputs import Output, all_times, on_one_grid
from fgp_jax.tables.dataset import Dataset
from fgp_jax.tables.layouts.outputs import marking
from fgp_jax.tables.layouts.wide_table import field_names
from fgp_jax.tracing import as_floats

if TYPE_CHECKING:
    import pandas as pd

# A number of points for every curve, or by name a number of points or the values of t.
Sampling: TypeAlias = int | Mapping[str, Any] | None


def to_frame(
    table: Runs | Dataset | Prediction | Mapping[str, Prediction], *, samples: Sampling = None
) -> "pd.DataFrame":
    """Runs or a data set as a wide data frame, or a prediction as one with mean and std.

    Predictions by name have the columns `angle` and `angle std`, or `force@t` and `force std@t`.
    A predicted curve that has no name is called `y`.

    Args:
        table: the runs, the data with its outputs, or what `predict` returned.
        samples: give curves as samples, not coefficients: a number of evenly spaced points for
            all of them, or by name a number of points or the values of t; for a field, (u, v).

    Returns:
        A pandas data frame with a row for each run, and columns named as `read_table` reads them.
    """
    import pandas as pd

    return pd.DataFrame(_columns(table, samples))


def write_table(
    table: "Runs | Dataset | Prediction | Mapping[str, Prediction] | pd.DataFrame",
    path: str | os.PathLike[str],
    *,
    samples: Sampling = None,
) -> None:
    """Write a table as xlsx, TSV or else CSV, by the suffix. A failure leaves `path` as it was.

    Text is never written so that a spreadsheet would run it as a formula.

    Args:
        table: runs, a `Dataset` or a prediction, which get the columns that `to_frame` gives them;
            or a data frame, whose index is written if it has a name.
        path: the file, which is replaced if it exists.
        samples: write curves as samples and not as coefficients, such as 50 for as many evenly
            spaced points. `to_frame` has the other forms.
    """
    write_columns(_columns(table, samples), path)


def columns_of(runs: Runs, samples: Sampling = None) -> dict[str, np.ndarray]:
    """The columns of the wide table."""
    if runs.matrix.ndim != 2:
        raise InputError("got a batch of designs; a table holds one")
    grids = sampling_grids(runs.space, samples, len(runs))
    pairs = [(name, scalar_column(runs, name)) for name in runs.space.scalars]
    for name, curve in runs.space.curves.items():
        if isinstance(curve, Field):
            axes = grids.get(name, [range(size) for size in curve.size])
            values = np.asarray(runs.field(name, *axes) if name in grids else runs[name])
            names = field_names(name, axes, name in grids)
            pairs += zip(names, values.reshape(len(runs), len(names)).T, strict=True)
        elif name in grids:
            names = [sample_name(name, t) for t in grids[name]]
            pairs += zip(names, np.asarray(runs.curve(name, grids[name])).T, strict=True)
        else:
            names = [coefficient_name(name, index) for index in range(curve.size)]
            pairs += zip(names, np.asarray(runs[name]).T, strict=True)
    return _by_name(pairs)


def scalar_column(runs: Runs, name: str) -> np.ndarray:
    """A scalar as people and solvers read it: a level by its name, an integer with no point."""
    if isinstance(each := runs.space.inputs[name], Category):
        return runs.levels(name)
    return np.asarray(runs[name]).astype(np.int64 if getattr(each, "integer", False) else float)


def with_outputs(inputs: Mapping[str, Any], outputs: Mapping[str, Output]) -> dict[str, Any]:
    """These columns, then those of the outputs, and last the one that says which those are."""
    mark = marking(outputs, len(next(iter(outputs.values()))))
    return _by_name([*inputs.items(), *output_columns(outputs), *mark.items()])


def long_columns(outputs: Mapping[str, Any], ids: Sequence[str]) -> dict[str, Any]:
    """Curves with a row for each time of each run, and a column of runs if there are several."""
    t = np.unique(np.concatenate([curve.t for curve in outputs.values()]))
    pairs = [("run", np.repeat(ids, len(t)))] * (len(ids) > 1) + [("t", np.tile(t, len(ids)))]
    for name, curve in outputs.items():
        values = np.full((len(ids), len(t)), np.nan)
        values[:, np.searchsorted(t, curve.t)] = curve.values
        pairs.append((name, values.ravel()))
    return _by_name(pairs)


def output_columns(outputs: Mapping[str, Output]) -> list[tuple[str, np.ndarray]]:
    """A column for a number, and for a curve one at each t that any run has."""
    pairs: list[tuple[str, np.ndarray]] = []
    for name, output in outputs.items():
        if not isinstance(output, OutputCurve):
            pairs.append((name, np.asarray(output)))
            continue
        _require_room(name, len(all_times(output)), len(output))
        curve = on_one_grid(output)
        names = [sample_name(name, t) for t in curve.t]
        if len(set(names)) < len(names):  # 0.3 in one run, and 0.1 + 0.2 in another
            names = [f"{name}@{t!r}" for t in curve.t.tolist()]
        pairs += zip(names, curve.values.T, strict=True)
    return pairs


def predicted_outputs(found: Mapping[str, Any], level: float | None = None) -> dict[str, Output]:
    """Each output's mean under its own name, its `NAME std`, and with a level its interval."""
    outputs: dict[str, Output] = {}
    for name, each in found.items():
        parts = {name: each.mean, f"{name} std": each.std}
        if level is not None:
            parts |= zip((f"{name} lower", f"{name} upper"), each.interval(level), strict=True)
        if twice := parts.keys() & outputs.keys():
            raise InputError(f"two columns would be named {min(twice)!r}")
        for label, values in parts.items():
            values = as_floats(label, values)
            outputs[label] = OutputCurve(np.asarray(each.t), values) if values.ndim > 1 else values
    return outputs


def sampling_grids(space: Space, samples: Sampling, n: int) -> dict[str, Any]:
    """The values of t for each curve of n runs that is to be written as samples."""
    if not isinstance(samples, Mapping):
        samples = {} if samples is None else dict.fromkeys(space.curves, samples)
    grids: dict[str, Any] = {}
    for name, wanted in samples.items():
        what, spline = f"the samples of {name!r}", space._spline(name)
        if not isinstance(spline, Field):
            count = np.size(wanted) if np.ndim(wanted) else whole_number(what, wanted, 2)
            _require_room(name, count, n)
            t = as_floats(what, wanted) if np.ndim(wanted) else np.linspace(*spline.domain, count)
            spline.unit_time(t.ravel(), repr(name))
            grids[name] = t.ravel()
        elif isinstance(wanted, tuple | list):
            spline.unit_axes(wanted, repr(name))
            _require_room(name, math.prod(map(np.size, wanted)), n)
            grids[name] = [as_floats(what, at).ravel() for at in wanted]
        else:
            _require_room(name, whole_number(what, wanted, 2) ** len(spline.size), n)
            grids[name] = [np.linspace(start, end, wanted) for start, end in spline.domain]
    return grids


def _require_room(curve: str, columns: int, rows: int) -> None:
    limits.require_within(f"the samples of {curve!r}", columns, limits.COLUMNS, "columns")
    limits.require_within(f"the samples of {curve!r}", columns * rows, limits.CELLS, "cells")


def write_columns(columns: Mapping[str, Any], path: str | os.PathLike[str] | None) -> None:
    """Write columns of numbers or text to a file, atomically, or as CSV to standard output."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the same bytes as in a file, in any locale
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        _write_text(columns, sys.stdout, ",")
        return
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods"):
        raise InputError(f"{path}: cannot write {suffix}; use .xlsx, .csv or .tsv")
    with atomic_path(path) as temporary:
        if suffix == ".xlsx":
            length = len(next(iter(columns.values()), ()))
            limits.require_within(path, len(columns), limits.SHEET_COLUMNS, "columns in a sheet")
            limits.require_within(path, length + 1, limits.SHEET_ROWS, "rows in a sheet")
            write_sheet(_rows(columns), temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                _write_text(columns, file, "\t" if suffix in (".tsv", ".tab") else ",")


def _columns(table: Any, samples: Sampling) -> dict[str, Any]:
    if isinstance(table, Runs):
        return columns_of(table, samples)
    if isinstance(table, Dataset):
        inputs, outputs = columns_of(table.runs, samples), _outputs_of(table)
        return with_outputs(inputs, outputs) if outputs else inputs
    if samples is not None:
        raise InputError("samples applies only to Runs")
    if isinstance(table, Prediction) and np.ndim(table.mean) < 2:
        return {part: as_floats(part, getattr(table, part)) for part in ("mean", "std")}
    found = table if isinstance(table, Mapping) else {"y": table}
    if found and all(isinstance(each, Prediction) for each in found.values()):
        return _by_name(output_columns(predicted_outputs(found)))
    if not is_frame(table):
        raise InputError(f"expected Runs, a Prediction or a data frame, got {type(table).__name__}")
    flat = with_index(table)
    return _by_name([(str(n), c.astype(object).where(c.notna(), None)) for n, c in flat.items()])


def _outputs_of(data: Dataset) -> dict[str, Output]:
    y, noise = (
        each if isinstance(each, dict) else {} if each is None else {data.output or "y": each}
        for each in (data.y, data.noise_variance)
    )
    return {**y, **{f"{name} noise variance": values for name, values in noise.items()}}


def _by_name(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    columns = {}
    for name, cells in pairs:
        if name in columns:
            raise InputError(f"two columns would be named {name!r}")
        columns[name] = cells
    return columns


def _rows(columns: Mapping[str, Any]) -> Iterator[list[Cell]]:
    yield list(map(_cell, columns))
    own = (np.asanyarray(cells) if hasattr(cells, "dtype") else cells for cells in columns.values())
    for row in zip(*own, strict=True):
        yield [_cell(value.item() if isinstance(value, np.generic) else value) for value in row]


def _cell(value: Any) -> Cell:
    if value is None or value is np.ma.masked or (isinstance(value, float) and math.isnan(value)):
        return ""
    if type(value) in (int, float) and not math.isinf(value):
        return value
    if re.search(r"[\ud800-\udfff]", text := str(value)):
        raise InputError(f"{text!a} has half a character (a surrogate), which no file can hold")
    return text


def _write_text(columns: Mapping[str, Any], file: TextIO, separator: str) -> None:
    plain = csv.writer(file, delimiter=separator, lineterminator="\n")
    careful = csv.writer(file, plain.dialect, quoting=csv.QUOTE_NONNUMERIC)
    for row in _rows(columns):
        cells = [as_text(cell) if isinstance(cell, str) else cell for cell in row]
        # A spreadsheet may split at these too, and so start a cell in the middle of a text.
        splits = any(mark in cell for cell in cells if isinstance(cell, str) for mark in ";\t\r")
        (careful if splits else plain).writerow(cells)
