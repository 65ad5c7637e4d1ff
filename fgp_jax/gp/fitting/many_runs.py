"""Fitting very many runs: an exact pilot fit to a sample, then one pass over all of them."""

import dataclasses
import logging
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fgp_jax.errors import ExtrapolationWarning, InputError
from fgp_jax.gp.models.condensed import Condensed, condense, latent_left_out
from fgp_jax.gp.models.model import Model
from fgp_jax.gp.models.predict import predict
from fgp_jax.inputs.runs import Runs

_PILOT_RUNS, _POOL = 1000, 20_000
# The pass takes a time of runs × inducing runs², which is held to this between the two counts.
_WORK, _FEWEST, _MOST = 1e12, 2000, 4000
_EXTREMES = 10

_log = logging.getLogger("fgp_jax")


def fit_many(key: Array, runs: Runs, y: Any, noise: Any, fit: Callable[..., Model]) -> Condensed:
    """`fit` takes runs, outputs and known noise, and gives their exact model."""
    n, y = len(y), np.asarray(y)
    noise = None if noise is None else np.asarray(noise)
    _log.info("Fitting %d runs approximately, through inducing runs.", n)
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    ends = np.unique([y.argmin(), y.argmax()])
    order = np.concatenate([ends, rng.permutation(np.delete(np.arange(n), ends))])
    sample, pool = np.sort(order[:_PILOT_RUNS]), order[_PILOT_RUNS:]
    pilot = fit(runs[sample], y[sample], None if noise is None else noise[sample])
    if not pilot.status.ok:
        raise InputError(f"the fit to a sample of {len(sample):,} of the runs {pilot.status}")
    count = min(int(np.clip(np.sqrt(_WORK / n), _FEWEST, _MOST)), len(pool)) // 250 * 250
    rows = _inducing_rows(rng, pilot, runs, y, pool, count)
    model = condense(pilot, sample, rows, runs, y, noise, np.float64(1))
    # The sample holds no inducing run, so leaving one of its runs out is a fair test.
    outputs, means, variances = latent_left_out(model._sampled)  # type: ignore[arg-type]
    inflation = np.quantile((outputs - means) ** 2 / variances, 0.9) / 1.645**2
    mixture = model._mixture._replace(inflation=jax.device_put(np.maximum(inflation, 1e-6)))
    return dataclasses.replace(model, _mixture=mixture)


def _inducing_rows(
    rng: np.random.Generator, pilot: Model, runs: Runs, y: np.ndarray, pool: np.ndarray, count: int
) -> np.ndarray:
    """The best runs, which a search must know, and more where the pilot is unsure or wrong."""
    ranked = pool[np.argsort(y[pool])]
    extremes = np.concatenate([ranked[:_EXTREMES], ranked[-_EXTREMES:]])
    pool = pool[~np.isin(pool, extremes)][:_POOL]
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        found = predict(pilot, runs[pool])
    needs = (np.abs(y[pool] - np.asarray(found.mean)), np.asarray(found.std))
    chances = 0.1 + sum(each / (each.mean() or 1) for each in needs)
    drawn = rng.choice(pool, count - len(extremes), replace=False, p=chances / np.sum(chances))
    return np.sort(np.concatenate([extremes, drawn]))
