"""The space of a data frame in which every column is a feature, as scikit-learn's X is."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import MAX_LEVELS
from fgp_jax.inputs.space import Space
from fgp_jax.tables.cells.names import natural_order
from fgp_jax.tables.cells.sheet import shown
from fgp_jax.tables.cells.sources import open_table
from fgp_jax.tables.curves.inference import infer_space
from fgp_jax.tables.layouts.run_files import file_columns, named_files
from fgp_jax.tables.layouts.wide_table import families_of, field_columns, is_curve, levels_in
from fgp_jax.tables.notices import quoted
from fgp_jax.tables.reader import read_table


def features_space(
    frame: Any, sizes: Mapping[str, int] | None, category: Sequence[str], log: Sequence[str]
) -> tuple[Space, tuple[str, ...]]:
    """The space and the notices on it. Unlike `read_table`, it takes no number for a run's id."""
    table = open_table(frame)
    declared = {c: kind.categories for c, kind in enumerate(frame.dtypes) if kind == "category"}
    choices, logs = {*declared, *map(table.find, category)}, set(map(table.find, log))
    if clash := choices & logs:
        raise table.fault("a category has no log scale", column=min(clash))
    of_curves = {c for own in field_columns(table, choices | logs).values() for c in own}
    for each in families_of(table, choices | logs | of_curves):
        if is_curve(table, each):
            of_curves.update(each.columns)
    if not of_curves and (files := named_files(table, [Path()], file_columns(table, choices))):
        of_curves.update(files.columns)
    values = {}
    for column, name in enumerate(table.names):
        if column in of_curves:
            continue
        numbers, text = table.parse(column)
        if column in declared and len(declared[column]) <= MAX_LEVELS:
            levels = [shown(v if isinstance(v, float) else str(v)) for v in declared[column]]
            values[name] = np.array(levels)
        elif column in choices:
            values[name] = levels_in(table, column, None)
        elif text.sum() <= 3 * np.isfinite(numbers).sum() > 0 or column in logs:
            values[name] = table.numbers(table.find(name))
        elif 1 < len(set(map(shown, table.columns[column]))) < len(table):
            values[name] = levels_in(table, column, None)
        else:
            cause = "it has no numbers, and no levels that some rows share and others do not"
            table.notices.caution(f"Column {quoted(name)} is not an input: {cause}.")
    scalars: Mapping[str, Any] = {}
    curves: Mapping[str, Any] = {}
    said: tuple[str, ...] = ()
    if of_curves:
        data = read_table(frame.iloc[:, sorted(of_curves)], sizes=sizes)
        scalars, curves, said = data.runs.space.scalars, data.runs.space.curves, data.notices
    elif sizes:
        raise unknown_name("sampled curve", next(iter(sizes)), [])
    if values:
        named = [table.names[column] for column in logs]
        scalars = {**scalars, **infer_space(values, {}, named, table.notices).scalars}
    if not (scalars or curves):
        raise InputError("there is no input with numbers")
    table.notices.warn()
    ordered = {name: scalars[name] for name in sorted(scalars, key=natural_order)}
    return Space(ordered, curves), (*table.notices.sentences, *said)
