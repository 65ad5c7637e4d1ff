"""Files that appear whole or not at all, and then survive a loss of power."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    The temporary file exists, empty, on entry, so an unwritable `path` fails before any work.
    A link is followed, and a file that is replaced keeps its permissions.
    """
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "is a folder, not a file", str(given))
    if given.exists() and not given.is_file():
        # A pipe or a device, such as /dev/null, must be written to and never replaced.
        with tempfile.TemporaryDirectory() as folder:
            temporary = Path(folder, given.name)
            temporary.touch()
            yield temporary
            given.write_bytes(temporary.read_bytes())
        return
    target = given.resolve()
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{given.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        cause = error.strerror if target.parent.exists() else "its folder does not exist"
        raise OSError(error.errno, cause, str(given)) from None
    try:
        yield temporary
        _replace(temporary, target, shown=given)
    finally:
        temporary.unlink(missing_ok=True)


def flush_folder(folder: Path) -> None:
    """Put the names of a folder's files on the disk, where the system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # on Windows, or for a folder that we may only write to
        return
    try:
        _flush(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def _flush(descriptor: int) -> None:
    # On macOS, fsync leaves the data in the drive's own cache. Network drives have only fsync.
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _replace(temporary: Path, target: Path, shown: Path) -> None:
    try:
        with temporary.open("rb+") as file:
            _flush(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
        flush_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(shown)) from None
