"""The one reader of tables of runs, for every command and the library."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.ids import run_ids
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded, is_unnamed
from fgp_jax.tables.cells.sources import Source
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import Lengths, curves_timed_by
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.dataset import Dataset, assemble, check_space_and_sizes
from fgp_jax.tables.layouts.outside_curves import Request, runs_and_curves
from fgp_jax.tables.layouts.wide_table import (
    declared_inputs,
    discovered_inputs,
    has_curve,
    named_columns,
)
from fgp_jax.tables.notices import Notices, counted, listed, quoted


def read_table(
    source: Source,
    *,
    output: str | None = None,
    ignore: str | Sequence[str] = (),
    space: Space | None = None,
    curves: "Source | None" = None,
    sizes: Mapping[str, int] | None = None,
    noise_variance: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time: str | None = None,
    lengths: Lengths | None = None,
) -> Dataset:
    """Read a table with one row for each run: CSV, TSV, xlsx or a pandas data frame.

    A column `thickness` is a scalar, `force@12.5` the curve `force` sampled at 12.5, and `force[0]`
    its first coefficient. Whatever is left out or guessed also raises a `TableWarning`.

    Args:
        source: a path or a data frame; or a folder, each of whose files is a run.
        output: the column of outputs. Rows in which it is missing are left out.
        ignore: columns, or whole curves, that are not inputs.
        space: the inputs to read, such as `model.space`. By default it is inferred from the data.
        curves: a folder with a file for each run of `source`, or a long table of their samples.
        sizes: without a space, the basis size of any sampled curves.
        noise_variance: the column of each output's known noise variance.
        sheet: the sheet of a workbook. By default, the first that has the names asked for.
        encoding: the encoding of a text file, where it cannot be told.
        decimal: "." or ",", where the numbers do not show which.
        time: the column of t in a long table or in the runs' files, where its name does not tell.
        lengths: for runs that differ in length. "rescale" maps each run's t to [0, 1] and adds its
            duration as a scalar; "hold" keeps a curve at its last value. A model remembers this.
    """
    check_space_and_sizes(space, sizes)
    notices, ignored = Notices(), [ignore] if isinstance(ignore, str) else list(ignore)
    roles = [name for name in (output, noise_variance) if name is not None]
    if isinstance(output, list | tuple) and len(output) > 1:
        raise InputError("a model has one output; name one, and give the others as ignore")
    if not all(isinstance(name, str) for name in (*roles, *ignored, time or "")):
        raise InputError(
            "output, noise_variance, ignore and time must be names of columns, as text"
        )
    asked = Request(roles, ignored, space, time or _usual_axis(space), sheet, encoding, decimal)
    found = runs_and_curves(source, curves, asked, notices)
    table, offered = found.table, dict(found.curves)
    taken = {table.find(name) for name in roles}
    if len(taken) < len(roles):
        raise table.fault("one column cannot be both the output and its noise variance")
    taken.update(found.links)
    for name in roles:
        if offered.pop(_spelling(offered, name), None):
            notices.caution(f"Left out {quoted(name)} in {found.place}: an output is no input.")
    for name in ignored:
        columns, own = named_columns(table, name), _spelling(found.curves, name)
        if not columns and not own:
            raise table.fault(unknown_name("column", name, filter(None, [*table.names, *offered])))
        taken.update(columns)
        offered.pop(own, None)
    y, rows = None, np.arange(len(table))
    if output is not None:
        y, rows = _outputs(table, table.find(output))
        table = table.select(np.isin(np.arange(len(table)), rows)) if len(y) < len(table) else table
    noise = None if noise_variance is None else _variances(table, table.find(noise_variance))

    if space is None:
        inputs = discovered_inputs(table, taken, more=bool(offered))
    else:
        spelt = _declared_curves(table, space, offered, found.place)
        offered = {name: offered[own] for name, own in spelt.items()}
        timed = [n for n in space.scalars if curves_timed_by(n, space) and not table.matches(n)]
        inputs = declared_inputs(table, space, taken, [*offered, *timed])
        if output is not None:
            _report_unused(table, taken)
    if twice := inputs.keys() & offered.keys():
        raise table.fault(f"{quoted(min(twice))} is also a curve in {found.place}")
    inputs |= {name: dataclasses.replace(read(rows), name=name) for name, read in offered.items()}
    if space is not None and output is not None:
        _report_outside(table, space, inputs)
    origins = _origins(table, inputs, space if time else None)
    try:
        data = assemble(inputs, y, noise, space, sizes, lengths, notices, origins)
    except InputError as error:
        raise table.fault(error) from None
    notices.warn()
    in_use = {c for name in (*roles, *data.runs.space.scalars) for c in table.matches(name)}
    named = None if output is None else table.names[table.find(output)]
    ids = run_ids(table, in_use, found.links)
    return dataclasses.replace(data, ids=ids, output=named, files=tuple(found.files))


def _usual_axis(space: Space | None) -> str | None:
    """What the curves ran over when the space was first read."""
    axes = {origin.axis for origin in space.origins.values()} - {""} if space else set()
    return axes.pop() if len(axes) == 1 else None


def _spelling(curves: Collection[str], name: str) -> str:
    """The name that a curve has among `curves`, or else ""."""
    if name in curves:
        return name
    alike = [own for own in curves if folded(own) == folded(name)]
    bare = [c for c in curves if folded(split_unit(c)[0]) == folded(split_unit(name)[0])]
    return alike[0] if alike else bare[0] if len(bare) == 1 else ""


def _declared_curves(
    table: Table, space: Space, offered: Collection[str], place: str
) -> dict[str, str]:
    """The curves of a space that lie outside the table, and their names there."""
    spelt = {name: own for name in space.curves if (own := _spelling(offered, name))}
    lacking = [
        n for n in space.curves if n not in spelt and offered and not has_curve(table, (), n)
    ]
    spare = [own for own in offered if own not in spelt.values()]
    if len(lacking) == len(spare) == 1 and UNNAMED_CURVE in (*lacking, *spare):
        table.notices.tell(f"Took {quoted(spare[0])} in {place} as {quoted(lacking[0])}.")
        return spelt | {lacking[0]: spare[0]}
    if lacking:
        has = listed(list(map(quoted, offered)))
        raise table.fault(f"curve {quoted(lacking[0])} has no columns, here or in {place} ({has})")
    return spelt


def _origins(
    table: Table, inputs: Mapping[str, Measured], same_axes: Space | None
) -> dict[str, Origin]:
    """What the table states of each input. A user who names t vouches that it is the space's."""
    origins = {}
    for name, given in inputs.items():
        if isinstance(given, Samples):
            known = same_axes.origins.get(name, Origin()).axis if same_axes else ""
            origins[name] = given.origin._replace(axis=known or given.origin.axis)
        elif given.ndim == 1:
            origins[name] = Origin(table.unit(table.find(name)))
    return origins


