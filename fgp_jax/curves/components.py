"""The route that is always open: principal components of the curves, each score a number."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.grids import bridged, mean_by_time
from fgp_jax.errors import ExtrapolationWarning
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.left_out import leave_groups_out
from fgp_jax.models.number import Model, fit_exactly
from fgp_jax.validation.splits import Split

_MOST_COMPONENTS, _LOST_VARIANCE = 10, 1e-4
# With more runs, parameters that have seen a held-out run hardly flatter its prediction.
MOST_REFITTED_RUNS = 150
# Rounds of filling gaps before each further component, which would else explain a poor filling.
_IMPUTATIONS = 6


class Shapes(NamedTuple):
    """A curve is `center + scores @ basis`. Each row of the basis has a mean square of 1."""

    center: Float[np.ndarray, "times"]
    basis: Float[np.ndarray, "components times"]
    variances: Float[np.ndarray, "components"]  # of the scores
    lost: Float[np.ndarray, ""]  # the variance that the components leave out

    def scores(self, values: Float[np.ndarray, "runs times"]) -> np.ndarray:
        """By least squares on the times that each run has, shrunk where those leave them open."""
        deviations = values - self.center
        found = np.nan_to_num(deviations) @ self.basis.T / len(self.center)
        for i in np.flatnonzero(np.isnan(values).any(axis=1)):
            basis = self.basis[:, known := ~np.isnan(values[i])]
            # What is left out is smooth too, so the times count as only a few observations of it.
            noise = self.lost * len(self.center) / 5 + 1e-9 * self.variances[0]
            ridge = np.diag((noise + 1e-300) / (self.variances + 1e-300))
            found[i] = np.linalg.solve(basis @ basis.T + ridge, basis @ deviations[i, known])
        return found


def shapes_of(values: Float[np.ndarray, "runs times"], t: np.ndarray) -> Shapes:
    """The principal components. Gaps are filled in turn from the components so far."""
    gaps, center = np.isnan(values), mean_by_time(values, t)
    filled = center + bridged(values - center, t)
    last = _IMPUTATIONS * _MOST_COMPONENTS
    for turn in range(0 if gaps.any() else last - 1, last):
        center = filled.mean(axis=0)
        _, sizes, shapes = np.linalg.svd(filled - center, full_matrices=False)
        lost = np.cumsum(sizes[::-1] ** 2)[::-1]
        count = int(np.clip(np.sum(lost > _LOST_VARIANCE * lost[0]), 1, 1 + turn // _IMPUTATIONS))
        variances = sizes**2 / values.size
        basis = shapes[:count] * len(t) ** 0.5
        found = Shapes(center, basis, variances[:count], variances[count:].sum())
        filled = np.where(gaps, center + found.scores(values) @ found.basis, values)
    return found


def fit_scores(
    key: Array, spec: ModelSpec, runs: Runs, values: np.ndarray, t: np.ndarray
) -> tuple[Shapes, list[Model]]:
    """The components, and a model of each one's score."""
    shapes = shapes_of(values, t)
    return shapes, [fit_exactly(key, runs, scores, spec) for scores in shapes.scores(values).T]


def held_out_curves(
    key: Array,
    shapes: Shapes,
    models: list[Model],
    values: np.ndarray,
    t: np.ndarray,
    splits: list[Split],
) -> tuple[Float[np.ndarray, "runs times"], Float[np.ndarray, "runs times"]]:
    """Each run's curve as the other runs predict it, and its variance within the components."""

    def curves(shapes: Shapes, scores: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        means, stds = np.array([(each.mean, each.std) for each in scores]).transpose(1, 2, 0)
        return shapes.center + means @ shapes.basis, stds**2 @ shapes.basis**2

    if len(values) > MOST_REFITTED_RUNS:
        return curves(shapes, [leave_groups_out(model, splits) for model in models])
    means, variances = np.empty((2, *values.shape))
    runs, spec = models[0].runs, models[0].spec
    for held, unseen in splits:
        kept = np.delete(np.arange(len(values)), unseen)
        own, fitted = fit_scores(key, spec, runs[kept], values[kept], t)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            means[held], variances[held] = curves(own, [m.predict(runs[held]) for m in fitted])
    return means, variances
