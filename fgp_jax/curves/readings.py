"""Ways to read one number off a curve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.endings import ends_are_scattered, span_of
from fgp_jax.curves.grids import bridged, on_grid
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.tracing import array_module


def _integral(t: Any, values: Any) -> Any:
    return array_module(t, values).trapezoid(values, t)


# Each serves a run's own samples in NumPy, and a predicted curve in JAX.
NAMED: dict[str, Callable[[Any, Any], Any]] = {
    "max": lambda t, values: values.max(),
    "min": lambda t, values: values.min(),
    "first": lambda t, values: values[0],
    "last": lambda t, values: values[-1],
    "end": lambda t, values: values[-1],
    "mean": lambda t, values: _integral(t, values) / (t[-1] - t[0]) if len(t) > 1 else values[0],
    "integral": _integral,
}


@dataclasses.dataclass(frozen=True)
class Reading:
    """One of the `NAMED` readings, or the user's own function."""

    name: str
    own: Callable[[Array], Array] | None = None

    def __call__(self, t: Array, values: Float[Array, "times"]) -> Float[Array, ""]:
        found = NAMED[self.name](t, values) if self.own is None else self.own(values)
        return jnp.asarray(found, float)


def reading_of(function: Any, times: int) -> Reading:
    """The reading that the user means."""
    if isinstance(function, Reading):
        return function
    if not callable(function):
        if not isinstance(function, str) or function not in NAMED:
            raise unknown_name("summary", function, NAMED)
        return Reading(function)
    try:
        found = jax.eval_shape(function, jax.ShapeDtypeStruct((times,), float))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "a summary must be written with jax.numpy, and without Python's if, max or float on "
            f"the values: {str(error).splitlines()[0]}"
        ) from None
    if getattr(found, "shape", None) != ():
        raise InputError(f"a summary must give one number for a curve, got {found}")
    name = getattr(function, "__name__", "")
    return Reading(name if name.isidentifier() else "summary", function)


def named_readings(name: str, y: OutputCurve) -> Float[np.ndarray, "runs"]:
    """One of the `NAMED` numbers of each run, from its own samples.

    A gap inside a curve is bridged. The number is NaN if the run starts too late or stops too
    early to show it. "last" is the value at the end of the runs' span, and "end" at the run's own.
    """
    span, found = span_of(y), np.full(len(y), np.nan)
    needs = {"first": span.has_start, "last": span.has_end, "end": y.present}
    if name in ("max", "min") and ends_are_scattered(y):
        # There is no end that runs are meant to reach, so a peak is known once a run has passed it.
        rows = (y.of_run(run)[1] for run in range(len(y)))
        is_past = [len(row) > 0 and NAMED[name](None, row) != row[-1] for row in rows]
        needs[name] = span.has_start & (span.has_end | is_past)
    for run in np.flatnonzero(needs.get(name, span.has_start & span.has_end)):
        own, values = y.of_run(run)
        # A peak counts wherever a run shows it.
        t = own if name in ("max", "min", "end") else np.unique(own.clip(span.start, span.end))
        found[run] = NAMED[name](t, np.interp(t, own, values))
    return found


def missed_by_samples(reading: Reading, y: OutputCurve) -> Float[np.ndarray, "runs"]:
    """How far each run's peak or dip may lie beyond its samples: by a parabola through three."""
    found = np.zeros(len(y))
    for run in range(len(y)) if reading.own is None and reading.name in ("max", "min") else ():
        t, values = y.of_run(run)
        at = values.argmax() if reading.name == "max" else values.argmin()
        if 0 < at < len(t) - 1 and values[at + 1] != values[at]:  # a plateau is its own peak
            steps = np.diff(t[at - 1 : at + 2])
            before, after = np.diff(values[at - 1 : at + 2]) / steps
            bend = (after - before) / steps.sum()
            found[run] = -((before + bend * steps[0]) ** 2) / (4 * bend)
    return found


def is_on_grid(reading: Reading, y: OutputCurve) -> bool:
    """Whether the number can be read off a predicted curve, which does not say where a run ends."""
    if reading.own is not None or reading.name == "first":
        return True
    span = span_of(y)
    is_shared = span.end < np.inf and not ends_are_scattered(y)
    return is_shared and (reading.name != "end" or span.has_end[y.present].all())


def readings_of(reading: Reading, y: OutputCurve, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs that have this number, and their numbers.

    The user's own function takes values at `t`. A run that starts late or ends early has its
    number only if that does not depend on what the run lacks.
    """
    if reading.own is None:
        found = named_readings(reading.name, y)
        return np.flatnonzero(~np.isnan(found)), found[~np.isnan(found)]
    values = on_grid(y, t)
    known, read = ~np.isnan(values), jax.vmap(lambda row: reading(t, row))  # type: ignore[arg-type]
    inside = (
        np.maximum.accumulate(known, axis=1)
        & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    )
    filled, reach = bridged(values, t), np.ptp(values[known]) if known.any() else 0.0
    found = np.asarray(read(np.concatenate([filled + s * reach * ~inside for s in (0, 1, -1)])))
    found = found.reshape(3, -1)
    if not np.isfinite(found[0, y.present]).all():
        raise InputError(f"the summary is not finite for run {np.isfinite(found[0]).argmin()}")
    rows = np.flatnonzero(known.any(axis=1) & (found == found[0]).all(axis=0))
    return rows, found[0, rows]
