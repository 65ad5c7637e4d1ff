"""Which column of a table of samples is t, and the curves over it in one run's file.

A run's supervisor reads these too, so nothing in this folder loads JAX.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.dates import date_readings, timestamps
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded, is_run_label, is_unnamed
from fgp_jax.tables.cells.sheet import Sheet
from fgp_jax.tables.cells.values import split_any_unit, split_unit
from fgp_jax.tables.notices import all_quoted, counted, quoted

# In order of preference: a file with time and stroke has a curve of stroke over time.
_AXES = [
    re.compile(names)
    for names in (
        "time|zeit|temps|tiempo|tempo",
        r"(total|elapsed|flow|physical|sim|simulation)[ -]?time|time ?stamp|date ?time",
        r"(\w+[ -])?time|date|seconds?|secs?|minutes?|hours?|days?|months?|years?",
        "stroke|wavelength|wavenumber|frequency|freq|position|distance|depth|x",
    )
]
_COUNTERS = re.compile(r"(time ?)?steps?|iter(ation)?s?|inc(rement)?|frame|point")


def axis_name(name: str) -> str:
    """What a column of t is called, without its unit. All words for time itself are "t"."""
    bare = folded(split_any_unit(name)[0])
    return "t" if _AXES[0].fullmatch(bare) else bare


def is_axis(name: str, only_time: bool = False) -> bool:
    """Whether a name is one that t usually has."""
    bare = axis_name(name)
    usual = _AXES[:-1] if only_time else _AXES
    return bare == "t" or any(names.fullmatch(bare) for names in usual)


def is_counter(name: str) -> bool:
    """Whether a column of this name only numbers the samples or labels the run."""
    return is_unnamed(name) or is_run_label(name) or bool(_COUNTERS.fullmatch(folded(name)))


def axis_column(
    table: Sheet, columns: Sequence[int], runs: np.ndarray, wanted: str | None = None
) -> tuple[int | None, bool]:
    """Which of `columns` is t, if any, and whether its name says so. `runs` numbers each row's."""
    if exact := [column for column in columns if table.names[column] == wanted]:
        return exact[0], True
    if wanted is not None and axis_name(wanted) != "t":
        alike = [c for c in columns if axis_name(table.names[c]) == axis_name(wanted)]
        return next(iter(alike), None), True
    bare = {column: split_any_unit(table.names[column])[0] for column in columns}
    for column in columns:  # before "time", but T is often a temperature
        if bare[column] == "t":
            return column, True
    for rank, names in enumerate(_AXES):
        for column in columns:
            named = names.fullmatch(folded(bare[column]))
            if named and (rank == 0 or _moves_one_way(table, column, runs)):
                return column, True
    own = [column for column in columns if not is_counter(table.names[column])]
    if own and bare[own[0]] == "T":
        return own[0], True
    for column in (*own[:1], *(c for c in columns if c not in own)) if len(columns) > 1 else ():
        if _moves_one_way(table, column, runs):
            return column, False
    return None, False


def report_axis(table: Sheet, column: int, named: bool, source: str) -> None:
    """Say which column was taken for t, unless that goes without saying."""
    if axis_name(name := table.names[column]) != "t":
        say = table.notices.tell if named else table.notices.caution
        advice = table.notices.advice("; --time names another column")
        say(f"Took {quoted(name)} in {source} as t{advice}.")


