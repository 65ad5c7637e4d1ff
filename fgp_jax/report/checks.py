"""How a model predicts runs that are held out, in each of the ways that its data calls for."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.inspection.notices import new_values
from fgp_jax.inspection.outliers import outliers
from fgp_jax.models.left_out import leave_groups_out
from fgp_jax.models.number import Model
from fgp_jax.programs import in_threads
from fgp_jax.progress import progress_bar
from fgp_jax.validation.groups import Factor
from fgp_jax.validation.splits import Plan, splits_of

LEVELS = (0.5, 0.8, 0.9, 0.95)
FOLDS = 10
_SUSPICIOUS = 3.0


class Check(NamedTuple):
    """What was held out, its predictions and errors, and the coverage at each of `LEVELS`."""

    label: str
    prediction: Prediction
    rmse: float
    q2: float
    coverage: tuple[float, ...]


class Suspect(NamedTuple):
    """A run that the others do not explain."""

    name: str
    output: float
    predicted: float
    deviations: float


def one_run(model: Model) -> Check:
    """Leave-one-out, in closed form."""
    return _scored("one run, parameters kept", model, model.leave_one_out())


def whole_groups(model: Model, plan: Plan) -> Check:
    """The plan's splits, in closed form."""
    label = f"{_tested(model, plan) or 'runs with their repeats'}, parameters kept"
    return _scored(label, model, leave_groups_out(model, plan.splits))


def refitted(key: PRNGKeyArray, model: Model, plan: Plan, progress: bool) -> Check:
    """The plan's splits, each with a fit of its own."""
    with progress_bar("Refitting" if progress else None, len(plan.splits)) as advance:

        def refit(key: PRNGKeyArray, rows: Any) -> Any:
            fitted = jax.block_until_ready(model.refit(key, rows))
            advance()
            return fitted

        prediction = model._predicted_by_refits(key, plan, refit, in_threads)
    return _scored(
        f"{_tested(model, plan) or 'a tenth of the runs'}, all refitted", model, prediction
    )


def inner_levels(model: Model, scalar: Factor) -> Check | None:
    """Each level of a scalar but the outermost, which would test extrapolation; None for two."""
    if not (splits := splits_of(scalar.groups)[1:-1]):
        return None
    label = f"each inner value of {scalar.names[0]!r}, parameters kept"
    return _scored(label, model, leave_groups_out(model, splits))


def suspects(model: Model) -> list[Suspect]:
    """The runs more than three standard deviations from their prediction, worst first.

    Outputs that are plainly wrong lead, with the predictions of a model that they have not spoilt.
    """
    y, left_out = np.asarray(model.y), model.leave_one_out()
    mean, deviations = np.asarray(left_out.mean), standardized_errors(left_out, y)
    found: dict[int, tuple] = {
        run.row: run[1:] for run in sorted(outliers(model), key=lambda run: -abs(run.deviations))
    }
    for row in np.argsort(-np.abs(deviations)):
        if abs(deviations[row]) > _SUSPICIOUS:
            found.setdefault(int(row), (mean[row], deviations[row]))
    return [Suspect(model.labels.run(row), y[row], *judged) for row, judged in found.items()]


def standardized_errors(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    """Each error in its own standard deviations, of which rounding is the least."""
    std = np.asarray(prediction.std) + 1e-12 * np.abs(y).max() + 1e-300
    return (y - np.asarray(prediction.mean)) / std


def _tested(model: Model, plan: Plan) -> str | None:
    return new_values(model, plan.scarce) if plan.scarce else None


def _scored(label: str, model: Model, prediction: Prediction) -> Check:
    y, mean = np.asarray(model.y), np.asarray(prediction.mean)
    held = ~np.isnan(mean)
    rmse = float(np.sqrt(np.mean((mean - y)[held] ** 2)))
    intervals = [prediction.interval(level) for level in LEVELS]
    coverage = tuple(float(np.mean(((low <= y) & (y <= high))[held])) for low, high in intervals)
    return Check(
        label, prediction, rmse, 1 - (rmse / y.std()) ** 2 if np.ptp(y) else np.nan, coverage
    )
