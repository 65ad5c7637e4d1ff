"""Fewer and shorter compilations, for work in which compiling takes longer than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fgp_jax.tracing import array_module


def roomy_size(n: int, least: int = 16) -> int:
    """The least of 16, 24, 32, 48, ... that holds n rows, so that a growing count keeps a shape."""
    power = 2 ** (n - 1).bit_length()
    return max(least, 3 * power // 4 if 4 * n <= 3 * power else power)


def by_chunks(function: Callable[..., Any], *arrays: Any, size: int = 64) -> Any:
    """A function of rows, in chunks of one size that bound memory and share compiled code."""
    n, xp = len(arrays[0]), array_module(arrays)
    if xp is not np and 0 < n <= size:  # the caller compiles for this shape anyway
        return function(*arrays)
    rows = np.minimum(np.arange(-(-max(n, 1) // size) * size), n - 1).reshape(-1, size)
    chunks = [(xp.asarray(a) if n else np.zeros((1, *a.shape[1:])))[rows] for a in arrays]
    if xp is not np:
        found = jax.lax.map(lambda chunk: function(*chunk), chunks)
    else:
        pieces = [function(*chunk) for chunk in zip(*chunks, strict=True)]
        found = jax.tree.map(lambda *parts: array_module(parts).stack(parts), *pieces)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:n], found)


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA's older code generator, if it has one: as fast to run, and a third faster to compile.

    JAX allows `compiler_options` only on the outermost `jit`.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
