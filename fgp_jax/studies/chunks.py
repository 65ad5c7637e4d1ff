"""A replicate, compiled once for chunks of any length, and run on devices or an executor."""

import concurrent.futures
import contextlib
import functools
import hashlib
import math
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, UInt32

from fgp_jax.compilation import quick_options
from fgp_jax.errors import InputError, require_executor
from fgp_jax.runtime import setup

Replicate = Callable[[PRNGKeyArray], Any]

# What one device holds of a chunk. An accelerator runs its share at once, so it gets fewer.
_RESULT_BYTES = 16 * 2**20
_CPU_REPLICATES, _ACCELERATOR_REPLICATES = 4096, 64


class Chunk(NamedTuple):
    """The result's leaves for some replicates, and the error of each row that raised one."""

    leaves: list[np.ndarray]
    errors: dict[int, str]


class CompiledReplicate:
    """Runs a replicate on the data of keys.

    Attributes:
        structure: the pytree that the replicate returns.
        shapes: the shape and type of each of its leaves.
        capacity: the most replicates that one chunk may have.
        in_sequence: whether each device loops over its share, so that a short chunk costs less.
    """

    def __init__(
        self,
        replicate: Replicate,
        key_style: Any,
        example: UInt32[np.ndarray, "words"],
        devices: Sequence[Any],
        chunk_size: int | None = None,
    ) -> None:
        """`key_style` is the keys' generator, or None for keys that are plain arrays."""
        self.devices, self.in_sequence = len(devices), devices[0].platform == "cpu"
        self._example = example
        self._mesh = Mesh(np.array(devices), ("replicates",))

        # A new function for each study: a cached trace would miss a change in the user's globals.
        def one(data: Array) -> list[Array]:
            key = data if key_style is None else jax.random.wrap_key_data(data, impl=key_style)
            leaves, self.structure = jax.tree.flatten(replicate(key))
            return _checked_leaves(leaves)

        self._one = jax.jit(one)
        # Traced on the mesh, as the chunks are, so that they reuse this trace.
        self.shapes = jax.eval_shape(self._on_mesh(self._one, PartitionSpec()), example)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in self.shapes)
        most = _CPU_REPLICATES if self.in_sequence else _ACCELERATOR_REPLICATES
        share = min(most, max(1, _RESULT_BYTES // max(size, 1)))
        self._share = share if chunk_size is None else math.ceil(chunk_size / self.devices)
        self.capacity = self._share * self.devices
        spread = self._on_mesh(self._device_share, PartitionSpec("replicates"))
        self._run = jax.jit(spread, compiler_options=quick_options())

    def run(self, data: UInt32[np.ndarray, "replicates words"]) -> Chunk:
        """One chunk. A replicate that raises while it runs gives blanks, and spoils no other."""
        try:
            return Chunk(self._dispatch(data), {})
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "KeyboardInterrupt" in str(error):  # Ctrl-C during a callback arrives in this form
                raise KeyboardInterrupt from None
            if "callback" not in str(error).lower():  # not the fault of one replicate
                raise
            if len(data) == 1:
                return Chunk(self.blanks(1), {0: str(error).strip().splitlines()[-1]})
        middle = len(data) // 2
        first, second = self.run(data[:middle]), self.run(data[middle:])
        leaves = [np.concatenate(pair) for pair in zip(first.leaves, second.leaves, strict=True)]
        return Chunk(leaves, first.errors | {middle + i: e for i, e in second.errors.items()})

    def blanks(self, count: int) -> list[np.ndarray]:
        """Leaves for `count` replicates with no result: NaN, or 0 where the type has no NaN."""
        fills = (np.nan if jnp.issubdtype(s.dtype, jnp.inexact) else 0 for s in self.shapes)
        pairs = zip(self.shapes, fills, strict=True)
        return [np.full((count, *leaf.shape), fill, leaf.dtype) for leaf, fill in pairs]

    def fingerprint(self) -> str:
        """A digest of the computation and its constants, the same on any number of devices."""
        traced = self._one.trace(self._example)
        digest = hashlib.sha256(traced.lower().as_text().encode())
        # Newer JAX passes large constants as arguments, which leaves them out of that text.
        for constant in _constants(traced.jaxpr):
            is_key = jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
        return digest.hexdigest()

    def layout(self) -> str:
        """The name, type and shape of each result."""
        places = jax.tree.leaves_with_path(jax.tree.unflatten(self.structure, self.shapes))
        return "; ".join(f"{jax.tree_util.keystr(at)} {s.dtype}{list(s.shape)}" for at, s in places)

    def _on_mesh(self, function: Callable[..., Any], spec: PartitionSpec) -> Callable[..., Any]:
        # Devices never exchange values, and the check would refuse users' ordinary loops.
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=spec, out_specs=spec, check_vma=False
        )

    def _device_share(self, data: Array, count: Array) -> list[Array]:
        # A batch needs a callback's `vmap_method`, and would call it for the padding too.
        if not self.in_sequence and not _calls_back(jax.make_jaxpr(self._one)(data[0])):
            return jax.vmap(self._one)(data)

        # On a CPU a loop is faster than a batch, cannot deadlock LAPACK, and needs the working
        # memory of one replicate. Its length is a value, so that any chunk reuses the code.
        def add(row: Array, results: list[Array]) -> list[Array]:
            pairs = zip(results, self._one(data[row]), strict=True)
            return [column.at[row].set(leaf) for column, leaf in pairs]

        empty = [jnp.zeros((self._share, *leaf.shape), leaf.dtype) for leaf in self.shapes]
        return jax.lax.fori_loop(0, count[0], add, empty)

    def _dispatch(self, data: np.ndarray) -> list[np.ndarray]:
        turn, device = np.divmod(np.arange(len(data)), self.devices)
        slots = device * self._share + turn
        padded = np.repeat(data[:1], self.capacity, axis=0)
        padded[slots] = data
        leaves = self._run(padded, np.bincount(device, minlength=self.devices))
        return [np.asarray(leaf)[slots] for leaf in jax.block_until_ready(leaves)]


def _checked_leaves(leaves: list[Any]) -> list[Array]:
    if not leaves:
        raise InputError("replicate returned nothing; it must return arrays, or a dict of them")
    for leaf in leaves:
        numeric = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex)
        if not numeric or jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            found = "a random key" if numeric else type(leaf).__name__
            raise InputError(f"replicate must return numbers or arrays of them, got {found}")
    return [jnp.asarray(leaf) for leaf in leaves]


