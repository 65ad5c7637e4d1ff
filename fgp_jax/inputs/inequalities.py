"""Linear constraints between scalars, read from text such as "a + 2 b <= 1.4"."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name

_RELATIONS = {"<=": (1,), "≤": (1,), ">=": (-1,), "≥": (-1,), "==": (1, -1), "=": (1, -1)}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def parsed(text: str, names: Sequence[str]) -> Float[np.ndarray, "rows names+1"]:
    """Rows (a, c) that each stand for a'x + c ≤ 0. An equality gives two."""
    if not isinstance(text, str):
        raise InputError(f'a constraint must be text such as "a + b <= 1.4", got {text!r}')
    try:
        return _rows(text, names)
    except InputError as error:
        raise InputError(f"constraint {text!r}: {error}") from None


def _rows(text: str, names: Sequence[str]) -> np.ndarray:
    # The longest name first, since one may begin another, or hold spaces and signs.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = (
        rf"(?P<name>(?:{known})(?!\w))|(?P<number>{_NUMBER})|(?P<relation>{'|'.join(_RELATIONS)})"
        r"|(?P<sign>[-+−])|(?P<operator>[*/])|(?P<word>\w+)|(?P<other>\S)"
    )
    sides: list[list[list[tuple[str, str]]]] = [[[]]]
    relations = []
    for match in re.finditer(pattern, text):
        kind, token, term = str(match.lastgroup), match.group(), sides[-1][-1]
        if kind == "word":
            raise unknown_name("scalar", token, names)
        if kind == "other":
            raise InputError(f"cannot read {token!r}; use numbers, names, + - * / and <=, >= or ==")
        if kind == "relation":
            relations.append(_RELATIONS[token])
            sides.append([[]])
        elif kind == "sign" and term and term[-1][0] in ("name", "number"):
            sides[-1].append([(kind, token)])
        else:
            term.append((kind, token))
    if not relations:
        raise InputError("it needs <=, >= or ==")
    sums = [np.sum([_term(term, names) for term in side], axis=0) for side in sides]
    rows = np.array([s * (sums[i] - sums[i + 1]) for i, each in enumerate(relations) for s in each])
    if not rows[:, :-1].any(axis=1).all():
        raise InputError("it must depend on a scalar")
    return rows


def _term(tokens: list[tuple[str, str]], names: Sequence[str]) -> np.ndarray:
    """A product of numbers and at most one name, as a row."""
    factor, place, before = 1.0, len(names), ""
    if not tokens or tokens[-1][0] not in ("name", "number"):
        raise InputError("a number or a name is missing")
    for kind, token in tokens:
        if kind == "name" and (place < len(names) or before == "/"):
            raise InputError("it must be linear: a scalar may be multiplied only by a number")
        follows_value = before in ("name", "number")
        if follows_value != (kind == "operator") and not (before == "number" and kind == "name"):
            raise InputError(f"{token!r} cannot stand there")
        if kind == "name":
            place = names.index(token)
        elif kind == "number":
            factor *= float(token) if before != "/" else 1 / (float(token) or math.nan)
        elif kind == "sign":
            factor *= 1 if token == "+" else -1
            continue
        before = token if kind == "operator" else kind
    if not math.isfinite(factor):
        raise InputError("its numbers must be finite")
    return factor * (np.arange(len(names) + 1) == place)
