"""A model of curves, as it is stored in a model file."""

import itertools
from typing import Any

import jax
import numpy as np

from fgp_jax.curves.blend import Bands, Blend, RouteWeights
from fgp_jax.curves.components import Scores, Shapes
from fgp_jax.curves.hidden import HiddenState
from fgp_jax.curves.leaning import LEANING, with_coarse
from fgp_jax.curves.records import RecordBands
from fgp_jax.curves.recurrent import Member, Network
from fgp_jax.curves.step_process import StepBounds, StepParameters, StepProcess
from fgp_jax.curves.stepping import SteppingState
from fgp_jax.curves.tapes import Gauges, Head
from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import Taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.declarations import (
    part_from_json,
    part_to_json,
    space_from_json,
    space_to_json,
)
from fgp_jax.models.low_fidelity import restored_low_fidelity
from fgp_jax.models.number import Model
from fgp_jax.routes import BUILT_IN, Components, Hidden, Sampler, Stepping
from fgp_jax.settings import BySettings
from fgp_jax.tracing import row_of, stacked

# The package's own records, by the name of their folder: the class of each, and the names in it.
_RECORDS: dict[str, tuple[Any, names.Names]] = {
    "held_out": (dict, names.HELD_OUT),
    "shapes": (Shapes, names.SHAPES),
    "trust": (RouteWeights, names.TRUST),
    "bands": (Bands, names.BANDS),
    "stepper": (SteppingState, names.STEPPER),
    "routes": (StepProcess, names.ROUTE),
    "start": (StepProcess, names.ROUTE),
    "process": (StepParameters, names.PROCESS),
    "reader": (Sampler, names.READER),
    "bounds": (StepBounds, names.BOUNDS),
}
# Those that are stored with their layout, which may differ from model to model.
_NESTED: dict[str, tuple[Any, names.Names]] = {
    "hidden": (HiddenState, names.HIDDEN),
    "member": (Member, names.MEMBER),
    "network": (Network, names.NETWORK),
    "gauges": (Gauges, names.GAUGES),
    "head": (Head, names.HEAD),
    "taps": (Taps, names.TAPS),
    "record_bands": (RecordBands, names.RECORD_BANDS),
}
_NAMED = BUILT_IN | LEANING
_RECORD_OF = {kind: name for name, (kind, _) in _RECORDS.items() if kind is not dict}


def stored_curves(model: Any) -> Stored:
    """Its members are the models of the principal components' scores."""
    blend = jax.device_get(model._blend)
    arrays = {"t": model.t}
    space = write_runs(arrays, "", model.runs, model.y)
    arrays |= names.by_name(names.HELD_OUT, model._held_out, "held_out/")
    arrays |= names.by_name(names.BLEND, blend, "fitted/")
    records = {"shapes": blend.states[0].shapes, "trust": blend.weighting, "bands": blend.bands}
    write_nested(arrays, "fitted", records)
    allowed = [
        name
        if each == BySettings(_NAMED.get(name := each.value.name))
        else part_to_json(each.value)
        for each in model._allowed
    ]
    routes = {"allowed": allowed, "tried": model._tried, "used": model._used}
    # The scores of a route that leans are stored as the components' are, as members.
    members, states = model._score_models(), list(blend.states[1:])
    for place, name in enumerate(model._used[1:]):
        if name in LEANING and isinstance(scores := states[place]["inner"], Scores):
            members += _left_models(model, LEANING[name], states[place])
            states[place] = states[place] | {"inner": scores.shapes}
    routes["states"] = write_nested(arrays, "states", tuple(states))
    document = {"routes": routes, "space": space}
    stated, coarse = ({}, ()) if blend.coarse is None else model._blend.coarse.stored()
    return Stored(document | stated, arrays, (*members, *coarse))


def _left_models(model: Any, route: Any, state: dict[str, Any]) -> list[Model]:
    """The model of each score of what the coarse curves leave."""
    _, runs, y = model._training()
    return score_models(
        state["inner"], *route._problem(state, with_coarse(runs, *model._blend.coarse.at(runs)), y)
    )


def score_models(state: Scores, runs: Runs, y: OutputCurve) -> list[Model]:
    """The model of each principal component's score."""
    shapes, *fits = jax.device_get(state)
    scores = enumerate(shapes.scores(y.values).T)
    return [Model(runs._outlined(), each, None, *row_of(fits, i)) for i, each in scores]


