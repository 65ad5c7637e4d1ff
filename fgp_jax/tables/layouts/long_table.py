"""The long table: a row for each sample, with its run, its t or its point, and the values there."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.axis import axis_column, axis_name, axis_values, is_axis, ordinals
from fgp_jax.tables.cells.names import as_typed, bare_name, folded, is_run_label, is_unnamed
from fgp_jax.tables.cells.sheet import Sheet
from fgp_jax.tables.cells.values import Cell, is_missing, split_unit
from fgp_jax.tables.curves.samples import FieldSamples, Samples
from fgp_jax.tables.layouts.wide_table import has_curve
from fgp_jax.tables.notices import counted, listed, quoted

_CURVE_NAMES = ("input", "curve", "variable", "channel", "signal")
LONG_NAMES = ("run", *_CURVE_NAMES, "t", "time", "value")

_GROUPS = {"subject", "patient", "unit", "engine", "event", "storm", "batch", "scenario", "station"}
# The names that a field's variables may have in a long table, the likeliest first.
_COORDINATES = [
    *("u v w", "x y z", "x y t", "x y time", "u v", "x y", "x z", "y z"),
    *("x t", "x time", "z t", "z time"),
]


class LongTable(NamedTuple):
    """A long table and the jobs of its columns.

    Attributes:
        table: the cells.
        run: the column that names the runs, if there is one.
        labels: each row's run.
        axis: the column of t.
        named: whether its name says that it is.
        others: the columns that may be curves, or that are fields.
        coordinates: in a table of fields, the columns of their variables.
    """

    table: Sheet
    run: int | None
    labels: list[str]
    axis: int
    named: bool
    others: Sequence[int]
    coordinates: Sequence[int] = ()


def _has_named_rows(table: Sheet) -> bool:
    """Whether a table has a column of runs, one of the names of curves and one of their values."""
    columns = _curve_columns(table)
    if not (columns and run_columns(table) and table.parse(columns[0])[1].any()):
        return False
    groups = _numbered(table, run_columns(table)[0], columns[0])
    return axis_column(table, range(len(table.names)), groups)[1]


def _curve_columns(table: Sheet) -> tuple[int, ...]:
    """The column of the curves' names and that of their values, if the table has both."""
    name = next(filter(table.matches, _CURVE_NAMES), None)
    return (table.find(name), table.find("value")) if name and table.matches("value") else ()


def long_of(table: Sheet, time: str | None, runs: Sheet | None = None) -> LongTable:
    """A table that is known to be long. Its runs are named as in the table `runs`."""
    shared = [c for c, name in enumerate(table.names) if runs and name and runs.matches(name)]
    if not (found := run_columns(table) or shared):
        raise table.fault("a long table needs a column 'run', one of t, and one for each curve")
    run, named_rows = found[0], _curve_columns(table)
    others = _others(table, [run])
    free = [column for column in others if column not in named_rows]
    axis, named = axis_column(table, free, _numbered(table, run, *named_rows[:1]), time)
    if axis is None:
        wanted = quoted(time or "t")
        raise table.fault(f"it has no {wanted}, nor any column like it; name one with --time")
    others.remove(axis)
    return LongTable(table, run, run_labels(table, run), axis, named, others)


def linking_column(table: Sheet, long: LongTable) -> int:
    """The column of `table` that names the run, after checking that both name the same runs."""
    name, source = long.table.names[long.run or 0], long.table.source
    ours = table.matches(name) or run_columns(table)
    if not ours:
        raise table.fault(f"it needs a column {quoted(name)}, as in {source}")
    own = run_labels(table, ours[0])
    known = set(own)
    if extra := [label for label in dict.fromkeys(long.labels) if label not in known]:
        table.notices.caution(
            f"Left out {counted(len(extra), 'run')} of {source} that {table.source} does not "
            f"have: {listed(extra)}."
        )
    if len(known) < len(own):
        label = Counter(own).most_common(1)[0][0]
        row = own.index(label, own.index(label) + 1)
        raise table.fault(f"run {quoted(label)} has an earlier row too", row, ours[0])
    return ours[0]


def curve_rows(found: LongTable) -> dict[str, tuple[int, list[int]]]:
    """For each curve, the column of its values and its rows."""
    long, t = found.table, found.axis
    if not (named_rows := _curve_columns(long)):
        return {name: (c, list(range(len(long)))) for name, c in _curves_in_columns(found).items()}
    name, value = named_rows
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(run_labels(long, name)):
        rows.setdefault(label, []).append(row)
    # As in a header, "Force" and "force" are one curve, unless a run has both at the same t.
    spellings: dict[str, list[str]] = {}
    for label in sorted(rows, key=lambda label: -len(rows[label])):
        spellings.setdefault(folded(label), []).append(label)
    for first, *more in spellings.values():
        joined = sorted(row for label in (first, *more) for row in rows[label]) if more else []
        places = {(found.labels[row], long.columns[t][row]) for row in joined}
        if more and len(places) == len(joined):
            rows = {label: own for label, own in rows.items() if label not in more}
            rows[first] = joined
    return {label: (value, own) for label, own in rows.items()}


