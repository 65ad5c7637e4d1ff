"""How a route reads runs: as a `Timeline` on the output's axis."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.memory import Timeline
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.splines import TensorBasis
from fgp_jax.tracing import array_module
from fgp_jax.validation.groups import varying_inputs

# A curve over another axis enters as so many principal components, and a field as twice as many.
_COMPONENTS = 4
# A curve of samples is read through a corner for each time, but through no fewer than these.
_LEAST_CORNERS = 300


class Sampler(NamedTuple):
    """Reads runs at fixed times: `sampler(runs)` is their `Timeline`. `sampler_of` makes one.

    It is linear in the runs' coordinates, works under `jit`, and may be part of a route's state.
    """

    center: Float[Array, "coordinates"]
    scalars: Float[Array, "coordinates scalars"]
    curves: Float[Array, "coordinates times curves"]
    typical: Float[Array, "times curves"]  # the mean run's curves

    def __call__(self, runs: Runs) -> Timeline:
        xp = array_module(self, runs)
        center, scalars, curves, typical = map(xp.asarray, self)
        offsets = _coordinates(_at_resolution(runs, len(typical))) - center[None]
        sampled = xp.tensordot(offsets, curves, 1).swapaxes(0, 1) + typical[:, None]
        return Timeline(offsets @ scalars, sampled)


def _at_resolution(runs: Runs, times: int) -> Runs:
    """Samples that are finer than the times are averaged, so that they do not alias."""
    return runs._outlined(max(times, _LEAST_CORNERS))


def _coordinates(runs: Runs) -> Any:
    """The runs' columns, with any log scales, angles and categories unfolded."""
    axes, layout, matrix = runs.space._axes, runs.space._layout, runs.matrix
    matrix = array_module(matrix).asarray(matrix)
    is_plain = layout.is_plain and axes.log is None
    return matrix if is_plain else layout.coordinates(axes.to_unit(matrix))


def curves_on_axis(space: Space, t: np.ndarray) -> list[str]:
    """The curves whose domain is mostly the stretch `t`, or holds it."""

    def shares_axis(curve: Curve) -> bool:
        overlap = min(curve.domain[1], t[-1]) - max(curve.domain[0], t[0])
        own, theirs = curve.domain[1] - curve.domain[0], t[-1] - t[0]
        return bool(overlap >= max(own, theirs) / 10 and overlap >= min(own, theirs) / 2)

    return [k for k, each in space.curves.items() if isinstance(each, Curve) and shares_axis(each)]


def timed_curves(runs: Runs, t: np.ndarray) -> list[str]:
    """Those of them that vary between runs."""
    varying = varying_inputs(runs)
    return [name for name in curves_on_axis(runs.space, t) if name in varying]


def sampler_of(runs: Runs, t: np.ndarray) -> Sampler:
    """The `Sampler` that reads runs at the times `t`, in units in which these runs vary by about 1.

    An input curve on the axis of `t` is sampled, and keeps its end values beyond its domain. Any
    other curve or field joins the scalars through its first principal components. An input that
    these runs do not vary is left out.
    """
    runs = _at_resolution(runs, len(t))
    space, matrix, timed = runs.space, _coordinates(runs), timed_curves(runs, t)
    center, pick = matrix.mean(axis=0), np.eye(matrix.shape[1])
    offsets, scalars, curves, typical = matrix - center, [pick[:, :0]], [], []
    blocks = np.split(pick, np.cumsum(space._layout.sizes)[:-1], axis=1)
    for name in varying_inputs(runs):
        own, form = blocks[space.names.index(name)], space.inputs[name]._form
        if name in timed:
            curve = space.curve(name)
            at = curve.unit_time(t if curve.periodic else np.clip(t, *curve.domain))
            for part in np.split(own, 1 + form.turns, axis=1):  # an angle is two curves
                part = part @ curve.basis.evaluate(at).T
                mean = center @ part - np.mean(center @ part)
                spread = np.sqrt(np.mean((offsets @ part) ** 2) + np.mean(mean**2)) or 1.0
                curves.append(part / spread)
                typical.append(mean / spread)
            continue
        own = own @ np.linalg.cholesky(form.metric())
        _, sizes, shapes = np.linalg.svd(offsets @ own, full_matrices=False)
        count = (
            form.levels - 1
            if form.levels
            else _COMPONENTS * (1 + isinstance(form.basis, TensorBasis))
        )
        scalars.append(own @ shapes[:count].T * np.sqrt(len(matrix)) / sizes[0])
    sampled = np.moveaxis(np.reshape(curves, (len(curves), len(center), len(t))), 0, 2)
    means = np.reshape(typical, (len(curves), len(t))).T
    return Sampler(center, np.hstack(scalars), sampled, means)  # type: ignore[arg-type]
