"""How the package compiles: `program` is `jax.jit` with a bound on the code that is kept.

Compiled code takes thousands of memory mappings, and a process that runs out of them dies. So each
program is compiled apart for each signature, and the least recently used are let go in time.

In a process that soon ends, such as a command, tracing and compiling take longer than the work.
So `briefly`, a program is compiled with less effort, and is stored on disk.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import gc
import itertools
import statistics
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from fgp_jax.compilation import quick_options
from fgp_jax.progress import progress_bar
from fgp_jax.stored_programs import stored_or_compiled

# Beyond so many runs, optimised code repays its compilation within one call.
_FEW_RUNS = 100
_MOST_THREADS = 4
# Of the mappings that Linux allows. The rest is room for the programs that are being compiled.
_SHARE_OF_MAPPINGS = 2 / 3
# This bounds memory where mappings are plentiful.
_MOST_PROGRAMS = 1000

_is_brief = contextvars.ContextVar("is_brief", default=False)
_kept: dict[tuple, "_Signature"] = {}
_clock = itertools.count()
_keeping = threading.RLock()
_has_compiled = threading.Event()  # anything, by anyone, since the mappings were last counted
_others_mappings = 0  # what was left when we last let go of everything
_JITTED: Any = type(jax.jit(abs))
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


@contextlib.contextmanager
def briefly(is_brief: bool = True) -> Iterator[None]:
    """A block whose programs are seldom needed again by this process."""
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


def program(static: int = 0, effort: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for arguments given by position, of which the first `static` are static.

    Threads compile different programs side by side, and the same one once. `effort` is LLVM's
    level of optimisation for brief work. On many runs it is at least 1.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def signature(arguments: tuple) -> tuple["_Signature", list[Any], bool]:
            fixed, (leaves, tree) = arguments[:static], jax.tree.flatten(arguments[static:])
            is_outermost = get_opaque_trace_state() == _UNTRANSFORMED
            is_brief = is_outermost and _is_brief.get() and _can_be_stored(leaves)
            # `jit` tells the types of arrays apart by itself, but a stored program cannot.
            types = [getattr(x, "dtype", type(x)) for x in leaves] if is_brief else []
            shapes = [getattr(x, "shape", ()) for x in leaves]
            key = (function, is_brief, fixed, *map(type, fixed), tree, *shapes, *types)
            if (found := _kept.get(key)) is None:
                with _keeping:
                    _make_room()
                    made = _Signature(function, fixed, tree, effort if is_brief else None)
                    found = _kept.setdefault(key, made)
            found.last_used = next(_clock)
            return found, leaves, is_outermost and not found.is_compiled

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            found, leaves, is_first = signature(arguments)
            return found.first_call(leaves) if is_first else found.run(*leaves)

        call.signature = signature  # type: ignore[attr-defined]
        return call

    return decorate


def prepare(function: Any, *arguments: Any) -> None:
    """Start to compile a brief program in another thread, for arguments of these shapes."""
    found, leaves, is_first = function.signature(arguments)

    def compile_quietly() -> None:
        with contextlib.suppress(Exception):  # the call itself will raise it again
            found.compile(leaves)

    if is_first and found.effort is not None:
        threading.Thread(target=contextvars.copy_context().run, args=(compile_quietly,)).start()


def in_threads(function: Callable[..., Any], *columns: Any) -> list[Any]:
    """`map`, with a thread for each device."""
    rows, threads = zip(*columns, strict=True), min(jax.local_device_count(), _MOST_THREADS)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        calls = [pool.submit(contextvars.copy_context().run, function, *row) for row in rows]
        try:
            return [call.result() for call in calls]
        finally:
            pool.shutdown(cancel_futures=True)


class _Signature:
    """A program for one set of static arguments and shapes, as a function of its arrays alone."""

    def __init__(self, function: Callable[..., Any], fixed: tuple, tree: Any, effort: Any) -> None:
        # JAX keeps what it traces and compiles only as long as this function lives.
        def of_leaves(*leaves: Any) -> Any:
            return function(*fixed, *tree.unflatten(leaves))

        of_leaves.__name__ = of_leaves.__qualname__ = function.__name__
        self.is_compiled, self.last_used = False, next(_clock)
        self.effort = effort  # None unless the work is brief
        self.run: Callable[..., Any] = jax.jit(of_leaves)
        self._of_leaves, self._compiling = of_leaves, threading.RLock()
        self._identity = (function.__module__, function.__qualname__, fixed, _nodes(tree))

    def first_call(self, leaves: list[Any]) -> Any:
        """Compile while other threads wait, and run."""
        with progress_bar("Compiling"):
            if self.effort is not None:
                self.compile(leaves)
            with self._compiling:
                if not self.is_compiled:
                    result, self.is_compiled = self.run(*leaves), True
                    return result
        return self.run(*leaves)

    def compile(self, leaves: list[Any]) -> None:
        """Find a brief program on disk, or else compile it and store it there."""
        with self._compiling:
            if not self.is_compiled:
                level = self.effort if _most_rows(leaves) <= _FEW_RUNS else max(self.effort, 1)
                options = quick_options() | {"xla_backend_optimization_level": level}
                self.run = stored_or_compiled(self._of_leaves, leaves, options, self._identity)
                self.is_compiled = True


def _can_be_stored(leaves: list[Any]) -> bool:
    """A stored program runs on the first device, and does not heed JAX's switches for debugging."""
    is_plain = not (jax.config.jax_disable_jit or jax.config.jax_debug_nans)  # type: ignore[attr-defined]
    return is_plain and all(
        x.sharding.device_set == {jax.devices()[0]}
        for x in leaves
        if getattr(x, "committed", False)
    )


def _nodes(tree: Any) -> tuple:
    """A pytree's classes and static fields."""
    return (tree.node_data(), *map(_nodes, tree.children()))


def _most_rows(leaves: list[Any]) -> int:
    """The length of the longest table: a matrix beside a vector with an entry for each row."""
    shapes = set(map(np.shape, leaves))
    return max((shape[-2] for shape in shapes if shape[1:] and shape[:-1] in shapes), default=0)


def _make_room() -> None:
    """Let go of the older half of our programs until the process has mappings to spare."""
    global _kept, _others_mappings
    _has_compiled.clear()
    used, allowed = _mappings()
    # If others hold most of them, we take a share of the rest, and do not compile at every call.
    _others_mappings = min(_others_mappings, used)
    most = _others_mappings + _SHARE_OF_MAPPINGS * (allowed - _others_mappings)
    while used > most or len(_kept) >= _MOST_PROGRAMS:
        middle = statistics.median([each.last_used for each in _kept.values()] or [0])
        _kept = {key: each for key, each in _kept.items() if each.last_used > middle}
        _clear_plain_jits()
        gc.collect()
        used = _mappings()[0]
        if not _kept:
            _others_mappings = used
            break


def _clear_plain_jits() -> None:
    """What our modules compile with `jax.jit` has no order of use, and goes as a whole."""
    for name, module in list(sys.modules.items()):
        for each in list(vars(module).values()) if name.startswith("fgp_jax.") else ():
            if isinstance(each, _JITTED) and each.__module__.startswith("fgp_jax."):
                each.clear_cache()


def _mappings() -> tuple[int, int]:
    """How many the process has, and may have."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), allowed
    except OSError:  # only Linux has such a limit
        return 0, 0


def _note_compilation(event: str, duration_secs: float, **_: Any) -> None:
    if event == "/jax/core/compile/backend_compile_duration":
        _has_compiled.set()


jax.monitoring.register_event_duration_secs_listener(_note_compilation)
