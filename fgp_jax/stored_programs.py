"""Compiled programs kept whole on disk, which spares the next process the tracing too."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import secrets
import sys
import threading
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.runtime import program_folder
from fgp_jax.settings import settings_of
from fgp_jax.source import source_digest

_tracing = threading.RLock()


def stored_or_compiled(
    function: Callable[..., Any], leaves: list[Any], options: dict[str, Any], identity: tuple
) -> Callable[..., Any]:
    """`function` compiled for these arrays. `identity` is all else that its code depends on."""
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    path = None
    # The store only saves time, so no trouble with it may stop a program.
    with contextlib.suppress(Exception):
        if path := _path((identity, *options.items()), leaves):
            code, given, gives = _unpickled(zlib.decompress(path.read_bytes()), _held(identity))
            _find_lapack()
            return deserialize_and_load(code, given, gives, execution_devices=jax.devices()[:1])
    if not (path and os.access(path.parent, os.W_OK)):
        return _lowered(function, leaves).compile(options)

    def unknown_to_jax(*leaves: Any) -> Any:
        return function(*leaves)

    # Code that JAX read from its own cache is broken when stored again. A new name is never there.
    unknown_to_jax.__name__ = f"{function.__name__}_{secrets.token_hex(8)}"
    with _without_writing_to_jaxs_cache():
        compiled = _lowered(unknown_to_jax, leaves).compile(options)
    with contextlib.suppress(Exception):
        # Tracing imports modules, which an upgrade may have replaced meanwhile.
        if _path((identity, *options.items()), leaves) == path:
            content = zlib.compress(_pickled(serialize(compiled), _held(identity)), 1)
            with atomic_path(path) as temporary:
                temporary.write_bytes(content)
    return compiled


def _lowered(function: Callable[..., Any], leaves: list[Any]) -> Any:
    # Python traces in one thread at a time anyway. In turn, the first can start to compile sooner.
    with _tracing:
        return jax.jit(function).lower(*leaves)


def _pickled(value: Any, held: list[Any]) -> bytes:
    """With `held` by place, so that a result's static fields are its arguments' very own."""
    places = {id(each): place for place, each in enumerate(held)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            return places.get(id(each))

    Pickler(content := io.BytesIO()).dump(value)
    return content.getvalue()


def _unpickled(content: bytes, held: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return held[place]

    return Unpickler(io.BytesIO(content)).load()


def _held(value: Any) -> list[Any]:
    return (
        [x for each in value for x in _held(each)] if isinstance(value, tuple | list) else [value]
    )


def _path(identity: tuple, leaves: list[Any]) -> Path | None:
    """The file, named by all that the code depends on; None if that cannot be put in words."""
    folder = program_folder()
    if not (folder and jax.default_backend() == "cpu" and (source := source_digest())):
        return None
    words = _in_words(identity)
    classes = (each.partition("'")[0] for each in words.split("<class '")[1:])
    if " at 0x" in words or any("." in c and not c.startswith("fgp_jax.") for c in classes):
        return None
    flags = {k: v for k, v in jax.config.values.items() if "cache" not in k and "log" not in k}
    # The version on disk need not be the one that was imported.
    libraries = [
        getattr(sys.modules.get(name), "__version__", None) or version(name)
        for name in ("jax", "jaxlib", "optax", "numpy", "scipy")
    ]
    settings = (sorted(flags.items()), os.environ.get("XLA_FLAGS"))
    whole = (source, libraries, _machine(), settings, words, [*map(jax.typeof, leaves)])
    # JAX takes any name that ends in "-cache" for an entry of its own.
    return folder / f"fgp-{hashlib.sha256(repr(whole).encode()).hexdigest()}.program"


def _in_words(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"{type(value)}({', '.join(map(_in_words, value))})"
    return _settings_in_words(value)


@functools.lru_cache(maxsize=256, typed=True)
def _settings_in_words(value: Any) -> str:
    return repr(settings_of(value))


@functools.cache
def _machine() -> tuple[str, ...]:
    details, features = Path("/proc/cpuinfo"), platform.node()
    for line in details.read_text().splitlines() if details.exists() else ():
        if line.startswith(("flags", "Features")):
            features = line
    return platform.python_version(), platform.machine(), features


@functools.cache
def _find_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call. Stored code would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _without_writing_to_jaxs_cache() -> contextlib.AbstractContextManager:
    """For this thread alone, by a private switch of JAX. Without it, a copy only wastes room."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return contextlib.nullcontext()
    return persistent_cache_min_compile_time_secs(float("inf"))
