"""Predicting runs that the model has not seen."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import checked_probabilities
from fgp_jax.gp.models.prediction import Prediction, in_user_units
from fgp_jax.gp.models.splits import Split
from fgp_jax.gp.models.thinning import few_components
from fgp_jax.programs import program
from fgp_jax.tracing import array_module


def leave_one_out(model: Model, *, quantiles: Sequence[float] | None = None) -> Prediction:
    """Predict each training output from the other runs, in closed form (Dubrule, 1983).

    The mean is re-estimated each time. The other parameters are kept, so the errors are
    optimistic; `cross_validate` refits them. `std` includes any noise. A posterior's draws are
    reweighted to what they would be without the run, so its errors are far less optimistic.
    """
    return each_left_out(model, checked_probabilities(quantiles))


@functools.singledispatch
def each_left_out(model: Model, probabilities: Array | None) -> Prediction:
    """The prediction for each run. A model of very many registers its own way."""
    padded = padded_leave_one_out(model, probabilities)
    xp = array_module(padded, model._mixture.data.rows)
    rows = xp.asarray(model._mixture.data.rows)[: len(model.y)]
    return jax.device_put(jax.tree.map(lambda part: xp.asarray(part)[..., rows], padded))


@functools.singledispatch
def padded_leave_one_out(model: Model, probabilities: Array | None) -> Prediction:
    """The prediction for each row of the padded table. A posterior registers its own way."""
    return _leave_one_out(*arrays_of(model), probabilities)


@program(static=1)
def _leave_one_out(
    structure: Structure, mixture: Mixture, probabilities: Array | None
) -> Prediction:
    means, scales = map_components(structure, mixture, lambda s: s.left_out(mixture.data.mask))
    return in_user_units(structure, mixture, means, scales, probabilities)


def precision_block(state: Conditioned, rows: Any) -> Float[np.ndarray, "rows rows"]:
    """Some rows and columns of Q = W'W − TT': the inverse of K, with the mean unknown."""
    columns, terms = np.asarray(state.whitener)[:, rows], np.asarray(state.term_weights)[rows]
    return columns.T @ columns - terms @ terms.T


def concrete_components(model: Model) -> tuple[Mixture, list[Conditioned]]:
    """A concrete model's components, or a few if it has many, with their mixture."""
    mixture = jax.device_get(few_components(*arrays_of(model)))
    count = range(len(mixture.weights))
    return mixture, [jax.tree.map(operator.itemgetter(i), mixture.states) for i in count]


def leave_groups_out(model: Model, splits: list[Split]) -> Prediction:
    """`leave_one_out` for whole groups of a concrete model's runs. Runs in no split get NaN."""
    mixture, states = concrete_components(model := model._exact)
    rows = np.asarray(mixture.data.rows)[: len(model.y)]
    means, variances = np.full((2, len(states), len(mixture.data.y)), np.nan)
    for i, state in enumerate(states):
        for held, runs in splits:
            unseen = np.unique(rows[runs])
            values, vectors = np.linalg.eigh(precision_block(state, unseen))
            # Where the other runs do not fix the mean, Q is singular and the variance is huge.
            values = np.maximum(values, 1e-15 * values.max() + 1e-100)
            own, found = (
                vectors[np.searchsorted(unseen, rows[held])],
                np.asarray(state.alpha)[unseen],
            )
            means[i, held] = state.outputs[rows[held]] - own @ (found @ vectors / values)
            share = own**2 @ (1 / values) - state.stand_in_noise[rows[held]]
            variances[i, held] = state.variance * np.maximum(share, 0)
    padded = _in_user_units(model._structure, mixture, means, variances, None)
    return jax.tree.map(lambda part: np.asarray(part)[..., : len(rows)], padded)


_in_user_units = program(static=1)(in_user_units)
