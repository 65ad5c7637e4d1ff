"""Outputs, and predictions of them, as the columns of a wide table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.tables import limits
from fgp_jax.tables.cells.names import sample_name
from fgp_jax.tables.curves.outputs import Output, count_times, on_one_grid
from fgp_jax.tracing import as_floats


def output_columns(outputs: Mapping[str, Output]) -> list[tuple[str, np.ndarray]]:
    """A column for a number, and for a curve one at each t that any run has."""
    pairs: list[tuple[str, np.ndarray]] = []
    for name, output in outputs.items():
        if not isinstance(output, OutputCurve):
            pairs.append((name, np.asarray(output)))
            continue
        what, count = f"the samples of {name!r}", count_times(output)
        limits.require_within(what, count, limits.COLUMNS, "columns")
        limits.require_within(what, count * len(output), limits.CELLS, "cells")
        curve = on_one_grid(output)
        names = [sample_name(name, t) for t in curve.t]
        if len(set(names)) < len(names):  # 0.3 in one run, and 0.1 + 0.2 in another
            names = [f"{name}@{t!r}" for t in curve.t.tolist()]
        pairs += zip(names, curve.values.T, strict=True)
    return pairs


def predicted_outputs(found: Mapping[str, Any], level: float | None = None) -> dict[str, Output]:
    """Each output's mean under its own name, its `NAME std`, and with a level its interval."""
    outputs: dict[str, Output] = {}
    for name, each in found.items():
        parts = {name: each.mean, f"{name} std": each.std}
        if level is not None:
            parts |= zip((f"{name} lower", f"{name} upper"), each.interval(level), strict=True)
        if twice := parts.keys() & outputs.keys():
            raise InputError(f"two columns would be named {min(twice)!r}")
        for label, values in parts.items():
            values = as_floats(label, values)
            outputs[label] = OutputCurve(np.asarray(each.t), values) if values.ndim > 1 else values
    return outputs
