"""The one reader of tables of runs, for every command and the library."""

import dataclasses
import functools
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.space import Space
from fgp_jax.progress import shown_as
from fgp_jax.tables.cells.names import UNNAMED_CURVE, is_unnamed, spelling
from fgp_jax.tables.cells.sheet import Sheet, run_ids
from fgp_jax.tables.cells.sources import Source
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import Lengths, curves_timed_by
from fgp_jax.tables.curves.outputs import Output, present
from fgp_jax.tables.dataset import Dataset, assemble, check_space_and_sizes, unnamed
from fgp_jax.tables.layouts.outputs import (
    FoundOutput,
    find_output,
    other_outputs,
    rows_with_outputs,
)
from fgp_jax.tables.layouts.outside_curves import Request, runs_and_curves
from fgp_jax.tables.layouts.wide_table import (
    declared_inputs,
    discovered_inputs,
    has_curve,
    levels_in,
    named_columns,
)
from fgp_jax.tables.notices import Notices, all_quoted, quoted

_AS_TEXT = "output, noise_variance, ignore and time must be names of columns, as text"


@shown_as("Reading the table")
def read_table(
    source: Source,
    *,
    output: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] = (),
    space: Space | None = None,
    curves: "Source | None" = None,
    sizes: Mapping[str, Any] | None = None,
    noise_variance: str | Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time: str | None = None,
    lengths: Lengths | None = None,
    category: str | Sequence[str] = (),
    log: str | Sequence[str] = (),
) -> Dataset:
    """Read a table with one row for each run: CSV, TSV, xlsx or a pandas data frame.

    A column `thickness` is a scalar, `force@12.5` the curve `force` sampled at 12.5, and `force[0]`
    its first coefficient. Whatever is left out or guessed also raises a `TableWarning`.

    Args:
        source: a path or a data frame; or a folder, each of whose files is a run.
        output: the name of a column or of a curve; or a list of names, the keys of a dict `y`.
            Rows that have none of them are left out.
        ignore: columns, or whole curves, that are not inputs.
        space: the inputs to read, such as `model.space`. By default it is inferred from the data.
        curves: a folder with a file for each run of `source`, or a long table of their samples.
        sizes: without a space, the basis size of any sampled curves; for a field, a tuple.
        noise_variance: the column of each run's known noise variance; for a list of outputs, a
            dict of such columns by output.
        sheet: the sheet of a workbook. By default, the first that has the names asked for.
        encoding: the encoding of a text file, where it cannot be told.
        decimal: "." or ",", where the numbers do not show which.
        time: the column of t in a long table or in the runs' files, where its name does not tell.
        lengths: for runs that differ in length. "rescale" maps each run's t to [0, 1] and adds its
            duration as a scalar; "hold" keeps a curve at its last value. A model remembers this.
        category: without a space, columns that hold a choice among levels.
        log: without a space, columns of scalars that are on a log scale.

    Returns:
        A `Dataset`, whose `runs` and `y` are what `fit` takes, and whose `notices` say what the
        reader chose.
    """
    check_space_and_sizes(space, sizes)
    notices, ignored = Notices(), [ignore] if isinstance(ignore, str) else list(ignore)
    names, noises = _requested(output, noise_variance)
    if not all(isinstance(name, str) for name in (*names, *noises.values(), *ignored, time or "")):
        raise InputError(_AS_TEXT)
    category, log = (_kinds(given, space) for given in (category, log))
    axis = time or _usual_axis(space)
    asked = Request(
        names, list(noises.values()), ignored, space, axis, sheet, encoding, decimal, category, log
    )
    found = runs_and_curves(source, curves, asked, notices)
    table, offered = found.table, dict(found.curves)

    # First the outputs. Columns that have a use are `taken`; the curves left are still `offered`.
    outputs = {name: find_output(table, name, offered, space) for name in names}
    taken = _columns_in_roles(table, outputs, noises) | set(found.links)
    for name in asked.roles:
        if offered.pop(spelling(offered, name), None) and named_columns(table, name):
            notices.caution(f"Left out {quoted(name)} in {found.place}: an output is no input.")
    for name in ignored:
        columns, own = named_columns(table, name), spelling(found.curves, name)
        if not columns and not own:
            raise table.fault(unknown_name("column", name, filter(None, [*table.names, *offered])))
        taken.update(columns)
        offered.pop(own, None)
    kept = rows_with_outputs(table, [*outputs.values()]) if outputs else np.ones(len(table), bool)
    table, rows = table.select(kept), np.flatnonzero(kept)
    y = {name: each.values[rows] for name, each in outputs.items()}
    noise = {name: _variances(table, table.find(c), y.get(name)) for name, c in noises.items()}

    # Then the inputs, as the table shows them or as the space declares them.
    if space is None:
        marked, outside = other_outputs(table, taken, offered)
        taken |= marked
        offered = {name: read for name, read in offered.items() if name not in outside}
        if offered and not all(each.columns for each in outputs.values()):
            notices.tell(
                f"Took the other curves in {found.place} as inputs: {all_quoted(offered, 12)}. "
                "If one is an output too, give it as --output or --ignore."
            )
        chosen = _chosen_inputs(table, taken, category, log)
        taken.update(map(table.find, chosen))
        inputs = discovered_inputs(table, taken, [*offered, *chosen]) | chosen
    else:
        spelt = _declared_curves(table, space, offered, found.place)
        offered = {name: offered[own] for name, own in spelt.items()}
        timed = [n for n in space.scalars if curves_timed_by(n, space) and not table.matches(n)]
        inputs = declared_inputs(table, space, taken, [*offered, *timed])
        if outputs:
            _report_unused(table, taken)
    if twice := inputs.keys() & offered.keys():
        raise table.fault(f"{quoted(min(twice))} is also a curve in {found.place}")
    inputs |= {name: dataclasses.replace(read(rows), name=name) for name, read in offered.items()}
    if space is not None and outputs:
        _report_outside(table, space, inputs)

    # Last, the samples are projected on their bases.
    origins = _origins(table, inputs, space if time else None)
    axes = {name: each.origin for name, each in outputs.items()}
    logs = [table.names[table.find(name)] for name in log]
    try:
        data = assemble(inputs, y, space, sizes, lengths, notices, origins, axes, logs)
    except InputError as error:
        raise table.fault(error) from None
    notices.warn()
    in_use = table.matching((*asked.roles, *data.runs.space.scalars))
    ids, files = run_ids(table, in_use, found.links), tuple(found.files)
    data = dataclasses.replace(data, noise_variance=noise or None, ids=ids, files=files)
    if not kept.all():
        how: Any = {"curves": curves, "sheet": sheet, "encoding": encoding, "decimal": decimal}
        read = functools.partial(_rows_of, source, ~kept, time=time, lengths=lengths, **how)
        data = dataclasses.replace(data, _crashed=(int(np.sum(~kept)), read))
    if names and not isinstance(output, str):
        return data
    return dataclasses.replace(unnamed(data), output=outputs[names[0]].name if names else None)


