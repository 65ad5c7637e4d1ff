"""Named columns of cells that remember where they came from, so that errors can say."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.tables.cells.names import curve_column, folded
from fgp_jax.tables.cells.numbers import Cell, Parsed, parse_column
from fgp_jax.tables.cells.units import Quantity, quantity, split_unit, units_among
from fgp_jax.tables.notices import Notices, listed, quoted

# The square of anything larger overflows. Solvers write such values to mean failure.
LARGEST = 1e150


class Setting(NamedTuple):
    """What a line above the header states, as in `thickness = 1.2` or `Operator: Ann`."""

    key: str
    value: str
    sign: str


@dataclasses.dataclass(frozen=True)
class Table:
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
    settings: Mapping[str, Setting] = dataclasses.field(default_factory=dict)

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
        alike = self._by_folded_name.get(folded(name)) or self._by_bare_name.get(folded(name), [])
        return [column for column in alike if self.names[column] == name] or alike

    def find(self, name: str) -> int:
        """The one column with this name."""
        found = self.matches(name)
        if not found:
            raise self.fault(unknown_name("column", name, filter(None, self.names)))
        if len(found) > 1:
            raise self.fault(f"{len(found)} columns are named {quoted(name)}; rename all but one")
        return found[0]

    def select(self, keep: Bool[np.ndarray, "rows"]) -> "Table":
        """The table of some rows."""
        kept = np.flatnonzero(keep).tolist()
        columns = [[cells[row] for row in kept] for cells in self.columns]
        return dataclasses.replace(self, columns=columns, rows=[self.rows[row] for row in kept])

    def with_column(self, name: str, cells: Mapping[int, Cell | None], unit: str) -> "Table":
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
                raise self.fault(f"{cause}; give the decimal mark (--decimal)", unsure, column)
            if self.mark not in cell:
                self.notices.caution(
                    f"Read numbers like {quoted(cell)} as {values[unsure]:g}, since the decimal "
                    f"mark of {self.source} is '{self.mark}'.",
                    topic=f"thousands in {self.source}",
                )
        return values

    def _parsed(self, column: int) -> tuple[Parsed, Quantity | None]:
        """A column's numbers, and one of its cells if they have a unit in common."""
        if column not in self._known:
            self._known[column] = self._parse_anew(column)
        return self._known[column]

    @functools.cached_property
    def _known(self) -> dict[int, tuple[Parsed, Quantity | None]]:
        return {}

    def _parse_anew(self, column: int) -> tuple[Parsed, Quantity | None]:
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
    def _by_bare_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for column, name in enumerate(self.names):
            if split_unit(name)[1]:
                columns[folded(split_unit(name)[0])].append(column)
        return columns

    @functools.cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for column, name in enumerate(self.names):
            columns[folded(name)].append(column)
        return columns


def _cause(cell: Cell, value: float, is_text: bool) -> str:
    if is_text:
        return f"{quoted(cell)} is not a number"
    if np.isnan(value):
        return "the value is missing" + (f" ({quoted(cell)})" if cell != "" else "")
    return f"{quoted(cell)} is " + (
        "not finite" if np.isinf(value) else "too large to compute with"
    )
