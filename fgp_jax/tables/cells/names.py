"""Column names: `thickness` is a scalar, `force@12.5` a sample and `force[0]` a coefficient."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import Literal, NamedTuple

from fgp_jax.tables.cells.values import is_unit, number_and_unit, readings, split_unit

# "numbered" is `force_12`, which may be a sample or a scalar.
Form = Literal["coefficient", "sample", "numbered"]

# The curve whose columns are named by bare numbers, as spectra often are.
UNNAMED_CURVE = "curve"

_PLACE = r"(-?[0-9]+(?:[.,][0-9]+)?(?:[_ ]?[^\d\s_.,-][^\s_]{0,7})?)"
_NUMBERED = [re.compile(rf"(.{{1,200}}?){gap}{_PLACE}") for gap in ("[_. ]", "-?")]
_IN_BRACKETS = re.compile(r"(.{1,200}?) ?\((.{1,40})\)")
_RUN_NOUN = "run|case|sample|specimen|experiment|exp|test|trial|simulation|sim|job|design|row|obs"
_RUN_LABEL = re.compile(rf"(?:{_RUN_NOUN})?[ .-]?(?:id|no|nr|num|number|index|idx|name|#)?\.?")
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


class CurveColumn(NamedTuple):
    """One column of a curve. `place` is the sample's t, or the column's number."""

    curve: str
    form: Form
    place: float
    place_unit: str = ""


def folded(name: str) -> str:
    """A name without what people vary: letter case, spacing, underscores, a leading # or '."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(plain.replace("_", " ").split()).removeprefix("#").lstrip(" '")


def bare_name(name: str) -> str:
    """A name without its unit, and folded."""
    return folded(split_unit(name)[0])


def spelling(curves: Collection[str], name: str) -> str:
    """The name that a curve has among `curves`, or else ""."""
    if name in curves:
        return name
    alike = [own for own in curves if folded(own.strip('"')) == folded(name.strip('"'))]
    bare = [c for c in curves if bare_name(c) == bare_name(name)]
    return alike[0] if alike else bare[0] if len(bare) == 1 else ""


def natural_order(name: str) -> tuple[list[str], str]:
    """A key that sorts x2 before x10."""
    pieces = re.split("([0-9]+)", folded(name))
    return [piece.zfill(20) if i % 2 else piece for i, piece in enumerate(pieces)], name


def is_unnamed(name: str) -> bool:
    """Whether a name is empty, or what pandas or R puts in place of an empty one."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None


def is_run_label(name: str) -> bool:
    """Whether a column of this name usually tells runs apart, as "run" and "Case no." do."""
    return not is_unnamed(name) and _RUN_LABEL.fullmatch(folded(name)) is not None


def sample_name(curve: str, t: float) -> str:
    # Fifteen digits keep the grid and drop the noise of 0.30000000000000004.
    return f"{curve}@{t:.15g}"


def coefficient_name(curve: str, index: int) -> str:
    return f"{curve}[{index}]"


def curve_column(name: str, mark: str | None = None) -> CurveColumn | None:
    """What a name says of the curve that its column belongs to. `mark` is the table's decimal."""
    for text in dict.fromkeys((name, split_unit(name)[0])):
        if part := _curve_column(text, mark):
            return part
    found = _IN_BRACKETS.fullmatch(name)
    at = place_and_unit(found[2], mark) if found else None
    return CurveColumn(found[1], "numbered", *at) if found and at and at[1] else None


def place_and_unit(text: str, mark: str | None = None) -> tuple[float, str] | None:
    """A t as a header spells it: `10`, `10 ms` or `t=10`."""
    text = re.sub(r"^\s*t ?= ?", "", text).strip()
    number, unit = (text, "") if readings(text) else number_and_unit(text) or ("", "")
    t = _place(number, mark)
    return None if t is None else (t, unit)


def _curve_column(name: str, mark: str | None) -> CurveColumn | None:
    curve, _, place = name.rpartition("@")
    if curve.strip() and (at := place_and_unit(place, mark)):
        return CurveColumn(curve.strip(), "sample", *at)
    curve, _, place = name.rpartition("[")
    if curve.strip() and re.fullmatch(r" *[0-9]{1,6} *\]", place):
        return CurveColumn(curve.strip(), "coefficient", int(place[:-1]))
    if (at := place_and_unit(name, mark)) and (not at[1] or is_unit(at[1])):
        return CurveColumn(UNNAMED_CURVE, "numbered", *at)
    for pattern in _NUMBERED:
        found = pattern.fullmatch(name)
        at = place_and_unit(found[2].replace("_", ""), mark) if found else None
        if found and at and (not at[1] or is_unit(at[1])):
            return CurveColumn(found[1].strip(), "numbered", *at)
    return None


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run: an apostrophe goes before a would-be formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not readings(cell) else cell


def as_typed(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _place(text: str, mark: str | None) -> float | None:
    values = readings(text.strip())
    # A spreadsheet leaves names as they were typed, so a point in one is always a decimal point.
    preferred = "." if "." in text else mark or ","
    value = values.get(preferred, next(iter(values.values()), math.nan))
    return value if abs(value) < 1e100 else None
