"""What drives an output curve: which stretch of an input at which time."""

import dataclasses

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.curve_model import CurveModel

_MOST_STRETCHES = 12
_BASE_RUNS = 64
# So small a share of the way to another run keeps a curve among plausible ones.
_NUDGE = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class InfluenceMap:
    """How much the output changes at each time with each stretch of one input curve.

    Attributes:
        name: the input curve.
        edges: where its stretches start and end. Each is a group of basis functions, which reach
            somewhat beyond these edges.
        t: the output's times.
        effects: the root mean square change, in the output's units, for a change of that stretch
            by one standard deviation of the training runs.
    """

    name: str
    edges: Float[np.ndarray, "stretches+1"]
    t: Float[np.ndarray, "times"]
    effects: Float[np.ndarray, "stretches times"]


def influence_map(model: CurveModel, name: str) -> InfluenceMap:
    """Nudge each stretch of the curve `name` in the training runs, and see the prediction move."""
    if not isinstance(model, CurveModel):
        raise InputError(f"influence_map needs a model of curves, got {type(model).__name__}")
    space, curve = model.space, model.space.curve(name)
    base, other = _paired(model.runs, _BASE_RUNS)
    groups = np.array_split(np.arange(curve.size), min(curve.size, _MOST_STRETCHES))
    nudged = [base]
    for group in groups:
        moves = np.isin(np.arange(space.width), space.columns(name).start + group)
        nudged.append(base + _NUDGE * moves * (other - base))
    means = np.asarray(model.predict(Runs.from_matrix(space, np.vstack(nudged))).mean)
    means = means.reshape(len(nudged), _BASE_RUNS, -1)
    effects = np.sqrt(np.mean((means[1:] - means[0]) ** 2, axis=1) / 2) / _NUDGE
    shares = np.cumsum([0, *(np.asarray(curve.basis.integrals)[g].sum() for g in groups)])
    edges = curve.domain[0] + shares * (curve.domain[1] - curve.domain[0])
    return InfluenceMap(name, edges, np.asarray(model.t), effects)


def _paired(runs: Runs, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many pairs of rows. The golden ratio pairs them evenly, however the table is sorted."""
    matrix, position = np.asarray(runs.matrix), np.arange(count) + 0.5
    first, second = position / count, position * (5**0.5 - 1) / 2 % 1
    return matrix[(first * len(runs)).astype(int)], matrix[(second * len(runs)).astype(int)]