def read_curves(archive: Archive, document: dict[str, Any], members: list[Any]) -> tuple:
    """The fields of the `CurveModel`."""
    (runs, y), routes = read_runs(archive, "", document["space"]), document["routes"]
    t, held = archive.array("t", (None,)), _record(archive, "held_out", "held_out")
    classes = (Components, Stepping, Hidden, *archive.parts)
    allowed = [
        _NAMED[each] if isinstance(each, str) else part_from_json(each, classes)
        for each in routes["allowed"]
    ]
    by_name = {"components": Components()} | {each.name: each for each in allowed}
    tried, used, fitted = tuple(routes["tried"]), tuple(routes["used"]), archive.within("fitted")
    if not {*tried, *used} <= by_name.keys():
        raise ValueError("it has an unknown route")
    if "states" in routes:
        states, bands = (
            read_nested(archive, "states", routes["states"]),
            _record(fitted, "bands", "bands"),
        )
    else:  # version 2 stacks the stepping routes, and its bands do not follow the output's size
        every: Any = _record(fitted, "stepper", "stepper") if used[1:] else None
        states = [every._replace(step=row_of(every.step, i)) for i in range(len(used) - 1)]
        bands = _record(fitted, "bands", "bands", even=1.0, growth=0 * t, origin=0.0)
    shapes, weighting = (_record(fitted, name, name) for name in ("shapes", "trust"))
    units = names.by_field(names.BLEND, {name: fitted.array(name, None) for name in names.BLEND})
    require_finite_arrays(t, shapes, weighting, bands, units["center"], units["scale"])
    require_finite_arrays([each for each in states if isinstance(each, SteppingState)])
    require_finite_arrays([each[:3] for each in states if isinstance(each, HiddenState)])
    predictors = tuple(BySettings(by_name[name]._predictor) for name in used)
    left, coarse = iter(members), None

    def scores(shapes: Shapes) -> Scores:
        own = itertools.islice(left, len(shapes.basis))
        return Scores(shapes, *stacked([(e.log_likelihood, e.status, e._process) for e in own]))

    first, states = scores(shapes), list(states)
    for place, name in enumerate(used[1:]):
        if name in LEANING and isinstance(states[place]["inner"], Shapes):
            states[place]["inner"] = scores(states[place]["inner"])
    if "low_fidelity" in document:
        coarse = restored_low_fidelity(document["low_fidelity"], next(left), runs.space, t)
    states, units = (first, *states), units | {"coarse": coarse}
    blend = Blend(runs.space, predictors, states, **units, weighting=weighting, bands=bands)
    shape = jax.eval_shape(Blend.moments, blend, runs.matrix)[0].shape
    if {shape, held["mean"].shape, held["std"].shape} != {(len(runs), len(t))}:
        raise ValueError("its curves do not have one length")
    return runs, y, t, jax.device_put(blend), held, tuple(map(BySettings, allowed)), tried, used


def write_runs(arrays: dict[str, Any], folder: str, runs: Runs, y: OutputCurve) -> dict[str, Any]:
    """Add the arrays of these runs and their curves, and return their space as JSON."""
    arrays |= {f"{folder}runs": runs.matrix, f"{folder}y/t": y.t, f"{folder}y/values": y.values}
    return space_to_json(runs.space)


def read_runs(archive: Archive, folder: str, stored: dict[str, Any]) -> tuple[Runs, OutputCurve]:
    """The inverse."""
    space = space_from_json(stored)
    runs = Runs.from_matrix(space, archive.array(f"{folder}runs", (None, space.width)))
    values = archive.array(f"{folder}y/values", (len(runs), None))
    return runs, OutputCurve(archive.array(f"{folder}y/t", None), values)


def write_nested(arrays: dict[str, Any], path: str, value: Any) -> Any:
    """Add a nested value's arrays under this path, and return its layout, as JSON."""
    if (record := _RECORD_OF.get(kind := type(value))) is not None:
        write_nested(arrays, path, names.by_name(_RECORDS[record][1], value))
        return {"record": record}
    for name, (known, inside) in _NESTED.items():
        if kind is known:
            fields = {k: getattr(value, field) for k, field in inside.items()}
            return {name: write_nested(arrays, path, fields)}
    if kind is dict and all(isinstance(name, str) for name in value):
        return {"dict": {k: write_nested(arrays, f"{path}/{k}", each) for k, each in value.items()}}
    if kind in (tuple, list):
        return {
            kind.__name__: [write_nested(arrays, f"{path}/{i}", v) for i, v in enumerate(value)]
        }
    if value is None:
        return None
    if not isinstance(value, np.ndarray | np.generic | int | float) or path in arrays:
        raise InputError(
            f"a route's state holds a {kind.__name__} at {path!r}, but a model file takes only "
            "arrays and Samplers, in plain tuples, lists and dicts by name"
        )
    arrays[path] = value
    return {"array": np.asarray(value).dtype.name}


def read_nested(archive: Archive, path: str, layout: Any) -> Any:
    """The inverse."""
    if layout is None:
        return None
    ((kind, inner),) = layout.items()
    if kind == "record":
        return _record(archive, path, inner)
    if kind in _NESTED:
        known, inside = _NESTED[kind]
        return known(**names.by_field(inside, read_nested(archive, path, inner)))
    if kind == "array":
        return archive.array(path, None).astype(inner)
    if kind == "dict":
        return {name: read_nested(archive, f"{path}/{name}", each) for name, each in inner.items()}
    items = (read_nested(archive, f"{path}/{i}", each) for i, each in enumerate(inner))
    return {"tuple": tuple, "list": list}[kind](items)


def _record(archive: Archive, path: str, name: str, **given: Any) -> Any:
    """One of the `_RECORDS`, with any fields that are `given` and not stored."""
    (kind, inside), folder = _RECORDS[name], archive.within(path)

    def field(name: str) -> Any:
        present = folder.within(name).names()
        if name in ("start", "to_times") and not present and name not in folder:
            return None
        if name == "values" and present:  # parameters go by their own names
            return {each: folder.array(f"{name}/{each}", None) for each in present}
        return _record(folder, name, name) if name in _RECORDS else folder.array(name, None)

    return kind(**names.by_field(inside, {k: field(k) for k in inside if k not in given}), **given)
