"""A zip archive of one JSON document and plain float64 arrays, which is safe to read."""

import contextlib
import dataclasses
import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

_DOCUMENT = "model.json"


class Stored(NamedTuple):
    """A model as it goes into a file: what `Surrogate.stored` returns.

    Attributes:
        document: whatever JSON can hold.
        arrays: by name. They are stored as float64.
        members: any models inside this one. `Surrogate.restored` gets them back in this order.
    """

    document: dict[str, Any]
    arrays: dict[str, Any]
    members: tuple[Any, ...] = ()


def write_archive(
    path: str | os.PathLike[str], document: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the archive. Equal contents give equal bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, np.array(array, "<f8", order="C"), version=(1, 0))
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), buffer.getvalue())


@dataclasses.dataclass(frozen=True)
class Archive:
    """Reads members that are stored uncompressed, so none can be larger than the file.

    Attributes:
        parts: the classes of the user's own that the file may name.
        share: how much of the memory for a file's factors the model in this folder may take.
    """

    _archive: zipfile.ZipFile
    _size: int
    parts: tuple[type, ...] = ()
    share: float = 1.0
    _folder: str = ""

    def within(self, folder: str) -> "Archive":
        """The arrays in a folder."""
        return dataclasses.replace(self, _folder=f"{self._folder}{folder}/")

    def with_share(self, share: float) -> "Archive":
        """The same arrays, with another `share`."""
        return dataclasses.replace(self, share=share)

    def names(self) -> list[str]:
        """The names of the arrays, at any depth."""
        inside = (name for name in self._archive.namelist() if name.startswith(self._folder))
        return [name[len(self._folder) : -4] for name in inside if name.endswith(".npy")]

    def document(self) -> Any:
        """The JSON document."""
        return json.loads(self._read(_DOCUMENT))

    def __contains__(self, name: str) -> bool:
        return f"{self._folder}{name}.npy" in self._archive.namelist()

    def array(self, name: str, shape: tuple[int | None, ...] | None) -> Any:
        """One array, which must have this shape. None stands for any length, or any shape."""
        name = self._folder + name
        buffer = io.BytesIO(self._read(f"{name}.npy"))
        np.lib.format.read_magic(buffer)
        found, fortran, dtype = np.lib.format.read_array_header_1_0(buffer)
        content = buffer.read()
        if fortran or dtype != np.dtype("<f8") or len(content) != 8 * math.prod(found):
            raise ValueError(f"{name} is not a whole array of float64")
        shape = found if shape is None else shape
        fits = (wanted in (None, length) for wanted, length in zip(shape, found, strict=False))
        if len(found) != len(shape) or not all(fits):
            raise ValueError(f"{name} has shape {found}, not {shape}")
        return np.frombuffer(content, dtype).reshape(found)

    def _read(self, name: str) -> bytes:
        if name not in self._archive.namelist():
            raise ValueError(f"{name} is missing")
        member = self._archive.getinfo(name)
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        if max(member.file_size, member.compress_size) > self._size:
            raise ValueError(f"{name} is too large")
        return self._archive.read(member)


def require_finite_arrays(*trees: Any) -> None:
    """Refuse what would predict NaN."""
    if not all(np.isfinite(each).all() for each in jax.tree.leaves(trees)):
        raise ValueError("it holds values that are not finite")


@contextlib.contextmanager
def open_archive(path: str | os.PathLike[str], parts: Iterable[type] = ()) -> Iterator[Archive]:
    """The archive at `path`."""
    with zipfile.ZipFile(path) as archive:
        yield Archive(archive, os.path.getsize(path), tuple(parts))
