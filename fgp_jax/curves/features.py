"""How the routes that step through time read a run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.parts.memory import Timeline
from fgp_jax.inputs.axes import Axes
from fgp_jax.inputs.forms import Layout
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.splines import TensorBasis
from fgp_jax.validation.groups import varying_inputs

# A curve over another axis enters as so many principal components, and a field as twice as many.
_COMPONENTS = 4


class Coding(NamedTuple):
    """The step from a run to its coordinates, in a space with log scales, angles or categories."""

    axes: Axes
    layout: Layout

    def __call__(self, matrix: Any) -> Any:
        return self.layout.coordinates(self.axes.to_unit(matrix))


def coding_of(space: Space) -> Coding | None:
    """None where a run's columns serve as they are."""
    is_plain = space._layout.is_plain and space._axes.log is None
    return None if is_plain else Coding(space._axes, space._layout)


class Reader(NamedTuple):
    """A linear map from a run to its scalars and to its curves at each node, in standard units."""

    center: Float[Array, "width"]
    scalars: Float[Array, "width scalars"]
    curves: Float[Array, "width nodes curves"]
    typical: Float[Array, "nodes curves"]  # the mean run's curves
    coding: Coding | None = None  # what comes before the linear map; files rebuild it

    def __call__(self, matrix: Float[Array, "runs width"]) -> Timeline:
        offsets = (matrix if self.coding is None else self.coding(matrix)) - self.center[None]
        curves = jnp.einsum("nw,wtc->tnc", offsets, self.curves) + self.typical[:, None]
        return Timeline(offsets @ self.scalars, curves, slice(None), slice(None), slice(None))


def timed_curves(runs: Runs, t: np.ndarray) -> list[str]:
    """The curves that vary between runs, and whose domain is mostly the stretch `t` or holds it."""

    def shares_axis(curve: Curve) -> bool:
        overlap = min(curve.domain[1], t[-1]) - max(curve.domain[0], t[0])
        own, theirs = curve.domain[1] - curve.domain[0], t[-1] - t[0]
        return bool(overlap >= max(own, theirs) / 10 and overlap >= min(own, theirs) / 2)

    varying = varying_inputs(runs)
    curves = {name: each for name, each in runs.space.curves.items() if isinstance(each, Curve)}
    return [name for name, curve in curves.items() if name in varying and shares_axis(curve)]


def reader_of(runs: Runs, nodes: np.ndarray) -> Reader:
    """The reader for these training runs. A curve keeps its end values beyond its domain."""
    space, matrix, timed = runs.space, np.asarray(runs.matrix), timed_curves(runs, nodes)
    matrix = coding(matrix) if (coding := coding_of(space)) else matrix
    center, pick = matrix.mean(axis=0), np.eye(matrix.shape[1])
    offsets, scalars, curves, typical = matrix - center, [pick[:, :0]], [], []
    blocks = np.split(pick, np.cumsum(space._layout.sizes)[:-1], axis=1)
    for name in varying_inputs(runs):
        own, form = blocks[space.names.index(name)], space.inputs[name]._form
        if name in timed:
            curve = space.curve(name)
            at = curve.unit_time(nodes if curve.periodic else np.clip(nodes, *curve.domain))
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
    found = (center, np.hstack(scalars), np.stack(curves, axis=2), np.stack(typical, axis=1))
    return Reader(*found, coding)  # type: ignore[arg-type]
