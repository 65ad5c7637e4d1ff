"""Curves from a file, or a few files, for each run."""

from collections.abc import Sequence

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded
from fgp_jax.tables.cells.sample_columns import Piece, piece_samples, pieces_of
from fgp_jax.tables.cells.table import Table
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import quoted


def pieces_by_curve(
    files: Sequence[dict[str, Table]], time: str | None
) -> dict[str, dict[int, Piece]]:
    """By curve, its piece of each run that has it. Columns are matched by name."""
    curves: dict[str, dict[int, Piece]] = {}
    spellings: dict[str, str] = {}
    for run, parts in enumerate(files):
        found = [
            (part, name, piece)
            for part, table in parts.items()
            for name, piece in pieces_of(table, time)
        ]
        names = [name for _, name, _ in found]
        for part, name, piece in found:
            if part and (len(parts) > 1) and (names.count(name) > 1 or _is_generic(name)):
                name = f"{part} {name.partition(' ')[2] if _is_generic(name) else name}".strip()
            if sum(folded(other) == folded(name) for other in names) < 2:  # else T and t are two
                name = spellings.setdefault(folded(name), name)
            if curves.setdefault(name, {}).setdefault(run, piece) is not piece:
                raise piece.table.fault(f"two columns are named {quoted(name)}; rename one")
    return curves


def constant_value(piece: Piece) -> float | None:
    """The value of a column that repeats one, or gives it once."""
    values = np.unique(piece.table.parse(piece.column)[0], equal_nan=True)
    values = values[~np.isnan(values)]
    return float(values[0]) if len(values) == 1 and len(piece.table) > 1 else None


def changes_in(piece: Piece) -> bool:
    """Whether a column has several values."""
    values = piece.table.parse(piece.column)[0]
    return len(np.unique(values[~np.isnan(values)])) > 1


def joined_samples(
    name: str, of_runs: Sequence[Piece | None], labels: Sequence[str], optional: bool
) -> Samples:
    """One curve of all runs, whose files must agree on its units."""
    pieces = [piece for piece in of_runs if piece is not None]
    found, origins = zip(*(piece_samples(name, piece) for piece in pieces), strict=True)
    axis = _agreed(name, "runs over", [origin.axis for origin in origins], pieces)
    axis_unit = _agreed(name, "has t in", [origin.axis_unit for origin in origins], pieces)
    each = iter(found)
    runs = [(np.empty(0), np.empty(0)) if piece is None else next(each) for piece in of_runs]
    origin = Origin(joined_unit(name, pieces), axis, axis_unit)
    return Samples.by_run(name, runs, labels, origin, optional)


def joined_unit(name: str, pieces: Sequence[Piece]) -> str:
    """The one unit that the files state for a column."""
    return _agreed(name, "is in", [piece.table.unit(piece.column) for piece in pieces], pieces)


def _agreed(name: str, verb: str, stated: list[str], pieces: Sequence[Piece]) -> str:
    sources = {own: piece.table.source for own, piece in zip(stated, pieces, strict=True) if own}
    if len(sources) > 1:
        (one, here), (other, there), *_ = sources.items()
        raise InputError(f"{quoted(name)} {verb} {one} in {here}, but {other} in {there}")
    return next(iter(sources), "")


def _is_generic(name: str) -> bool:
    return name.rstrip(" 0123456789") in (UNNAMED_CURVE, "value")
