"""The weights of a model's variants, and the factor on its predictive variances."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.fitting.held_out import Record

# Each variant's fit is itself too sure of its parameters, so their objectives are flattened.
_TEMPERATURE = 6.0
_RESAMPLES, _STACKING_STEPS = 128, 60
# The share of the runs in a resample, stacking's share of the weight, and the lack of evidence for
# each run at which a variant drops out. All were chosen on random systems, where the error hardly
# depends on them.
_RESAMPLED, _STACKED, _BEHIND = 1 / 4, 1 / 3, 0.5

Weights = Float[Array, "variants"]


def scores(values: Float[Array, "variants"], boxes: Box) -> Float[Array, "variants"]:
    """How badly each variant fits. A parameter that is not needed still gains about ½."""
    return values + boxes.free.sum(axis=1) / 2


def by_objective(values: Float[Array, "variants"], boxes: Box) -> Weights:
    """A rule of thumb that costs nothing."""
    return jax.nn.softmax(-scores(values, boxes) / _TEMPERATURE)


def by_held_out_runs(
    values: Float[Array, "variants"], records: Record, exact: Array, baselines: np.ndarray
) -> tuple[Weights, Float[Array, ""]]:
    """A mix of two answers that err differently: the bagged evidence, and stacking.

    The evidence asks which variant is true, and is too sure if none is; averaging it over smaller
    resamples of the runs mends that (Huggins and Miller, 2023). Stacking asks which mix predicts
    held-out runs best (Breiman, 1996), and is noisy with few runs.

    The second result is the share of the weight that is left once far worse variants have gone.
    """
    works = jnp.isfinite(
        values + sum(each.reshape(len(values), -1).sum(axis=1) for each in records)
    )
    errors, densities = (
        jnp.where(works[:, None], each, 0.0) for each in (records.errors, records.log_densities)
    )
    densities -= densities.sum(axis=1, keepdims=True) * exact[None] / exact.sum()
    # Normal multipliers resample as the bootstrap does. They are fixed, so no key changes a weight.
    multipliers = np.random.default_rng(0).normal(size=(len(exact), _RESAMPLES))
    evidence = jnp.where(works, -values - records.occam, -1e300)[:, None]
    resampled = (
        _RESAMPLED * evidence + _RESAMPLED**0.5 * densities @ np.c_[multipliers, -multipliers]
    )
    odds = np.where(baselines, max((~baselines).sum(), 1) / max(baselines.sum(), 1), 1.0)
    bagged = jax.nn.softmax(resampled + np.log(odds)[:, None], axis=0).mean(axis=1)
    # Stacking has no prior, so it shares only what the baselines leave.
    left = bagged @ (1.0 * ~baselines)
    mixed = (1 - _STACKED) * bagged * ~baselines + _STACKED * left * _stacked(
        errors @ errors.T, works
    )
    # Resampling leaves a little weight to each far worse variant, whose errors would then be most
    # of the mix's. The evidence for each run is the log of a ratio of typical errors.
    behind = (evidence.max() - evidence[:, 0]) / exact.sum()
    weights = bagged * baselines + mixed * jnp.exp(-((jnp.minimum(behind, 9.0) / _BEHIND) ** 4))
    return weights / weights.sum(), weights.sum()


def _stacked(products: Float[Array, "variants variants"], works: Array) -> Weights:
    """The weights that sum to 1 and minimise w'Sw, by exponentiated gradient steps."""

    def step(weights: Array, _: None) -> tuple[Array, None]:
        slopes = products @ weights
        weights *= jnp.exp(-0.3 * jnp.clip(slopes / (weights @ slopes + 1e-100) - 1, -3, 3))
        return weights / weights.sum(), None

    return jax.lax.scan(step, works / jnp.maximum(works.sum(), 1.0), length=_STACKING_STEPS)[0]
