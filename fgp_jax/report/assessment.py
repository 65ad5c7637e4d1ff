"""How far a model can be trusted, from how it predicts runs that it has not seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from fgp_jax.bayes.posterior import Posterior
from fgp_jax.gp.fitting.cross_validation import cross_validate
from fgp_jax.gp.models.model import Model
from fgp_jax.gp.models.predict import Prediction
from fgp_jax.gp.models.validation import leave_one_out

LEVELS = (0.5, 0.8, 0.9, 0.95)
_FOLDS, _MOST_REFITTED_RUNS = 10, 500
_SUSPICIOUS = 3.0
# The least Q² of each grade.
_GRADES = (
    (0.95, "good", "You can trust this model within the range of its runs."),
    (0.8, "fair", "This model follows the main trends, but not the detail."),
    (0.5, "rough", "This model is rough: use it to choose further runs, not to decide."),
    (-np.inf, "poor", "Do not trust this model's predictions."),
)


class Scores(NamedTuple):
    """Held-out errors, and the share of the outputs inside the interval of each of `LEVELS`."""

    rmse: float
    q2: float
    coverage: tuple[float, ...]


class Assessment(NamedTuple):
    """The verdict and what it rests on. `refitted` is None where the model was not fitted again."""

    grade: str
    headline: str
    reasons: list[str]
    left_out: Scores
    refitted: Scores | None


class Suspect(NamedTuple):
    """A run that the others do not explain. `number` counts from 1."""

    number: int
    output: float
    predicted: float
    deviations: float


def assess(key: PRNGKeyArray, model: Model) -> Assessment:
    """Judge by cross-validation with every parameter refitted, where that is affordable."""
    y = np.asarray(model.y)
    left_out, refitted = scores(leave_one_out(model), y), None
    _, repeats = np.unique(np.asarray(model.runs.matrix), axis=0, return_inverse=True)
    sizes = np.bincount(repeats)
    least_kept = len(y) - len(y) // _FOLDS - sizes.max()
    estimated = bool(model.status.evaluations) and not isinstance(model, Posterior)
    if estimated and len(y) <= _MOST_REFITTED_RUNS and least_kept >= model._structure.least_runs:
        groups = repeats if sizes.max() > 1 else None
        refitted = scores(cross_validate(key, model, _FOLDS, groups=groups), y)
    if np.ptp(y) == 0:
        headline = "The output never changed, so there is nothing to learn from these runs."
        return Assessment("poor", headline, [], left_out, refitted)
    judged = refitted or left_out
    _, grade, headline = next((g for g in _GRADES if judged.q2 >= g[0]), _GRADES[-1])
    reasons = _reasons(judged, y)
    if estimated and refitted is None:
        reasons.append("These figures keep the fitted parameters, so they are somewhat optimistic.")
    if not model.status.converged:
        reasons.append(f"The fit's status is: {model.status}.")
    return Assessment(grade, headline, reasons, left_out, refitted)


def scores(prediction: Prediction, y: np.ndarray) -> Scores:
    """The scores of held-out predictions."""
    rmse = float(np.sqrt(np.mean((np.asarray(prediction.mean) - y) ** 2)))
    intervals = [prediction.interval(level) for level in LEVELS]
    coverage = tuple(float(np.mean((low <= y) & (y <= high))) for low, high in intervals)
    return Scores(rmse, 1 - (rmse / y.std()) ** 2 if np.ptp(y) else np.nan, coverage)


def suspects(model: Model) -> list[Suspect]:
    """The runs that lie more than three standard deviations from their prediction, worst first."""
    y, left_out = np.asarray(model.y), leave_one_out(model)
    mean = np.asarray(left_out.mean)
    deviations = (y - mean) / (np.asarray(left_out.std) + 1e-12 * np.abs(y).max() + 1e-300)
    rows = [i for i in np.argsort(-np.abs(deviations)) if abs(deviations[i]) > _SUSPICIOUS]
    return [Suspect(int(i) + 1, y[i], mean[i], deviations[i]) for i in rows]


def _reasons(judged: Scores, y: np.ndarray) -> list[str]:
    explained = f"explains {min(judged.q2, 0.999):.1%}" if judged.q2 > 0 else "explains none"
    more = " or more" if judged.q2 > 0.999 else ""
    covered = judged.coverage[LEVELS.index(0.9)]
    chance = 2 * np.sqrt(0.9 * 0.1 / len(y))
    if covered < 0.9 - chance:
        bars = "so its error bars are too narrow"
    elif covered > 0.9 + chance:
        bars = "so its error bars are cautious"
    else:
        bars = "which agrees with what they claim"
    reasons = [
        f"On runs that were held out it {explained}{more} of the output's variance. Its typical "
        f"error is {judged.rmse:.3g}, where the outputs run from {y.min():.4g} to {y.max():.4g}.",
        f"Its 90% intervals hold {covered:.0%} of those runs, {bars}.",
    ]
    if len(y) < 20:
        reasons.append(f"With only {len(y)} runs, these figures are themselves uncertain.")
    return reasons
