"""The names in a model file, each with the field that holds its value in memory.

A name on the left belongs to the format and never changes. A field on the right may be renamed at
will. Parts and routes, their settings and their parameters are stored under their public names.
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
BLEND = {"center": "center", "scale": "scale", "limits": "limits"}
SHAPES = {"center": "center", "basis": "basis", "variances": "variances", "lost": "lost"}
TRUST = {"weights": "weights", "inflations": "inflations", "fallback": "fallback"}
BANDS = {
    "stretch": "stretch",
    "residuals": "residuals",
    "noise": "noise",
    "even": "even",
    "growth": "growth",
    "origin": "origin",
}
STEPPER = {
    "routes": "step",
    "start": "start",
    "reader": "sampler",
    "bounds": "bounds",
    "to_times": "to_times",
}
FUSION = {
    "weights": "weights",
    "errors": "errors",
    "line": "line",
    "factors": "factors",
    "variance": "variance",
    "shares": "shares",
    "noise": "noise",
}
HIDDEN = {
    "members": "members",
    "gauges": "gauges",
    "head": "head",
    "limits": "limits",
    "to_times": "to_times",
}
MEMBER = {"network": "network", "error": "error"}
NETWORK = {
    "first": "first",
    "second": "second",
    "readout": "readout",
    "start": "start",
    "turns": "turns",
}
GAUGES = {"others": "others", "lags": "lags", "center": "center", "spread": "spread"}
HEAD = {"taps": "taps", "clock": "clock"}
TAPS = {"columns": "columns", "weights": "weights"}
RECORD_BANDS = {
    "factors": "factors",
    "noise": "noise",
    "start": "start",
    "persistence": "persistence",
}
READER = {"center": "center", "scalars": "scalars", "curves": "curves", "typical": "typical"}
BOUNDS = {"values": "values", "steps": "steps", "first": "first"}
ROUTE = {"process": "parameters", "points": "points", "coefficients": "coefficients"}
PROCESS = {
    "carried": "carried",
    "values": "values",
    "center": "center",
    "scale": "scale",
    "typical": "typical",
    "spread": "spread",
}

# A summary.
MIX = {
    "weight": "weight",
    "bias": "bias",
    "factors": "factors",
    "variance": "variance",
    "between": "between",
    "shares": "shares",
    "noise": "noise",
}


def by_name(names: Names, record: Any, folder: str = "") -> dict[str, Any]:
    """The record's values under their names in a file, without those that are None."""
    found = {folder + name: getattr(record, field) for name, field in names.items()}
    return {name: value for name, value in found.items() if value is not None}


def by_field(names: Names, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Values from a file, as keyword arguments for their record."""
    return {names[name]: value for name, value in stored.items()}
