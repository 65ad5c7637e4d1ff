"""Whatever is public and is annotated as a JAX or a NumPy array is one, on concrete arguments."""

import functools
import inspect
import typing
from pathlib import Path

import jax
import numpy as np
import pytest
from jaxtyping import AbstractArray, Array, Float

import fgp_jax as fgp
from fgp_jax.tracing import AnyArray
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, draw, simulate
from tests.test_interface import members, public_objects

PUBLIC = {name: value for name, value in public_objects() if not name.startswith("parts.")}
RESULTS = (fgp.Prediction, fgp.MeanDerivative, fgp.SobolIndices, fgp.VarianceShares)


def array_types(annotation):
    """The kinds of array that an annotation names, however deep."""
    if isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        return (annotation.array_type,)
    if annotation in (jax.Array, np.ndarray):
        return (annotation,)
    return sum(map(array_types, typing.get_args(annotation)), ())


def mismatches(label, annotation, value):
    kinds = array_types(annotation)
    kinds += (np.generic,) * (np.ndarray in kinds)
    wrong = {type(leaf).__name__ for leaf in jax.tree.leaves(value) if not isinstance(leaf, kinds)}
    return [f"{label} is {name}" for name in wrong]


def returned(function):
    return inspect.get_annotations(function).get("return")


def call(function, arguments):
    parameters = inspect.signature(function).parameters
    return function(**{n: arguments[n] for n, p in parameters.items() if p.default is p.empty})


def faults_of(instance, arguments):
    """Of its fields, its properties and what its methods return."""
    kind, faults = type(instance), []
    fields = {k: v for base in kind.__mro__ for k, v in inspect.get_annotations(base).items()}
    for name in members(kind):
        member = inspect.getattr_static(kind, name, None)
        function = member.func if isinstance(member, functools.cached_property) else member
        function = member.fget if isinstance(member, property) else function
        annotation = returned(function) if inspect.isfunction(function) else fields.get(name)
        if array_types(annotation) and name not in arguments.get("untried", ()):
            value = getattr(instance, name)
            value = call(value, arguments) if inspect.ismethod(value) else value
            faults += mismatches(f"{kind.__name__}.{name}", annotation, value)
    return faults


def test_a_wrong_annotation_is_noticed():
    values = {"a": (np.zeros(2), jax.device_put(np.zeros(2)))}
    assert mismatches("x", dict[str, tuple[Float[Array, "n"], ...]], values) == ["x is ndarray"]
    assert not mismatches("x", dict[str, tuple[Float[AnyArray, "n"], ...]], values)


@pytest.mark.slow
def test_arrays_are_of_the_kind_that_is_annotated():
    runs, curve = draw(), SPACE.curve("f")
    model = fgp.condition(PAPER, RANGES, runs, simulate(runs))
    # Each required argument is found by its name.
    arguments = {"key": KEY, "spec": PAPER, "parameters": RANGES, "model": model, "y": model.y}
    arguments |= {"runs": runs, "space": SPACE, "curve": curve, "basis": curve.basis, "n": 5}
    arguments |= {"name": "f", "t": np.linspace(0, 1, 5), "matrix": np.eye(5), "new": draw(9, 1)}
    grid = fgp.parts.CurveGrid(curve.basis, jax.device_put(np.eye(5)), None, {})
    objects, faults = [model, model.status, runs, SPACE, curve, curve.basis, grid], []
    for name, function in PUBLIC.items():
        if not inspect.isfunction(function):
            continue
        if returned(function) in RESULTS or name == "predict":
            objects.append(call(function, arguments))
        elif name == "level_distances":
            space = fgp.Space({"f": fgp.Category(["x", "y", "z"])})
            levels = fgp.Runs(space, {"f": ["x", "y", "z"]})
            own = fgp.condition(PAPER, fgp.initial_parameters(PAPER, levels), levels, [1, 2, 4])
            faults += mismatches(name, returned(function), function(own, "f"))
        elif array_types(returned(function)):
            own = PUBLIC.get(f"{name}_space".replace("tearing_margin", "springback"))
            given = arguments | ({"runs": draw(3, space=own())} if own else {})
            faults += mismatches(name, returned(function), call(function, given))
    maps = draw(2, space=fgp.simulators.plate_space()).field("thickness", [0.0], [0.0])
    faults += mismatches("Runs.field", returned(fgp.Runs.field), maps)
    arguments["untried"] = ["field", "levels"]  # these runs have no field and no category
    faults += [fault for each in objects for fault in faults_of(each, arguments)]
    posterior = fgp.load(Path(__file__).parent / "model_files/version1/posterior.fgp")
    name, declared = next(iter(posterior.space.curves.items()))
    arguments = {"key": KEY, "new": posterior.runs[:2], "name": name}
    faults += faults_of(posterior, arguments | {"t": np.linspace(*declared.domain, 5)})
    assert not faults, "\n".join(faults)
