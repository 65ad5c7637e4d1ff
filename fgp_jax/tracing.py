"""What lets one function serve both concrete arrays and the caller's jit and vmap."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from fgp_jax.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
# NumPy's array where every argument is concrete, and JAX's under jit, vmap and grad.
AnyArray = np.ndarray | jax.Array


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, and so can be checked."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    """NumPy for concrete values, since each eager JAX operation compiles; else `jax.numpy`."""
    return np if is_concrete(*trees) else jnp


def unmasked(values: Any) -> Any:
    """`values` with NaN for whatever a NumPy mask hides, also in lists of masked arrays."""
    if isinstance(values, list | tuple):
        return [unmasked(each) for each in values]
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    is_real = values.dtype.kind in "biuf"
    return np.where(values.mask, np.nan, values.data.astype(float if is_real else object))


def as_floats(name: str, values: Any) -> Any:
    """`values` as a float64 array, with NaN where masked: NumPy's if they are concrete."""
    values = unmasked(values)
    if not isinstance(values, np.ndarray) and not is_concrete(values):
        return jnp.asarray(values, dtype=float)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error})") from None


def require_finite(name: str, values: Any) -> None:
    """Refuse concrete NaN or infinite values, and name the first row that has one."""
    if is_concrete(values) and not np.isfinite(values).all():
        array = np.atleast_1d(values)
        first = tuple(np.argwhere(~np.isfinite(array))[0])
        found = "NaN" if np.isnan(array[first]) else "an infinite value"
        raise InputError(f"{name} has {found} at index {first[0]}; every value must be finite")


def sequential_on_cpu(function: Function) -> Function:
    """Make `vmap(function)` a loop on a CPU, and leave it a true batch on an accelerator.

    On a CPU a batched `while_loop` is slower than a loop of them, and two batched LAPACK calls
    can wait for each other for ever. The result takes arrays by position and has no gradient.
    """
    in_sequence = jax.custom_batching.sequential_vmap(function)

    def chosen(*arrays: Any) -> Any:
        return (in_sequence if jax.default_backend() == "cpu" else function)(*arrays)

    return chosen  # type: ignore[return-value]


def require_key(key: Any) -> None:
    """Refuse anything but one JAX random key, new or old style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if shape != (() if typed else (2,)) or not (typed or dtype == np.uint32):
        found = type(key).__name__ if shape is None else f"an array of shape {shape}"
        raise InputError(f"key must be one JAX key, such as jax.random.key(0), got {found}")


def moves(tangents: Any) -> bool:
    """Whether any of a derivative rule's tangents is not known to be zero."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def jvp_where_moving(function: Callable[..., Any], primals: tuple, tangents: tuple) -> Any:
    """`jax.jvp` for a derivative rule, in only those arguments whose tangents may not be zero."""
    (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_moving(*moved: Any) -> Any:
        new = dict(zip(moving, moved, strict=True))
        return function(
            *jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])


def corner(array: Any, *sizes: int) -> jax.Array:
    """The first so many entries along each axis, with no compilation if the array is concrete."""
    cut = array_module(array).asarray(array)[tuple(map(slice, sizes))]
    return jax.device_put(cut) if is_concrete(cut) else cut


def map_stacked(function: Callable[[Any], Any], stacked: Any) -> Any:
    """`lax.map`, without the loop for a stack of one."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(function, stacked)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(row_of(stacked, 0)))


def row_of(stacked: Any, index: Any) -> Any:
    """Each leaf of a pytree at `index` along its first axis."""
    return jax.tree.map(lambda leaf: array_module(leaf, index).asarray(leaf)[index], stacked)


def stacked(trees: Sequence[Any]) -> Any:
    """Pytrees of one form as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *trees)


def repeat(step: Callable[[Any], Any], state: Any, times: int, xp: Any) -> Any:
    """`step` of `state`, so many times over: in Python if `xp` is NumPy, and else in one loop."""
    if xp is not np:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state
