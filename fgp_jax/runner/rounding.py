"""Telling a design that was saved again with fewer digits from one that was changed."""

import decimal
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# The most by which a number moves, as a share of itself, when it is rounded to 10 and to 6 digits.
# A spreadsheet's cells show about ten, and six of a very small number.
_TEN_DIGITS, _SIX_DIGITS = 5.1e-10, 5.1e-6
# Six digits are too few for an input that varies only in its last ones.
_OF_SPREAD = 1e-3
_NOISE = 1e-13

Row = Mapping[str, Any]


class Change(NamedTuple):
    """How a row differs from the one that was planned: in words, and whether by rounding alone."""

    words: str
    is_rounding: bool


def changes(planned: Sequence[Row], given: Sequence[Row]) -> dict[int, Change]:
    """The rows that differ, by index, among those that both designs have."""
    names = given[0] if given else ()
    numeric = [name for name in names if not isinstance(given[0][name], str)]
    spreads = {name: float(np.ptp([row[name] for row in given])) for name in numeric}
    found = (_change(old, new, spreads) for old, new in zip(planned, given, strict=False))
    return {index: change for index, change in enumerate(found) if change}


def _change(planned: Row, given: Row, spreads: Mapping[str, float]) -> Change | None:
    rounding = None
    if planned.keys() != given.keys():
        return Change("they have other names", False)
    for name, value in given.items():
        if isinstance(value, str) or isinstance(planned[name], str):
            if value != planned[name]:
                return Change(f"{name!r} has {value!r} for {planned[name]!r}", False)
            continue
        try:
            old, new = np.asarray(planned[name], float), np.asarray(value, float)
            old = old.reshape(new.shape)
        except (TypeError, ValueError):
            return Change(f"{name!r} has another size", False)
        # Coefficients that are projected from rounded samples are not round themselves.
        slack = 10 * _TEN_DIGITS * np.abs(new).max() if new.ndim else 0.0
        for place in np.flatnonzero(~np.isclose(old, new, rtol=_NOISE, atol=0)):
            was, now = float(old.flat[place]), float(new.flat[place])
            words = f"{name!r} has {now!r} for {was!r}"
            if not (abs(was - now) <= slack or _is_rounding(was, now, spreads[name])):
                return Change(words, False)
            rounding = rounding or Change(words, True)
    return rounding


def _is_rounding(one: float, other: float, spread: float) -> bool:
    """Whether either number is the other with its last digits dropped, and few enough of them."""
    gap, size = abs(one - other), abs(other)
    if not gap <= max(_TEN_DIGITS * size, min(_SIX_DIGITS * size, _OF_SPREAD * spread)):
        return False
    last = max(int(decimal.Decimal(repr(x)).normalize().as_tuple().exponent) for x in (one, other))
    return gap <= 0.51 * 10.0**last
