"""Lines such as `thickness = 1.2 mm` above the samples in a run's file."""

import re
from collections.abc import Iterable, Iterator

from fgp_jax.tables.cells.names import folded
from fgp_jax.tables.cells.table import Setting

_KEY = r"[^\W\d][^=:,;|\t]{0,100}"
# Where one value ends and the next key begins: at a separator, or else before the last word.
_NEXT_KEY = [
    re.compile(rf"(.*?\S)(?:\s*[,;|\t]\s*|\s\s+)({_KEY})"),
    re.compile(r"(.*\S)\s+([^\W\d]\S*(?: ?[\[(].*[\])])?)"),
]


def settings_in(lines: Iterable[str]) -> dict[str, Setting]:
    """What the lines state, by key. A key that has several values has none."""
    found: dict[str, Setting] = {}
    for line in lines:
        for each in _settings(line[:2000]):
            if found.setdefault(folded(each.key), each).value != each.value:
                found[folded(each.key)] = each._replace(value="")
    return found


def _settings(line: str) -> Iterator[Setting]:
    text = re.split(r"\s(?:[#!]|//)", line.replace('"', ""))[0]
    sign = "=" if "=" in text else ":"
    key, *rest = (part.strip(" \t,;|") for part in text.split(sign, -1 if sign == "=" else 1))
    key = re.split("[:,;|]\\s*(?![^\\[(]*[\\])])", key)[-1]  # without a label such as "Parameters:"
    for count, part in enumerate(rest, start=1):
        splits = (pattern.fullmatch(part) for pattern in _NEXT_KEY if count < len(rest))
        value, following = next((found.groups() for found in splits if found), (part, ""))
        if re.fullmatch(_KEY, key):
            # A unit may be in brackets here, as in `1.2 [mm]`.
            yield Setting(key, re.sub(r"(?<=\d)\s*[\[(](\S+)[\])]$", r" \1", value), sign)
        key = following
