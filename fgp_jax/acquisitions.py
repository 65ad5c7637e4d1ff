"""The goals of `suggest` and `minimize`, and the base class for a goal of your own."""

from fgp_jax.search.acquisition import (
    BUILT_IN,
    Acquisition,
    ExpectedImprovement,
    Threshold,
    VarianceReduction,
)
from fgp_jax.search.proposal import Multistart

__all__ = [
    "BUILT_IN",
    "Acquisition",
    "ExpectedImprovement",
    "Multistart",
    "Threshold",
    "VarianceReduction",
]
