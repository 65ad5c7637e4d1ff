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
from fgp_jax.gp.core.condensing import about_the_trend, chunks_of
from fgp_jax.gp.core.network import Network, trained_layers
from fgp_jax.gp.models.condensed import Condensed, condense, latent_left_out, leading
from fgp_jax.gp.models.model import Model
from fgp_jax.gp.models.predict import predict
from fgp_jax.inputs.runs import Runs

_PILOT_RUNS, _POOL = 1000, 20_000
# The pass takes a time of runs × inducing runs², which is held to this between the two counts.
_WORK, _FEWEST, _MOST = 7e11, 2000, 4000
_EXTREMES = 10
# The network is kept if it leaves less than this share of the squared error.
_CLEAR_GAIN = 0.98

_log = logging.getLogger("fgp_jax")


def fit_many(
    key: Array, runs: Runs, y: Any, noise: Any, fit: Callable[..., Model], with_network: bool
) -> Condensed:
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
    networks = [None, _network(rng, pilot, runs[pool], y[pool])] if with_network else [None]
    models = condense(pilot, sample, rows, runs, y, noise, np.float64(1), networks)
    # Neither the inducing runs nor the network's hold the sample, so it is a fair test.
    tests = np.array([latent_left_out(each._sampled) for each in models])  # type: ignore[arg-type]
    squares, variances = (tests[:, 0] - tests[:, 1]) ** 2, tests[:, 2]
    best = int(squares[-1].mean() < _CLEAR_GAIN * squares[0].mean())
    inflation = np.quantile(squares[best] / variances[best], 0.9) / 1.645**2
    mixture = models[best]._mixture._replace(inflation=jax.device_put(np.maximum(inflation, 1e-6)))
    return dataclasses.replace(models[best], _mixture=mixture)


def _network(rng: np.random.Generator, pilot: Model, runs: Runs, y: np.ndarray) -> Network:
    """A network for these runs' latent outputs."""
    structure, frame, state = pilot._structure, pilot._mixture.frame, leading(pilot._mixture)
    chunks = chunks_of(frame, np.asarray(runs.matrix), y, None)
    pieces = [about_the_trend(structure, frame, state, chunk) for chunk in chunks]
    points, outputs = (np.concatenate(each)[: len(y)] for each in zip(*pieces, strict=True))
    return Network(structure, state.background, trained_layers(rng, points, outputs))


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
