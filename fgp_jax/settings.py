"""Comparing users' objects by every setting that they hold.

JAX finds compiled code by the equality of static arguments. A part that inherits its equality, or
leaves a field out of it, would so run with another instance's settings.
"""

import dataclasses
import functools
import types
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from fgp_jax.errors import InputError

Held = TypeVar("Held")
_PLAIN = (bool, int, float, complex, str, bytes, type(None), type, types.ModuleType, np.generic)


class BySettings(Generic[Held]):
    """A static argument that equals another if their values had the same settings when given."""

    def __init__(self, value: Held) -> None:
        self.value, self._settings = value, settings_of(value)
        self._hash = hash(self._settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BySettings) and self._settings == other._settings

    def __hash__(self) -> int:
        return self._hash


def settings_of(value: Any, within: tuple[int, ...] = ()) -> Any:
    """All that `value` holds, as nested tuples. A function is its code and what it closes over."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, BySettings):
        return value._settings
    if id(value) in within:
        return ("circle", within.index(id(value)))
    inner = functools.partial(settings_of, within=(*within, id(value)))
    if isinstance(value, jax.core.Tracer):
        raise InputError(
            "a setting of a part or an optimizer cannot be traced by jit, vmap or grad; declare "
            "it in the part's parameters(), and give its value with the other parameters"
        )
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array):
        return (value.shape, str(value.dtype), np.asarray(value).tobytes())
    if isinstance(value, tuple | list):
        return (type(value), *map(inner, value))
    if isinstance(value, Mapping):
        return (dict, *((key, inner(each)) for key, each in value.items()))
    if isinstance(value, set | frozenset):
        return frozenset(value)
    if isinstance(value, functools.partial):
        return (functools.partial, inner((value.func, value.args, value.keywords)))
    if isinstance(value, types.MethodType):
        return (value.__func__, inner(value.__self__))
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        held = (cells, value.__defaults__, value.__kwdefaults__)
        return (value.__code__, id(value.__globals__), inner(held))
    if type(value).__module__.partition(".")[0] in ("jax", "jaxlib", "numpy", "builtins"):
        return value if isinstance(value, Hashable) else repr(value)
    return (type(value), inner(attributes(value)))


def attributes(value: Any) -> dict[str, Any]:
    """An object's data by name, its classes' too, without what it has only cached."""
    found: dict[str, Any] = {}
    for kind in reversed(type(value).__mro__[:-1]):
        for name, each in vars(kind).items():
            is_data = isinstance(each, _PLAIN + (tuple, list, np.ndarray, jax.Array))
            if (is_data or isinstance(each, types.MemberDescriptorType)) and name[:2] != "__":
                found[name] = getattr(value, name, None)
    for name, each in getattr(value, "__dict__", {}).items():
        is_cached = isinstance(getattr(type(value), name, None), functools.cached_property)
        if not is_cached and name != "_hash":
            found[name] = each
    return dict(sorted(found.items()))


def nested_parts(value: Any) -> list[Any]:
    """`value` and every dataclass that it holds, however deep."""
    if isinstance(value, tuple | list):
        return [part for each in value for part in nested_parts(each)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [value, *nested_parts(list(attributes(value).values()))]
    return []


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True