def axis_values(table: Sheet, column: int, runs: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's t, and its unit. Dates become the seconds since their run's first."""
    if not (readings := date_readings(table.columns[column])):
        return table.numbers(column), table.unit(column) or split_any_unit(table.names[column])[1]
    first, *others = (_since_start(each, runs) for each in readings)
    if any((each != first).any() for each in others):
        cause = "these dates may have the day first, or the month; write them as 2024-05-31"
        raise table.fault(cause, int(np.argmax(others[-1] != first)), column)
    table.notices.tell(f"Read {quoted(table.names[column])} as the seconds since each run began.")
    return first, "s"


def _since_start(nanoseconds: np.ndarray, runs: np.ndarray) -> np.ndarray:
    starts = np.full(runs.max() + 1, nanoseconds.max(), object)
    np.minimum.at(starts, runs, nanoseconds)
    return (nanoseconds - starts[runs]).astype(float) / 1e9


def ordinals(table: Sheet, column: int) -> np.ndarray:
    """Numbers in the order of a column of numbers or dates; NaN for anything else."""
    t = timestamps(table.columns[column])
    return table.parse(column)[0] if t is None else (t - t.min()).astype(float)


def _moves_one_way(table: Sheet, column: int, runs: np.ndarray) -> bool:
    t, order = ordinals(table, column), np.argsort(runs, kind="stable")
    steps = np.diff(t[order])[np.diff(runs[order]) == 0]
    if not steps.size or np.isnan(t).any() or np.mean(steps == 0) > 0.5:
        return False
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    # Shuffled rows show t by its being on one grid in all runs.
    pairs = len(set(zip(runs.tolist(), t.tolist(), strict=True)))
    return pairs == len(t) and 2 * len(np.unique(t)) <= len(t)


class Piece(NamedTuple):
    """One curve of one run: the columns of its t and its values."""

    table: Sheet
    axis: int | None
    column: int


def pieces_of(table: Sheet, time: str | None) -> list[tuple[str, Piece]]:
    """Each curve in a file, by its name without a unit."""
    columns, one_run = range(len(table.names)), np.zeros(len(table), int)
    if not any(table.names):
        axis = axis_column(table, columns[:2], one_run)[0] if len(columns) > 1 else None
        if len(columns) > 1 and axis != 0:
            raise table.fault("it has no header, and its first column is no t that rises or falls")
        table.notices.caution(
            f"Found no names above the numbers of {table.source}, so its t is "
            + ("the number of each sample." if axis is None else "the first column."),
            topic="no header",
        )
        own = [c for c in columns if c != axis]
        names = [f"{UNNAMED_CURVE} {k + 1}" if own[1:] else UNNAMED_CURVE for k in range(len(own))]
        return [(name, Piece(table, axis, c)) for name, c in zip(names, own, strict=True)]
    axis, named = axis_column(table, columns, one_run, time)
    if axis is not None:
        report_axis(table, axis, named, "the runs' files")
    elif time or any(map(is_axis, table.names)):
        wanted = f"no column {quoted(time)}" if time else "no column of t that only rises or falls"
        advice = table.notices.advice("; name it with --time")
        raise table.fault(f"{wanted} among {all_quoted(table.names)}{advice}")
    else:
        table.notices.caution("The runs' files have no column of t, so t is each sample's number.")
    found = []
    for column in (c for c in columns if c != axis):
        values, text = table.parse(column)
        if is_counter(name := table.names[column]) or text.sum() > 3 * np.isfinite(values).sum():
            label = quoted(name or column + 1)
            table.notices.tell(f"Column {label} of the runs' files is no curve.")
        else:
            found.append((split_unit(name)[0], Piece(table, axis, column)))
    if not found:
        raise table.fault("it has no column of numbers beside t")
    bare = [name for name, _ in found]
    return [(n if bare.count(n) == 1 else table.names[p.column], p) for n, p in found]


def piece_samples(name: str, piece: Piece) -> tuple[tuple[np.ndarray, np.ndarray], Origin]:
    """The increasing t and the values without their gaps, and what the file states of t."""
    table, axis, column = piece
    values = table.numbers(column, gaps=True)
    if axis is None:
        t, axis_unit, over = np.arange(len(table), dtype=float), "", ""
    else:
        t, axis_unit = axis_values(table, axis, np.zeros(len(table), int))
        over = axis_name(table.names[axis])
    if (gaps := np.isnan(values)).any():
        table.notices.caution(
            f"Curve {quoted(name)} lacks {counted(gaps.sum(), 'sample')} in {table.source}, and "
            "perhaps in later files; used the others.",
            topic=f"gaps in {name}",
        )
    rows = np.flatnonzero(~gaps)
    distinct, first, which = np.unique(t[rows], return_index=True, return_inverse=True)
    if (clash := values[rows] != values[rows][first][which]).any():
        # A solver writes a t twice where one step ends and the next begins.
        if (np.diff(t) < 0).any() and (np.diff(t) > 0).any():
            row = rows[clash.argmax()]
            raise table.fault(f"t goes back, and has another value at {t[row]:g}", row, column)
        table.notices.caution(
            f"Curve {quoted(name)} has several values at one t, first at {t[rows][clash][0]:g} in "
            f"{table.source}; used their mean.",
            topic=f"repeats in {name}",
        )
    means = np.bincount(which, values[rows]) / np.bincount(which) if rows.size else distinct
    return (distinct, means), Origin(axis=over, axis_unit=axis_unit)
