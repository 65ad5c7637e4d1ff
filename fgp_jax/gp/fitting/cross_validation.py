"""Honest prediction errors: each run predicted by a model that was fitted without it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.errors import ExtrapolationWarning, InputError, whole_number
from fgp_jax.gp.fitting.fit import fit
from fgp_jax.gp.models.derived import Derived
from fgp_jax.gp.models.families import Factor, shared_factors
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import predict
from fgp_jax.gp.models.prediction import Prediction
from fgp_jax.gp.models.splits import Plan, Split, dealt, plan_splits, splits_of
from fgp_jax.tracing import array_module, is_concrete, require_key

# Of a model that is built from others.
_LEAST_RUNS = 6


def cross_validate(
    key: PRNGKeyArray,
    model: Model | Derived,
    folds: int = 5,
    *,
    groups: Sequence[Any] | np.ndarray | None = None,
    refit: Callable[..., Model] = fit,
) -> Any:
    """Predict each training output from a fit of the model's spec to the other folds.

    Every parameter is estimated afresh, but for a given mean or σ². `std` includes any noise.
    The result has the form of `predict`'s; for several outputs, each has the runs that gave it.

    Args:
        key: deals the runs into folds, and starts the fits.
        model: gives the runs, the outputs and the spec.
        folds: how many parts the runs are split into; at most one for each run or group.
        groups: a label for each run. Runs with one label are left out together. Groups are dealt
            by size, without the key. By default no run is predicted from one that repeats it, or
            that has an equal or near-equal curve; where two curves are crossed, that takes up to
            25 fits. `range(n)` turns this off. So do runs that are traced under `jit` or `vmap`.
        refit: called like `fit`. Pass `fgp.sample_posterior` to draw a posterior for each fold, or
            `functools.partial(fgp.fit, fixed=...)` to keep parameters fixed.
    """
    require_key(key)
    if isinstance(model, Derived) and refit not in (fit, fgp.fit):
        raise InputError("refit is for models of one number; this one is refitted as it was made")
    if isinstance(model, Derived) and (found := model._cross_validated(key, folds, groups)):
        return found
    least = _LEAST_RUNS if isinstance(model, Derived) else arrays_of(model)[0].least_runs
    n, folds = len(model.runs), whole_number("folds", folds, 2)
    if groups is not None:
        given = _given_factor(groups, n)
        plan = Plan(splits_of(dealt(given.groups, folds)), [given], [])
    else:
        shared = shared_factors(model.runs) if is_concrete(model.runs) else []
        plan = plan_splits(shared, n, folds, least)
    if caution := plan.caution():
        warnings.warn(caution, stacklevel=2)
    return refitted_predictions(key, model, plan, refit)


def refitted_predictions(
    key: PRNGKeyArray,
    model: Model | Derived,
    plan: Plan,
    refit: Callable[..., Model],
    each: Callable[..., Any] = map,
) -> Prediction:
    """Each split's prediction from a fit of its own, in the order of the runs. `each` maps."""
    n, xp = len(model.runs), array_module(key, model)
    order = xp.arange(n) if plan.apart else xp.asarray(jax.random.permutation(key, n))
    rows = [order[split.held] for split in plan.splits]

    def predicted(split: Split, held: Any) -> Prediction:
        kept = order[np.delete(np.arange(n), split.unseen)]
        return _predicted_without(key, model, kept, held, refit)

    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        pieces = list(each(predicted, plan.splits, rows))
    restore: Array = xp.argsort(xp.concatenate(rows))
    found = jax.tree.map(lambda *parts: xp.concatenate(parts, -1)[..., restore], *pieces)
    return jax.device_put(model._joined(found) if isinstance(model, Derived) else found)


def _predicted_without(
    key: PRNGKeyArray, model: Model | Derived, kept: Any, held: Any, refit: Callable[..., Model]
) -> Prediction:
    if isinstance(model, Derived):
        return model._predicted_without(key, kept, held)
    xp = array_module(key, model)
    y, noise = jax.tree.map(lambda v: xp.asarray(v)[kept], (model.y, model.noise_variance))
    fitted = refit(key, model.runs[kept], y, model.spec, noise_variance=noise, **model._known)
    return predict(fitted, model.runs[held], observation=True)


def _given_factor(groups: Any, n: int) -> Factor:
    labels = np.asarray(groups).astype(str)
    if labels.shape != (n,):
        raise InputError(f"groups must have one label for each of the {n} runs, got {labels.shape}")
    names, group_of = np.unique(labels, return_inverse=True)
    if len(names) < 2:
        raise InputError("cross-validation needs at least two groups")
    return Factor((), group_of, len(names))
