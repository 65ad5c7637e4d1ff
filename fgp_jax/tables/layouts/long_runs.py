"""A long table that stands alone: where its runs are, and the row of scalars that each has."""

from collections.abc import Collection

import numpy as np

from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.axis import axis_column, axis_name, is_axis
from fgp_jax.tables.cells.names import folded, is_unnamed
from fgp_jax.tables.cells.numbers import Cell, is_missing
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.layouts import long_table
from fgp_jax.tables.layouts.long_table import Long
from fgp_jax.tables.layouts.wide_table import has_curve
from fgp_jax.tables.notices import counted, quoted

_GROUPS = {"subject", "patient", "unit", "engine", "event", "storm", "batch", "scenario", "station"}


def as_long(
    table: Table,
    outputs: Collection[str],
    ignored: Collection[str],
    space: Space | None,
    time: str | None,
) -> tuple[Table, Long] | None:
    """The table of runs and the samples, if `table` has a row for each sample and not each run."""
    if long_table.has_named_rows(table):
        long = long_table.long_of(table, time)
        return _runs(long, {long.axis, *long_table.curve_columns(table)}), long
    curves = (
        None
        if space is None
        else {c for n in space.curves for c in table.matches(n) if not has_curve(table, (), n)}
    )
    given = {column for name in outputs for column in table.matches(name)}
    # If no input is a curve down the rows, only an output can be.
    wide_inputs = curves == set() or (curves is None and has_curve(table, ()))
    if wide_inputs and not (given and (time or long_table.run_columns(table))):
        return None
    unused = {column for name in ignored for column in table.matches(name)}
    fixed = given | {c for name in (space.scalars if space else ()) for c in table.matches(name)}
    free = [c for c, name in enumerate(table.names) if c not in fixed and not is_unnamed(name)]
    for run in (*_possible_ids(table, free), None):
        others = [c for c in free if c != run and c not in (curves or ())]
        labels = _restarts(table, others, time) if run is None else long_table.labels(table, run)
        if not labels or 2 * len(set(labels)) > len(table):
            continue
        runs = np.unique(labels, return_inverse=True)[1]
        axis, named = axis_column(table, others, runs, time)
        if axis is None or not _once_each(table, axis, runs):
            continue
        # With no output or space to confirm it, only the names can tell this from a design.
        plainly = run in long_table.run_columns(table) and is_axis(table.names[axis], not given)
        changing = {c for c in given if _varies(table, c, runs, plainly or bool(curves))}
        if wide_inputs and not changing:
            continue
        if changing and not curves:
            # A column x is as often an input, and a few rows of one id are as often repeats.
            is_clear = axis_name(table.names[axis]) != "x" and len(table) / (runs.max() + 1) >= 3
            if run in unused or not (axis in table.matches(time or "") or (plainly and is_clear)):
                if plainly and run is not None and run not in unused:
                    _report_rows(table, min(changing), run, axis)
                continue
        varying = {c for c in others if c != axis and _varies(table, c, runs)}
        varying |= changing | (curves or set())
        if not (varying and (plainly or given or curves)):
            continue
        if 3 * (runs.max() + 1) > len(table) and not (curves or (plainly and given)):
            continue
        long = Long(table, run, labels, axis, named, sorted(varying))
        by = "where t starts again" if run is None else quoted(table.names[run])
        count = counted(runs.max() + 1, "run")
        say = table.notices.tell if plainly else table.notices.caution
        say(f"Took {table.source} as a long table of {count}, told apart by {by}.")
        for column in sorted(changing):
            _report_changing(table, column, None if curves else run, axis)
        return _runs(long, {axis, *varying}), long
    return None


def _possible_ids(table: Table, free: list[int]) -> list[int]:
    def is_group(column: int) -> bool:
        words = folded(table.names[column]).split() or [""]
        values, text = table.parse(column)
        counts = column == 0 and np.array_equal(np.unique(values), np.arange(len(set(values))) + 1)
        return words[0] in _GROUPS or words[-1] in ("id", "run") or counts or bool(text.all())

    named = [column for column in long_table.run_columns(table) if column in free]
    found = dict.fromkeys([*named, *filter(is_group, free[:8])])
    return [c for c in found if not any(cell == "" or cell != cell for cell in table.columns[c])]


def _restarts(table: Table, columns: list[int], time: str | None) -> list[str]:
    """Runs numbered from 1, if a column with the name of a t starts again for each."""
    for column in columns:
        if column in table.matches(time or "") or is_axis(table.names[column]):
            t = table.parse(column)[0]
            starts = np.append(True, np.diff(t) <= 0)
            if (t[starts] == t[0]).all():
                return list(map(str, np.cumsum(starts)))
    return []


def _once_each(table: Table, axis: int, runs: np.ndarray) -> bool:
    return len(set(zip(runs.tolist(), table.columns[axis], strict=True))) > 0.9 * len(table)


def _varies(table: Table, column: int, runs: np.ndarray, lenient: bool = True) -> bool:
    """Whether a column changes within runs. If `lenient`, in a few that is a fault, named later."""
    values = table.parse(column)[0]
    low, high = np.full((2, runs.max() + 1), np.nan)
    np.fmin.at(low, runs, values)
    np.fmax.at(high, runs, values)
    return bool(np.sum(low < high) > (slips_among(len(low)) if lenient else 0))


def slips_among(runs: int) -> int:
    """In how many runs a column may change and be a faulty number, and not a curve."""
    return max(runs // 10, runs > 2)


def _report_rows(table: Table, output: int, run: int, axis: int) -> None:
    y, ids, t = (quoted(table.names[column]) for column in (output, run, axis))
    table.notices.caution(
        f"Took each row as a run, with {t} as a scalar, though {y} changes among the rows of one "
        f"{ids}. If {y} is a curve, give --time {t}."
    )


def _report_changing(table: Table, output: int, run: int | None, axis: int) -> None:
    y, t = (quoted(table.names[column]) for column in (output, axis))
    cure = "" if run is None else f" To take each row as a run, ignore {quoted(table.names[run])}."
    table.notices.tell(f"Took the output {y} as a curve over {t}: it changes within runs.{cure}")


def _runs(long: Long, own: Collection[int]) -> Table:
    """One row for each run, with the columns that repeat its scalars or output."""
    table = long.table
    first: dict[str, int] = {}
    rows = [first.setdefault(label, row) for row, label in enumerate(long.labels)]
    kept = [c for c, name in enumerate(table.names) if c not in own and not is_unnamed(name)]
    columns = []
    for column in kept:
        agreed: dict[int, Cell] = {}
        values, text = table.parse(column)
        for row, cell in enumerate(table.columns[column]):
            if is_missing(cell) or agreed.setdefault(rows[row], cell) == cell:
                continue
            if not (text.all() or column == long.run or values[row] == values[rows[row]]):
                raise table.fault("it differs from an earlier row of the same run", row, column)
        columns.append([agreed.get(row, "") for row in first.values()])
    return Table(
        table.source,
        [table.names[column] for column in kept],
        columns,
        [table.rows[row] for row in first.values()],
        table.mark,
        table.notices,
        [table.units[column] for column in kept] if table.units else (),
    )
