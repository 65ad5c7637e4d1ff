"""The wide table, with a row for each run: which columns are which input, and which are none.

A curve has columns such as `force@0.5` or `force[0]`, and a field `h@0.5@2` or `h[0][1]`.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.structure import MAX_INPUTS
from fgp_jax.inputs.kinds import Category, Field, composed
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Space
from fgp_jax.tables import limits
from fgp_jax.tables.cells.dates import date_readings
from fgp_jax.tables.cells.names import (
    UNNAMED_CURVE,
    Form,
    coefficient_name,
    curve_column,
    folded,
    is_run_label,
    is_unnamed,
    place_and_unit,
    spelling,
)
from fgp_jax.tables.cells.sheet import Sheet, shown
from fgp_jax.tables.cells.values import readings, units_among
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import curves_timed_by
from fgp_jax.tables.curves.samples import FieldSamples, Grid, Samples
from fgp_jax.tables.notices import counted, listed, quoted

_TEXT = "it holds text"
_PREFERRED_FORMS = ("coefficient", "sample", "numbered")

_INDEXED = re.compile(r"(.{1,200}?)((?:\[ *[0-9]{1,4} *\]){2,3})")


class Family(NamedTuple):
    """The columns of one curve in one form, in the order of their `places`."""

    name: str
    form: Form
    places: list[float]
    columns: list[int]
    place_units: frozenset[str] = frozenset()

    def span(self, table: Sheet) -> str:
        """The first and last column, for a message."""
        first, last = table.names[self.columns[0]], table.names[self.columns[-1]]
        return f"{quoted(first)} to {quoted(last)}"


def families_of(table: Sheet, taken: Collection[int] = ()) -> list[Family]:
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


class FieldColumn(NamedTuple):
    """One column of a field: a coefficient by its indices, or a sample by its coordinates."""

    field: str
    is_sample: bool
    place: tuple[float, ...]


def field_column(name: str, mark: str | None = ".") -> FieldColumn | None:
    """What a name says of the field that its column belongs to."""
    if found := _INDEXED.fullmatch(name.strip()):
        return FieldColumn(found[1].strip(), False, tuple(map(int, re.findall("[0-9]+", found[2]))))
    field, *texts = name.split("@")
    places = [at[0] for text in texts if (at := place_and_unit(text, mark)) and not at[1]]
    if field.strip() and len(places) == len(texts) and len(texts) in (2, 3):
        return FieldColumn(field.strip(), True, tuple(places))
    return None


def field_names(name: str, axes: Sequence[Sequence[float]], is_sample: bool) -> list[str]:
    """The columns of a field's samples on a grid, or of its coefficients, in their flat order."""
    spelt = [[f"@{at:.15g}" if is_sample else f"[{at}]" for at in axis] for axis in axes]
    return [name + "".join(place) for place in itertools.product(*spelt)]


def field_columns(table: Sheet, taken: Collection[int] = ()) -> dict[str, dict[int, FieldColumn]]:
    """The columns of each field, under the first spelling of its name."""
    spellings: dict[str, str] = {}
    found: dict[str, dict[int, FieldColumn]] = {}
    for column, name in enumerate(table.names):
        if column not in taken and (part := field_column(name, table.mark)):
            field = spellings.setdefault(folded(part.field), part.field)
            found.setdefault(field, {})[column] = part
    return {name: columns for name, columns in found.items() if len(columns) > 1}


def levels_in(table: Sheet, column: int, known: Sequence[str] | None) -> np.ndarray:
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


def named_columns(table: Sheet, name: str) -> list[int]:
    """The columns with this name, or all those of the curve with this name."""
    if found := table.matches(name) or list(_of_field(table, name)):
        return found
    return [column for each in named_families(families_of(table), name) for column in each.columns]


def _of_field(table: Sheet, name: str) -> dict:
    fields = field_columns(table)
    return fields.get(spelling(fields, name), {})