def _rows_of(source: Source, chosen: np.ndarray, space: Space, **options: Any) -> Any:
    """The inputs of some rows, or none if they cannot be read, as a crash may have left no file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            runs = read_table(source, space=space, **options).runs
    except (InputError, OSError):
        return ()
    return np.asarray(runs.matrix)[chosen] if len(runs) == len(chosen) else ()


def _requested(output: object, noise: object) -> tuple[list[str], dict[str, str]]:
    """The outputs' names, and by those the columns of their noise variances."""
    names = [] if output is None else _as_list(output)
    if not all(isinstance(name, str) for name in names):
        raise InputError(_AS_TEXT)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the output {quoted(twice[0])} is named twice")
    if isinstance(noise, Mapping):
        if unknown := [name for name in noise if name not in names]:
            raise unknown_name("output", unknown[0], names)
        return names, dict(noise)
    if noise is None:
        return names, {}
    if not isinstance(noise, str):
        raise InputError(_AS_TEXT)
    if len(names) > 1:
        raise InputError(
            f"say which output has the noise variance {quoted(noise)}, as in --noise-variance "
            f"{names[0]}={noise} (in Python, a dict by output)"
        )
    return names, {names[0] if names else "": noise}


def _as_list(given: Any) -> list:
    return list(given) if isinstance(given, list | tuple) else [given]


def _kinds(given: Any, space: Space | None) -> list[str]:
    names = _as_list(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"category and log must be names of columns, as text, got {given!r}")
    if names and space is not None:
        raise InputError("give a space, or category and log, not both: a space has its own kinds")
    return names


