"""Clouds of points in the unit box, which move by differences of each other (ter Braak, 2006)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

_POINTS, _MOST_STAGES, _MOVES, _LAST_MOVES = 128, 40, 3, 30


def moved(rng: np.random.Generator, points: np.ndarray, reach: float) -> np.ndarray:
    """A proposal for each point, which is as likely as its way back."""
    steps = reach * (rng.permutation(points) - rng.permutation(points))
    steps += 1e-4 * reach * rng.normal(size=points.shape)
    # Reflected at the walls, where most steps in many dimensions would else be lost.
    return np.abs((points + steps + 1) % 2 - 1)


def sample_below(
    rng: np.random.Generator,
    function: Callable[[np.ndarray], np.ndarray],
    start: Float[np.ndarray, "width"],
    level: float,
) -> Float[np.ndarray, "points width"]:
    """Points all over the part of the box with values up to `level`; none if it cannot be found.

    A cloud shrinks to its better third stage by stage, as in subset simulation (Au and Beck, 2001),
    so it can keep several regions. The point `start` stays in it.
    """
    points = np.vstack([start, rng.random((_POINTS - 1, len(start)))])
    values, reach = np.nan_to_num(function(points), nan=np.inf, posinf=np.inf), 0.5
    found = [points[:1][values[:1] <= level]]
    for stage in range(_MOST_STAGES):
        bound = max(level, np.sort(values)[_POINTS // 3])
        bound = level if stage == _MOST_STAGES - 1 else bound
        if not len(low := np.flatnonzero(values <= bound)):
            break
        rows = np.where(values <= bound, np.arange(_POINTS), rng.choice(low, _POINTS))
        points, values = points[rows], values[rows]
        for move in range(_MOVES if bound > level else _LAST_MOVES):
            tried = moved(rng, points, reach)
            tried[0] = start
            accepted = (new := function(tried)) <= bound
            points = np.where(accepted[:, None], tried, points)
            values = np.where(accepted, new, values)
            reach = min(1.0, reach * np.exp(accepted.mean() - 0.3))
            if bound <= level and move % 4 == 3:
                found.append(points)
        if bound <= level:
            break
    return np.unique(np.concatenate(found), axis=0)
