"""From a file or a data frame to a `Table`."""

import os
import sys
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.tables import limits
from fgp_jax.tables.cells.decoding import decode, read_bytes
from fgp_jax.tables.cells.delimited import check_lengths, split_rows
from fgp_jax.tables.cells.header import header_and_body, transposed
from fgp_jax.tables.cells.names import as_typed
from fgp_jax.tables.cells.numbers import decimal_mark
from fgp_jax.tables.cells.stacked_header import joined_names
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import in_seconds
from fgp_jax.tables.cells.workbook import is_workbook, sheet_rows
from fgp_jax.tables.notices import Notices

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


def open_table(
    source: Source,
    notices: Notices | None = None,
    *,
    expected: Collection[str] = (),
    levels: Mapping[str, Collection[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The header and cells of a text table, a workbook or a data frame.

    A file's kind is told by its content. The `expected` names help to find its header, its sheet
    and its code page. A last row with one of its column's `levels`, such as "max", is a run.
    """
    notices = notices or Notices()
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    if not isinstance(source, str | os.PathLike):
        return _frame_table(source, decimal, notices)
    name, data, separator = str(source), read_bytes(source, limits.TABLE_BYTES), None
    if is_workbook(name, data):
        rows = sheet_rows(name, data, sheet, expected, notices)
    elif sheet is not None:
        raise InputError(f"{name}: not a workbook, so it has no sheet {sheet!r}")
    else:
        rows, separator = split_rows(name, decode(name, data, encoding, expected, notices))
    header, units, body = header_and_body(name, rows, expected, levels or {}, notices)
    names, stated, columns = transposed(name, header, units, body)
    if separator:
        check_lengths(name, header, body, notices)
        names = list(map(as_typed, names))
    mark = decimal or decimal_mark(columns, separator)
    return Table(name, names, columns, [row.number for row in body], mark, notices, stated)


def is_frame(value: object) -> bool:
    """Whether this is a pandas data frame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with each named level of its index as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _frame_table(frame: Any, decimal: str | None, notices: Notices) -> Table:
    if not is_frame(frame):
        raise InputError(f"a table must be a path or a data frame, got {type(frame).__name__}")
    if frame.empty:
        raise InputError("the data frame is empty")
    flat = with_index(frame)
    levels = [flat.columns.get_level_values(level) for level in range(flat.columns.nlevels)]
    rows = [[str(name).strip() for name in level] for level in levels]
    stacked = joined_names(*rows) if len(rows) == 2 else None
    if len(rows) > 1 and stacked is None:
        raise InputError("the data frame has several levels of column names; join them into one")
    names = list(map(str, stacked or rows[0]))
    columns = [_frame_cells(column) for _, column in flat.items()]
    mark = decimal or decimal_mark(columns, None)
    return Table("the data frame", names, columns, frame.index.tolist(), mark, notices)


def _frame_cells(column: Any) -> Any:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "m":
        return ["" if gap else in_seconds(v) for v, gap in zip(column, column.isna(), strict=True)]
    gaps = column.isna() | np.array([value is np.ma.masked for value in column])
    return [
        "" if missing else float(value) if isinstance(value, float) else str(value).strip()
        for value, missing in zip(column, gaps, strict=True)
    ]
