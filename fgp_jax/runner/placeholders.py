"""A run's values put into a solver's deck and a command's arguments, as text that fits there."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.runner.inputs import Design
from fgp_jax.splines import grid_of

_IN_TEMPLATE = re.compile(r"\{\{([^{}\r\n]{1,300})\}\}")
# Not ${HOME}, which belongs to a shell that the user has named.
_IN_COMMAND = re.compile(r"\{(\{[^{}]*\})\}|(?<!\$)\{([^{}]+)\}")
_NAME = re.compile(r"[^\W\d][\w.-]*((\[\d+\])+|@.*)?")
_PLAIN_WORD = re.compile(r"\s*\w[\w.+-]*\s*")
_EXPONENT = re.compile(r"[eEdD][+-]?\d{1,3}\b")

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


def fill_template(
    text: str,
    design: Design,
    index: int,
    samples: int,
    note: Callable[[Written], None] = lambda number: None,
) -> str:
    """Replace each `{{name}}` or `{{name:format}}`, and `note` each input's value as written.

    A whole curve gives lines of `t, value`, and a field of `u, v, value`.
    """
    newline = "\r\n" if "\r\n" in text else "\n"

    def replacement(found: re.Match[str]) -> str:
        name, spec = _split(found[1], design)
        # In -{{x}}e3 the solver reads the sign and the exponent as part of the number.
        exponent = _EXPONENT.match(text, found.end())
        room = FIELD - text.endswith(("+", "-"), 0, found.start())
        room -= len(exponent[0]) if exponent else 0

        def number(value: float | str, span: float) -> str:
            shown = formatted(value, spec, room, exponent=not exponent)
            if not isinstance(value, str):
                note(Written(found[0], spec, value, shown, room, span))
            return shown

        try:
            if isinstance(design.runs.space.curves.get(name), Field):
                axes, grid = design.mapped(index, name, samples)
                spans = [*(at[-1] - at[0] for at in axes), design.span(name)]
                rows = zip(grid_of(axes).tolist(), grid.ravel().tolist(), strict=True)
                return newline.join(", ".join(map(number, [*at, x], spans)) for at, x in rows)
            if name in design.runs.space.curves:
                t, values = (each.tolist() for each in design.sampled(index, name, samples))
                length, span = t[-1] - t[0], design.span(name)
                pairs = zip(t, values, strict=True)
                return newline.join(f"{number(at, length)}, {number(x, span)}" for at, x in pairs)
            if name == "run" and name not in design.runs.space.names:
                return formatted(index + 1, spec)
            return number(design.value(index, name), design.span(name))
        except InputError as error:
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(f"line {line}, {found[0]}: {error}") from None

    return _IN_TEMPLATE.sub(replacement, text)


def fill_word(word: str, design: Design, index: int, paths: Mapping[str, str]) -> str:
    """Replace each `{name}` or `{name:format}`. Braces around anything but a name stay."""
    inputs = design.runs.space.names

    def replacement(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        name, spec = _split(found[2], design)
        if not _NAME.fullmatch(name) and not name.startswith(inputs):
            return found[0]
        try:
            if name in (*paths, "run") and name in inputs:
                raise InputError("an input has that name too; rename it")
            if name in paths:
                return paths[name]
            value = index + 1 if name == "run" else design.value(index, name)
            # A longer word may be a script for a shell, and a word with a dash an option.
            is_alone = word == found[0] and not str(value).startswith("-")
            if isinstance(value, str) and not (is_alone or _PLAIN_WORD.fullmatch(value)):
                raise InputError(
                    f"the level {value!r} could be taken for code or an option there; rename it, "
                    "or read it from input.json"
                )
            return formatted(value, spec)
        except InputError as error:
            hint = "" if name.startswith(inputs) else f" (write {{{found[0]}}} to keep the braces)"
            raise InputError(f"the command's {found[0]}: {error}{hint}") from None

    return _IN_COMMAND.sub(replacement, word)


def has_placeholders(text: str) -> bool:
    """Whether a template has anything to fill in."""
    return _IN_TEMPLATE.search(text) is not None


def _split(placeholder: str, design: Design) -> tuple[str, str]:
    if ":" not in placeholder or placeholder.strip() in design.runs.space.names:
        return placeholder.strip(), ""
    name, _, spec = placeholder.rpartition(":")
    return name.strip(), spec.rstrip()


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
