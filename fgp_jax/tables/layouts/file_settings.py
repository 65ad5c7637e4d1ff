"""The scalars that the runs' files state above their samples, as columns of the table of runs."""

from collections.abc import Collection, Sequence

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.tables.cells.axis import is_counter
from fgp_jax.tables.cells.names import folded, spelling
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.cells.units import split_unit
from fgp_jax.tables.notices import quoted


def with_settings(
    table: Table,
    files: Sequence[dict[str, Table]],
    curves: Collection[str],
    named: Collection[str],
    levels: Collection[str],
    discover: bool,
) -> Table:
    """The table with a column for some of the settings.

    Args:
        table: the runs.
        files: each run's files.
        curves: the names of their columns, which a setting does not replace.
        named: what the user or the space asks for.
        levels: those of them that are categories.
        discover: whether to add the other numbers that tell the runs apart.
    """
    by_key: dict[str, dict[int, tuple[Table, str]]] = {}
    for run, parts in enumerate(files):
        for file in parts.values():
            for key in file.settings:
                by_key.setdefault(folded(split_unit(key)[0]), {}).setdefault(run, (file, key))
    for stated in by_key.values():
        sources = [file for file, _ in stated.values()]
        settings = [file.settings[key] for file, key in stated.values()]
        (name, unit), cells = split_unit(settings[0].key), [each.value for each in settings]
        spelt = spelling(named, name)
        if spelling(curves, name) or not (spelt or (discover and settings[0].sign == "=")):
            continue
        rows = [f"of {file.source}" for file in sources]
        mark = sources[0].mark
        own = Table("the runs' settings", [name], [cells], rows, mark, table.notices, [unit])
        values, text = own.parse(0)
        if columns := table.matches(spelt or name):
            given = table.parse(columns[0])[0][list(stated)]
            if (wrong := np.abs(values - given) > 1e-3 * np.abs(given)).any():
                table.notices.caution(
                    f"{sources[wrong.argmax()].source} gives another {quoted(name)} than "
                    f"{table.source}; used the table's."
                )
            continue
        if len({split_unit(each.key)[1] for each in settings} - {""}) > 1:
            if spelt:
                raise InputError(f"the runs' files give {quoted(name)} in several units; use one")
            text = np.ones_like(text)
        if not spelt:
            if is_counter(name) or (values == list(map(len, sources))).all():
                continue
            if cause := _why_no_input(values, text, sum(map(bool, files))):
                (table.notices.caution if len(set(cells)) > 1 else table.notices.tell)(
                    f"{quoted(name)}, above the samples in the runs' files, is no input: {cause}."
                )
                continue
            table.notices.caution(
                f"Took {quoted(name)}, above the samples in the runs' files, as a scalar. If it is "
                "no input, give it as --ignore."
            )
        # A level stays as it is spelt, and a number is read by its own file's decimal mark.
        as_text = text.any() or spelt in levels
        found = dict(
            zip(stated, cells if as_text else own.numbers(0, gaps=True).tolist(), strict=True)
        )
        table = table.with_column(spelt or name, found, "" if as_text else own.unit(0))
    return table


def _why_no_input(values: np.ndarray, text: np.ndarray, runs: int) -> str:
    if text.any():
        return (
            "it is not a number in one unit throughout (for a choice among levels, give --category)"
        )
    if np.isfinite(values).sum() < runs:
        return "some files lack it"
    return "it is the same in all" if runs > 1 and np.ptp(values) == 0 else ""
