"""Storing models that are built from other models, each of which is stored as it would be alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.declarations import space_from_json, space_to_json
from fgp_jax.outputs.belief import Fitted, Stepper
from fgp_jax.outputs.blending import Bands, Trust
from fgp_jax.outputs.causal import ROUTES, Limits, Process, Route
from fgp_jax.outputs.components import Shapes, member, stacked
from fgp_jax.outputs.curve_model import CurveModel, HeldOut
from fgp_jax.outputs.features import Reader, coding_of
from fgp_jax.outputs.readings import reading_of
from fgp_jax.outputs.several import Models
from fgp_jax.outputs.summary import Summary, tied
from fgp_jax.settings import BySettings

# The folders of a model of curves, at any depth: the class of each, and the names in it.
_RECORDS: dict[str, tuple[Any, names.Names]] = {
    "fitted": (Fitted, names.FITTED),
    "held_out": (HeldOut, names.HELD_OUT),
    "shapes": (Shapes, names.SHAPES),
    "stepper": (Stepper, names.STEPPER),
    "trust": (Trust, names.TRUST),
    "bands": (Bands, names.BANDS),
    "routes": (Route, names.ROUTE),
    "start": (Route, names.ROUTE),
    "process": (Process, names.PROCESS),
    "values": (dict, names.ROUTE_PARAMETERS),
    "reader": (Reader, names.READER),
    "bounds": (Limits, names.BOUNDS),
}


def stored_composite(model: Any, store: Callable[[Any], Stored]) -> Stored:
    """The document and the arrays. `store` gives those of each member."""
    document: dict[str, Any]
    arrays: dict[str, Any]
    if isinstance(model, Summary):
        if model._reading.value.own is not None:
            raise InputError(
                "a model file holds no code, so a summary by your own function cannot be saved; "
                "save its .curves, and summarize that again after loading"
            )
        members = [model.curves, model.direct]
        document = {"kind": "summary", "reading": model._reading.value.name}
        arrays = {"numbers": model._numbers, "held_out": model._held_out}
    elif isinstance(model, Models):
        members = list(model.values())
        document = {"kind": "several", "names": list(model), "space": space_to_json(model.space)}
        arrays = {"runs": model.runs.matrix} | {f"rows/{i}": r for i, r in enumerate(model._rows)}
    else:
        require_finite_arrays(model.t, model._fitted._replace(limits=None))
        members = [member(model._scores, i) for i in range(len(model._fitted.shapes.basis))]
        routes = {"allowed": model._allowed, "tried": model._tried, "used": model._used}
        document = {"kind": "curves", "routes": routes, "space": space_to_json(model.space)}
        arrays = {"runs": model.runs.matrix, "y/t": model.y.t, "y/values": model.y.values}
        arrays |= {"t": model.t} | _flat("fitted", model._fitted)
        arrays |= _flat("held_out", model._held_out)
    document["members"] = []
    for i, (own, more) in enumerate(map(store, members)):
        document["members"].append(own)
        arrays |= {f"members/{i}/{name}": array for name, array in more.items()}
    return document, arrays


def read_composite(archive: Archive, document: dict[str, Any], members: list[Any]) -> Any:
    """The inverse, without the labels."""
    if document["kind"] == "summary":
        curves, direct = members
        reading = BySettings(reading_of(str(document["reading"]), len(curves.t)))
        arrays = archive.array("numbers", (5,)), archive.array("held_out", (2, len(direct.y)))
        return tied(reading, curves, direct, *arrays)
    space = space_from_json(document["space"])
    runs = Runs.from_matrix(space, archive.array("runs", (None, space.width)))
    if document["kind"] == "curves":
        return _read_curves(archive, document["routes"], runs, members)
    rows = [archive.array(f"rows/{i}", (len(m.runs),)) for i, m in enumerate(members)]
    outputs = tuple(map(str, document["names"]))
    if len(set(outputs)) != len(members) or not np.isin(np.hstack(rows), range(len(runs))).all():
        raise ValueError("its outputs do not match its models and runs")
    return Models(runs, tuple(members), tuple(each.astype(int) for each in rows), outputs)


def _read_curves(archive: Archive, routes: dict[str, Any], runs: Runs, scores: list) -> CurveModel:
    y = OutputCurve(archive.array("y/t", None), archive.array("y/values", (len(runs), None)))
    t, fitted, held = (
        archive.array("t", (None,)),
        *(_read(archive, n) for n in ("fitted", "held_out")),
    )
    allowed, tried, used = (tuple(routes[key]) for key in ("allowed", "tried", "used"))
    if not {*allowed, *tried, *used} <= {"components", *ROUTES}:
        raise ValueError("it has an unknown route")
    require_finite_arrays(t, fitted._replace(limits=None))
    if (stepper := fitted.stepper) is not None:
        reader = stepper.reader._replace(coding=coding_of(runs.space))
        fitted = fitted._replace(stepper=stepper._replace(reader=reader))
    model = CurveModel(
        runs, y, t, stacked(scores), jax.device_put(fitted), held, allowed, tried, used
    )
    shape = jax.eval_shape(type(model._machine).belief, model._machine, runs.matrix).mean.shape
    if {shape, held.mean.shape, held.std.shape} != {(len(runs), len(t))}:
        raise ValueError("its curves do not have one length")
    return model


def _flat(name: str, value: Any) -> dict[str, Any]:
    """Nested records and dicts as arrays by their paths."""
    if not isinstance(value, tuple | dict):
        return {name: value}
    inside = names.by_name(_RECORDS[name][1], value)
    return {f"{name}/{k}": v for each in inside.items() for k, v in _flat(*each).items()}


def _read(archive: Archive, name: str) -> Any:
    if name in archive:
        return archive.array(name, None)
    if not (inner := archive.within(name)).names():
        if name in ("stepper", "start", "to_times"):
            return None
        raise ValueError(f"{name} is missing")
    kind, inside = _RECORDS[name]
    present = inner.names() if kind is dict else inside
    return kind(**names.by_field(inside, {each: _read(inner, each) for each in present}))