def declared_inputs(
    table: Sheet, space: Space, taken: set[int], elsewhere: Collection[str]
) -> dict[str, Measured]:
    """The inputs of `space` that are not `elsewhere`. Their columns are added to `taken`."""
    inputs: dict[str, Measured] = {}

    def take(name: str, columns: Sequence[int]) -> None:
        if clash := taken.intersection(columns):
            cause = f"the input {quoted(name)} needs it, but it is ignored or has another use"
            raise table.fault(cause, column=min(clash))
        taken.update(columns)

    scalars = [name for name in space.scalars if name not in elsewhere]
    for name in scalars:
        if not table.matches(name):
            nearest = difflib.get_close_matches(name, table.names, n=1)
            hint = f"; is it {quoted(nearest[0])}?" if nearest else ""
            raise table.fault(f"the input {quoted(name)} has no column{hint}")
        take(name, [column := table.find(name)])
        if isinstance(each := space.inputs[name], Category):
            inputs[name] = levels_in(table, column, each.levels)
        else:
            inputs[name] = table.numbers(column)
    families = families_of(table, {table.find(name) for name in scalars})
    for name, curve in space.curves.items():
        if name in elsewhere:
            continue
        if isinstance(curve, Field):
            if not (columns := _of_field(table, name)):
                raise table.fault(
                    f"field {quoted(name)} has no columns, such as {name}@0@0 or {name}[0][0]; "
                    "give those, or a long table with a row for each point"
                )
            take(name, list(columns))
            inputs[name] = _field(table, name, columns, curve)
            continue
        unnamed = named_families(families, UNNAMED_CURVE) if len(space.curves) == 1 else []
        own = named_families(families, name) or unnamed
        if not own:
            raise table.fault(f"curve {quoted(name)} has no columns, such as {name}@0 or {name}[0]")
        family = min(own, key=lambda each: _PREFERRED_FORMS.index(each.form))._replace(name=name)
        take(name, family.columns)
        if family.form == "coefficient":
            inputs[name] = _coefficients(table, family, curve.size)
        else:
            rescaled = any(name in curves_timed_by(scalar, space) for scalar in elsewhere)
            inputs[name] = samples_of(table, family, None if rescaled else curve.domain)
    return inputs


def discovered_inputs(
    table: Sheet, taken: Collection[int], elsewhere: Collection[str]
) -> dict[str, Measured]:
    """Every input that the names and cells show, beside those that were found `elsewhere`."""
    fields = field_columns(table, taken)
    taken = {*taken, *(c for columns in fields.values() for c in columns)}
    curves = _curve_families(table, taken, [*elsewhere, *fields])
    used = {*taken, *(column for family in curves for column in family.columns)}
    others = [column for column in range(len(table.names)) if column not in used]
    sampled = {folded(family.name) for family in curves if family.form == "sample"}
    for column in others:
        curve, _, place = table.names[column].rpartition("@")
        if folded(curve) in sampled:
            raise table.fault(f"{quoted(place)} after the @ is not a number", column=column)
    scalars = _scalar_columns(table, others, alone=not (curves or fields or elsewhere))
    unit = "inputs; the samples of a curve are named like force@0.5"
    limits.require_within(table.source, len(scalars) + len(curves), MAX_INPUTS, unit)
    inputs: dict[str, Measured] = {}
    for column in scalars:
        inputs[table.names[column]] = table.numbers(table.find(table.names[column]))
    # Samples come first, since without a space they say more than coefficients do.
    for family in sorted(curves, key=lambda each: each.form == "coefficient"):
        if family.name in inputs and table.names.count(family.name):
            raise table.fault(f"{quoted(family.name)} names a scalar and a curve; rename one")
        if family.name in inputs:
            table.notices.caution(f"Left out {family.span(table)}: that curve has other columns.")
        elif family.form == "coefficient":
            inputs[family.name] = _coefficients(table, family, None)
        else:
            inputs[family.name] = samples_of(table, family, None)
    if twice := fields.keys() & inputs.keys():
        raise table.fault(f"{quoted(min(twice))} names a field and another input; rename one")
    return inputs | {name: _field(table, name, own, None) for name, own in fields.items()}


