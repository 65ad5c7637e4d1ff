"""Which columns of a wide table are which input, and which are none."""

import difflib
from collections.abc import Collection, Sequence

import numpy as np

from fgp_jax.gp.core.structure import MAX_INPUTS
from fgp_jax.inputs.kinds import Category, Field
from fgp_jax.inputs.space import Space
from fgp_jax.tables import limits
from fgp_jax.tables.cells.levels import levels_in
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded, is_run_label, is_unnamed, spelling
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import units_among
from fgp_jax.tables.curves.inference import Measured
from fgp_jax.tables.curves.lengths import curves_timed_by
from fgp_jax.tables.layouts.families import (
    Family,
    coefficients_of,
    families_of,
    is_short_curve,
    looks_like_a_curve,
    samples_of,
)
from fgp_jax.tables.layouts.field_tables import field_columns, wide_field
from fgp_jax.tables.notices import listed, quoted

_TEXT = "it holds text"
_PREFERRED_FORMS = ("coefficient", "sample", "numbered")


def named_columns(table: Table, name: str) -> list[int]:
    """The columns with this name, or all those of the curve with this name."""
    if found := table.matches(name) or list(_of_field(table, name)):
        return found
    return [column for each in named_families(table, name) for column in each.columns]


def _of_field(table: Table, name: str) -> dict:
    fields = field_columns(table)
    return fields.get(spelling(fields, name), {})


def named_families(table: Table, name: str) -> list[Family]:
    """The columns of the curve with this name, in each form that it has."""
    return _named(families_of(table), name)


def declared_inputs(
    table: Table, space: Space, taken: set[int], elsewhere: Collection[str]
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
        each = space.inputs[name]
        inputs[name] = (
            levels_in(table, column, each.levels)
            if isinstance(each, Category)
            else table.numbers(column)
        )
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
            inputs[name] = wide_field(table, name, columns, curve)
            continue
        own = _named(families, name) or _named(families, UNNAMED_CURVE) * (len(space.curves) == 1)
        if not own:
            raise table.fault(f"curve {quoted(name)} has no columns, such as {name}@0 or {name}[0]")
        family = min(own, key=lambda each: _PREFERRED_FORMS.index(each.form))._replace(name=name)
        take(name, family.columns)
        if family.form == "coefficient":
            inputs[name] = coefficients_of(table, family, curve.size)
        else:
            rescaled = any(name in curves_timed_by(scalar, space) for scalar in elsewhere)
            inputs[name] = samples_of(table, family, None if rescaled else curve.domain)
    return inputs


def discovered_inputs(
    table: Table, taken: Collection[int], elsewhere: Collection[str]
) -> dict[str, Measured]:
    """Every input that the names and cells show, beside those that were found `elsewhere`."""
    fields = field_columns(table, taken)
    taken = {*taken, *(c for columns in fields.values() for c in columns)}
    curves = _curve_families(table, taken, [*elsewhere, *fields])
    used = {*taken, *(column for family in curves for column in family.columns)}
    others = [column for column in range(len(table.names)) if column not in used]
    _refuse_bad_places(table, others, curves)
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
            inputs[family.name] = coefficients_of(table, family, None)
        else:
            inputs[family.name] = samples_of(table, family, None)
    if twice := fields.keys() & inputs.keys():
        raise table.fault(f"{quoted(min(twice))} names a field and another input; rename one")
    return inputs | {name: wide_field(table, name, own, None) for name, own in fields.items()}


def has_curve(table: Table, taken: Collection[int], name: str | None = None) -> bool:
    """Whether the table has columns of this curve, or with no name given, of any."""
    families = families_of(table, taken)
    if name is not None:
        return bool(
            _named(families, name) or _named(families, UNNAMED_CURVE) or _of_field(table, name)
        )
    return any(
        looks_like_a_curve(table, each) if each.form == "numbered" else len(each.columns) > 1
        for each in families
    )


def _named(families: list[Family], name: str) -> list[Family]:
    alike = [family for family in families if folded(family.name) == folded(name)]
    return [family for family in alike if family.name == name] or alike


def _curve_families(table: Table, taken: Collection[int], others: Collection[str]) -> list[Family]:
    curves, families = [], families_of(table, taken)
    for family in families:
        if family.form != "numbered":
            if family.form == "coefficient" or len(family.columns) > 1:
                curves.append(family)
        elif looks_like_a_curve(table, family) or (
            is_short_curve(table, family)
            and not (spelling(others, family.name) or _named(families, family.name)[1:])
        ):
            curves.append(family)
        elif len(family.columns) >= 4:
            table.notices.tell(
                f"Took {family.span(table)} as scalars. If they are one curve, declare it in a "
                f"space or name them like {family.name}@{family.places[0]:g}."
            )
    return curves


def _refuse_bad_places(table: Table, others: list[int], curves: list[Family]) -> None:
    sampled = {folded(family.name) for family in curves if family.form == "sample"}
    for column in others:
        curve, _, place = table.names[column].rpartition("@")
        if folded(curve) in sampled:
            raise table.fault(f"{quoted(place)} after the @ is not a number", column=column)


def _scalar_columns(table: Table, columns: list[int], alone: bool) -> list[int]:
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
        if reason == _TEXT and choices:
            table.notices.tell(
                f"If {choices[0]} is a choice among levels, give --category {choices[0]} "
                "(category= in Python)."
            )
    return [column for column, reason in reasons.items() if reason is None]


def _why_no_input(table: Table, column: int) -> str | None:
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


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column rises by one with each row of the file, some of which may be left out."""
    values = table.parse(column)[0]
    if len(values) < 5 or not np.isfinite(values).all() or (values % 1 != 0).any():
        return False
    steps = np.diff(values)
    return bool((steps >= 1).all() and np.median(steps) == 1)
