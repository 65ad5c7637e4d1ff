"""A folder of finished chunks. Each file is complete, and names the study that it belongs to."""

import functools
import hashlib
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.errors import InputError
from fgp_jax.studies.chunks import CompiledReplicate

FORMAT = "1"
_DIFFERENCES = {
    "format": "a newer format (upgrade fgp_jax)",
    "keys": "other keys",
    "results": "another replicate function, whose results have other names or shapes",
    "program": "another replicate function, or other data",
}


class Checkpoint:
    """The chunks of one study on disk."""

    def __init__(
        self, folder: str | os.PathLike[str], compiled: CompiledReplicate, data: np.ndarray
    ) -> None:
        self._folder, self._shapes = Path(folder), compiled.shapes
        if self._folder.exists() and not self._folder.is_dir():
            raise InputError(f"checkpoint must be a folder, but {str(folder)!r} is a file")
        self._folder.mkdir(parents=True, exist_ok=True)
        keys = hashlib.sha256(data.tobytes()).hexdigest()
        self._identity = {
            "format": FORMAT,
            "keys": keys,
            "results": compiled.layout(),
            "program": compiled.fingerprint(),
            "versions": _versions(),
        }

    def load(self) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """The rows and leaves of each stored chunk. A damaged one is left out, to be run again."""
        labels = {"rows", *self._identity}
        for path in sorted(self._folder.glob("chunk-*.npz")):
            stored = _arrays(path)
            # Damage to the archive's index can hide its last members. A newer format is no damage.
            if str(stored.get("format", FORMAT)) == FORMAT and not stored.keys() >= labels:
                continue
            self._check({part: str(stored.get(part)) for part in self._identity})
            if any(f"arr_{i}" not in stored for i in range(len(self._shapes))):
                continue
            # NumPy stores the types that it lacks, such as bfloat16, as plain bytes.
            leaves = [stored[f"arr_{i}"].view(s.dtype) for i, s in enumerate(self._shapes)]
            yield stored["rows"], leaves

    def save(self, rows: np.ndarray, leaves: list[np.ndarray]) -> None:
        """Store one chunk, whole or not at all."""
        with atomic_path(self._folder / f"chunk-{rows[0]:09d}.npz") as temporary:
            np.savez(temporary, *leaves, rows=rows, **self._identity)  # type: ignore[arg-type]

    def _check(self, stored: dict[str, str]) -> None:
        # Other versions compile one replicate to other code, so there the program tells nothing.
        upgraded = stored["versions"] != self._identity["versions"]
        for part, difference in _DIFFERENCES.items():
            # A model's private fields may have other names in another release.
            theirs, ours = (re.sub(r"\._\S*", "", each[part]) for each in (stored, self._identity))
            if theirs != ours and not (part == "program" and upgraded):
                raise InputError(
                    f"the checkpoint in {str(self._folder)!r} is of a different study, with "
                    f"{difference}; choose another folder or delete this one"
                )
        if upgraded:
            warnings.warn(
                f"resuming a checkpoint that {stored['versions']} wrote: its keys and the form of "
                "its results match, but a change in the replicate function cannot be seen",
                stacklevel=1,
            )


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays in a chunk's file, or none if it is damaged."""
    data = io.BytesIO(path.read_bytes())
    try:
        with zipfile.ZipFile(data) as archive:
            # Each member is read to its end first, since only there is its checksum compared.
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name.removesuffix(".npy"): np.load(member) for name, member in members.items()}
    except Exception:  # zipfile has another error for each field that may be damaged
        return {}


@functools.cache
def _versions() -> str:
    """What a replicate is compiled by. Our source counts, since two commits may share a number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
    return (
        f"fgp_jax {version('fgp_jax')} ({digest}) on JAX {version('jax')}, optax {version('optax')}"
    )
