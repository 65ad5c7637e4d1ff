"""Inputs that are given, and not a search's to choose: one value each, or a few to choose among."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import is_concrete

# What users give: by name a value, the values allowed, or a curve; or one run of some inputs.
Known: TypeAlias = Runs | Mapping[str, Any] | None
# The same, checked: each name with its allowed values or its coefficients, as a run holds them.
Given: TypeAlias = tuple[tuple[str, tuple[float, ...]], ...]


def given_in(space: Space, known: Known) -> Given:
    """Check what is known against the space."""
    if isinstance(known, Runs) and len(known) != 1:
        raise InputError(f"known must hold one run, got {len(known)}")
    found = []
    for name, value in by_input(space, known).items():
        values = rows_of(space, name, value)
        if name in space.curves and len(values) != 1:
            raise InputError(f"known must hold one curve {name!r}, got {len(values)}")
        own = values[0] if name in space.curves else np.unique(values)
        found.append((name, tuple(own.tolist())))
    given = tuple(sorted(found))
    if (held := axes_given(space, given).held) is not None and not np.isnan(held).any():
        raise InputError("every input is known, so nothing is left to search; use fgp.predict")
    return given


def by_input(space: Space, known: Known) -> dict[str, Any]:
    """What is known of each input, as it was given."""
    if not isinstance(known, Runs | Mapping | None):
        raise InputError(f"known must be a dict by input, as in {{'gap': 1.5}}, got {known!r}")
    found = (
        dict.fromkeys(known.space.names, known) if isinstance(known, Runs) else dict(known or {})
    )
    for name in found:
        if name not in space.names:
            raise unknown_name("input in known,", name, space.names)
    if not is_concrete(list(found.values())):
        raise InputError("known values cannot be traced by jit, vmap or grad")
    return found


def rows_of(space: Space, name: str, value: Any) -> np.ndarray:
    """One or several values of an input, as rows of its columns."""
    alone = space._only([name])
    if isinstance(value, Runs):
        return np.asarray(value.in_space(alone).matrix)
    each = alone.inputs[name]
    shapes = [(each.basis.size,), each.size] if name in space.curves else [()]  # type: ignore[union-attr]
    value = sorted(value) if isinstance(value, set | frozenset) else value
    if not np.size(value):
        raise InputError(f"known gives {name!r} no value")
    value = [value] if np.shape(value) in shapes else value
    return np.asarray(Runs(alone, {name: value}).matrix)


def axes_given(space: Space, given: Given) -> Axes:
    """The space's axes, with these inputs held or kept to their values."""
    axes = space._axes
    for name, values in given:
        own = space.columns(name)
        if name in space.curves or len(values) == 1:
            held = np.full(space.width, np.nan) if axes.held is None else axes.held
            held[own] = values
            axes = axes._replace(held=held)
        else:
            axes = axes.listing(own.start, values)
    return axes


def as_known(given: Given) -> dict[str, Any]:
    """The inverse of `given_in`."""
    return {name: np.array(values) for name, values in given}


def distance_from(given: Given, runs: Runs) -> np.ndarray:
    """How far each run is from what is given, in the widths of the bounds; 0 but for rounding."""
    space, total = runs.space, np.zeros(len(runs))
    for name, values in given:
        gaps = abs(np.asarray(runs.matrix)[:, space.columns(name)] - np.array(values)[None])
        gaps = gaps.max(axis=1) if name in space.curves else gaps.min(axis=1)
        gaps /= np.ptp(space.inputs[name].bounds)
        total += gaps * (gaps > 1e-6)
    return total
