"""A concrete model's runs left out in closed form, at the fitted parameters and in NumPy."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fgp_jax.gp.core.gaussian import Solution
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.warping import output_moments
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.validation.splits import Split, splits_of
from fgp_jax.validation.stacking import HeldOut


def precision_block(solution: Solution, rows: Any) -> Float[np.ndarray, "rows rows"]:
    """Some rows and columns of Q = W'W − TT': the inverse of K, with the mean unknown."""
    columns, terms = np.asarray(solution.whitener)[:, rows], np.asarray(solution.term_weights)[rows]
    return columns.T @ columns - terms @ terms.T


def leave_groups_out(model: Model, splits: list[Split]) -> Prediction:
    """`leave_one_out` for whole groups of runs. Runs in no split get NaN."""
    padded = _prediction(*_latent(model := model._exact, splits))
    return jax.tree.map(lambda part: np.asarray(part)[..., : len(model.y)], padded)


def expected_error(model: Model) -> float | None:
    """The RMSE to expect on new runs, with no refit; None where the fit cannot tell.

    A fit that averages by held-out runs sizes its variances to errors that allow for the estimated
    parameters and the choice of variants. So its leave-one-out variances, once inflated, tell the
    size of new errors, where its leave-one-out errors flatter it. The latter still count if they
    are greater, as a few wild ones can make them.
    """
    spec, y = model.spec, np.asarray(model.y)
    is_sized = spec.averaging == "held_out" and spec.inflate and model._is_plain
    if not (is_sized and model._variants and model.status.evaluations):
        return None
    process, means, variances = _latent(model, splits_of(np.arange(len(y))))
    means, variances, scaling = means[:, : len(y)], variances[:, : len(y)], process.scaling
    if scaling.warp is not None:
        means, variances = output_moments(scaling.warp, process.powers, means, variances**0.5)
    held = HeldOut((y - scaling.y_center) / scaling.y_scale, means, variances, np.ones(len(y)))
    errors, variances = held.blend(process.weights)
    square = max(process.inflation * variances.mean(), np.mean(errors**2))
    return float(scaling.y_scale * square**0.5)


def _latent(model: Model, splits: list[Split]) -> tuple[Process, np.ndarray, np.ndarray]:
    """Each component's latent means and variances, with a column for each run and then padding."""
    process = jax.device_get(process_of(model).thinned())
    rows = process.table.rows[: len(model.y)]
    means, variances = np.full((2, len(process.weights), process.size), np.nan)
    for i in range(len(process.weights)):
        solution = process.component(i).solution
        for held, runs in splits:
            unseen = np.unique(rows[runs])
            values, vectors = np.linalg.eigh(precision_block(solution, unseen))
            # Where the other runs do not fix the mean, Q is singular and the variance is huge.
            values = np.maximum(values, 1e-15 * values.max() + 1e-100)
            own = vectors[np.searchsorted(unseen, rows[held])]
            errors = own @ (solution.alpha[unseen] @ vectors / values)
            means[i, held] = solution.outputs[rows[held]] - errors
            share = own**2 @ (1 / values) - solution.stand_in_noise[rows[held]]
            variances[i, held] = solution.variance * np.maximum(share, 0)
    return process, means, variances


_prediction = program()(Process.prediction)
