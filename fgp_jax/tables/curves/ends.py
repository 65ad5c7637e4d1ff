"""The ends that some runs of a curve lack, from what the complete runs show."""

import numpy as np
from jaxtyping import Bool, Float

from fgp_jax.tables.curves.samples import Grid, Samples

# More runs or samples than this cost time, and tell little more.
_MOST_RUNS, _MOST_SAMPLES = 100, 50


class CompleteRuns:
    """The runs that reach both ends of the domain, on one grid `t`."""

    def __init__(self, samples: Samples, complete: Bool[np.ndarray, "runs"]) -> None:
        chosen = set(_some(np.flatnonzero(complete), _MOST_RUNS).tolist())
        runs = [
            (grid.t, values)
            for grid in samples.grids
            for run, values in zip(grid.runs, grid.values, strict=True)
            if run in chosen
        ]
        self.t = samples.t if samples.share_a_grid else _some(samples.t, samples.usual_count)
        self.values = np.array([np.interp(self.t, *run) for run in runs])

    def at(self, t: Float[np.ndarray, "points"]) -> Float[np.ndarray, "runs points"]:
        return np.array([np.interp(t, self.t, values) for values in self.values])

    def filled(self, grid: Grid) -> tuple[Grid, float]:
        """The grid with its ends, and the rms error of filling those of each complete run so."""
        used = _some(np.arange(len(grid.t)))
        known, own = self.at(grid.t[used]), grid.values[:, used]
        t, values, errors = [grid.t], [grid.values], [0.0]
        for edge, gap in ((0, self.t < grid.t[0]), (-1, self.t > grid.t[-1])):
            if gap.any():
                # Changes from the nearest sample, so that the fill always joins it.
                changes, error = _regression(known, self.values[:, gap] - known[:, [edge]], own)
                t.append(self.t[gap])
                values.append(own[:, [edge]] + changes)
                errors.append(error)
        times, order = np.unique(np.concatenate(t), return_index=True)
        return Grid(grid.runs, times, np.hstack(values)[:, order]), max(errors)

    def are_longer_than(self, grid: Grid) -> Bool[np.ndarray, "runs"]:
        """Whether each run has the complete runs' shape only once stretched to their length."""
        used = _some(np.arange(len(grid.t)))
        t, own = grid.t[used], grid.values[:, used]
        known, stretched = self.at(t), self.at(np.interp(t, t[[0, -1]], self.t[[0, -1]]))
        misfit = _misfit(own, known)
        usual = np.quantile(_misfit(known, known), 0.9) + 1e-12 * own.var(axis=1)
        return (misfit > usual) & (misfit > 4 * _misfit(own, stretched))


def _some(items: np.ndarray, most: int = _MOST_SAMPLES) -> np.ndarray:
    """Evenly spread items, with the first and the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _misfit(curves: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each curve's mean square error about the others' mean, once shifted and scaled to fit."""
    shape = np.column_stack([np.ones(others.shape[1]), others.mean(axis=0) - others.mean()])
    return np.mean((curves - curves @ shape @ np.linalg.pinv(shape)) ** 2, axis=1)


def _regression(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """Ridge regression at `new`, with the penalty of least leave-one-out error, and that error."""
    centre, level = x.mean(axis=0), y.mean(axis=0)
    left, singular, right = np.linalg.svd(x - centre, full_matrices=False)
    scores = left.T @ (y - level)

    def error(penalty: float) -> float:
        smoother = left * singular**2 / (singular**2 + penalty)
        leverage = 1 / len(x) + np.sum(smoother * left, axis=1, keepdims=True)
        return float(np.sqrt(np.mean(((y - level - smoother @ scores) / (1 - leverage)) ** 2)))

    penalty = min((singular[0] ** 2 or 1.0) * np.logspace(2, -10, 13), key=error)
    weights = right.T * singular / (singular**2 + penalty) @ scores
    return level + (new - centre) @ weights, error(penalty)
