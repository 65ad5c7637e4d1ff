"""Points all over the part of a box where a function is low, however small that part is."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

_POINTS, _MOST_STAGES, _MOVES, _LAST_MOVES = 128, 40, 3, 30


def wander(
    rng: np.random.Generator,
    function: Callable[[np.ndarray], np.ndarray],
    start: Float[np.ndarray, "width"],
    level: float,
) -> Float[np.ndarray, "points width"]:
    """Points with values up to `level`, of which `start` is one.

    A cloud shrinks to its better third stage by stage, as in subset simulation (Au and Beck, 2001),
    so it can keep several regions. Its points move by differences of others (ter Braak, 2006).
    """
    points = np.vstack([start, rng.random((_POINTS - 1, len(start)))])
    values, found, reach = function(points), [start[None]], 0.5
    for stage in range(_MOST_STAGES):
        bound = max(level, np.sort(np.nan_to_num(values, nan=np.inf))[_POINTS // 3])
        bound = level if stage == _MOST_STAGES - 1 else bound
        low = np.flatnonzero(values <= bound)
        rows = np.where(values <= bound, np.arange(_POINTS), rng.choice(low, _POINTS))
        points, values = points[rows], values[rows]
        for move in range(_MOVES if bound > level else _LAST_MOVES):
            steps = reach * (rng.permutation(points) - rng.permutation(points))
            steps += 1e-4 * rng.normal(size=points.shape)
            # Reflected at the walls, where most steps in many dimensions would else be lost.
            tried = np.abs((points + steps + 1) % 2 - 1)
            tried[0] = start
            accepted = (new := function(tried)) <= bound
            points, values = (
                np.where(accepted[:, None], tried, points),
                np.where(accepted, new, values),
            )
            reach = min(1.0, reach * np.exp(accepted.mean() - 0.3))
            if bound <= level and move % 4 == 3:
                found.append(points)
        if bound <= level:
            break
    return np.unique(np.concatenate(found), axis=0)
