"""`Sheet`: named columns of cells, read as numbers or as the names of runs.

Cells remember where they came from, so that errors can say.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.tables.cells.names import (
    as_typed,
    bare_name,
    curve_column,
    folded,
    is_run_label,
    is_unnamed,
)
from fgp_jax.tables.cells.values import (
    Amount,
    Cell,
    Parsed,
    is_missing,
    parse_column,
    quantity,
    split_unit,
    units_among,
)
from fgp_jax.tables.limits import LARGEST
from fgp_jax.tables.notices import Notices, listed, quoted


class Statement(NamedTuple):
    """What a line above the header states, as in `thickness = 1.2` or `Operator: Ann`."""

    key: str
    value: str
    sign: str


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A header and the cells under it. Columns are addressed by position, since names may repeat.

    Attributes:
        source: the file's name, for messages.
        names: the header.
        columns: the cells of each column.
        rows: each row's number as a spreadsheet shows it, or its label in a data frame.
        mark: the decimal mark, for cells like 1,234. None if it cannot be told.
        notices: where the readers of this table say what they did.
        units: each column's entry in a row of units, if there is one.
        settings: what a run's file states above its header, by folded key.
    """

    source: str
    names: Sequence[str]
    columns: Sequence[Sequence[Cell]]
    rows: Sequence[object]
    mark: str | None = "."
    notices: Notices = dataclasses.field(default_factory=Notices)
    units: Sequence[str] = ()
    settings: Mapping[str, Statement] = dataclasses.field(default_factory=dict)
    _known: dict = dataclasses.field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.rows)

    def fault(self, cause: object, row: int | None = None, column: int | None = None) -> InputError:
        """The error for something wrong at a place in this table."""
        place = [self.source]
        if row is not None:
            place.append(f"row {self.rows[row]}")
        if column is not None:
            place.append(f"column {quoted(self.names[column])}")
        return InputError(f"{', '.join(place)}: {cause}")

    def matches(self, name: str) -> list[int]:
        """The columns with this name, or else with this name in another case or spacing.

        Failing those, `angle` finds `angle [deg]`.
        """
        alike = self._by_name.get(folded(name), [])
        return [column for column in alike if self.names[column] == name] or alike

    def matching(self, names: Iterable[str]) -> set[int]:
        """The columns that match any of these names."""
        return {column for name in names for column in self.matches(name)}

    def find(self, name: str) -> int:
        """The one column with this name."""
        found = self.matches(name)
        if not found:
            raise self.fault(unknown_name("column", name, filter(None, self.names)))
        if len(found) > 1:
            raise self.fault(f"{len(found)} columns are named {quoted(name)}; rename all but one")
        return found[0]

    def select(self, keep: Bool[np.ndarray, "rows"]) -> "Sheet":
        """The table of some rows."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep).tolist()
        columns = [[cells[row] for row in kept] for cells in self.columns]
        return dataclasses.replace(self, columns=columns, rows=[self.rows[row] for row in kept])

    def only(self, columns: Sequence[int]) -> "Sheet":
        """The table of some columns."""
        names, cells = [self.names[c] for c in columns], [self.columns[c] for c in columns]
        units = [self.units[c] for c in columns] if self.units else ()
        return dataclasses.replace(self, names=names, columns=cells, units=units)

    def with_column(self, name: str, cells: Mapping[int, Cell | None], unit: str) -> "Sheet":
        """The table with one more column, from the cells of those rows that have one."""
        column = ["" if (cell := cells.get(row)) is None else cell for row in range(len(self))]
        units = [*(self.units or [""] * len(self.names)), unit]
        return dataclasses.replace(
            self, names=[*self.names, name], columns=[*self.columns, column], units=units
        )

    def parse(self, column: int) -> tuple[Float[np.ndarray, "rows"], Bool[np.ndarray, "rows"]]:
        """A column's values, NaN where a cell is missing or text, and which cells are text."""
        values, text, _ = self._parsed(column)[0]
        return values, text

    def unit(self, column: int) -> str:
        """The unit that a column's cells, the row of units or its name state, or else ""."""
        if (spelt := self._parsed(column)[1]) is not None:
            return "fractions" if spelt.unit == "%" else spelt.unit
        return (self.units[column] if self.units else "") or split_unit(self.names[column])[1]

    def numbers(self, column: int, *, gaps: bool = False) -> Float[np.ndarray, "rows"]:
        """A column of finite numbers. With `gaps`, a missing value is NaN and no error."""
        (values, text, unsure), spelt = self._parsed(column)
        if text.any() and len(units := units_among(self.columns[column])) > 1:
            row = int(text.argmax())
            cause = f"{quoted(self.columns[column][row])} is not a number like the others"
            raise self.fault(f"{cause}: the column mixes units ({listed(units)})", row, column)
        if spelt is not None:
            curve = curve_column(self.names[column])
            name = curve.curve if curve and curve.form == "sample" else self.names[column]
            self.notices.caution(f"Read {quoted(name)} as {spelt.reading}.")
        wrong = text | (np.abs(values) > LARGEST) | (np.isnan(values) & (not gaps))
        if wrong.any():
            row = int(wrong.argmax())
            raise self.fault(_cause(self.columns[column][row], values[row], text[row]), row, column)
        if unsure is not None:
            cell = str(self.columns[column][unsure])
            if self.mark is None:
                cause = f"the mark in {quoted(cell)} may start decimals or group thousands"
                cause += self.notices.advice("; give the decimal mark (--decimal)")
                raise self.fault(cause, unsure, column)
            if self.mark not in cell:
                self.notices.caution(
                    f"Read numbers like {quoted(cell)} as {values[unsure]:g}, since the decimal "
                    f"mark of {self.source} is '{self.mark}'.",
                    topic=f"thousands in {self.source}",
                )
        return values

    def _parsed(self, column: int) -> tuple[Parsed, Amount | None]:
        """A column's numbers, and one of its cells if they have a unit in common."""
        if column not in self._known:
            self._known[column] = self._parse_anew(column)
        return self._known[column]

    def _parse_anew(self, column: int) -> tuple[Parsed, Amount | None]:
        cells = self.columns[column]
        plain = parse_column(cells, self.mark)
        first = quantity(cells[int(plain.text.argmax())]) if plain.text.any() else None
        if first is None:
            return plain, None
        found = list(map(quantity, cells))
        if len({q.reading for q in found if q}) > 1 or np.nan_to_num(plain.values).any():
            return plain, None
        bare = [q.number if q else cell for q, cell in zip(found, cells, strict=True)]
        parsed = parse_column(bare, self.mark)
        return parsed._replace(values=parsed.values / (100 if first.unit == "%" else 1)), first

    @functools.cached_property
    def _by_name(self) -> dict[str, list[int]]:
        whole, bare = defaultdict(list), defaultdict(list)
        for column, name in enumerate(self.names):
            whole[folded(name)].append(column)
            if split_unit(name)[1]:
                bare[bare_name(name)].append(column)
        return bare | whole


def _cause(cell: Cell, value: float, is_text: bool) -> str:
    if is_text:
        return f"{quoted(cell)} is not a number"
    if np.isnan(value):
        return "the value is missing" + (f" ({quoted(cell)})" if cell != "" else "")
    fault = "not finite" if np.isinf(value) else "too large to compute with"
    return f"{quoted(cell)} is {fault}"


def run_ids(
    table: Sheet, taken: Collection[int] = (), links: Collection[int] = ()
) -> tuple[str, ...]:
    """Each run's cell in the first column that tells all runs apart, or else its row number.

    Before row numbers come the `links`, by which the runs' curves were found.
    """
    for column in (*id_columns(table, taken), *links):
        return tuple(map(shown, table.columns[column]))
    return tuple(map(str, table.rows))


def id_columns(table: Sheet, taken: Collection[int], any_name: bool = False) -> list[int]:
    """The columns that tell all runs apart and look like ids, the likeliest first.

    With `any_name`, they include any column of text, and any that counts the rows.
    """
    free = [column for column in range(len(table.names)) if column not in taken]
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
