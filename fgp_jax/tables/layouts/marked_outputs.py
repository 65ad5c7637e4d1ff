"""The column `outputs`, by which a table says which of its columns are no inputs."""

from collections.abc import Iterable

from fgp_jax.tables.cells.names import as_typed
from fgp_jax.tables.cells.table import Table

MARK = "outputs"


def marking(names: Iterable[str], rows: int) -> dict[str, list[str]]:
    """The column that names these outputs."""
    return {MARK: [" | ".join(names)] * rows}


def file_column(name: str) -> str:
    """The column that names each run's file of this output."""
    return f"{name} file"


def marked_outputs(table: Table) -> list[str]:
    """The names in the table's column `outputs`, if it has one of text."""
    cells = {
        as_typed(str(cell)): None
        for column in table.matches(MARK)
        for cell, is_text in zip(table.columns[column], table.parse(column)[1], strict=True)
        if is_text
    }
    return list({name.strip(): None for cell in cells for name in cell.split("|") if name.strip()})
