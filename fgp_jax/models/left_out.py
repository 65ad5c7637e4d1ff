"""Whole groups of a model's runs left out in closed form, at the fitted parameters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fgp_jax.gp.core.gaussian import Solution
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Process
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.validation.splits import Split


def precision_block(solution: Solution, rows: Any) -> Float[np.ndarray, "rows rows"]:
    """Some rows and columns of Q = W'W − TT': the inverse of K, with the mean unknown."""
    columns, terms = np.asarray(solution.whitener)[:, rows], np.asarray(solution.term_weights)[rows]
    return columns.T @ columns - terms @ terms.T


def leave_groups_out(model: Model, splits: list[Split]) -> Prediction:
    """`leave_one_out` for whole groups of a concrete model's runs. Runs in no split get NaN."""
    process = jax.device_get(process_of(model := model._exact).thinned())
    solutions = [process.component(i).solution for i in range(len(process.weights))]
    rows = np.asarray(process.table.rows)[: len(model.y)]
    means, variances = np.full((2, len(solutions), len(process.table.y)), np.nan)
    for i, solution in enumerate(solutions):
        for held, runs in splits:
            unseen = np.unique(rows[runs])
            values, vectors = np.linalg.eigh(precision_block(solution, unseen))
            # Where the other runs do not fix the mean, Q is singular and the variance is huge.
            values = np.maximum(values, 1e-15 * values.max() + 1e-100)
            own, found = (
                vectors[np.searchsorted(unseen, rows[held])],
                np.asarray(solution.alpha)[unseen],
            )
            means[i, held] = solution.outputs[rows[held]] - own @ (found @ vectors / values)
            share = own**2 @ (1 / values) - solution.stand_in_noise[rows[held]]
            variances[i, held] = solution.variance * np.maximum(share, 0)
    padded = _prediction(process, means, variances)
    return jax.tree.map(lambda part: np.asarray(part)[..., : len(rows)], padded)


_prediction = program()(Process.prediction)
