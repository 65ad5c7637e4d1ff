"""How the routes that step through time read a run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.models.families import varying_inputs
from fgp_jax.gp.parts.memory import Timeline
from fgp_jax.inputs.distances import euclidean_factor
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve

# A curve over another axis enters as so many of its principal components.
_COMPONENTS = 4


class Reader(NamedTuple):
    """A linear map from a run to its scalars and to its curves at each node, in standard units."""

    center: Float[Array, "width"]
    scalars: Float[Array, "width scalars"]
    curves: Float[Array, "width nodes curves"]
    typical: Float[Array, "nodes curves"]  # the mean run's curves

    def __call__(self, matrix: Float[Array, "runs width"]) -> Timeline:
        offsets = matrix - self.center[None]
        curves = jnp.einsum("nw,wtc->tnc", offsets, self.curves) + self.typical[:, None]
        return Timeline(offsets @ self.scalars, curves, slice(None), slice(None), slice(None))


def timed_curves(runs: Runs, t: np.ndarray) -> list[str]:
    """The curves that vary between runs, and whose domain is mostly the stretch `t` or holds it."""

    def shares_axis(curve: Curve) -> bool:
        overlap = min(curve.domain[1], t[-1]) - max(curve.domain[0], t[0])
        own, theirs = curve.domain[1] - curve.domain[0], t[-1] - t[0]
        return bool(overlap >= max(own, theirs) / 10 and overlap >= min(own, theirs) / 2)

    varying = varying_inputs(runs)
    return [name for name, c in runs.space.curves.items() if name in varying and shares_axis(c)]


def reader_of(runs: Runs, nodes: np.ndarray) -> Reader:
    """The reader for these training runs. A curve keeps its end values beyond its domain."""
    space, matrix, timed = runs.space, np.asarray(runs.matrix), timed_curves(runs, nodes)
    center, pick = matrix.mean(axis=0), np.eye(space.width)
    offsets, scalars, curves, typical = matrix - center, [pick[:, :0]], [], []
    for name in varying_inputs(runs):
        own = pick[:, space.columns(name)]
        if name in timed:
            curve = space.curve(name)
            own = own @ curve.basis.evaluate(curve.unit_time(np.clip(nodes, *curve.domain))).T
            mean = center @ own - np.mean(center @ own)
            spread = np.sqrt(np.mean((offsets @ own) ** 2) + np.mean(mean**2)) or 1.0
            curves.append(own / spread)
            typical.append(mean / spread)
            continue
        own = own @ euclidean_factor(space.bases[space.names.index(name)])
        _, sizes, shapes = np.linalg.svd(offsets @ own, full_matrices=False)
        scalars.append(own @ shapes[:_COMPONENTS].T * np.sqrt(len(matrix)) / sizes[0])
    found = (center, np.hstack(scalars), np.stack(curves, axis=2), np.stack(typical, axis=1))
    return Reader(*found)  # type: ignore[arg-type]
