"""Which source this process runs, so that code compiled from another is never taken for its own."""

import functools
import hashlib
import os


def source_digest() -> str | None:
    """A hash of the package's source; None if that is not at hand, or has changed since import.

    Modules are imported when first used, so after a change the process may run some of each.
    """
    try:
        return _digest() if _IMPORTED and _stamps() == _IMPORTED else None
    except OSError:
        return None


@functools.cache
def _digest() -> str:
    found = hashlib.sha256()
    for path in sorted(_IMPORTED):
        with open(path, "rb") as file:
            found.update(hashlib.sha256(file.read()).digest())
    return found.hexdigest()


def _stamps() -> dict[str, tuple[int, ...]]:
    """The size and times of each source file. A zip archive or a frozen program has none."""
    folders = os.walk(os.path.dirname(__file__))
    paths = [os.path.join(at, n) for at, _, names in folders for n in names if n.endswith(".py")]
    try:
        stats = {path: os.stat(path) for path in paths}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in stats.items()}


_IMPORTED = _stamps()