def has_curve(table: Sheet, taken: Collection[int], name: str | None = None) -> bool:
    """Whether the table has columns of this curve, or with no name given, of any."""
    families = families_of(table, taken)
    if name is None:
        return any(len(each.columns) > 1 and is_curve(table, each) for each in families)
    own = named_families(families, name) or named_families(families, UNNAMED_CURVE)
    return bool(own or _of_field(table, name))


def named_families(families: list[Family], name: str) -> list[Family]:
    """The columns of the curve with this name, in each form that it has."""
    alike = [family for family in families if folded(family.name) == folded(name)]
    return [family for family in alike if family.name == name] or alike


def _curve_families(table: Sheet, taken: Collection[int], others: Collection[str]) -> list[Family]:
    curves, families = [], families_of(table, taken)
    for family in families:
        if is_curve(table, family):
            curves.append(family)
        elif family.form == "numbered" and _is_short_curve(table, family):
            if not (spelling(others, family.name) or named_families(families, family.name)[1:]):
                curves.append(family)
        elif len(family.columns) >= 4:
            table.notices.tell(
                f"Took {family.span(table)} as scalars. If they are one curve, declare it in a "
                f"space or name them like {family.name}@{family.places[0]:g}."
            )
    return curves


def _scalar_columns(table: Sheet, columns: list[int], alone: bool) -> list[int]:
    reasons = {column: _why_no_input(table, column) for column in columns}
    left = [column for column, reason in reasons.items() if reason is None]
    counting = [column for column in left if _counts_rows(table, column)]
    if not alone or len(counting) < len(left):  # else they are a sweep, and all that there is
        reasons |= dict.fromkeys(counting, "it counts the rows")
    by_reason: dict[str, list[str]] = {}
    for column, reason in reasons.items():
        if reason:
            name = table.names[column]
            by_reason.setdefault(reason, []).append(quoted(name) if name else f"{column + 1}")
    for reason, names in by_reason.items():
        subject = "Column {} is not an input" if len(names) == 1 else "Columns {} are not inputs"
        cause = reason if len(names) == 1 else reason.replace("it ", "each ", 1)
        table.notices.caution(f"{subject.format(listed(names, 12))}: {cause}.")
        # Our own tables of results have these two.
        choices = [name for name in names if name not in ("'status'", "'reason'")]
        dates = [c for c in columns if reasons[c] == _TEXT and date_readings(table.columns[c])]
        if reason == _TEXT and dates:
            name = quoted(table.names[dates[0]])
            table.notices.tell(
                f"Each row is taken as a run. If they are the times of one record, give --time "
                f"{name} (time= in Python)."
            )
        elif reason == _TEXT and choices:
            table.notices.tell(
                f"If {choices[0]} is a choice among levels, give --category {choices[0]} "
                "(category= in Python)."
            )
    return [column for column, reason in reasons.items() if reason is None]


def _why_no_input(table: Sheet, column: int) -> str | None:
    values, text = table.parse(column)
    numbers = values[np.isfinite(values)]
    if is_unnamed(table.names[column]):
        return "it has no name"
    if not numbers.size and not text.any():
        return "it is empty"
    if is_run_label(table.names[column]) and (numbers % 1 == 0).all():
        return "it labels the runs"
    # A column with a fair share of numbers is an input with faults, which its reader will name.
    if text.sum() <= 3 * numbers.size:
        return None
    units = units_among(table.columns[column])
    return f"it mixes units ({listed(units)})" if len(units) > 1 else _TEXT


def _counts_rows(table: Sheet, column: int) -> bool:
    """Whether a column rises by one with each row of the file, some of which may be left out."""
    values = table.parse(column)[0]
    if len(values) < 5 or not np.isfinite(values).all() or (values % 1 != 0).any():
        return False
    steps = np.diff(values)
    return bool((steps >= 1).all() and np.median(steps) == 1)


