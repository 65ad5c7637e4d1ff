"""Parameters on a scale without limits, for one's own optimiser or sampler."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.named import searched_value
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.parameters import Parameter
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.tracing import as_floats


def to_unconstrained(spec: ModelSpec, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The same pytree with each positive parameter as its logarithm: the scale that `fit` searches.

    The 0 of an absent part becomes −1000, where it has no gradient and so stays absent.
    """

    def free(label: str, value: Any, declared: Parameter) -> Any:
        return jnp.asarray(searched_value(label, value, declared).reshape(declared.shape))

    return _each_value(free, spec, parameters)


def from_unconstrained(spec: ModelSpec, unconstrained: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `to_unconstrained`. It does not keep to the bounds of `fit`'s search."""

    def bound(label: str, value: Any, declared: Parameter) -> Any:
        return jnp.asarray(declared._value(as_floats(label, value)))

    return _each_value(bound, spec, unconstrained)


def _each_value(change: Callable[..., Any], spec: ModelSpec, named: Mapping[str, Any]) -> dict:
    if not isinstance(named, Mapping):
        raise InputError(f"parameters must be a dict, as Model.parameters is, got {named!r}")
    spec = checked_spec(spec)
    declared = spec._parameters("variance" not in spec._parameters(False))
    changed = {}
    for name, given in named.items():
        if name not in declared:
            raise unknown_name("parameter", name, declared)
        if isinstance(given, Mapping):
            changed[name] = {k: change(f"{name} of {k!r}", given[k], declared[name]) for k in given}
        else:
            changed[name] = change(name, given, declared[name])
    return changed
