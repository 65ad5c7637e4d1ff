"""What a recurrent network reads of runs: a `Tape` of features, with a row for each step.

The features are the scalars; each curve's value, its change and the size of that; and its averages
over ever longer stretches of the past, from which a delay can be read without any state.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fgp_jax.curves.recurrent import Tape
from fgp_jax.curves.timeline import Sampler, curves_on_axis, sampler_of
from fgp_jax.inputs.resampling import Taps, taps_of
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tracing import array_module

# The stretches of the past lie between these, in steps. A lag is used only if the runs are so
# many times as long.
_LAGS, _STEPS_FOR_EACH = np.array([1, 3, 6, 10, 16, 25, 40, 64]), 40


class Head(NamedTuple):
    """Reads runs of one space at even times.

    Attributes:
        taps: for each input, its values at those times; None if it does not run over them.
        clock: a column that rises with time, or none if the system is the same at all times.
    """

    taps: tuple[Taps | None, ...]
    clock: Float[np.ndarray, "steps clocks"]


class Gauges(NamedTuple):
    """How the features are made, whatever the runs' length."""

    others: Sampler | None  # reads the inputs that do not run over time, as scalars
    lags: Any
    center: Float[np.ndarray, "features"]
    spread: Float[np.ndarray, "features"]


def head_of(space: Space, nodes: np.ndarray, has_clock: bool, names: Any = None) -> Head:
    """The `Head` for the curves `names`, or all on the axis. Each keeps its ends beyond them."""

    def taps(name: str) -> Taps:
        curve = space.curve(name)
        at = curve.unit_time(nodes if curve.periodic else np.clip(nodes, *curve.domain))
        return taps_of(curve.basis, np.asarray(at))

    names = curves_on_axis(space, nodes) if names is None else names
    clock = np.linspace(0, 1, len(nodes))[:, None][:, : int(has_clock)]
    return Head(tuple(taps(name) if name in names else None for name in space.names), clock)


def gauges_of(runs: Runs, head: Head, nodes: np.ndarray) -> Gauges:
    """The gauges by which each feature of these runs has a mean of 0 and a variance of 1."""
    others = _others(head, runs)
    sampler = None if others is None else sampler_of(others, nodes[[0, -1]])
    # In short runs the states do as well without them.
    lags = _LAGS[: 1 if head.clock.size else max(np.sum(len(nodes) >= _LAGS * _STEPS_FOR_EACH), 1)]
    features = _features(sampler, lags, head, runs)[0]
    center, spread = features.mean(axis=(0, 1)), features.std(axis=(0, 1))
    # A feature that never varied says nothing, whatever it does later.
    spread[spread <= 1e-12 * np.abs(features).max(axis=(0, 1))] = 1e300
    return Gauges(sampler, lags, center, spread)


def tape_of(gauges: Gauges, head: Head, runs: Runs) -> Tape:
    """The runs side by side. It works under `jit`."""
    features, opening = _features(gauges.others, gauges.lags, head, runs)
    xp = array_module(features, gauges)
    features = (features - gauges.center[None, None]) / gauges.spread[None, None]
    features = xp.concatenate([xp.ones((*features.shape[:2], 1)), features], axis=2)
    is_first = (np.arange(len(features)) == 0)[:, None, None]
    return Tape(features, is_first * features[:1, :, : 1 + opening])


def _others(head: Head, runs: Runs) -> Runs | None:
    names = [name for name, taps in zip(runs.space.names, head.taps, strict=True) if taps is None]
    return runs.in_space(runs.space._only(names)) if names else None


def _features(sampler: Sampler | None, lags: Any, head: Head, runs: Runs) -> tuple[Any, int]:
    """The features in the inputs' units, and how many of the first may tell how a run starts."""
    xp, curves = array_module(sampler, lags, head, runs), []
    for name, taps in zip(runs.space.names, head.taps, strict=True):
        if taps is not None:
            values, curve = taps(runs[name]).T, runs.space.curve(name)
            angles = 2 * np.pi * values / np.ptp(curve.bounds)
            curves += [xp.cos(angles), xp.sin(angles)] if curve.angle else [values]
    u = xp.stack(curves, axis=2)
    scalars = u[0, :, :0] if sampler is None else sampler(_others(head, runs)).scalars  # type: ignore[arg-type]
    change = xp.diff(u, axis=0, prepend=u[:1])
    # Before its start a curve is taken to have had its first value.
    sums = xp.cumsum(u - u[:1], axis=0)[xp.maximum(np.arange(len(u))[:, None] - lags[None], 0)]
    past = (sums[:, :-1] - sums[:, 1:]) / xp.diff(lags)[None, :, None, None] + u[:1, None]
    parts = [
        xp.broadcast_to(scalars[None], (len(u), *scalars.shape)),
        u,
        change,
        abs(change),
        past.swapaxes(1, 2).reshape(*u.shape[:2], -1),
        xp.broadcast_to(head.clock[:, None], (*u.shape[:2], head.clock.shape[1])),
    ]
    return xp.concatenate(parts, axis=2), scalars.shape[1] + u.shape[2]
