"""What was released keeps working. `python -m tests.test_interface` records additions."""

import dataclasses
import inspect
import json
from pathlib import Path

import click
import pytest

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.sklearn import FunctionalGPRegressor

RECORD = Path(__file__).with_name("interface.json")
REQUIRED = "(required)"


def public_objects():
    for name in fgp.__all__:
        value = getattr(fgp, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value
    yield "sklearn.FunctionalGPRegressor", FunctionalGPRegressor


def signature(function):
    return [
        [
            p.name,
            p.kind.name,
            REQUIRED if p.default is p.empty else repr(p.default).split(" at 0x")[0],
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("fgp_jax")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith(("_", "tree_")))


def interface():
    found = {}
    for name, value in public_objects():
        is_class = inspect.isclass(value)
        # Results are made by the library, so only what they offer is promised.
        made_by_users = not is_class or name in CONSTRUCTED or name.startswith("parts.")
        made_by_users &= name not in ("parts.CurveGrid", "parts.Pairs")
        found[name] = signature(value) if callable(value) and made_by_users else []
        for member in members(value) if is_class else ():
            inner = getattr(value, member, None)
            found[f"{name}.{member}"] = (
                signature(inner) if inspect.isroutine(inner) and callable(inner) else []
            )
    for name in main.list_commands(None):
        flags = []
        for option in main.get_command(None, name).params:
            default = REQUIRED if option.required else repr(option.to_info_dict()["default"])
            if isinstance(option, click.Argument):
                flags.append([option.name, "POSITIONAL_ONLY", default])
            else:
                flags += [[flag, "KEYWORD_ONLY", default] for flag in option.opts]
                choices = getattr(option.type, "choices", ())
                flags += [[f"{option.opts[-1]}={each}", "KEYWORD_ONLY", ""] for each in choices]
        found[f"fgp {name}"] = flags
    return found


CONSTRUCTED = {"Basis", "Curve", "ModelSpec", "Runs", "Space", "sklearn.FunctionalGPRegressor"}


def breaks(old, new):
    """How a call that fitted the parameters `old` could fail, or change, with `new`."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and places[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default not in (REQUIRED, places[name][2]):
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    added = [name for name, kind, default in new if default == REQUIRED and "VAR" not in kind]
    return faults + [f"{name} is new and required" for name in added if name not in known]


def faults_against_record():
    current, faults = interface(), []
    for name, old in json.loads(RECORD.read_text()).items():
        faults += [
            f"{name}: {fault}"
            for fault in (breaks(old, current[name]) if name in current else ["gone"])
        ]
    return faults


def test_nothing_recorded_is_removed_or_changed():
    assert faults_against_record() == []


def test_every_addition_is_recorded():
    assert interface() == json.loads(RECORD.read_text()), "run python -m tests.test_interface"


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=5, *, c=2: None, "b has another default"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_breaks_are_noticed(changed, fault):
    assert breaks(signature(lambda a, b=1, *, c=2: None), signature(changed)) == [fault] * bool(
        fault
    )


def test_every_public_name_is_documented():
    for name, value in public_objects():
        made_up = dataclasses.is_dataclass(value) and value.__doc__.startswith(
            f"{name.split('.')[-1]}("
        )
        assert value.__doc__ and not made_up, name


if __name__ == "__main__":
    if RECORD.exists() and (found := faults_against_record()):
        raise SystemExit("\n".join(found))
    lines = (
        f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(interface().items())
    )
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
