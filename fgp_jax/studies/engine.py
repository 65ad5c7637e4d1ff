"""Running a study, or one for each combination of some settings, and reporting its failures."""

import concurrent.futures
import contextlib
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.status import Status
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.progress import progress_bar
from fgp_jax.runtime import require_float64
from fgp_jax.studies.checkpoints import Checkpoint
from fgp_jax.studies.chunks import (
    CompiledReplicate,
    Replicate,
    check_executor,
    run_here,
    run_on_executor,
    task_size,
)
from fgp_jax.tracing import is_concrete

if TYPE_CHECKING:
    import pandas

_COLUMNS = ("metric", "mean", "standard_error", "replicates", "failed")


class ReplicateWarning(UserWarning):
    """Some replicates of a study failed. `indices` lists them all."""

    indices: tuple[int, ...] = ()


class StudyResults(NamedTuple):
    """A study's results, which replicates failed, and the error of each that raised one."""

    results: Any
    failed: Bool[np.ndarray, "replicates"]
    errors: dict[int, str]

    def warn_of_failures(self, setting: str = "") -> None:
        """Warn the caller of the public function that calls this."""
        indices = np.flatnonzero(self.failed).tolist()
        if not indices:
            return
        listed = ", ".join(map(str, indices[:10])) + (", ..." if len(indices) > 10 else "")
        first = indices[0]
        cause = self.errors.get(first, "a result that is not finite, or a failed fit")
        warning = ReplicateWarning(
            f"{len(indices)} of {len(self.failed)} replicates failed{setting}: {listed}. "
            f"replicate(keys[{first}]) gave {cause}"
        )
        warning.indices = tuple(indices)
        warnings.warn(warning, stacklevel=3)


def study(
    replicate: Replicate,
    keys: PRNGKeyArray,
    *,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    executor: concurrent.futures.Executor | None = None,
) -> Any:
    """Repeat a random experiment for many keys, on all devices and in bounded memory.

    It gives what `jax.vmap(replicate)(keys)` would, and can be interrupted and resumed.

    A replicate fails if a result is not finite, a returned fit's status is not ok, or a callback
    in it raises, which leaves NaN (0 in integers). A `ReplicateWarning` lists those that failed.

    Args:
        replicate: a pure function from one key to arrays, or any pytree of them.
        keys: one key for each replicate, as from `jax.random.split`.
        chunk_size: the replicates that run between two checkpoints. By default, about two seconds'
            worth. It changes no result.
        checkpoint: a folder in which finished chunks are kept. The same study resumes from it, and
            any other is refused.
        progress: whether to show a bar on a terminal or in a notebook.
        executor: runs the chunks in place of this process's devices.

    Returns:
        What `replicate` returns, as NumPy arrays with one row for each key.
    """
    label = "Replicates" if progress else None
    outcome = run_study(replicate, keys, chunk_size, checkpoint, label, executor)
    outcome.warn_of_failures()
    return outcome.results


def study_grid(
    replicate: Callable[..., Any],
    keys: PRNGKeyArray,
    settings: Mapping[str, Iterable[Any]],
    *,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    executor: concurrent.futures.Executor | None = None,
) -> "pandas.DataFrame":
    """Run `study` on `replicate(key, **setting)` for every combination of `settings`.

    `settings` gives each name its values, as in `{"n": [20, 40], "kernel": ["gaussian"]}`. They
    reach `replicate` as plain Python values, so they may set shapes. All combinations use the
    same keys. The other arguments are those of `study`.

    Returns:
        One row for each combination and each number that `replicate` returns, with a column for
        each setting, then `metric` (the number's name), `mean`, `standard_error`, `replicates`
        (how many were averaged) and `failed` (how many were left out).
    """
    import pandas

    if not callable(replicate):
        raise InputError(f"replicate must be a function of a key, got {type(replicate).__name__}")
    choices, rows = _checked_settings(settings), []
    for places in itertools.product(*(range(len(values)) for values in choices.values())):
        setting = {name: choices[name][i] for name, i in zip(choices, places, strict=True)}
        # Named by place, so that values added at the end of a list leave the folders valid.
        name = "-".join(["setting", *map(str, places)])
        folder = None if checkpoint is None else Path(checkpoint, name)
        label = ", ".join(f"{name}={value!r}" for name, value in setting.items())
        one = functools.partial(replicate, **setting)
        outcome = run_study(one, keys, chunk_size, folder, label if progress else None, executor)
        outcome.warn_of_failures(f" with {label}" if label else "")
        rows += [(*setting.values(), *summary) for summary in _summaries(outcome)]
    return pandas.DataFrame(rows, columns=[*choices, *_COLUMNS])