def is_curve(table: Sheet, family: Family) -> bool:
    """Whether these columns are a curve, as force_1 to force_50 are and x1 to x8 are not."""
    if family.form != "numbered":
        return family.form == "coefficient" or len(family.columns) > 1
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


def _is_short_curve(table: Sheet, family: Family) -> bool:
    """Whether two or three numbered columns are samples: f_0s and f_10s, not cd_2d and cd_3d."""
    if not 1 < len(set(family.places)) == len(family.places) < 4 or table.matches(family.name):
        return False
    are_dimensions = family.place_units == {"d"} and set(family.places) <= {1, 2, 3}
    has_one_unit = len(family.place_units) == 1 and any(family.place_units)
    numeric = all(np.isfinite(table.parse(column)[0]).any() for column in family.columns)
    alike = len({table.unit(column) for column in family.columns} - {""}) < 2
    return has_one_unit and numeric and alike and not are_dimensions


def _coefficients(table: Sheet, family: Family, size: int | None) -> Float[np.ndarray, "n size"]:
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


def samples_of(table: Sheet, family: Family, domain: tuple[float, float] | None) -> Samples:
    """A curve's samples. A missing value is a gap."""
    if len(family.place_units) > 1:
        units = listed(sorted(unit or "none" for unit in family.place_units))
        raise table.fault(f"{family.span(table)} give t in several units ({units}); use one")
    unit = _one_unit(table, family.columns, f"{family.span(table)} have")
    origin = Origin(unit, axis_unit=next(iter(family.place_units), ""))
    placed = zip(family.places, family.columns, strict=True)
    for (a, first), (b, second) in itertools.pairwise(placed):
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


def _numbered_grid(
    table: Sheet, family: Family, t: np.ndarray, domain: tuple[float, float] | None
) -> np.ndarray:
    """Numbers that count from 0 or 1 are spread over the domain. Other numbers are t itself."""
    counts = len(t) > 1 and t[0] in (0, 1) and (t % 1 == 0).all() and np.median(np.diff(t)) == 1
    is_spread = counts and not any(family.place_units)
    spread = np.interp(t, t[[0, -1]], domain) if is_spread and domain else t
    say = table.notices.caution if domain is None else table.notices.tell
    say(
        f"Took {family.span(table)} as samples of the curve {quoted(family.name)}, from "
        f"t = {spread[0]:g} to {spread[-1]:g}."
        + ("" if domain else " If they are scalars, declare them in a space.")
    )
    return spread


def _field(
    table: Sheet, name: str, columns: dict[int, FieldColumn], declared: Field | None
) -> np.ndarray | FieldSamples:
    """A field's `(runs, *size)` coefficients, or its samples."""
    places = sorted((part.place, column) for column, part in columns.items())
    kinds = {(part.is_sample, len(part.place)) for part in columns.values()}
    if len(kinds) > 1 or len({place for place, _ in places}) < len(places):
        rule = "must be of one form, and name each place once"
        raise table.fault(f"the columns of {quoted(name)} {rule}")
    points, is_sample = np.array([place for place, _ in places], float), kinds.pop()[0]
    values = np.column_stack([table.numbers(column, gaps=is_sample) for _, column in places])
    if is_sample:
        origin = Origin(_one_unit(table, columns, f"{quoted(name)} has"))
        labels = [f"row {row}" for row in table.rows]
        return FieldSamples(name, [(points, row) for row in values], labels, origin)
    shape = tuple(int(last) + 1 for last in points.max(axis=0))
    size = declared.size if declared else shape
    if shape != size or len(places) != np.prod(size):
        first, last = (field_names(name, [[k * i - i] for k in size], False)[0] for i in (0, 1))
        raise table.fault(f"field {quoted(name)} needs all the columns from {first} to {last}")
    return values.reshape(len(table), *size)


def _one_unit(table: Sheet, columns: Collection[int], subject: str) -> str:
    units = {table.unit(column) for column in columns} - {""}
    if len(units) > 1:
        raise table.fault(f"{subject} several units ({listed(sorted(units))})")
    return "".join(units)
