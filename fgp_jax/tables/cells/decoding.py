"""From a file to its text, whatever program saved it."""

import codecs
import os
import re
from collections.abc import Collection

from fgp_jax.errors import InputError
from fgp_jax.tables.limits import require_within
from fgp_jax.tables.notices import Notices

_BLOCK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258))), "mac-roman")
_CODE_PAGES += ("gbk", "cp932", "cp949", "cp950")
# Where "surrogateescape" puts each byte that is not UTF-8, and what cp1252 means by that byte.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file's content, unless it is over the limit."""
    with open(path, "rb") as file:
        require_within(path, os.fstat(file.fileno()).st_size, limit, "bytes")
        blocks = []
        while block := file.read(_BLOCK):  # a pipe has no size to ask for
            blocks.append(block)
            require_within(path, (len(blocks) - 1) * _BLOCK + len(block), limit, "bytes")
    return b"".join(blocks)


def decode(
    source: str, data: bytes, encoding: str | None, expected: Collection[str], notices: Notices
) -> str:
    """The text of a file. A code page that nothing marks is told by the `expected` names in it."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; use a name such as cp1252") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source}: not {encoding} text ({error})") from None
        text = _legacy_text(source, data, expected, notices)
    if len(re.findall("[\x00-\x08\x0e-\x1a]", text[:4096])) > 0.05 * len(text[:4096]) + 2:
        raise InputError(f"{source}: not a text file")
    # Some programs pad with NUL, or end a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\x00", "").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _legacy_text(source: str, data: bytes, expected: Collection[str], notices: Notices) -> str:
    telling = [name.casefold() for name in expected if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        start = data[: 2**22].decode(page, "replace").casefold()
        if all(name in start for name in telling):
            notices.tell(f"Read {source} in the code page {page}.")
            return data.decode(page, "replace")
    # Numbers are the same in every code page, so a wrong guess can only garble names.
    notices.caution(
        f"{source} is not UTF-8; read it as Western European (cp1252). If names look wrong, save "
        "it as UTF-8 or give its encoding."
    )
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