def long_samples(
    found: LongTable, name: str, column: int, rows: list[int], wanted: list[str], optional: bool
) -> Samples:
    """The samples of one curve, for the `wanted` runs in their order."""
    long, labels = found.table, [f"run {label}" for label in wanted]
    position = {label: run for run, label in enumerate(wanted)}
    owners = np.array([position.get(label, -1) for label in found.labels])
    keep = np.zeros(len(long), bool)
    keep[rows] = owners[rows] >= 0
    runs = owners[keep]
    if not keep.any():
        raise long.fault(f"curve {quoted(name)} has no samples in {labels[0]}")
    part = long.only([found.axis, column]).select(keep)
    (t, axis_unit), values = axis_values(part, 0, runs), part.numbers(1, gaps=True)
    origin = Origin(part.unit(1), axis_name(part.names[0]), axis_unit)
    if gaps := int(np.isnan(values).sum()):
        long.notices.caution(
            f"Curve {quoted(name)} lacks {counted(gaps, 'sample')}, first in row "
            f"{part.rows[np.isnan(values).argmax()]} of {long.source}; used the others."
        )
    order = np.lexsort((t, runs))
    order = order[~np.isnan(values[order])]
    repeated = (np.diff(runs[order]) == 0) & (np.diff(t[order]) == 0)
    if (clash := repeated & (np.diff(values[order]) != 0)).any():
        first, row = order[clash.argmax() :][:2].tolist()
        cause = f"{labels[runs[row]]} has another value of {quoted(name)} at t = {t[row]:g}"
        raise part.fault(f"{cause}, in row {part.rows[first]}", row, 1)
    order = np.delete(order, np.flatnonzero(repeated))
    pieces = np.split(order, np.searchsorted(runs[order], np.arange(1, len(labels))))
    try:
        by_run = [(t[own], values[own]) for own in pieces]
        return Samples.by_run(name, by_run, labels, origin, optional)
    except InputError as error:
        raise long.fault(error) from None


def _curves_in_columns(found: LongTable) -> dict[str, int]:
    long, curves = found.table, {}
    # Where t shows its unit, the brackets of the other names are known to be units too.
    has_units = folded(long.names[found.axis]) not in ("t", "time")
    bare = [split_unit(long.names[column])[0] for column in found.others]
    for column, name in zip(found.others, bare, strict=True):
        if long.parse(column)[1].all():
            long.notices.caution(
                f"Column {quoted(long.names[column])} of {long.source} is no curve: it holds text."
            )
        else:
            own = name if has_units and bare.count(name) == 1 else long.names[column]
            curves[own] = long.find(long.names[column])
    return curves


def _others(table: Sheet, taken: Collection[int]) -> list[int]:
    return [c for c, name in enumerate(table.names) if c not in taken and not is_unnamed(name)]


