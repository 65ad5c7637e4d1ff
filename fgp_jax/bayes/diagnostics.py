"""Statistics of draws: intervals, and R-hat and effective sample sizes (Vehtari et al., 2021).

The diagnostics set a posterior's status under jit and vmap, where NumPyro's and ArviZ's cannot run,
as both compute in NumPy. NumPyro's are not rank-normalised either, and have no tail ESS.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from fgp_jax.errors import checked_level
from fgp_jax.tracing import array_module

MOST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
MOST_DIVERGING = 0.01


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior. The message says what to do."""


class Mixing(NamedTuple):
    """The diagnostics of each entry of the search vector. They are NaN for a fixed one."""

    r_hat: Float[Array, "parameters"]
    ess_bulk: Float[Array, "parameters"]
    ess_tail: Float[Array, "parameters"]


class Diagnostics(NamedTuple):
    """How well the sampler did: `Posterior.diagnostics`. Keys are like `ranges[force]`.

    Attributes:
        r_hat: the rank-normalised split R-hat, which should be below 1.01.
        ess_bulk: the effective sample size for the centre of the distribution.
        ess_tail: the effective sample size for its 5% and 95% quantiles.
        divergences: how many transitions diverged after warm-up.
        problems: one sentence for each thing that is wrong, with what to do about it.
    """

    r_hat: dict[str, float]
    ess_bulk: dict[str, float]
    ess_tail: dict[str, float]
    divergences: int
    problems: list[str]


def mixing_of(vectors: Float[Array, "chains draws free"]) -> Mixing:
    """The diagnostics of each entry. Those of an entry that never moved are the worst there are."""
    half = vectors.shape[1] // 2
    split = jnp.concatenate([vectors[:, :half], vectors[:, -half:]])

    def one(draws: Array) -> Mixing:
        ordered = jnp.sort(draws.ravel())
        middle = len(ordered) // 2
        folded = jnp.abs(draws - (ordered[middle - 1] + ordered[middle]) / 2)
        scores = jax.lax.map(_normal_scores, jnp.stack([draws, folded]))
        tails = [draws <= ordered[int(p * (len(ordered) - 1))] for p in (0.05, 0.95)]
        sizes = jax.lax.map(_effective_size, jnp.stack([scores[0], *tails]))
        r_hat = jax.vmap(_r_hat)(scores).max()
        moved = ordered[0] < ordered[-1]
        sizes = jnp.nan_to_num(sizes) * moved
        r_hat = jnp.where(moved & ~jnp.isnan(r_hat), r_hat, jnp.inf)
        return Mixing(r_hat, sizes[0], sizes[1:].min())

    return jax.lax.map(one, jnp.moveaxis(split, 2, 0))


def _normal_scores(draws: Float[Array, "chains draws"]) -> Float[Array, "chains draws"]:
    ordered = jnp.sort(draws.ravel())
    ends = [jnp.searchsorted(ordered, draws, side=side) for side in ("left", "right")]
    ranks = (ends[0] + ends[1] + 1).astype(float) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Float[Array, "chains draws"]) -> tuple[Array, Array]:
    """The variance within the chains, and an estimate of the posterior's that errs upward."""
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: Float[Array, "chains draws"]) -> Array:
    within, total = _variances(draws)
    return jnp.sqrt(total / within)


def _effective_size(draws: Float[Array, "chains draws"]) -> Array:
    n = draws.shape[1]
    spectrum = jnp.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n)
    covariances = jnp.fft.irfft(jnp.mean(jnp.abs(spectrum) ** 2, axis=0))[: n - n % 2] / n
    within, total = _variances(draws)
    correlations = (1 - (within - covariances) / total).at[0].set(1.0)
    # Sums of neighbouring lags are positive and fall, so the rest is noise (Geyer, 1992).
    pairs = jnp.maximum(jax.lax.cummin(correlations.reshape(-1, 2).sum(axis=1)), 0.0)
    return draws.size / jnp.maximum(2 * pairs.sum() - 1, 1 / np.log10(draws.size))


def failed_checks(
    mixing: Mixing, diverging: Bool[Array, "chains draws"]
) -> tuple[Array, Array, Array]:
    """Whether R-hat is too high, an effective size too low, and divergences too many."""
    least = LEAST_ESS_PER_CHAIN * len(diverging)
    scarce = (mixing.ess_bulk < least).any() | (mixing.ess_tail < least).any()
    return (mixing.r_hat >= MOST_R_HAT).any(), scarce, diverging.mean() >= MOST_DIVERGING


def diagnose(labels: list[str], mixing: Mixing, diverging: Array) -> Diagnostics:
    """Concrete diagnostics by label, with advice."""
    mixing, diverging = jax.device_get((mixing, diverging))
    r_hat, bulk, tail = (
        {label: float(v) for label, v in zip(labels, values, strict=True) if not np.isnan(v)}
        for values in mixing
    )
    disagree, scarce, diverged = failed_checks(mixing, diverging)
    problems = []
    if disagree:
        worst = max(r_hat, key=r_hat.__getitem__)
        problems.append(
            f"The chains disagree: R-hat is {r_hat[worst]:.3f} for {worst!r}, and should be below "
            f"{MOST_R_HAT}. Raise warmup and draws; if it stays high, the posterior has separate "
            "modes, so narrow the priors, simplify the model or add runs."
        )
    if scarce:
        size, worst = min((min(bulk[label], tail[label]), label) for label in bulk)
        problems.append(
            f"The effective sample size is {size:.0f} for {worst!r}, and should be at least "
            f"{LEAST_ESS_PER_CHAIN * len(diverging)}. Raise draws."
        )
    if diverged:
        problems.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior "
            "may be missed. Raise target_acceptance towards 0.99; if that fails, give the model a "
            "nugget or narrow the priors."
        )
    return Diagnostics(r_hat, bulk, tail, int(diverging.sum()), problems)


def central_interval(values: Float[Array, "draws *rest"], level: float) -> tuple[Array, Array]:
    """The quantiles over the draws between which lies the probability `level`."""
    level = checked_level(level)
    xp = array_module(values)
    ends = xp.quantile(xp.asarray(values), xp.array([1 - level, 1 + level]) / 2, axis=0)
    return ends[0], ends[1]


def rank_probabilities(values: Float[Array, "draws inputs"]) -> Float[Array, "inputs ranks"]:
    """How often each input has each rank, from the largest down. Ties share their ranks."""
    xp = array_module(values)
    values = xp.asarray(values)
    holds = values[:, :, None] == xp.sort(values, axis=1)[:, None, ::-1]
    return (holds / holds.sum(axis=2, keepdims=True)).mean(axis=0)
