"""A model's variants as candidates: their evidence, their held-out runs, and their weights."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.priors import BoundedPrior
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.warping import output_moments
from fgp_jax.gp.fitting.held_out import Record
from fgp_jax.tracing import array_module
from fgp_jax.validation.calibration import allowance, calibrate
from fgp_jax.validation.stacking import HeldOut, stack

# For averaging="objective": each fit is too sure of its parameters, so objectives are flattened.
_TEMPERATURE = 6.0
# The evidence is averaged over so many resamples, each of this share of the runs.
_RESAMPLES, _RESAMPLED = 128, 1 / 4
# The share of the prior that all variants get alike, so that stacking can overrule the evidence.
_EVEN = 0.03
# Only the variants with most weight are kept, since each costs at every prediction.
_MOST_COMPONENTS = 6
# Below this power, outputs of one sign flatten towards 0.
_FLATTENING_POWER = 0.8


def scores(values: Float[Array, "variants"], priors: BoundedPrior) -> Float[Array, "variants"]:
    """How badly each variant fits. A parameter that is not needed still gains about ½."""
    return values + priors.free.sum(axis=1) / 2


def averaged(
    process: Process, priors: BoundedPrior, values: Array, records: Record | None
) -> tuple[Process, Any]:
    """The process with its weights and its inflation, and which of the variants it has kept."""
    kept: Any = np.arange(count := len(values))
    xp, runs = array_module(process, values), process.uncensored
    if records is None:  # the rule of thumb, with Akaike's final prediction error to first order
        process = process.replace(weights=_softmax(-scores(values, priors) / _TEMPERATURE))
        inflation = 1 + 2 * process.weights @ priors.free.sum(axis=1) / process.table.mask.sum()
    else:
        held = _held_out(process, records)
        process = process.replace(weights=stack(held, _evidence(process, values, records)))
        if count > _MOST_COMPONENTS:
            kept = xp.argsort(-process.weights, stable=True)[:_MOST_COMPONENTS]
            process = process.select(kept)
        # The factor is one on latent variances, so it is found on the latent scale.
        assert process.solutions is not None
        misses = records.means[kept] - process.solutions.outputs
        latent = HeldOut(0 * runs, misses, records.variances[kept], runs)
        errors, variances = latent.blend(process.weights)
        tried = len(process.structure.variants(process.size)) or 1
        (inflation,) = calibrate(
            errors, variances[None], runs, allowance(process.weights, tried, runs.sum())
        )
        # Outputs that never change have no errors to learn from.
        inflation = xp.clip(inflation, 1e-2, 1e4)
    if process.structure.spec.inflate:
        process = process.replace(inflation=inflation)
    return _with_zero_as_limit(process), kept


def _held_out(process: Process, records: Record) -> HeldOut:
    """As standardised outputs. A power's mean can lie far above its median where it is unsure."""
    means, variances = records.means, records.variances
    if (warp := process.scaling.warp) is not None:
        with np.errstate(all="ignore"):  # a variant that failed is found out later
            means, variances = output_moments(warp, process.powers, means, variances**0.5)
    return HeldOut(process.table.y, means, variances, process.table.mask)


def _evidence(process: Process, values: Array, records: Record) -> Float[Array, "variants"]:
    """Each variant's posterior probability, averaged over smaller resamples of the runs.

    The evidence asks which variant is true, and is too sure if none is. Resampling mends that
    (Huggins and Miller, 2023).
    """
    xp, runs = array_module(process, values), process.uncensored
    if len(values) == 1:
        return xp.ones(1)
    works = xp.isfinite(values + records.occam + records.log_densities.sum(axis=1))
    densities = xp.where(works[:, None], records.log_densities, 0.0)
    densities = densities - densities.sum(axis=1, keepdims=True) * runs[None] / runs.sum()
    # Normal multipliers resample as the bootstrap does. They are fixed, so no key changes a weight.
    multipliers = np.random.default_rng(0).normal(size=(len(runs), _RESAMPLES))
    evidence = xp.where(works, -values - records.occam, -1e300)[:, None]
    changes = _RESAMPLED**0.5 * densities @ np.c_[multipliers, -multipliers]
    baselines = np.array([each.baseline for each in process.structure.variants(process.size)])
    odds = np.where(baselines, max((~baselines).sum(), 1) / max(baselines.sum(), 1), 1.0)
    bagged = _softmax(_RESAMPLED * evidence + changes + np.log(odds)[:, None]).mean(axis=1)
    others = works & ~baselines
    return bagged + _EVEN * (bagged @ (1.0 * others)) * others / len(values)


def _softmax(values: Any) -> Any:
    found = array_module(values).exp(values - values.max(axis=0, keepdims=True))
    return found / found.sum(axis=0, keepdims=True)


def _with_zero_as_limit(process: Process) -> Process:
    """Outputs of one sign that flatten towards 0, as a low power shows, do not pass it."""
    scaling, scale, powers = process.scaling, process.structure.spec.output, process.powers
    if scale is None or powers is None or scaling.y_limits is None or scaling.y_shape is None:
        return process
    xp = array_module(process)
    sides = xp.sign(scaling.y_shape[0]) == np.array([1, -1])
    sides &= np.array([scale.floor == "detect", scale.ceiling == "detect"])
    sides &= xp.isinf(scaling.y_limits) & (process.weights @ powers < _FLATTENING_POWER)
    limits = xp.where(sides, 0.0, scaling.y_limits)
    return process.replace(scaling=scaling._replace(y_limits=limits))