def _outputs(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The outputs, and the rows that have one."""
    y = table.numbers(column, gaps=True)
    if (missing := np.isnan(y)).all():
        raise table.fault("no row has an output", column=column)
    if rows := [table.rows[row] for row in np.flatnonzero(missing).tolist()]:
        table.notices.caution(
            f"Left out {counted(len(rows), 'row')} of {len(table):,} whose output "
            f"{quoted(table.names[column])} is missing: row {listed(rows)}."
        )
    return y[~missing], np.flatnonzero(~missing)


def _variances(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    if (values < 0).any():
        raise table.fault("a variance cannot be negative", int(values.argmin()), column)
    return values


def _report_unused(table: Table, taken: set[int]) -> None:
    names = [name for c, name in enumerate(table.names) if c not in taken and not is_unnamed(name)]
    if names:
        table.notices.tell(f"Not in the space, and not used: {listed(list(map(quoted, names)))}.")


def _report_outside(table: Table, space: Space, inputs: Mapping[str, Measured]) -> None:
    """Training data far beyond its declared bounds is usually in other units."""
    for name, given in inputs.items():
        first = space.columns(name).start
        low, high = space.lower[first], space.upper[first]
        values = given if isinstance(given, np.ndarray) else given.extremes
        if max(low - values.min(), values.max() - high) > 0.01 * (high - low):
            table.notices.caution(
                f"{quoted(name)} goes from {values.min():g} to {values.max():g}, beyond its bounds "
                f"[{low:g}, {high:g}]."
            )
