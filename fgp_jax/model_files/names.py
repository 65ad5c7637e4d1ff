"""The names in a model file, each with the field that holds its value in memory.

A name on the left belongs to the format and never changes. A field on the right may be renamed at
will. Parts, their settings and their parameters are stored under their public names.
"""

from collections.abc import Mapping
from typing import Any

Names = Mapping[str, str]

LABELS = {"output": "output", "ids": "ids", "extents": "extents", "crashed": "crashed"}
ORIGIN = {"unit": "unit", "axis": "axis", "axis_unit": "axis_unit", "lengths": "lengths"}
STATUS = {"ok": "ok", "converged": "converged", "jitter": "jitter", "evaluations": "evaluations"}
FRAME = {
    "x_center": "x_center",
    "x_scale": "x_scale",
    "x_rounding": "x_rounding",
    "y_center": "y_center",
    "y_scale": "y_scale",
    "examples": "examples",
    "y_shape": "y_shape",
    "y_limits": "y_limits",
    "embedded_center": "embedded_center",
}
CHAINS = {
    "vectors": "vectors",
    "lp": "lp",
    "energy": "energy",
    "acceptance_rate": "acceptance_rate",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "diverging": "diverging",
}
MIXING = {"r_hat": "r_hat", "ess_bulk": "ess_bulk", "ess_tail": "ess_tail"}
# The process on the inducing runs of a model of very many.
INDUCED = {"alpha": "alpha", "outputs": "outputs", "log_likelihood": "log_likelihood"}

# A model of curves.
HELD_OUT = {"mean": "mean", "std": "std", "errors": "errors"}
FITTED = {
    "center": "center",
    "scale": "scale",
    "limits": "limits",
    "shapes": "shapes",
    "stepper": "stepper",
    "trust": "trust",
    "bands": "bands",
}
SHAPES = {"center": "center", "basis": "basis", "variances": "variances", "lost": "lost"}
TRUST = {"weights": "weights", "inflations": "inflations", "fallback": "fallback"}
BANDS = {"stretch": "stretch", "residuals": "residuals", "noise": "noise"}
STEPPER = {
    "routes": "routes",
    "start": "start",
    "reader": "reader",
    "bounds": "bounds",
    "to_times": "to_times",
}
READER = {"center": "center", "scalars": "scalars", "curves": "curves", "typical": "typical"}
BOUNDS = {"values": "values", "steps": "steps", "first": "first"}
ROUTE = {"process": "process", "points": "points", "coefficients": "coefficients"}
PROCESS = {
    "carried": "carried",
    "values": "values",
    "center": "center",
    "scale": "scale",
    "typical": "typical",
    "spread": "spread",
}
# On the right are the keys of a dict.
ROUTE_PARAMETERS = {
    "echo_time": "echo_time",
    "linear": "linear",
    "memory_bend": "memory_bend",
    "memory_carry": "memory_carry",
    "memory_frequency": "memory_frequency",
    "memory_friction": "memory_friction",
    "memory_hastening": "memory_hastening",
    "memory_mix": "memory_mix",
    "memory_shift": "memory_shift",
    "memory_start": "memory_start",
    "memory_time": "memory_time",
    "memory_tuning": "memory_tuning",
    "nugget": "nugget",
    "roughness": "roughness",
    "weights": "weights",
}


def by_name(names: Names, record: Any, folder: str = "") -> dict[str, Any]:
    """The record's values under their names in a file, without those that are None."""
    if isinstance(record, dict):
        stored = {field: name for name, field in names.items()}
        return {folder + stored[key]: value for key, value in record.items()}
    found = {folder + name: getattr(record, field) for name, field in names.items()}
    return {name: value for name, value in found.items() if value is not None}


def by_field(names: Names, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Values from a file, as keyword arguments for their record."""
    return {names[name]: value for name, value in stored.items()}
