"""Predicting runs that the model has not seen."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import Prediction, checked_probabilities, in_user_units
from fgp_jax.gp.models.splits import Split
from fgp_jax.gp.models.thinning import few_components
from fgp_jax.tracing import array_module


def leave_one_out(model: Model, *, quantiles: Sequence[float] | None = None) -> Prediction:
    """Predict each training output from the other runs, in closed form (Dubrule, 1983).

    The mean is re-estimated each time. The other parameters are kept, so the errors are
    optimistic; `cross_validate` refits them. `std` includes any noise. A posterior's draws are
    reweighted to what they would be without the run, so its errors are far less optimistic.
    """
    padded = padded_leave_one_out(model, checked_probabilities(quantiles))
    xp = array_module(padded, model._mixture.data.rows)
    rows = xp.asarray(model._mixture.data.rows)[: len(model.y)]
    return jax.device_put(jax.tree.map(lambda part: xp.asarray(part)[..., rows], padded))


@functools.singledispatch
def padded_leave_one_out(model: Model, probabilities: Array | None) -> Prediction:
    """The prediction for each row of the padded table. A posterior registers its own way."""
    return _leave_one_out(*arrays_of(model), probabilities)


@functools.partial(jax.jit, static_argnums=0)
def _leave_one_out(
    structure: Structure, mixture: Mixture, probabilities: Array | None
) -> Prediction:
    def one(state: Conditioned) -> tuple[Array, Array]:
        precision = state.precision_diagonal(mixture.data.mask)
        mean = mixture.data.y - state.alpha / precision
        return mean, state.variance / precision

    means, squared_scales = map_components(structure, mixture, one)
    return in_user_units(mixture, means, squared_scales, probabilities)


class Precision(NamedTuple):
    """One component's Q = W'W − TT': the inverse of K, with the mean's coefficients unknown."""

    weight: float
    whitener: Float[np.ndarray, "runs runs"]
    terms: Float[np.ndarray, "runs terms"]
    residuals: Float[np.ndarray, "runs"]  # Qy, in the output's units
    std: float  # σ, in the output's units

    def block(self, rows: Any) -> Float[np.ndarray, "rows rows"]:
        """These rows and columns of Q."""
        columns, terms = self.whitener[:, rows], self.terms[rows]
        return columns.T @ columns - terms @ terms.T


def precisions(model: Model) -> list[Precision]:
    """Those of a concrete model's components, or of a few if it has many, by distinct run."""
    mixture = jax.device_get(few_components(*arrays_of(model)))
    fit, scale, n = mixture.states, mixture.frame.y_scale, int(mixture.data.mask.sum())
    parts = (fit.whitener[:, :n, :n], fit.term_weights[:, :n], scale * fit.alpha[:, :n])
    return list(map(Precision, mixture.weights, *parts, scale * np.sqrt(mixture.states.variance)))


def leave_groups_out(model: Model, splits: list[Split]) -> Prediction:
    """`leave_one_out` for whole groups of a concrete model's runs. Runs in no split get NaN."""
    each, (frame, data) = precisions(model), jax.device_get(model._mixture[:2])
    rows = data.rows[: len(model.y)]
    errors, variances = np.full((2, len(each), len(model.y)), np.nan)
    for i, precision in enumerate(each):
        for held, runs in splits:
            unseen = np.unique(rows[runs])
            values, vectors = np.linalg.eigh(precision.block(unseen))
            # Where the other runs do not fix the mean, Q is singular and the variance is huge.
            values = np.maximum(values, 1e-15 * values.max() + 1e-100)
            own = vectors[np.searchsorted(unseen, rows[held])]
            errors[i, held] = own @ (precision.residuals[unseen] @ vectors / values)
            variances[i, held] = precision.std**2 * (own**2 @ (1 / values))
    weights = np.array([precision.weight for precision in each])
    error = weights @ errors
    std = np.sqrt(weights @ (variances + (errors - error) ** 2))
    return Prediction(frame.y_center + frame.y_scale * data.y[rows] - error, std)
