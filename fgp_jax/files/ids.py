"""What a table calls its runs."""

from collections.abc import Collection

from fgp_jax.files.names import as_typed, is_run_label
from fgp_jax.files.numbers import Cell, is_missing
from fgp_jax.files.table import Table


def run_ids(table: Table, other_uses: Collection[int] = ()) -> tuple[str, ...]:
    """Each run's cell in the first column that tells all runs apart, or else its row number."""
    free = [column for column in range(len(table.names)) if column not in other_uses]
    labelled = table.matches("run") + [c for c in free if is_run_label(table.names[c])]
    for column in (*labelled, 0):
        values, text = table.parse(column)
        is_id = text.all() or (column in labelled and (values == values.round())[~text].all())
        ids = tuple(map(shown, table.columns[column]))
        if is_id and column in free and len(set(ids) - {""}) == len(table):
            return ids
    return tuple(map(str, table.rows))


def shown(cell: Cell) -> str:
    """A cell as its user sees it: a workbook's 7.0 is 7."""
    if isinstance(cell, str):
        return as_typed(cell)
    return "" if is_missing(cell) else f"{cell:.15g}"
