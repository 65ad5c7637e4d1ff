"""Parameters that the user sets by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.structure import Slot, Structure
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, as_floats, is_concrete, require_finite


def fixed_entries(
    structure: Structure, space: Space, fixed: Mapping[str, Any] | None
) -> tuple[Any, np.ndarray]:
    """A search vector that holds the fixed values, and which of its entries they are."""
    is_fixed = np.zeros(structure.size, dtype=bool)
    if fixed is None:
        return np.zeros(structure.size), is_fixed
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict such as {{'ranges': {{name: 0.5}}}}, got {fixed!r}")
    entries: list[Any] = [0.0] * structure.size
    for name, given in fixed.items():
        if name not in structure.slots:
            raise unknown_name("parameter", name, structure.slots)
        slot = structure.slots[name]
        for position, label, value in _by_owner(name, given, structure.owners(name, space)):
            flat = _searched(label, value, slot)
            start = slot.start + position * len(flat)
            entries[start : start + len(flat)] = list(flat)
            is_fixed[start : start + len(flat)] = True
    return array_module(entries).asarray(entries), is_fixed


def _by_owner(name: str, given: Any, owners: tuple[str, ...] | None) -> list[tuple[int, str, Any]]:
    if owners is None:
        return [(0, f"fixed {name}", given)]
    if not isinstance(given, Mapping):
        raise InputError(f"fixed {name} must be a dict by input name, got {given!r}")
    for owner in given:
        if owner not in owners:
            raise unknown_name(f"input in fixed {name}", owner, owners)
    return [(owners.index(each), f"fixed {name} of {each!r}", given[each]) for each in given]


def _searched(label: str, value: Any, slot: Slot) -> Any:
    array = as_floats(label, value)
    if array.shape != slot.parameter.shape:
        raise InputError(f"{label} must have shape {slot.parameter.shape}, got {array.shape}")
    require_finite(label, array)
    if not slot.parameter.log:
        return array.ravel()
    if is_concrete(array) and (array <= 0).any():
        raise InputError(f"{label} must be positive, got {value}")
    return array_module(array).log(array).ravel()