def _chosen_inputs(
    table: Sheet, taken: Collection[int], category: Sequence[str], log: Sequence[str]
) -> dict[str, Measured]:
    """The columns whose kind the user has named."""
    choices, numbers = ({table.find(name) for name in names} for names in (category, log))
    if clash := (choices & numbers) | (choices | numbers).intersection(taken):
        raise table.fault("it is ignored or has another use", column=min(clash))
    found: dict[str, Measured] = {table.names[c]: levels_in(table, c, None) for c in choices}
    return found | {table.names[column]: table.numbers(column) for column in numbers}


def _columns_in_roles(
    table: Sheet, outputs: Mapping[str, FoundOutput], noises: Mapping[str, str]
) -> set[int]:
    columns = [column for each in outputs.values() for column in each.columns]
    if len(set(columns)) < len(columns) or len({e.name for e in outputs.values()}) < len(outputs):
        raise table.fault(f"two of the outputs {all_quoted(outputs)} are the same")
    for name, each in outputs.items():
        if name in noises and isinstance(each.values, OutputCurve):
            cause = "is a curve, which takes no column of noise variances"
            raise table.fault(f"{quoted(name)} {cause}")
    if (own := set(map(table.find, noises.values()))).intersection(columns):
        raise table.fault("one column cannot be both the output and its noise variance")
    return own.union(columns)


def _usual_axis(space: Space | None) -> str | None:
    """What the curves ran over when the space was first read."""
    axes = {origin.axis for origin in space.origins.values()} - {""} if space else set()
    return axes.pop() if len(axes) == 1 else None


def _declared_curves(
    table: Sheet, space: Space, offered: Collection[str], place: str
) -> dict[str, str]:
    """The curves of a space that lie outside the table, and their names there."""
    spelt = {name: own for name in space.curves if (own := spelling(offered, name))}
    unmatched = [name for name in space.curves if name not in spelt and offered]
    lacking = [name for name in unmatched if not has_curve(table, (), name)]
    spare = [own for own in offered if own not in spelt.values()]
    if len(lacking) == len(spare) == 1 and UNNAMED_CURVE in (*lacking, *spare):
        table.notices.tell(f"Took {quoted(spare[0])} in {place} as {quoted(lacking[0])}.")
        return spelt | {lacking[0]: spare[0]}
    if lacking:
        has = all_quoted(offered)
        raise table.fault(f"curve {quoted(lacking[0])} has no columns, here or in {place} ({has})")
    return spelt


def _origins(
    table: Sheet, inputs: Mapping[str, Measured], same_axes: Space | None
) -> dict[str, Origin]:
    """What the table states of each input. A user who names t vouches that it is the space's."""
    origins = {}
    for name, given in inputs.items():
        if not isinstance(given, np.ndarray):
            known = same_axes.origins.get(name, Origin()).axis if same_axes else ""
            origins[name] = given.origin._replace(axis=known or given.origin.axis)
        elif given.ndim == 1 and given.dtype.kind != "U":
            origins[name] = Origin(table.unit(table.find(name)))
    return origins


def _variances(table: Sheet, column: int, y: Output | None) -> np.ndarray:
    """Only a run that has the output needs one."""
    has = np.ones(len(table), bool) if y is None else present(y)
    values = np.zeros(len(table))
    values[has] = table.select(has).numbers(column)
    if (values < 0).any():
        raise table.fault("a variance cannot be negative", int(values.argmin()), column)
    return values


def _report_unused(table: Sheet, taken: set[int]) -> None:
    names = [name for c, name in enumerate(table.names) if c not in taken and not is_unnamed(name)]
    if names:
        table.notices.tell(f"Not in the space, and not used: {all_quoted(names)}.")


def _report_outside(table: Sheet, space: Space, inputs: Mapping[str, Measured]) -> None:
    """Training data far beyond its declared bounds is usually in other units."""
    for name, given in inputs.items():
        if isinstance(each := space.inputs[name], Category) or each._form.turns:
            continue
        first = space.columns(name).start
        low, high = space.lower[first], space.upper[first]
        values = given if isinstance(given, np.ndarray) else given.extremes
        ends = np.array([low, high, values.min(), values.max()])
        ends = np.log(ends) if getattr(each, "log", False) and ends[2] > 0 else ends
        if max(ends[0] - ends[2], ends[3] - ends[1]) > 0.01 * (ends[1] - ends[0]):
            table.notices.caution(
                f"{quoted(name)} goes from {values.min():g} to {values.max():g}, beyond its bounds "
                f"[{low:g}, {high:g}]."
            )
