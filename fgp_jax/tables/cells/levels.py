"""A column of a category's levels."""

from collections.abc import Sequence

import numpy as np

from fgp_jax.errors import unknown_name
from fgp_jax.inputs.kinds import composed
from fgp_jax.tables.cells.ids import shown
from fgp_jax.tables.cells.names import folded
from fgp_jax.tables.cells.numbers import readings
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.notices import quoted


def levels_in(table: Table, column: int, known: Sequence[str] | None) -> np.ndarray:
    """Each row's level by name. With `known` levels, another spelling is read as one of them."""
    names = [cell.strip() if isinstance(cell, str) else cell for cell in table.columns[column]]
    texts = [shown(cell) for cell in names]
    if "" in texts:
        raise table.fault("the level is missing", texts.index(""), column)
    if known is None:
        return np.array(texts)
    spelt = {}
    for text in dict.fromkeys(texts):
        same = [text] if text in known else [k for k in known if composed(k) == composed(text)]
        alike = same or [k for k in known if _plain(k) == _plain(text)]
        if len(alike) != 1:
            raise table.fault(unknown_name("level", text, known), texts.index(text), column)
        if not same:
            table.notices.tell(f"Took {quoted(text)} as the level {quoted(alike[0])}.")
        spelt[text] = alike[0]
    return np.array([spelt[text] for text in texts])


def _plain(text: str) -> object:
    """A name without its case and spacing; or its number, as a spreadsheet turns 007 into 7."""
    values = set(readings(text).values())
    return values.pop() if len(values) == 1 else folded(text)
