"""Numbers as text that fits a solver's fields, and what a user should know of that text."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from fgp_jax.errors import InputError

# CalculiX reads so many characters of a number and drops the rest, which may be its exponent.
FIELD = 20

_FORMAT = re.compile(r"([<>]?)([+ ]?)#?(\d{0,3})(\.\d{1,2})?([eEfgGd]?)")
_NOTICEABLE = 0.01


class Written(NamedTuple):
    """One number in a filled template.

    Attributes:
        placeholder: as the template has it.
        spec: its format, or "".
        value: the number.
        text: what stands for it.
        room: what is left of `FIELD` beside any sign or exponent that the template adds.
        span: the distance between its input's bounds.
    """

    placeholder: str
    spec: str
    value: float
    text: str
    room: int
    span: float


def formatted(value: float | str, spec: str, room: int | None = None, exponent: bool = True) -> str:
    """`value` in a format. If that sets no digits, it gets all that fit its width, or `room`.

    It then has no `exponent` where the template adds one of its own.
    """
    if isinstance(value, str):
        return _padded(value, spec)
    try:
        if not (parts := _FORMAT.fullmatch(spec)):
            raise ValueError
        text = format(round(value) if parts[5] == "d" else value, spec)
    except ValueError:
        raise InputError(f"{spec!r} is not a format such as .6g, 10.4f, 10 or d") from None
    align, sign, width, digits, kind = parts.groups()
    room = int(width) if width else room
    is_free = isinstance(value, float) and not (digits or kind)
    if is_free and room and (len(text) > room or ("e" in text and not exponent)):
        shorter = _shortened(value, sign, room, "fe" if exponent else "f")
        text = format(shorter or text, f"{align or '>'}{int(width or 1)}")
    if width and len(text) > int(width):
        raise InputError(f"{text} does not fit in {int(width)} characters")
    return text


def field_notices(numbers: Iterable[Written]) -> list[str]:
    """Where a solver may read something other than the design's values."""
    found: dict[str, str] = {}
    for placeholder, spec, value, text, room, span in numbers:
        shown = f"{placeholder} writes {text.strip()}"
        if len(text.strip()) > room:
            notice = f"{shown}, but some solvers read only {FIELD} characters of a number."
            found.setdefault("long", notice)
        elif abs(float(text) - value) > _NOTICEABLE * span and not spec.endswith("d"):
            notice = f"{shown} for {value:.6g}, so the table is not what the solver gets."
            found.setdefault("coarse", notice)
        elif not spec and len(text) > 8:
            found.setdefault(
                "default",
                f"numbers have up to {FIELD} characters, as CalculiX reads them. If your solver's "
                "fields are narrower (LS-DYNA's 10, Nastran's 8), give the width, as in "
                f"{placeholder[:-2].rstrip()}:10}}}}.",
            )
    return list(found.values())


def _padded(level: str, spec: str) -> str:
    if not (parts := re.fullmatch(r"[<>]?([1-9]\d{0,2})?s?", spec)):
        raise InputError(f"{spec!r} is no format for the name of a level; use a width, such as 10")
    if parts[1] and len(level) > int(parts[1]):
        raise InputError(f"{level!r} does not fit in {int(parts[1])} characters")
    return format(level, spec)


def _shortened(value: float, sign: str, room: int, kinds: str) -> str | None:
    """The nearest number in so many characters. It has a point, or Fortran might imply one."""
    texts = (
        re.sub(r"(e[+-])0", r"\1", format(value, f"{sign}#.{digits}{kind}"))
        for kind in kinds
        for digits in range(min(room, 24))
    )
    fitting = [text for text in texts if len(text) <= room and float(text)]
    return min(fitting, key=lambda text: abs(float(text) - value), default=None)
