"""Outputs that are curves. Their samples stay as they are, on the same t as the inputs'."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import Notices, all_quoted, quoted

Output: TypeAlias = np.ndarray | OutputCurve
Outputs: TypeAlias = Output | dict[str, Output]

_TIME_UNITS = {"ps", "ns", "\u03bcs", "ms", "s", "min", "h", "d", "yr", "year", "years"}


def present(output: Output) -> np.ndarray:
    """Whether each run has this output."""
    return output.present if isinstance(output, OutputCurve) else ~np.isnan(output)


def curve_of_runs(runs: Sequence[tuple[np.ndarray, np.ndarray]]) -> OutputCurve:
    """From each run's t and values, on one grid if theirs differ only by gaps."""
    own = OutputCurve([t for t, _ in runs], [values for _, values in runs])
    is_shared = len(all_times(own)) <= 1.5 * own.values.shape[1]
    return on_one_grid(own) if is_shared else own


def curve_of_samples(samples: Samples) -> OutputCurve:
    """The curve, in which a run that is on no grid is missing."""
    runs = [(np.empty(0), np.empty(0))] * len(samples.labels)
    for grid in samples.grids:
        for run, values in zip(grid.runs, grid.values, strict=True):
            runs[run] = grid.t, values
    return curve_of_runs(runs)


def all_times(curve: OutputCurve) -> np.ndarray:
    """Every t that any run has."""
    return np.unique(curve.t[~np.isnan(curve.t)])


def on_one_grid(curve: OutputCurve) -> OutputCurve:
    """The same samples at every t that any run has, with gaps elsewhere."""
    if curve.t.ndim == 1:
        return curve
    t = all_times(curve)
    values = np.full((len(curve), len(t)), np.nan)
    for run in range(len(curve)):
        own, found = curve.of_run(run)
        values[run, np.searchsorted(t, own)] = found
    return OutputCurve(t, values)


def on_inputs_axis(
    name: str,
    curve: OutputCurve,
    origin: Origin,
    axes: Mapping[str, Origin],
    rescaled: Mapping[str, Samples],
    notices: Notices,
) -> OutputCurve:
    """The curve with its t treated as the inputs' was.

    Args:
        name: the output's.
        curve: as it was read.
        origin: what its table stated of it.
        axes: the same for each input curve.
        rescaled: the input curves whose t was rescaled, as they were before.
        notices: takes what was decided.
    """
    alike = [other for other, own in axes.items() if _share_an_axis(origin, own)]
    units = {axes[other].axis_unit: other for other in alike}
    if origin.axis_unit and units and not units.keys() & {"", origin.axis_unit}:
        unit, other = min(units.items())
        raise InputError(
            f"the t of the output {quoted(name)} is in {origin.axis_unit}, but that of "
            f"{quoted(other)} is in {unit}; convert one of them"
        )
    if not rescaled:
        return curve
    spans = {other: rescaled[other].ends for other in alike if other in rescaled}
    spans = {other: ends for other, ends in spans.items() if _mostly_within(curve, ends)}
    if not spans:
        notices.caution(f"Did not rescale the t of the output {quoted(name)}: it is no input's t.")
        return curve
    other, ends = min(spans.items())
    if not all(np.allclose(each, ends, rtol=1e-4, atol=0) for each in spans.values()):
        raise InputError(
            f"{all_quoted(spans)} differ in length within a run, so there is no one "
            f"way to rescale the t of the output {quoted(name)}; try --lengths hold"
        )
    notices.tell(f"Rescaled the t of the output {quoted(name)} with that of {quoted(other)}.")
    runs = zip(map(curve.of_run, range(len(curve))), ends, strict=True)
    return curve_of_runs([(((t - a) / (b - a)).round(14), y) for (t, y), (a, b) in runs])


def _share_an_axis(one: Origin, other: Origin) -> bool:
    """They do, unless their names or their kinds of unit say otherwise."""
    if one.axis and other.axis:
        return one.axis == other.axis
    units = {one.axis_unit, other.axis_unit} - {""}
    return len(units) < 2 or units <= _TIME_UNITS


def _mostly_within(curve: OutputCurve, ends: np.ndarray) -> bool:
    t = np.broadcast_to(curve.t, curve.values.shape)
    inside = (t >= ends[:, :1]) & (t <= ends[:, 1:])
    return bool(inside[~np.isnan(curve.values)].mean() > 0.5)
