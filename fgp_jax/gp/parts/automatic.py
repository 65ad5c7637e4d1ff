"""The model that `fit` uses when it is given none: one large model, under many sets of priors."""

import dataclasses
import functools
from typing import Any

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.approximation import Approximation
from fgp_jax.gp.parts.kernels import (
    Constant,
    Kernel,
    Linear,
    Radial,
    Scaled,
    Separable,
    WithMoments,
)
from fgp_jax.gp.parts.norms import Smoothed, Sobolev
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.profiles import Gaussian, Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.time_kernels import Integral, WithPeaks
from fgp_jax.gp.parts.variants import Prior, Variant
from fgp_jax.gp.parts.weightings import BetaWeights, FreeWeights

Priors = tuple[Prior, ...]
# So that users can replace a part, or the nugget, and keep the variants.
_prior = functools.partial(Prior, if_present=True)
# An integral kernel costs as much as one of 16 times the runs.
_MOST_INTEGRATED_RUNS = 250


def _freed(*names: str, **changes: Any) -> Priors:
    """These parameters with the priors that their parts declare."""
    return tuple(_prior(name, **changes) for name in names)


def _without(part: Kernel) -> Priors:
    declared = part.parameters().items()
    return tuple(_prior(name, 0.0 if each.optional else each.center, 0) for name, each in declared)


def _first(name: str, center: float, spread: float, start: float | None = None) -> Prior:
    """A prior for the first of two memories. The second is held, and absent where it can be."""
    other = center if name in ("memory_time", "memory_mix") else 0.0
    return _prior(name, (center, other), (spread, 0.0), start)


def _one_memory(time: float, start: float, *readings: str) -> Priors:
    return (
        _first("memory_time", time, 1.3),
        _first("memory_mix", 0.7, 0.7),
        _first("memory_bend", 0.0, 0.4),
        _first("memory_start", 0.0, 2.0, start),
        _first("memory_hastening", 0.0, 0.25),
        dataclasses.replace(_first("memory_shift", 0.0, 0.3), only="scalars"),
        *(_first(f"{reading}_weight", 0.01, 2.5, 0.05) for reading in readings),
    )


# The plain model: smooth, in a smoothed L2 norm, with flat weights and no optional part.
_PLAIN = (
    _prior("ranges", 0.7, 2.0, start=0.4),
    _prior("nugget", 1e-5, 4.0, start=1e-3),
    _prior("amplitude", 0.01, 4.0),
    _prior("time_scale", 0.3, 1.3),
    _prior("omega", 1.0, 0),
    *_freed(
        "weight_terms", "derivative_mix", "moment_weight", "linear_variance", center=0.0, spread=0
    ),
)
_LINEAR = _prior("linear_variance", 1e-3, 4.0, start=0.1)
_BY_DISTANCE = {
    "plain": (_prior("ranges", 0.7, 1.5, start=0.7), _LINEAR),
    "rough": (_prior("ranges", 0.7, 2.5, start=0.12), _prior("amplitude", 1.0, 4.0)),
    "one window": (_prior("omega", 1.0, 0.8), _prior("nugget", 1e-6, 4.0, start=1e-4)),
    "free weights": _freed("weight_terms"),
    "slopes": (_prior("omega", 1.0, 0.6), _prior("derivative_mix", 0.01, start=0.3), _LINEAR),
    "moments": _freed("moment_weight"),
}
_WAVY = (
    _prior("ranges", 0.5, 2.5, start=0.17, only="scalars"),
    _prior("ranges", 20.0, 2.5, only="curves"),
    _prior("nugget", 1e-6, 3.0, start=1e-3),
)
# A search seldom finds its way from one reading of the noise to another, so each is tried.
_BY_NOISE = {
    "wavy": _WAVY,
    "separable": (*_WAVY, _prior("separable_amplitude")),
    "noisy": (
        _prior("ranges", 1.5, 1.0),
        _prior("nugget", 0.1, 2.0, start=0.3),
        _prior("linear_variance", 0.3, 2.0),
    ),
    "faint": (
        _prior("ranges", 0.7, 0),
        _prior("nugget", 10.0, 1.5),
        _prior("amplitude", 0.0, 0),
        _prior("time_scale", 0.3, 0),
    ),
    # Runs that share a curve are alike, but tell nothing of any other curve.
    "curves apart": (
        _prior("ranges", 0.01, 0, only="curves"),
        _prior("time_scale", 0.01, 0),
        _prior("linear_variance", 0.3, 3.0, only="scalars"),
    ),
}
_TRAITS: dict[str, dict[str, Any]] = {
    "one window": {"needs": "omega"},
    "free weights": {"needs": "weight_terms"},
    "slopes": {"needs": "derivative_mix"},
    "moments": {"needs": "moment_weight"},
    # Among idle inputs a wave looks like noise from most starts, unless the runs are many.
    "wavy": {"restarts": 5, "most_runs": 250},
    "separable": {"restarts": 11, "most_runs": 250, "needs": "separable_amplitude"},
    "curves apart": {"needs": "time_scale", "baseline": True},
    "faint": {"needs": "nugget", "baseline": True},
}
# Where memories carry the curves, distances between curves only mend what is left.
_REMEMBERED = (
    _prior("ranges", 8.0, 1.5, start=4.0, only="curves"),
    _prior("ranges", 1.0, 1.5, only="scalars"),
    _prior("amplitude", 0.03, 3.0),
    _prior("nugget", 1e-5, 3.5, start=1e-3),
)
_BY_MEMORY = {
    "peak": _one_memory(0.15, -1.0, "peak"),
    "slow peak": _one_memory(1.0, -1.0, "peak", "mean"),
    "ringing": (
        *_one_memory(0.5, -2.0, "peak", "last", "mean"),
        _first("memory_frequency", 8.0, 0.7),
        dataclasses.replace(_first("memory_tuning", 0.0, 0.15), only="scalars"),
    ),
    "hysteresis": (
        *_one_memory(3.0, 0.0, "last", "mean", "drive_last", "drive_first"),
        _first("memory_friction", 0.7, 1.5),
        _first("memory_carry", 1.0, 0.5),
    ),
    "two memories": (
        *_freed("memory_time", "memory_mix", "memory_bend", "memory_start", "memory_hastening"),
        _prior("memory_shift", only="scalars"),
        _prior("last_weight"),
    ),
    "swing": (
        _prior("memory_time", 0.03, 1.5),
        _prior("memory_mix", (0.7, -0.7), 0.7),
        _prior("memory_carry", 1.0, 0),
        *_freed("peak_weight", "mean_weight"),
    ),
}
_ACCUMULATED = _freed("integral_amplitude", "integral_weight", "integral_time_weight")
_BY_INTEGRAL = {
    "integral": _freed("integral_slope_weight"),
    "integral with memory": (
        *_freed(*(f"integral_memory_{name}" for name in ("weight", "mix", "start", "hastening"))),
        _prior("integral_memory_time", 0.4),
        _prior("integral_memory_shift", only="scalars"),
    ),
}


