"""Compiled functions for a process that soon ends, such as a command.

There, tracing and compiling take longer than the work. So a `program` is compiled with less effort
if its data are few, and is stored whole, which spares the next process the tracing too. Elsewhere,
and under the caller's transformations, it is plain `jax.jit`.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import platform
import threading
import zlib
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.compilation import quick_options
from fgp_jax.settings import settings_of
from fgp_jax.tracing import is_concrete

# Beyond so many runs, optimised code repays its compilation within one call.
_FEW_RUNS = 100
_MOST_THREADS = 4
_compiling = threading.RLock()
_is_brief = contextvars.ContextVar("is_brief", default=False)


@contextlib.contextmanager
def briefly(is_brief: bool = True) -> Iterator[None]:
    """A block whose programs are seldom needed again by this process."""
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


def program(static: int, effort: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the first arguments static. `effort` is LLVM's level for few runs."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted, loaded = jax.jit(function, static_argnums=tuple(range(static))), {}

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if not _is_brief.get():
                return jitted(*arguments)
            # Under the caller's jit this gives tracers.
            fixed, arrays = arguments[:static], jax.device_put(arguments[static:])
            if not is_concrete(arrays):
                return jitted(*arguments)
            leaves, tree = jax.tree.flatten(arrays)
            with _compiling:
                if (kind := (fixed, tree, *map(jax.typeof, leaves))) not in loaded:
                    loaded[kind] = _executable(function, effort, fixed, arrays)
            return loaded[kind](*arrays)

        return call

    return decorate


def in_threads(function: Callable[..., Any], *columns: Any) -> list[Any]:
    """`map`, with a thread for each device."""
    rest = list(zip(*columns, strict=True))
    # Threads wait for a brief program, but under plain `jit` each would compile its own.
    found = [] if _is_brief.get() else [function(*rest.pop(0))]
    with concurrent.futures.ThreadPoolExecutor(
        min(jax.local_device_count(), _MOST_THREADS)
    ) as pool:
        calls = [pool.submit(contextvars.copy_context().run, function, *each) for each in rest]
        try:
            return found + [call.result() for call in calls]
        finally:
            pool.shutdown(cancel_futures=True)


def _executable(function: Callable[..., Any], effort: int, fixed: tuple, arrays: tuple) -> Any:
    from jax.experimental import serialize_executable

    path = _path(function, fixed, arrays)
    # The store only saves time, so no trouble with it may stop a program.
    with contextlib.suppress(Exception):
        code, given, gives = pickle.loads(zlib.decompress(path.read_bytes()))  # type: ignore[union-attr]
        _find_lapack()
        return serialize_executable.deserialize_and_load(
            code, given, gives, execution_devices=jax.devices()[:1]
        )

    def stored_whole(*arrays: Any) -> Any:
        return function(*fixed, *arrays)

    stored_whole.__name__ = f"{function.__name__}_briefly"
    masks = [leaf for at, leaf in jax.tree.leaves_with_path(arrays) if str(at[-1]) == ".mask"]
    level = {"xla_backend_optimization_level": effort}
    options: Any = quick_options() | (level if all(m.shape[-1] <= _FEW_RUNS for m in masks) else {})
    lowered = jax.jit(stored_whole).lower(*arrays)
    if path is None:
        return lowered.compile(options)
    with _without_jaxs_cache():
        compiled = lowered.compile(options)
    with contextlib.suppress(Exception), atomic_path(path) as temporary:
        temporary.write_bytes(
            zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1)
        )
    return compiled


def _path(function: Callable[..., Any], fixed: tuple, arrays: tuple) -> Path | None:
    """The file, named by all that the code depends on; None if that cannot be put in words."""
    folder, (leaves, tree) = (
        jax.config.values["jax_compilation_cache_dir"],
        jax.tree.flatten(arrays),
    )
    settings, shape = " ".join(map(_in_words, fixed)), str(tree)
    classes = settings.split("<class '")[1:]
    is_ours = all(
        name.startswith("fgp_jax.") or "." not in name.partition("'")[0] for name in classes
    )
    is_plain = shape.count("CustomNode(") == shape.count("CustomNode(namedtuple")
    if not (folder and is_ours and is_plain and " at 0x" not in settings):
        return None
    if jax.default_backend() != "cpu" or "://" in folder:
        return None
    flags = {k: v for k, v in jax.config.values.items() if "cache" not in k and "log" not in k}
    names = (function.__module__, function.__qualname__, os.environ.get("XLA_FLAGS"))
    whole = (
        _surroundings(),
        names,
        settings,
        shape,
        [*map(jax.typeof, leaves)],
        sorted(flags.items()),
    )
    return Path(folder, f"fgp-{hashlib.sha256(repr(whole).encode()).hexdigest()}-cache")


@functools.lru_cache(maxsize=16, typed=True)
def _in_words(setting: Any) -> str:
    return repr(settings_of(setting))


@functools.cache
def _surroundings() -> tuple[str, ...]:
    """Our source, the libraries that it is traced with, and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    details, features = Path("/proc/cpuinfo"), platform.node()
    for line in details.read_text().splitlines() if details.exists() else ():
        if line.startswith(("flags", "Features")):
            features = line
    libraries = map(version, ("jax", "jaxlib", "optax", "numpy", "scipy"))
    return (source.hexdigest(), *libraries, platform.python_version(), platform.machine(), features)


@functools.cache
def _find_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call. Stored code would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


@contextlib.contextmanager
def _without_jaxs_cache() -> Iterator[None]:
    """A second copy would waste room, and code that came from there cannot be stored again."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, float("inf"))
    try:
        yield
    finally:
        jax.config.update(name, before)
