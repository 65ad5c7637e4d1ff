"""The parts that a `ModelSpec` is built from, and the base classes for parts of your own."""

from fgp_jax.gp.parts.approximation import Approximation
from fgp_jax.gp.parts.curve_grid import CurveGrid
from fgp_jax.gp.parts.kernels import (
    Added,
    Constant,
    Kernel,
    Linear,
    Multiplied,
    OnInputs,
    OwnRanges,
    Product,
    Radial,
    Scaled,
    Separable,
    WithMoments,
)
from fgp_jax.gp.parts.means import ConstantMean, LinearMean, Mean
from fgp_jax.gp.parts.memory import Memory
from fgp_jax.gp.parts.norms import L2, ByCurve, Norm, Smoothed, Sobolev
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Parameter
from fgp_jax.gp.parts.profiles import Gaussian, Matern32, Matern52, Profile
from fgp_jax.gp.parts.time_kernels import Integral, WithPeaks
from fgp_jax.gp.parts.variants import Prior, Variant
from fgp_jax.gp.parts.weightings import BetaWeights, FreeWeights, MultipliedWeights, Weighting

__all__ = [
    "L2",
    "Added",
    "Approximation",
    "BetaWeights",
    "ByCurve",
    "Constant",
    "ConstantMean",
    "CurveGrid",
    "FreeWeights",
    "Gaussian",
    "Integral",
    "Kernel",
    "Linear",
    "LinearMean",
    "Matern32",
    "Matern52",
    "Mean",
    "Memory",
    "Multiplied",
    "MultipliedWeights",
    "Norm",
    "OnInputs",
    "OutputScale",
    "OwnRanges",
    "Pairs",
    "Parameter",
    "Prior",
    "Product",
    "Profile",
    "Radial",
    "Scaled",
    "Separable",
    "Smoothed",
    "Sobolev",
    "Variant",
    "Weighting",
    "WithMoments",
    "WithPeaks",
]