def auto_model(*, quick: bool = False) -> ModelSpec:
    """The `ModelSpec` that `fit` uses by default. Change a part of it with `dataclasses.replace`.

    It holds variants of one large model, which are averaged by how well each predicts.

    Args:
        quick: leave out the memories, the integral and the output's scale, and weigh the variants
            by a rule of thumb. It fits many times faster, for studies of many fits.
    """
    stationary = WithMoments(Radial(Gaussian()) + Scaled(Radial(Matern52())))
    spec = ModelSpec(
        kernel=stationary + Linear(scalars=True),
        norm=Smoothed(Sobolev()),
        weighting=BetaWeights(continuous=True) * FreeWeights(),
        nugget="estimate",
        objective="restricted",
        prior=True,
        standardize=True,
        inflate=True,
        variants=tuple(Variant(name, _PLAIN + own) for name, own in _BY_DISTANCE.items()),
        starts=1,
        presamples=1,
        max_evaluations=200,
        tolerance=1e-2,
        approximation=Approximation(beyond=5000, network=True),
    )
    if quick:
        return spec
    plain = _PLAIN + _without(WithPeaks(Constant())) + _without(Integral()) + _without(Separable())
    remembered, integrated = plain + _REMEMBERED, plain + _REMEMBERED + _ACCUMULATED
    variants = (
        *(
            Variant(k, plain + own, **_TRAITS.get(k, {}))
            for k, own in (_BY_DISTANCE | _BY_NOISE).items()
        ),
        *(Variant(k, remembered + own, needs="peak_weight") for k, own in _BY_MEMORY.items()),
        *(
            Variant(k, integrated + own, _MOST_INTEGRATED_RUNS, "integral_amplitude")
            for k, own in _BY_INTEGRAL.items()
        ),
    )
    return dataclasses.replace(
        spec,
        kernel=WithPeaks(stationary) + Linear(scalars=True) + Integral() + Separable(),
        variants=variants,
        output=OutputScale(),
        averaging="held_out",
        tolerance=2e-2,
    )


_AUTOMATIC, QUICK = auto_model(), auto_model(quick=True)


def checked_spec(spec: ModelSpec | None, default: ModelSpec = _AUTOMATIC) -> ModelSpec:
    """The spec, or for None the `default`."""
    if spec is not None and not isinstance(spec, ModelSpec):
        raise InputError(f"spec must be a ModelSpec, such as fgp.paper_model(), got {spec!r}")
    return spec or default


def screening_spec(spec: ModelSpec | None) -> ModelSpec:
    """What stands in for a spec in trial fits: the quick model for the automatic one."""
    spec = checked_spec(spec)
    return QUICK if spec.kernel == _AUTOMATIC.kernel else dataclasses.replace(spec, output=None)
