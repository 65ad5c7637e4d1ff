"""The columns of a wide table that together make a curve."""

import itertools
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.names import Form, coefficient_name, curve_column, folded
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.curves.samples import Grid, Samples
from fgp_jax.tables.notices import counted, listed, quoted


class Family(NamedTuple):
    """The columns of one curve in one form, in the order of their `places`."""

    name: str
    form: Form
    places: list[float]
    columns: list[int]
    place_units: frozenset[str] = frozenset()

    def span(self, table: Table) -> str:
        """The first and last column, for a message."""
        first, last = table.names[self.columns[0]], table.names[self.columns[-1]]
        return f"{quoted(first)} to {quoted(last)}"


def families_of(table: Table, taken: Collection[int] = ()) -> list[Family]:
    """Every family. Names that differ in case or spacing are one, unless their places overlap."""
    alike: dict[tuple[str, Form], list[tuple[float, int, str]]] = {}
    units: dict[int, str] = {}
    for column, name in enumerate(table.names):
        if column not in taken and (part := curve_column(name, table.mark)):
            key = folded(part.curve), part.form
            alike.setdefault(key, []).append((part.place, column, part.curve))
            if part.place or part.place_unit:  # zero needs no unit
                units[column] = part.place_unit
    families = []
    for (_, form), members in alike.items():
        members.sort()
        spellings = Counter(name for _, _, name in members)
        if len({place for place, _, _ in members}) == len(members):
            groups = {spellings.most_common(1)[0][0]: members}
        else:
            groups = {name: [m for m in members if m[2] == name] for name in spellings}
        for name, group in groups.items():
            columns = [m[1] for m in group]
            own = frozenset(units[column] for column in columns if column in units)
            families.append(Family(name, form, [m[0] for m in group], columns, own))
    return families


def looks_like_a_curve(table: Table, family: Family) -> bool:
    """Whether numbered columns are samples, as force_1 to force_50 are and x1 to x8 are not."""
    if len(family.columns) < 4 or len(set(family.places)) < len(family.places):
        return False
    if len(family.columns) >= 20 and len(family.name) > 1 or any(family.place_units):
        return True
    values = np.column_stack([table.parse(column)[0] for column in family.columns])
    values = values[(np.abs(values) < 1e70).all(axis=1)]
    if len(values) < 3:
        return False
    # Neighbouring samples of a curve rise and fall together; the scalars of a design do not.
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    products = np.sum(centred[:, 1:] * centred[:, :-1], axis=0)
    return bool(np.mean(products > 0.6 * lengths[1:] * lengths[:-1]) > 0.5)


def is_short_curve(table: Table, family: Family) -> bool:
    """Whether two or three numbered columns are samples: f_0s and f_10s, not cd_2d and cd_3d."""
    if not 1 < len(set(family.places)) == len(family.places) < 4 or table.matches(family.name):
        return False
    are_dimensions = family.place_units == {"d"} and set(family.places) <= {1, 2, 3}
    has_one_unit = len(family.place_units) == 1 and any(family.place_units)
    numeric = all(np.isfinite(table.parse(column)[0]).any() for column in family.columns)
    alike = len({table.unit(column) for column in family.columns} - {""}) < 2
    return has_one_unit and numeric and alike and not are_dimensions


def coefficients_of(table: Table, family: Family, size: int | None) -> Float[np.ndarray, "n size"]:
    """A curve's coefficients, which may be numbered from 0 or from 1."""
    count = size or len(family.places)
    if family.places == list(range(1, count + 1)):
        table.notices.caution(f"Took {family.span(table)} as all {count} coefficients.")
    elif family.places != list(range(count)):
        first, last = (coefficient_name(family.name, index) for index in (0, count - 1))
        raise table.fault(
            f"curve {quoted(family.name)} needs the columns {first} to {last}, once each; found "
            f"{counted(len(family.places), 'column')}, {family.span(table)}"
        )
    return np.column_stack([table.numbers(column) for column in family.columns])


def samples_of(table: Table, family: Family, domain: tuple[float, float] | None) -> Samples:
    """A curve's samples. A missing value is a gap."""
    if len(family.place_units) > 1:
        units = listed(sorted(unit or "none" for unit in family.place_units))
        raise table.fault(f"{family.span(table)} give t in several units ({units}); use one")
    origin = Origin(unit_of(table, family), axis_unit=next(iter(family.place_units), ""))
    for (a, first), (b, second) in itertools.pairwise(zip(*family[2:4], strict=True)):
        if a == b:
            raise table.fault(f"it has the same t as {quoted(table.names[first])}", column=second)
    t = np.array(family.places, float)
    if family.form == "numbered":
        t = _numbered_grid(table, family, t, domain)
    values = np.column_stack([table.numbers(column, gaps=True) for column in family.columns])
    labels = [f"row {row}" for row in table.rows]
    if not (gaps := np.isnan(values)).any():
        return Samples(family.name, [Grid(np.arange(len(table)), t, values)], labels, origin)
    row, point = np.argwhere(gaps)[0]
    table.notices.caution(
        f"Curve {quoted(family.name)} lacks {counted(gaps.sum(), 'sample')}, first in "
        f"{labels[row]}, column {quoted(table.names[family.columns[point]])}; used the others."
    )
    try:
        return Samples.by_run(family.name, [(t, row) for row in values], labels, origin)
    except InputError as error:
        raise table.fault(error) from None


def unit_of(table: Table, family: Family) -> str:
    """The one unit of a curve's columns, if they state any."""
    units = {table.unit(column) for column in family.columns} - {""}
    if len(units) > 1:
        raise table.fault(f"{family.span(table)} have several units ({listed(sorted(units))})")
    return next(iter(units), "")


def _numbered_grid(
    table: Table, family: Family, t: np.ndarray, domain: tuple[float, float] | None
) -> np.ndarray:
    """Numbers that count from 0 or 1 are spread over the domain. Other numbers are t itself."""
    counts = len(t) > 1 and t[0] in (0, 1) and (t % 1 == 0).all() and np.median(np.diff(t)) == 1
    spread = (
        np.interp(t, t[[0, -1]], domain) if counts and domain and not any(family.place_units) else t
    )
    say = table.notices.caution if domain is None else table.notices.tell
    say(
        f"Took {family.span(table)} as samples of the curve {quoted(family.name)}, from "
        f"t = {spread[0]:g} to {spread[-1]:g}."
        + ("" if domain else " If they are scalars, declare them in a space.")
    )
    return spread
