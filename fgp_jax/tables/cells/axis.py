"""The column of a table of samples that holds t, and its values."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from fgp_jax.tables.cells.names import folded, is_run_label, is_unnamed
from fgp_jax.tables.cells.numbers import Cell
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_any_unit
from fgp_jax.tables.notices import quoted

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
    return bare == "t" or any(
        names.fullmatch(bare) for names in (_AXES[:-1] if only_time else _AXES)
    )


def is_counter(name: str) -> bool:
    """Whether a column of this name only numbers the samples or labels the run."""
    return is_unnamed(name) or is_run_label(name) or bool(_COUNTERS.fullmatch(folded(name)))


def axis_column(
    table: Table, columns: Sequence[int], runs: np.ndarray, wanted: str | None = None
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


def report_axis(table: Table, column: int, named: bool, source: str) -> None:
    """Say which column was taken for t, unless that goes without saying."""
    if axis_name(name := table.names[column]) != "t":
        say = table.notices.tell if named else table.notices.caution
        say(f"Took {quoted(name)} in {source} as t; --time names another column.")


def axis_values(table: Table, column: int, runs: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's t, and its unit. Dates become the seconds since their run's first."""
    if (t := _timestamps(table.columns[column])) is None:
        return table.numbers(column), table.unit(column) or split_any_unit(table.names[column])[1]
    starts = np.full(runs.max() + 1, t.max(), object)
    np.minimum.at(starts, runs, t)
    table.notices.tell(f"Read {quoted(table.names[column])} as the seconds since each run began.")
    return (t - starts[runs]).astype(float) / 1e9, "s"


def timestamp(cell: Cell) -> int | None:
    """A date in ISO's form, in nanoseconds: a float of seconds since 1970 would blur them."""
    if not isinstance(cell, str) or not re.match(r"\d{4}-\d\d-\d\d", cell):
        return None
    try:
        moment = datetime.datetime.fromisoformat(cell)
    except ValueError:
        return None
    whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    fraction = re.search(r"[.,](\d{1,9})", cell[11:])
    return int(whole) * 10**9 + (int(fraction[1].ljust(9, "0")) if fraction else 0)


def _timestamps(cells: Sequence[Cell]) -> np.ndarray | None:
    if not len(cells) or timestamp(cells[0]) is None:
        return None
    found = list(map(timestamp, cells))
    return None if None in found else np.array(found, object)


def _moves_one_way(table: Table, column: int, runs: np.ndarray) -> bool:
    t = _timestamps(table.columns[column])
    t = table.parse(column)[0] if t is None else (t - t.min()).astype(float)
    order = np.argsort(runs, kind="stable")
    steps = np.diff(t[order])[np.diff(runs[order]) == 0]
    if not steps.size or np.isnan(t).any() or np.mean(steps == 0) > 0.5:
        return False
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    # Shuffled rows show t by its being on one grid in all runs.
    pairs = len(set(zip(runs.tolist(), t.tolist(), strict=True)))
    return pairs == len(t) and 2 * len(np.unique(t)) <= len(t)
