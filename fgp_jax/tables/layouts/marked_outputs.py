"""The column `outputs`, by which a table says which of its columns are no inputs."""

import re
from collections.abc import Iterable

from fgp_jax.tables.cells.names import as_typed
from fgp_jax.tables.cells.numbers import is_missing
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import is_value

MARK = "outputs"


def marking(names: Iterable[str], rows: int) -> dict[str, list[str]]:
    """The column that names these outputs. A bar within a name has a backslash before it."""
    cell = " | ".join(name.replace("|", "\\|") for name in names)
    # A lone name such as "on" or "1" would not be read as text.
    return {MARK: [f"{cell} |" if is_value(cell) or is_missing(cell) else cell] * rows}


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
    names = (name.strip() for cell in cells for name in re.split(r"(?<!\\)\|", cell))
    return list(dict.fromkeys(name.replace("\\|", "|") for name in names if name))
