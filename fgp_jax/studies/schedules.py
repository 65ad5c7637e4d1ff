"""Where the chunks of a study run: on this process's devices, or on an executor's workers."""

import concurrent.futures
import contextlib
import functools
import math
import pickle
import time
from collections.abc import Generator, Iterator
from typing import Any

import jax
import numpy as np

from fgp_jax.errors import InputError, require_executor
from fgp_jax.runtime import setup
from fgp_jax.studies.program import Chunk, Program, Replicate

# Long enough that devices seldom wait for each other, short enough for the bar and for Ctrl-C.
_CHUNK_SECONDS = 2.0
_TASKS = 64
# JAX's settings that change what a replicate computes.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_enable_custom_prng",
    "jax_high_dynamic_range_gumbel",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_random_seed_offset",
    "jax_softmax_custom_jvp",
    "jax_threefry_partitionable",
)

Finished = Generator[tuple[np.ndarray, Chunk], None, None]


def run_here(program: Program, data: np.ndarray, rows: np.ndarray, size: int | None) -> Finished:
    """Yield chunks of `rows` with their results. Without a `size`, each takes a few seconds."""
    paced = size is None and program.in_sequence
    size = program.devices if paced else size or program.capacity
    while len(rows):
        chosen, rows = rows[:size], rows[size:]
        started = time.perf_counter()
        chunk = program.run(data[chosen])
        if paced:
            growth = min(8.0, _CHUNK_SECONDS / (time.perf_counter() - started + 1e-9))
            share = max(1, int(growth * size / program.devices))
            size = min(share * program.devices, program.capacity)
        yield chosen, chunk


def run_on_executor(
    executor: concurrent.futures.Executor,
    replicate: Replicate,
    key_style: Any,
    data: np.ndarray,
    rows: np.ndarray,
    size: int,
) -> Finished:
    """Yield chunks of `rows` with their results, in the order in which workers finish them."""
    import cloudpickle  # unlike pickle, it takes lambdas and the functions of a notebook

    try:
        recipe = cloudpickle.dumps((replicate, key_style, data[0], size))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"replicate cannot be sent to the executor's workers: {error}") from None
    settings = {name: value for name, value in jax.config.values.items() if name in _SETTINGS}
    # The time tells studies apart, so that a worker never reuses the trace of an earlier one.
    study, pending = (recipe, time.time_ns()), {}
    try:
        for start in range(0, len(rows), size):
            chosen = rows[start : start + size]
            pending[executor.submit(run_chunk, study, settings, data[chosen])] = chosen
        for future in concurrent.futures.as_completed(list(pending)):
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def task_size(program: Program, replicates: int) -> int:
    """The default chunk for an executor, whose number of workers cannot be asked."""
    return min(math.ceil(replicates / _TASKS), program.capacity // program.devices)


def check_executor(executor: object) -> None:
    """Refuse what is no executor, and one whose workers would hang."""
    require_executor(executor)
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process; give ProcessPoolExecutor "
            'mp_context=multiprocessing.get_context("spawn")'
        )


def run_chunk(study: tuple[bytes, int], settings: dict[str, Any], data: np.ndarray) -> Chunk:
    """A worker's task. Each worker compiles a study once, and computes as the caller would."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        setup(devices=1)
    with _applied(settings):
        return _worker_program(study).run(data)


@contextlib.contextmanager
def _applied(settings: dict[str, Any]) -> Iterator[None]:
    """For this thread alone where JAX allows it, since a worker may serve other studies too."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if (scope := getattr(jax, name.removeprefix("jax_"), None)) is not None:
                stack.enter_context(scope(value))
            elif jax.config.values.get(name, value) != value:
                jax.config.update(name, value)
        yield


@functools.lru_cache(maxsize=4)
def _worker_program(study: tuple[bytes, int]) -> Program:
    # Unpickled only now that float64 is on, or the arrays in it would be rounded.
    replicate, key_style, example, size = pickle.loads(study[0])
    return Program(replicate, key_style, example, jax.local_devices()[:1], size)
