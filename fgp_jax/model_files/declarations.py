"""Spaces and model specifications as JSON. A part is stored by its class's name and its fields."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from fgp_jax import parts
from fgp_jax.errors import InputError
from fgp_jax.gp.parts.automatic import QUICK
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.curve import curve_fields
from fgp_jax.inputs.kinds import Category, Field, Scalar
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.model_files.names import ORIGIN, by_field, by_name
from fgp_jax.settings import settings_of


class UnknownPartError(InputError):
    """A stored model has a part whose class was not given."""


def space_to_json(space: Space) -> dict[str, Any]:
    """The inputs, in order."""
    origins = {name: by_name(ORIGIN, origin) for name, origin in space.origins.items()}
    return (
        ({"origins": origins} if origins else {})
        | {
            "scalars": [
                {"name": name} | _scalar_fields(each) for name, each in space.scalars.items()
            ],
            "curves": [{"name": name} | curve_fields(each) for name, each in space.curves.items()],
        }
        | ({"constraints": space.constraints} if space.constraints else {})
    )


def _scalar_fields(each: tuple[float, float] | Scalar | Category) -> dict[str, Any]:
    if isinstance(each, Category):
        return {"levels": each.levels}
    listed = {"values": values} if (values := getattr(each, "values", None)) else {}
    return (
        {"bounds": tuple(each)}
        | listed
        | {k: True for k in ("integer", "log", "periodic") if getattr(each, k, False)}
    )


def space_from_json(stored: dict[str, Any]) -> Space:
    """The inverse of `space_to_json`."""
    scalars, curves = (
        {
            entry["name"]: _declared(group, {k: v for k, v in entry.items() if k != "name"})
            for entry in stored[group]
        }
        for group in ("scalars", "curves")
    )
    origins = {
        name: Origin(**by_field(ORIGIN, each)) for name, each in stored.get("origins", {}).items()
    }
    return Space(scalars, curves, constraints=stored.get("constraints", ()), origins=origins)


def _declared(group: str, fields: dict[str, Any]) -> Any:
    if group == "curves":
        return (Field if isinstance(fields.get("size"), list | tuple) else Curve)(**fields)
    return Category(**fields) if "levels" in fields else Scalar(*fields.pop("bounds"), **fields)


def is_built_in(kind: type) -> bool:
    """Whether `load` knows this class of part without being given it."""
    return kind is ModelSpec or getattr(parts, kind.__name__, None) is kind


def part_to_json(part: Any) -> Any:
    """A spec, a part, or the value of one of their fields."""
    if dataclasses.is_dataclass(part):
        fields = {f.name: part_to_json(getattr(part, f.name)) for f in dataclasses.fields(part)}
        name = type(part).__name__
        if is_built_in(type(part)):
            return {"part": name, "fields": fields}
        _require_whole(part)
        return {"own_part": name, "fields": fields}
    if isinstance(part, tuple):
        return [part_to_json(item) for item in part]
    if part is None or isinstance(part, bool | int | float | str | np.number):
        return part.item() if isinstance(part, np.number) else part
    raise InputError(
        f"it holds {part!r}, but a part must be a frozen dataclass whose fields are numbers, text, "
        "tuples or other parts"
    )


def _require_whole(part: Any) -> None:
    """Refuse a part that its fields, which are all that a file holds, would not bring back."""
    fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    try:
        is_whole = settings_of(type(part)(**fields)) == settings_of(part)
    except TypeError:
        is_whole = False
    if not is_whole:
        raise InputError(
            f"the part {type(part).__name__} has settings that are not its fields; "
            "decorate it with @dataclasses.dataclass(frozen=True) and make each setting a field"
        )


def part_from_json(stored: Any, own_parts: Iterable[type]) -> Any:
    """The inverse of `part_to_json`. It makes only built-in classes and those given."""
    classes = {
        "part": {name: getattr(parts, name) for name in parts.__all__} | {"ModelSpec": ModelSpec},
        "own_part": {kind.__name__: kind for kind in own_parts},
    }

    given = [k for k, kind in classes["own_part"].items() if not kind.__module__.startswith("fgp_")]

    def make(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(make, value)) if isinstance(value, list) else value
        origin = "own_part" if "own_part" in value else "part"
        name = value[origin]
        if name not in classes[origin]:
            needed = ", ".join([*given, name])
            cure = f"pass its class, as in fgp.load(path, parts=[{needed}])"
            cure = cure if origin == "own_part" else "it needs a newer fgp_jax"
            raise UnknownPartError(f"the model has a part {name!r} that is not built in; {cure}")
        return classes[origin][name](**{key: make(item) for key, item in value["fields"].items()})

    return make(stored)


def spec_from_json(stored: Any, own_parts: Iterable[type]) -> ModelSpec:
    """The same for a model specification."""
    spec = part_from_json(stored, own_parts)
    if not isinstance(spec, ModelSpec):
        raise ValueError("it has no model specification")
    # Before version 3 this was no field, and came with the automatic models' variants.
    if "approximation" not in stored["fields"] and len(spec.variants) > 1 and spec.inflate:
        return dataclasses.replace(spec, approximation=QUICK.approximation)
    return spec
