"""A model of curves, as it is stored in a model file."""

from typing import Any

import jax

from fgp_jax.curves.belief import Fitted, Stepper
from fgp_jax.curves.blending import Bands, Trust
from fgp_jax.curves.causal import ROUTES, Limits, Process, Route
from fgp_jax.curves.components import Shapes
from fgp_jax.curves.features import Reader, coding_of
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.declarations import space_from_json, space_to_json
from fgp_jax.models.curve_model import CurveModel, HeldOut
from fgp_jax.tracing import row_of, stacked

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


def stored_curves(model: CurveModel) -> Stored:
    """Its members are the models of the principal components' scores."""
    members = [row_of(model._scores, i) for i in range(len(model._fitted.shapes.basis))]
    routes = {"allowed": model._allowed, "tried": model._tried, "used": model._used}
    arrays = {"runs": model.runs.matrix, "y/t": model.y.t, "y/values": model.y.values, "t": model.t}
    arrays |= _flat("fitted", model._fitted) | _flat("held_out", model._held_out)
    return Stored({"routes": routes, "space": space_to_json(model.space)}, arrays, tuple(members))


def read_curves(archive: Archive, document: dict[str, Any], scores: list) -> CurveModel:
    """The inverse."""
    space, routes = space_from_json(document["space"]), document["routes"]
    runs = Runs.from_matrix(space, archive.array("runs", (None, space.width)))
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
        runs,
        y,
        t,
        jax.device_put(stacked(scores)),
        jax.device_put(fitted),
        held,
        allowed,
        tried,
        used,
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
