"""Parameters by name, as users give and get them, and their place in the search vector."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.parts.parameters import Parameter
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module, as_floats, is_concrete, require_finite

# Set by the arguments `mean` and `variance`, in the output's units, and not among the parameters.
_ARGUMENTS = {"mean": "mean", "mean_coefficients": "mean", "variance": "variance"}


def given_names(mean: ArrayLike | None, variance: ArrayLike | None) -> tuple[str, ...]:
    """`Structure.given`, for these arguments."""
    pairs = (("mean_coefficients", mean), ("variance", variance))
    return tuple(name for name, value in pairs if value is not None)


def owners_of(structure: Structure, space: Space) -> dict[str, tuple[str, ...] | None]:
    """For each parameter that users name, the inputs that each have a value; None for one value."""
    return {
        name: None if own is None else tuple(space.names[i] for i in own)
        for name, own in structure.owners.items()
        if name not in structure.given
    }


def sites_of(structure: Structure, space: Space) -> Iterator[tuple[str, str | None, slice]]:
    """Each parameter's name, with each of its inputs' names or None, and their entries."""
    for name, owners in owners_of(structure, space).items():
        start, size = structure.entries[name].start, math.prod(structure.parameters[name].shape)
        for place, owner in enumerate((None,) if owners is None else owners):
            yield name, owner, slice(start + place * size, start + (place + 1) * size)


def site_label(name: str, owner: str | None) -> str:
    """Such as `nugget` or `ranges[force]`."""
    return name if owner is None else f"{name}[{owner}]"


def by_name(structure: Structure, space: Space, vector: Float[Array, "*draws size"]) -> dict:
    """A search vector in the form of `Model.parameters`."""
    values, named = structure.unpack(vector), dict[str, Any]()
    for name, owners in owners_of(structure, space).items():
        if owners is None:
            named[name] = values[name][()]
        elif owners:
            each = array_module(values).moveaxis(values[name], np.ndim(vector) - 1, 0)
            named[name] = dict(zip(owners, each, strict=True))
    return named


def fixed_entries(
    structure: Structure, space: Space, fixed: Mapping[str, Any] | None, label: str = "fixed"
) -> tuple[Any, np.ndarray]:
    """A search vector that holds the values in `fixed`, and which of its entries they are."""
    is_fixed = np.zeros(structure.size, dtype=bool)
    if fixed is None:
        return np.zeros(structure.size), is_fixed
    if not isinstance(fixed, Mapping):
        raise InputError(
            f"{label} must be a dict such as {{'ranges': {{name: 0.5}}}}, got {fixed!r}"
        )
    _check_names(structure, space, fixed, label)
    pieces = []
    for name, owner, entries in sites_of(structure, space):
        is_fixed[entries] = name in fixed and (owner is None or owner in fixed[name])
        if is_fixed[entries.start]:
            value = fixed[name] if owner is None else fixed[name][owner]
            whose = f"{label} {name}" + ("" if owner is None else f" of {owner!r}")
            pieces.append((entries, searched_value(whose, value, structure.parameters[name])))
    return _placed(np.zeros(structure.size), pieces), is_fixed


def with_given(
    training: Training,
    entries: tuple[Any, np.ndarray],
    mean: ArrayLike | None,
    variance: ArrayLike | None,
) -> tuple[Any, np.ndarray]:
    """The fixed `entries`, with a mean and a σ² that are given in the output's units."""
    structure, scaling = training.structure, training.scaling
    (vector, is_fixed), pieces = entries, []
    if mean is not None:
        beta = checked_mean(structure, mean) - scaling.y_center * np.eye(structure.terms)[0]
        pieces.append((structure.entries["mean_coefficients"], beta / scaling.y_scale))
    if variance is not None:
        searched = searched_value("variance", variance, structure.parameters["variance"])
        shift = 2 * array_module(scaling).log(scaling.y_scale)
        pieces.append((structure.entries["variance"], searched - shift))
    for place, _ in pieces:
        is_fixed = is_fixed.copy()
        is_fixed[place] = True
    return _placed(vector, pieces), is_fixed


def checked_mean(structure: Structure, mean: ArrayLike) -> Any:
    """The mean's coefficients. One number is a constant mean, whatever the regressors."""
    beta = as_floats("mean", mean)
    require_finite("mean", beta)
    if beta.shape not in ((), (structure.terms,)):
        raise InputError(
            f"mean must be one number, or {structure.terms} coefficients as in "
            f"model.mean_coefficients, got shape {beta.shape}"
        )
    return beta if beta.ndim else beta * np.eye(structure.terms)[0]


def require_every_parameter(structure: Structure, space: Space, is_given: np.ndarray) -> None:
    """Refuse parameters of which some are missing."""
    sites = sites_of(structure, space)
    if missing := [site_label(*site[:2]) for site in sites if not is_given[site[2].start]]:
        listed = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
        raise InputError(f"the parameters lack {listed}; fgp.initial_parameters gives them all")


def searched_value(label: str, value: Any, parameter: Parameter) -> Any:
    """One checked value of a parameter as entries of the search vector."""
    array = as_floats(label, value)
    if array.shape != parameter.shape:
        raise InputError(f"{label} must have shape {parameter.shape}, got {array.shape}")
    require_finite(label, array)
    too_low = array < 0 if parameter.optional else array <= 0
    if parameter.log and is_concrete(array) and too_low.any():
        raise InputError(f"{label} must be positive{' or 0' * parameter.optional}, got {value}")
    return parameter._searched(array).ravel()


def _check_names(structure: Structure, space: Space, named: Mapping[str, Any], label: str) -> None:
    known = owners_of(structure, space)
    for name, given in named.items():
        if name not in known and name in _ARGUMENTS:
            raise InputError(
                f"{name!r} does not belong in {label}; give it in the output's units, as the "
                f"argument {_ARGUMENTS[name]}="
            )
        if name not in known:
            raise unknown_name("parameter", name, known)
        if (owners := known[name]) is None:
            continue
        if not isinstance(given, Mapping):
            raise InputError(f"{label} {name} must be a dict by input name, got {given!r}")
        for owner in given:
            if owner not in owners:
                raise unknown_name(f"input in {label} {name}", owner, owners)


def _placed(vector: Any, pieces: list[tuple[slice, Any]]) -> Any:
    """`vector` with other values in some of its entries."""
    parts, done = [], 0
    for entries, values in sorted(pieces, key=lambda piece: piece[0].start):
        parts += [vector[done : entries.start]] * (done < entries.start) + [values]
        done = entries.stop
    return array_module(parts, vector).concatenate([*parts, vector[done:]])