def _numbered(table: Sheet, *columns: int) -> np.ndarray:
    """For each row, a number that it shares with the rows that are alike in these columns."""
    numbers: dict[tuple[Cell, ...], int] = {}
    keys = zip(*(table.columns[column] for column in columns), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def run_columns(table: Sheet) -> list[int]:
    """The columns whose names say that they tell runs apart."""
    return table.matches("run") or [c for c, name in enumerate(table.names) if is_run_label(name)]


def run_labels(table: Sheet, column: int) -> list[str]:
    """A column as text, in which 7, 7.0 and 007 are the same."""
    cells = list(table.columns[column])
    if blank := [row for row, cell in enumerate(cells) if cell == "" or cell != cell]:
        raise table.fault("the value is missing", blank[0], column)
    spelt = {cell: _label(cell) for cell in set(cells)}
    return [spelt[cell] for cell in cells]


def _label(cell: Cell) -> str:
    if not isinstance(cell, str):
        return str(int(cell)) if math.isfinite(cell) and cell % 1 == 0 else str(cell)
    whole, _, fraction = cell.replace(",", ".").partition(".")
    is_whole = whole.isascii() and whole.isdigit() and not fraction.strip("0")
    return (whole.lstrip("0") or "0") if is_whole else as_typed(cell)


def as_long(
    table: Sheet,
    outputs: Sequence[str],
    ignored: Sequence[str],
    space: Space | None,
    time: str | None,
) -> tuple[Sheet, LongTable] | None:
    """The table of runs and the samples, if `table` has a row for each sample and not each run."""
    if _has_named_rows(table):
        long = long_of(table, time)
        return run_rows(long, {long.axis, *_curve_columns(table)}), long
    curves = None
    if space is not None:
        curves = {c for n in space.curves for c in table.matches(n) if not has_curve(table, (), n)}
    given = table.matching(outputs)
    # If no input is a curve down the rows, only an output can be.
    wide_inputs = curves == set() or (curves is None and has_curve(table, ()))
    if wide_inputs and not (given and (time or run_columns(table))):
        return None
    unused = table.matching(ignored)
    fixed = given | table.matching(space.scalars if space else ())
    free = _others(table, fixed)
    for run in (*_possible_ids(table, free), None):
        others = [c for c in free if c != run and c not in (curves or ())]
        labels = _restarts(table, others, time) if run is None else run_labels(table, run)
        if run is None and not labels and (time or curves):
            labels = _one_record(table, others, time)
        if not labels or 2 * len(set(labels)) > len(table):
            continue
        runs = np.unique(labels, return_inverse=True)[1]
        axis, named = axis_column(table, others, runs, time)
        if axis is None or not _once_each(table, axis, runs):
            continue
        # With no output or space to confirm it, only the names can tell this from a design.
        plainly = run in run_columns(table) and is_axis(table.names[axis], not given)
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
        long = LongTable(table, run, labels, axis, named, sorted(varying))
        by = "where t starts again" if run is None else quoted(table.names[run])
        count = counted(runs.max() + 1, "run")
        say = table.notices.tell if plainly else table.notices.caution
        if run is None and not runs.max() and (time or curves):
            table.notices.tell(f"Took {table.source} as one run, with a row for each time.")
        else:
            say(f"Took {table.source} as a long table of {count}, told apart by {by}.")
        for column in sorted(changing):
            _report_changing(table, column, None if curves else run, axis)
        return run_rows(long, {axis, *varying}), long
    return None


def _possible_ids(table: Sheet, free: list[int]) -> list[int]:
    def is_group(column: int) -> bool:
        words = folded(table.names[column]).split() or [""]
        values, text = table.parse(column)
        counts = column == 0 and np.array_equal(np.unique(values), np.arange(len(set(values))) + 1)
        return words[0] in _GROUPS or words[-1] in ("id", "run") or counts or bool(text.all())

    named = [column for column in run_columns(table) if column in free]
    found = dict.fromkeys([*named, *filter(is_group, free[:8])])
    return [c for c in found if not any(cell == "" or cell != cell for cell in table.columns[c])]


def _restarts(table: Sheet, columns: list[int], time: str | None) -> list[str]:
    """Runs numbered from 1, if a column with the name of a t starts again for each."""
    for column in columns:
        if column in table.matches(time or "") or is_axis(table.names[column]):
            t = table.parse(column)[0]
            starts = np.append(True, np.diff(t) <= 0)
            if (t[starts] == t[0]).all():
                return list(map(str, np.cumsum(starts)))
    return []


def _one_record(table: Sheet, columns: list[int], time: str | None) -> list[str]:
    """One run, if the times or dates go one way but for a few slips, as a logger's do."""
    for column in columns:
        if column in table.matches(time or "") or is_axis(table.names[column]):
            steps = np.diff(ordinals(table, column))
            is_named_text = column in table.matches(time or "") and np.isnan(steps).all()
            if len(steps) and (is_named_text or max(np.mean(steps > 0), np.mean(steps < 0)) > 0.98):
                return ["1"] * len(table)
    return []


def _once_each(table: Sheet, axis: int, runs: np.ndarray) -> bool:
    return len(set(zip(runs.tolist(), table.columns[axis], strict=True))) > 0.9 * len(table)


def _varies(table: Sheet, column: int, runs: np.ndarray, lenient: bool = True) -> bool:
    """Whether a column changes within runs. If `lenient`, in a few that is a fault, named later."""
    values = table.parse(column)[0]
    low, high = np.full((2, runs.max() + 1), np.nan)
    np.fmin.at(low, runs, values)
    np.fmax.at(high, runs, values)
    return bool(np.sum(low < high) > (slips_among(len(low)) if lenient else 0))


def slips_among(runs: int) -> int:
    """In how many runs a column may change and be a faulty number, and not a curve."""
    return max(runs // 10, runs > 2)


def _report_rows(table: Sheet, output: int, run: int, axis: int) -> None:
    y, ids, t = (quoted(table.names[column]) for column in (output, run, axis))
    table.notices.caution(
        f"Took each row as a run, with {t} as a scalar, though {y} changes among the rows of one "
        f"{ids}. If {y} is a curve, give --time {t}."
    )


def _report_changing(table: Sheet, output: int, run: int | None, axis: int) -> None:
    y, t = (quoted(table.names[column]) for column in (output, axis))
    cure = "" if run is None else f" To take each row as a run, ignore {quoted(table.names[run])}."
    table.notices.tell(f"Took the output {y} as a curve over {t}: it changes within runs.{cure}")


def run_rows(long: LongTable, own: Collection[int]) -> Sheet:
    """One row for each run, with the columns that repeat its scalars or output."""
    table = long.table
    first: dict[str, int] = {}
    rows = [first.setdefault(label, row) for row, label in enumerate(long.labels)]
    kept = _others(table, own)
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
    numbers = [table.rows[row] for row in first.values()]
    return dataclasses.replace(table.only(kept), columns=columns, rows=numbers)


def field_samples(long: LongTable, name: str, column: int, wanted: list[str]) -> FieldSamples:
    """One field of the `wanted` runs, in their order."""
    table, rows = long.table, dict[str, list[int]]()
    for row, label in enumerate(long.labels):
        rows.setdefault(label, []).append(row)
    if lacking := [label for label in wanted if label not in rows]:
        raise table.fault(f"field {quoted(name)} has no samples in run {lacking[0]}")
    points = np.column_stack([table.numbers(each) for each in long.coordinates])
    values, runs = table.numbers(column, gaps=True), []
    for label in wanted:
        own = np.array(rows[label])[np.lexsort(points[rows[label]].T[::-1])]
        same = ~np.diff(points[own], axis=0).any(axis=1) & (abs(np.diff(values[own])) > 0)
        if same.any():
            cause = f"run {label} has another value at the same point"
            raise table.fault(cause, int(own[1:][same][0]), column)
        runs.append((points[own], values[own]))
    axes = ", ".join(bare_name(table.names[c]) for c in long.coordinates)
    units = [table.unit(each) for each in long.coordinates]
    origin = Origin(table.unit(column), axes, ", ".join(units) * any(units))
    return FieldSamples(name, runs, [f"run {label}" for label in wanted], origin)


def long_fields(
    table: Sheet, space: Space | None, roles: Collection[str], time: str | None
) -> LongTable | None:
    """The fields of a long table, if it has any. `time` may name the coordinates, as "r,depth"."""
    curves = space.curves if space else {}
    declared = {name: each for name, each in curves.items() if isinstance(each, Field)}
    sizes = {len(each.size) for name, each in declared.items() if table.matches(name)}
    named = [name.strip() for name in (time or "").split(",")]
    is_named = len(named) in (2, 3) and all(map(table.matches, named))
    if not (ids := run_columns(table)) or not (sizes or space is None):
        return None
    fixed = table.matching(roles)
    for names in [named] if is_named else map(str.split, _COORDINATES):
        if not all(map(table.matches, names)) or (sizes and sizes != {len(names)}):
            continue
        coordinates, labels = list(map(table.find, names)), run_labels(table, ids[0])
        free = _others(table, (ids[0], *coordinates))
        varying = [column for column in free if _changes(table, labels, column)]
        if sizes:
            fields = [table.find(name) for name in declared if table.matches(name)]
        else:
            fields = [column for column in varying if not table.parse(column)[1].all()]
            plain = is_named or _is_a_mesh(table, labels, coordinates, varying)
            if not (plain and fields) or fixed & {*coordinates, *fields}:
                continue
        own = sorted({*fields, *(set(varying) - fixed if sizes else ())})
        over = listed([quoted(table.names[column]) for column in coordinates])
        table.notices.tell(f"Took {table.source} as fields over {over}.")
        return LongTable(table, ids[0], labels, coordinates[0], True, own, coordinates)
    if sizes:
        raise table.fault(
            "a field needs a column for each of its variables, named u, v and w or x, y and z; "
            "name others as in --time r,depth"
        )
    return None


def _changes(table: Sheet, labels: list[str], column: int) -> bool:
    """Whether a column has several values in some run. A blank is none."""
    pairs = zip(labels, map(str, table.columns[column]), strict=True)
    given = {(label, cell) for label, cell in pairs if cell not in ("", "nan")}
    return len(given) > len({label for label, _ in given})


def _is_a_mesh(table: Sheet, labels: list[str], coordinates: list[int], others: list[int]) -> bool:
    """Whether the coordinates tell a run's rows apart, and no fewer do, nor any t."""

    def tell_apart(*columns: int) -> bool:
        cells = (map(str, table.columns[column]) for column in columns)
        return len(set(zip(labels, *cells, strict=True))) > 0.9 * len(table)

    fewer = list(itertools.combinations(coordinates, len(coordinates) - 1))
    if folded(table.names[coordinates[0]]) == "u":  # no curve runs over it, so points may scatter
        fewer = []
    fewer += [(column,) for column in others if is_axis(table.names[column])]
    return tell_apart(*coordinates) and not any(tell_apart(*each) for each in fewer)
