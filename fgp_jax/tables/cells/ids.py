"""What a table calls its runs."""

from collections.abc import Collection

import numpy as np

from fgp_jax.tables.cells.names import as_typed, is_run_label, is_unnamed
from fgp_jax.tables.cells.numbers import Cell, is_missing
from fgp_jax.tables.cells.table import Table


def run_ids(
    table: Table, other_uses: Collection[int] = (), links: Collection[int] = ()
) -> tuple[str, ...]:
    """Each run's cell in the first column that tells all runs apart, or else its row number.

    Before row numbers come the `links`, by which the runs' curves were found.
    """
    for column in (*id_columns(table, other_uses), *links):
        return tuple(map(shown, table.columns[column]))
    return tuple(map(str, table.rows))


def id_columns(table: Table, other_uses: Collection[int], any_name: bool = False) -> list[int]:
    """The columns that tell all runs apart and look like ids, the likeliest first.

    With `any_name`, they include any column of text, and any that counts the rows.
    """
    free = [column for column in range(len(table.names)) if column not in other_uses]
    labelled = table.matches("run") + [c for c in free if is_run_label(table.names[c])]
    found = []
    for column in dict.fromkeys((*labelled, *(free if any_name else [0]))):
        if column not in free:
            continue
        values, text = table.parse(column)
        is_whole = (values == values.round())[~text].all()
        counts = any_name and len(table) > 2 and is_whole and (np.diff(np.sort(values)) == 1).all()
        is_id = text.all() or (is_whole and column in labelled)
        is_id |= counts and not is_unnamed(table.names[column])  # pandas counts from 0 regardless
        if is_id and len(set(map(shown, table.columns[column])) - {""}) == len(table):
            found.append(column)
    return found


def shown(cell: Cell) -> str:
    """A cell as its user sees it: a workbook's 7.0 is 7."""
    if isinstance(cell, str):
        return as_typed(cell)
    return "" if is_missing(cell) else f"{cell:.15g}"
