"""A header of two rows: a curve's name above, and the t of each of its samples below."""

import itertools
import re
from collections.abc import Sequence

from fgp_jax.tables.cells.names import place_and_unit
from fgp_jax.tables.cells.numbers import Cell, is_word
from fgp_jax.tables.cells.units import is_unit, split_unit


def joined_names(upper: Sequence[Cell], lower: Sequence[Cell]) -> list[Cell] | None:
    """One row of names such as `force@10`, or None if the two rows are no such header."""
    pairs = [(_text(a), _text(b)) for a, b in itertools.zip_longest(upper, lower, fillvalue="")]
    names: list[Cell] = []
    curves = 0
    while len(names) < len(pairs):
        name, below = pairs[start := len(names)]
        end = start
        while end < len(pairs) and pairs[end][0] in ("", name) and place_and_unit(pairs[end][1]):
            end += 1
        if end == start:
            names.append(_scalar_name(name, below))
            continue
        places = [place for _, place in pairs[start:end]]
        if not is_word(name) or len(set(places)) < 2:
            return None  # a number under a name of its own: the lower row is a run
        curve, unit = split_unit(name)
        names += [f"{curve}@{place}" + (f" [{unit}]" if unit else "") for place in places]
        curves += 1
    # One text at the left, above names and numbers, is the title of a table of spectra.
    is_title = sum(bool(a) for a, _ in pairs) == 1 and next(a for a, b in pairs if a or b) != ""
    return names if curves and not is_title else None


def _text(cell: Cell) -> str:
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return "" if re.fullmatch(r"Unnamed: \d+_level_\d+", text) else text


def _scalar_name(upper: str, lower: str) -> str:
    return upper if upper and (not is_word(lower) or is_unit(lower)) else lower
