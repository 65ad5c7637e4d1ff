"""The space file: a `Space` in TOML."""

import dataclasses
import os
import re
import tomllib
from typing import Any

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import Category, Field, Scalar, checked_interval
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.tables import limits
from fgp_jax.tables.cells.names import folded
from fgp_jax.tables.cells.sources import decode, read_bytes
from fgp_jax.tables.cells.values import readings
from fgp_jax.tables.notices import Notices, quoted

_SWITCHES = ("integer", "log", "periodic", "angle")
_SCALAR_KEYS = ["bounds", "integer", "log", "periodic", "values", "levels"]
# What a word processor or a web page puts in place of a space and a minus sign.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212", "  -")


def read_space(path: str | os.PathLike[str]) -> Space:
    """Read the inputs of a simulator from a TOML file, such as this one:

        [scalars]
        thickness = [0.8, 1.5]
        plies = {bounds = [2, 9], integer = true}
        sheet = {values = [0.8, 1.0, 1.5, 2.0]}
        steel = {levels = ["A", "B"]}

        [curves.force]
        size = 8
        bounds = [0, 400]

    A curve's keys are the arguments of `Curve`, or with a list as its size those of `Field`.

    Args:
        path: the file.

    Returns:
        The `Space`, for `design`, `read_table` and the rest.
    """
    notices = Notices()
    text = decode(str(path), read_bytes(path, limits.SPACE_BYTES), None, (), notices)
    try:
        sections = _known_keys(_document(text), "the file", ["scalars", "curves", "constraints"])
        scalars = _section(sections.get("scalars", {}), "[scalars]")
        curves = _section(sections.get("curves", {}), "[curves]")
        constraints = sections.get("constraints", [])
        # TOML puts a line in the section above it.
        if not constraints and _is_texts(scalars.get("constraints")):
            constraints = scalars.pop("constraints")
        space = Space(
            {name: _scalar(name, given) for name, given in scalars.items()},
            {name: _curve(name, keys) for name, keys in curves.items()},
            constraints=constraints,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    levels = [level for each in space.scalars.values() for level in getattr(each, "levels", ())]
    if not all(map(str.isascii, (*space.names, *levels))):  # else the code page cannot matter
        notices.warn()
    return space


def _document(text: str) -> dict[str, Any]:
    lines = re.split("\r\n|\r|\n", text.translate(_TYPOGRAPHY))
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {quoted(lines[int(place[1]) - 1])}" if place else ""
        raise InputError(f"not valid TOML: {error}{line}") from None


def _is_texts(value: Any) -> bool:
    """Whether it is a list of words, and not of numbers that were put in quotes."""
    words = isinstance(value, list) and all(isinstance(item, str) for item in value)
    return words and any(not readings(item) for item in value)


def _scalar(name: str, given: Any) -> Any:
    if _is_texts(given):
        given = {"levels": given}
    if not isinstance(given, dict):
        return _value(name, given, pair=True)
    try:
        keys = _known_keys(given, "a scalar", _SCALAR_KEYS)
        if set(keys) == {"levels"}:
            return Category(keys["levels"])
        if "values" in keys:
            values = keys["values"] = _value("values", keys["values"], pair=False)
            if "bounds" not in keys and isinstance(values, list) and values:
                keys["bounds"] = [min(values), max(values)]
        if "levels" in keys or "bounds" not in keys:
            raise InputError("it needs either bounds = [lower, upper], or only levels = [...]")
        bounds = checked_interval("bounds", _value("bounds", keys.pop("bounds"), pair=True))
        return Scalar(*bounds, **keys)
    except InputError as error:
        raise InputError(f"scalar {name!r}: {error}") from None


def _curve(name: str, keys: Any) -> Curve | Field:
    try:
        sizes = [v for key, v in _section(keys, "a curve").items() if folded(key) == "size"]
        kind = Field if sizes and isinstance(sizes[0], list) else Curve
        given = _known_keys(keys, "a curve", [field.name for field in dataclasses.fields(kind)])
        pairs = ("bounds", "domain")
        return kind(**{key: _value(key, value, key in pairs) for key, value in given.items()})
    except InputError as error:
        raise InputError(f"[curves.{name}]: {error}") from None


def _value(key: str, value: Any, pair: bool) -> Any:
    """A value that is fit to be checked by `Curve` or `Space`."""
    if key == "monotone" and not pair:
        return folded(value) if isinstance(value, str) else str(value)
    if key in _SWITCHES and not pair:
        return value
    if key == "domain" and isinstance(value, list) and all(isinstance(v, list) for v in value):
        return [_value("the domain", ends, pair) for ends in value]
    items = value if isinstance(value, list) else [value]
    for item in items:
        if type(item) not in (int, float) or abs(item) > limits.LARGEST:
            expected = "two finite numbers" if pair else "numeric and finite"
            found = f"the text {quoted(item)}" if isinstance(item, str) else quoted(str(item))
            raise InputError(f"{key!r} must be {expected}, got {found}")
    if pair and len(items) > 2:
        raise InputError(f"{key!r} has {len(items)} numbers, not 2; write decimals with a point")
    is_count = key in ("size", "order") and type(value) is float and value % 1 == 0
    return int(value) if is_count else value


def _section(keys: Any, what: str) -> dict[str, Any]:
    if not isinstance(keys, dict):
        raise InputError(f"{what} must be a section of keys and values, got {quoted(keys)}")
    return keys


def _known_keys(keys: Any, what: str, valid: list[str]) -> dict[str, Any]:
    spellings, known = {folded(key): key for key in valid}, {}
    for key, value in _section(keys, what).items():
        own = spellings.get(folded(key.replace("-", "_")))
        if own is None:
            raise unknown_name("key", key, valid)
        if own in known:
            raise InputError(f"the key {own!r} is given twice")
        known[own] = value
    return known