def run_study(
    replicate: Replicate,
    keys: PRNGKeyArray,
    chunk_size: int | None,
    checkpoint: str | os.PathLike[str] | None,
    label: str | None,
    executor: concurrent.futures.Executor | None,
) -> StudyResults:
    """`study` without its warning. `label` names the progress bar, or is None for no bar."""
    require_float64()
    if not callable(replicate):
        raise InputError(f"replicate must be a function of a key, got {type(replicate).__name__}")
    data, key_style = _key_data(keys)
    if chunk_size is not None:
        chunk_size = min(whole_number("chunk_size", chunk_size, 1), len(data))
    if executor is not None:
        check_executor(executor)
    with progress_bar(label, len(data)) as advance:
        compiled = CompiledReplicate(replicate, key_style, data[0], jax.local_devices(), chunk_size)
        store = None if checkpoint is None else Checkpoint(checkpoint, compiled, data)
        results, done = compiled.blanks(len(data)), np.zeros(len(data), bool)
        errors: dict[int, str] = {}

        def record(rows: np.ndarray, leaves: list[np.ndarray]) -> None:
            for column, leaf in zip(results, leaves, strict=True):
                column[rows] = leaf
            advance(int(np.sum(~done[rows])))
            done[rows] = True

        for rows, leaves in store.load() if store else ():
            record(rows, leaves)
        left = np.flatnonzero(~done)
        if executor is None:
            chunks = run_here(compiled, data, left, chunk_size)
        else:
            size = chunk_size or task_size(compiled, len(data))
            chunks = run_on_executor(executor, replicate, key_style, data, left, size)
        with contextlib.closing(chunks):
            for rows, chunk in chunks:
                # An error may pass, so a replicate that raised one is tried again on resuming.
                sound = np.delete(np.arange(len(rows)), list(chunk.errors))
                if store and len(sound):
                    store.save(rows[sound], [leaf[sound] for leaf in chunk.leaves])
                errors |= {int(rows[i]): error for i, error in chunk.errors.items()}
                record(rows, chunk.leaves)
    tree = jax.tree.unflatten(compiled.structure, results)
    failed = _unusable(tree, len(data))
    failed[list(errors)] = True
    return StudyResults(tree, failed, errors)


def _key_data(keys: Any) -> tuple[np.ndarray, Any]:
    """One row of integers for each key, and the generator's name if the keys are typed."""
    if not is_concrete(keys):
        raise InputError("study cannot run under jit or vmap; there, use jax.vmap(replicate)(keys)")
    typed = isinstance(keys, jax.Array) and jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key)
    shape: tuple[int, ...] = getattr(keys, "shape", ())
    plain = not typed and getattr(keys, "dtype", None) == np.uint32
    if not (typed and len(shape) == 1 or plain and len(shape) == 2) or not shape[0]:
        found = f"shape {shape}" if hasattr(keys, "shape") else type(keys).__name__
        raise InputError(
            "keys must be one or more random keys, such as "
            f"jax.random.split(jax.random.key(0), 100), got {found}"
        )
    if typed:
        return np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)
    return np.asarray(keys), None


def _unusable(results: Any, count: int) -> Bool[np.ndarray, "replicates"]:
    failed = np.zeros(count, bool)
    for part in jax.tree.leaves(results, is_leaf=lambda node: _status_of(node) is not None):
        sound = np.isfinite(part) if (status := _status_of(part)) is None else status.ok
        failed |= ~np.all(sound, axis=tuple(range(1, sound.ndim)))
    return failed


def _status_of(node: Any) -> Status | None:
    """A fit is judged by its status, since a sound one may hold values that are not finite."""
    status = getattr(node, "status", None) if isinstance(node, Surrogate) else node
    return status if isinstance(status, Status) else None


def _checked_settings(settings: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must be a dict such as {{'n': [20, 40]}}, got {settings!r}")
    choices = {}
    for name, values in settings.items():
        if not isinstance(name, str) or name in _COLUMNS:
            raise InputError(f"a setting cannot be named {name!r}; the table has {_COLUMNS}")
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        choices[name] = list(values) if listed else []
        if not choices[name]:
            raise InputError(f"setting {name!r} must be a list of values, got {values!r}")
    return choices


def _summaries(outcome: StudyResults) -> Iterator[tuple[str, float, float, int, int]]:
    failed = int(outcome.failed.sum())
    for path, leaf in jax.tree.leaves_with_path(outcome.results):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        kept = leaf[~outcome.failed].astype(np.promote_types(leaf.dtype, float))
        for index in np.ndindex(leaf.shape[1:]):
            values, count = kept[:, *index], len(kept)
            mean = values.mean() if count else np.nan
            error = values.std(ddof=1) / count**0.5 if count > 1 else np.nan
            yield name + (str(list(index)) if index else ""), mean, error, count, failed