def _calls_back(traced: core.ClosedJaxpr) -> bool:
    """Whether Python is called while it runs, at any depth."""
    names = (each.primitive.name for each in _parts(traced) if isinstance(each, core.JaxprEqn))
    return any(name.endswith("callback") for name in names)


def _constants(traced: core.ClosedJaxpr) -> Iterator[Any]:
    """The values that a jaxpr closes over, at any depth."""
    for part in _parts(traced):
        yield from [part.val] if isinstance(part, core.Literal) else getattr(part, "consts", ())


def _parts(part: Any) -> Iterator[Any]:
    """Each jaxpr, equation and literal in `part`."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _parts(item)
    elif isinstance(part, core.Literal):
        yield part
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr):
        yield part
        jaxpr = getattr(part, "jaxpr", part)
        yield from _parts(list(jaxpr.outvars))
        for equation in jaxpr.eqns:
            yield equation
            yield from _parts([*equation.invars, *equation.params.values()])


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


def run_here(
    compiled: CompiledReplicate, data: np.ndarray, rows: np.ndarray, size: int | None
) -> Finished:
    """Yield chunks of `rows` with their results. Without a `size`, each takes a few seconds."""
    paced = size is None and compiled.in_sequence
    size = compiled.devices if paced else size or compiled.capacity
    while len(rows):
        chosen, rows = rows[:size], rows[size:]
        started = time.perf_counter()
        chunk = compiled.run(data[chosen])
        if paced:
            growth = min(8.0, _CHUNK_SECONDS / (time.perf_counter() - started + 1e-9))
            share = max(1, int(growth * size / compiled.devices))
            size = min(share * compiled.devices, compiled.capacity)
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


def task_size(compiled: CompiledReplicate, replicates: int) -> int:
    """The default chunk for an executor, whose number of workers cannot be asked."""
    return min(math.ceil(replicates / _TASKS), compiled.capacity // compiled.devices)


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
        return _worker_replicate(study).run(data)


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
def _worker_replicate(study: tuple[bytes, int]) -> CompiledReplicate:
    # Unpickled only now that float64 is on, or the arrays in it would be rounded.
    replicate, key_style, example, size = pickle.loads(study[0])
    return CompiledReplicate(replicate, key_style, example, jax.local_devices()[:1], size)
