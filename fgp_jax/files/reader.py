"""The one reader of tables of runs, for every command and the library."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.files import long_table
from fgp_jax.files.dataset import Dataset, assemble, check_space_and_sizes
from fgp_jax.files.ids import run_ids
from fgp_jax.files.inference import Measured
from fgp_jax.files.layout import declared_inputs, discovered_inputs, named_columns
from fgp_jax.files.names import folded, is_unnamed
from fgp_jax.files.notices import Notices, counted, listed, quoted
from fgp_jax.files.sources import Source, open_table
from fgp_jax.files.table import Table
from fgp_jax.inputs.space import Space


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
) -> Dataset:
    """Read a table with one row for each run: CSV, TSV, xlsx or a pandas data frame.

    A column `thickness` is a scalar, `force@12.5` the curve `force` sampled at 12.5, and `force[0]`
    its first coefficient. Whatever is left out or guessed also raises a `TableWarning`.

    Args:
        source: a path or a data frame.
        output: the column of outputs. Rows in which it is missing are left out.
        ignore: columns, or whole curves, that are not inputs.
        space: the inputs to read, such as `model.space`. By default it is inferred from the data.
        curves: a long table with the columns run, input, t and value, for the runs of `source`.
        sizes: without a space, the basis size of any sampled curves.
        noise_variance: the column of each output's known noise variance.
        sheet: the sheet of a workbook. By default, the first that has the names asked for.
        encoding: the encoding of a text file, where it cannot be told.
        decimal: "." or ",", where the numbers do not show which.
    """
    check_space_and_sizes(space, sizes)
    notices, ignored = Notices(), [ignore] if isinstance(ignore, str) else list(ignore)
    roles = [name for name in (output, noise_variance) if name is not None]
    if not all(isinstance(name, str) for name in (*roles, *ignored)):
        raise InputError("output, noise_variance and ignore must be names of columns, as text")
    opened = functools.partial(open_table, notices=notices, encoding=encoding, decimal=decimal)
    expected = [*roles, *ignored, *(space.names if space else ())]
    table = opened(source, expected=[*expected, "run"], sheet=sheet)
    long = None if curves is None else opened(curves, expected=long_table.LONG_NAMES)
    if long is None and long_table.is_long(table):
        table, long = long_table.runs_of(table), table
    offered: long_table.LongCurves = {}
    taken = {table.find(name) for name in roles}
    if len(taken) < len(roles):
        raise table.fault("one column cannot be both the output and its noise variance")
    if long is not None:
        link = long_table.linking_columns(table, long)
        offered = long_table.curve_rows(long, link[1])
        taken.add(link[0])

    for name in ignored:
        columns, own = named_columns(table, name), _spelling(offered, name)
        if not columns and own is None:
            raise table.fault(unknown_name("column", name, filter(None, [*table.names, *offered])))
        taken.update(columns)
        offered = {curve: place for curve, place in offered.items() if curve != own}
    y = None
    if output is not None:
        table, y = _with_outputs(table, table.find(output))
    noise = None if noise_variance is None else _variances(table, table.find(noise_variance))

    if space is None:
        inputs = discovered_inputs(table, taken, more=bool(offered))
    else:
        spelt = {name: _spelling(offered, name) for name in space.curves}
        offered = {name: offered[own] for name, own in spelt.items() if own is not None}
        inputs = declared_inputs(table, space, taken, offered)
        if output is not None:
            _report_unused(table, taken)
    if long is not None:
        if twice := inputs.keys() & offered.keys():
            raise table.fault(f"{quoted(min(twice))} is also a curve in {long.source}")
        inputs |= long_table.long_samples(table, long, link, offered)
    if space is not None and output is not None:
        _report_outside(table, space, inputs)
    try:
        data = assemble(inputs, y, noise, space, sizes, notices)
    except InputError as error:
        raise table.fault(error) from None
    notices.warn()
    in_use = {c for name in (*roles, *data.runs.space.scalars) for c in table.matches(name)}
    named = None if output is None else table.names[table.find(output)]
    return dataclasses.replace(data, ids=run_ids(table, in_use), output=named)


def _spelling(curves: long_table.LongCurves, name: str) -> str | None:
    alike = [own for own in curves if folded(own) == folded(name)]
    return name if name in alike else next(iter(alike), None)


def _with_outputs(table: Table, column: int) -> tuple[Table, np.ndarray]:
    """The rows that have an output, and their outputs."""
    y = table.numbers(column, gaps=True)
    if (missing := np.isnan(y)).all():
        raise table.fault("no row has an output", column=column)
    if not missing.any():
        return table, y
    rows = [table.rows[row] for row in np.flatnonzero(missing).tolist()]
    table.notices.caution(
        f"Left out {counted(len(rows), 'row')} of {len(table):,} whose output "
        f"{quoted(table.names[column])} is missing: row {listed(rows)}."
    )
    return table.select(~missing), y[~missing]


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
