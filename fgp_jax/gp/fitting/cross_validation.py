"""Honest prediction errors: each run predicted by a model that was fitted without it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from fgp_jax.errors import ExtrapolationWarning, InputError, whole_number
from fgp_jax.gp.fitting.fit import fit
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import Prediction, predict
from fgp_jax.tracing import array_module, require_key


def cross_validate(
    key: PRNGKeyArray,
    model: Model,
    folds: int = 5,
    *,
    groups: Sequence[Any] | np.ndarray | None = None,
    refit: Callable[..., Model] = fit,
) -> Prediction:
    """Predict each training output from a fit of the model's spec to the other folds.

    Every parameter is estimated afresh. `std` includes any noise.

    Args:
        key: deals the runs into folds, and starts the fits.
        model: gives the runs, the outputs and the spec.
        folds: how many parts the runs are split into; at most one for each run or group.
        groups: a label for each run. Runs with one label are left out together, as repeats of an
            experiment should be. Groups are dealt by size, without the key.
        refit: called like `fit`. Pass `fgp.sample_posterior` to draw a posterior for each fold, or
            `functools.partial(fgp.fit, fixed=...)` to keep parameters fixed.
    """
    require_key(key)
    arrays_of(model)
    n, folds, xp = len(model.y), whole_number("folds", folds, 2), array_module(key, model)
    if groups is None:
        order, fold_of = xp.asarray(jax.random.permutation(key, n)), np.arange(n) % folds
    else:
        order, fold_of = xp.arange(n), _deal_groups(groups, n, folds)
    pieces, rows = [], []
    for fold in range(fold_of.max() + 1):
        kept, held = order[fold_of != fold], order[fold_of == fold]
        y, noise = jax.tree.map(lambda v, i=kept: xp.asarray(v)[i], (model.y, model.noise_variance))
        fitted = refit(key, model.runs[kept], y, model.spec, noise_variance=noise)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            pieces.append(predict(fitted, model.runs[held], observation=True))
        rows.append(held)
    restore: Array = xp.argsort(xp.concatenate(rows))
    return jax.device_put(jax.tree.map(lambda *parts: xp.concatenate(parts)[restore], *pieces))


def _deal_groups(groups: Any, n: int, folds: int) -> np.ndarray:
    """Each run's fold: the largest group first, always to the fold with the fewest runs."""
    labels = np.asarray(groups).astype(str)
    if labels.shape != (n,):
        raise InputError(f"groups must have one label for each of the {n} runs, got {labels.shape}")
    _, group_of, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise InputError("cross-validation needs at least two groups")
    filled, fold_of_group = np.zeros(min(folds, len(sizes))), np.zeros(len(sizes), dtype=int)
    for group in np.argsort(-sizes, kind="stable"):
        fold_of_group[group] = filled.argmin()
        filled[fold_of_group[group]] += sizes[group]
    return fold_of_group[group_of]
