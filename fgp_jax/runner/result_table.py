"""The outputs of all runs, gathered by name, and their columns in the result table."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.runner.records import Outcome
from fgp_jax.tables.cells.names import curve_column, folded
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.outputs import Output, curve_of_runs
from fgp_jax.tables.layouts.marked_outputs import MARK, file_column, marking
from fgp_jax.tables.layouts.written_outputs import output_columns
from fgp_jax.tables.notices import quoted
from fgp_jax.tables.writer import write_columns

# A sheet has 16,384 columns, some of which the design needs.
_MOST_COLUMNS = 10_000


def gathered(
    outcomes: Sequence[Outcome], plain: str, columns: Collection[str], tell: Callable[[str], None]
) -> np.ndarray | dict[str, Output]:
    """An array if the solver gives one number, or else the outputs by name.

    Args:
        outcomes: those of all runs.
        plain: the name of a number that came with none.
        columns: the design's. An output does not take the name of one of them or of their curves.
        tell: hears of each output that got another name.
    """
    if not any(isinstance(each.y, dict) for each in outcomes):
        return np.array([each.y for each in outcomes], float)
    by_kind: dict[tuple[str, bool], dict[int, Any]] = {}
    for run, each in enumerate(outcomes):
        for name, value in (each.y if isinstance(each.y, dict) else {plain: each.y}).items():
            if value is not None:
                by_kind.setdefault((name, isinstance(value, dict)), {})[run] = value
    curves = {part.curve for part in map(curve_column, columns) if part}
    used = {_bare(name) for name in (*columns, *curves, "status", "reason", MARK)}
    outputs: dict[str, Output] = {}
    for (own, is_curve), values in by_kind.items():
        name = own
        while _bare(name) in used or (is_curve and _bare(file_column(name)) in used):
            name = f"output {name}"
        if name != own:
            tell(f"The output {quoted(own)} is called {quoted(name)}, since its name is in use.")
        used.add(_bare(name))
        found = [values.get(run) for run in range(len(outcomes))]
        outputs[name] = _curve(found) if is_curve else np.array(found, float)
    return outputs


class OutputColumns:
    """The columns of named outputs. Curves on grids of their own go to a file for each run."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._written: dict[Path, tuple[str, bytes]] = {}

    def of(self, outputs: Mapping[str, Output]) -> dict[str, Any]:
        """The columns, once the files that they name are there."""
        columns: dict[str, Any] = {}
        for place, (name, output) in enumerate(outputs.items(), start=1):
            if isinstance(output, OutputCurve) and (
                output.t.ndim > 1 or len(columns) + len(output.t) > _MOST_COLUMNS
            ):
                runs = range(len(output))
                columns[file_column(name)] = [self._file(name, place, output, run) for run in runs]
            else:
                columns |= output_columns({name: output})
        return columns | marking(outputs, len(output))

    def _file(self, name: str, place: int, curve: OutputCurve, run: int) -> str:
        t, values = curve.of_run(run)
        if not len(t):
            return ""
        path = self._root / "curves" / f"{run + 1:04d}_{place}.csv"
        if self._written.get(path) != (content := (name, values.tobytes())):
            path.parent.mkdir(exist_ok=True)
            write_columns({"time" if name == "t" else "t": t, name: values}, path)
            self._written[path] = content
        return path.relative_to(self._root.parent).as_posix()


def _bare(name: str) -> str:
    return folded(split_unit(name)[0])


def _curve(runs: Sequence[dict[str, list[float]] | None]) -> OutputCurve:
    found = [run or {"t": [], "values": []} for run in runs]
    return curve_of_runs([(np.array(run["t"]), np.array(run["values"])) for run in found])
