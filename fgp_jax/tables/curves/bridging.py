"""Projection that survives gaps: least squares, with a roughness penalty only where needed."""

import functools

import numpy as np
from jaxtyping import Float

from fgp_jax.splines import Basis, gram

# How many times an error in the samples may grow, anywhere along the curve.
_MOST_GROWTH, _MOST_BRIDGED_GROWTH = 10.0, 5.0
# The share of the domain over which a slope fades where there are no samples.
_LEVELLING_LENGTH = 0.15


def bridged_projection(
    basis: Basis, t: Float[np.ndarray, "points"], values: Float[np.ndarray, "runs points"]
) -> tuple[Float[np.ndarray, "runs size"], Float[np.ndarray, "runs points"], bool]:
    """Coefficients for samples at `t` in [0, 1], their residuals, and whether gaps were bridged."""
    design, probes = np.asarray(basis.evaluate(t)), _probes(basis)
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    if (growth := _growth(basis, singular, right)) < np.inf:
        coefficients = (values @ left / singular) @ right
        residuals = values - coefficients @ design.T
        # Samples that lie on a spline have no error to grow.
        harmless = growth * np.abs(residuals).max() <= 1e-3 * np.ptp(values)
        if growth <= _MOST_GROWTH or (harmless and len(t) > basis.size + 1):
            return coefficients, residuals, False
    normal = design.T @ design
    for weight in np.trace(normal) * np.logspace(-6, 3, 10):
        inverse = np.linalg.inv(normal + weight * _roughness(basis))
        if (
            np.linalg.norm(probes @ inverse @ right.T * singular, axis=1).max()
            <= _MOST_BRIDGED_GROWTH
        ):
            break
    level = values.mean(axis=1, keepdims=True)  # free of the penalty, and so kept out of rounding
    coefficients = level + (values - level) @ design @ inverse
    return coefficients, values - coefficients @ design.T, True


def settles(basis: Basis, t: Float[np.ndarray, "points"]) -> bool:
    """Whether any samples at `t` fix the coefficients without bridging."""
    _, singular, right = np.linalg.svd(np.asarray(basis.evaluate(t)), full_matrices=False)
    return _growth(basis, singular, right) <= _MOST_GROWTH


def _growth(basis: Basis, singular: np.ndarray, right: np.ndarray) -> float:
    """How many times least squares magnifies an error, from the SVD of the basis on the grid."""
    if len(singular) < basis.size or singular[-1] <= 1e-7 * singular[0]:
        return np.inf
    return float(np.linalg.norm(_probes(basis) @ right.T / singular, axis=1).max())


@functools.lru_cache(maxsize=8)
def _probes(basis: Basis) -> Float[np.ndarray, "probes size"]:
    middles = (basis.knot_vector[1:] + basis.knot_vector[:-1])[basis.order - 1 : basis.size] / 2
    return np.asarray(basis.evaluate(np.concatenate([[0.0, 1.0], basis.centroids, middles])))


@functools.lru_cache(maxsize=8)
def _roughness(basis: Basis) -> Float[np.ndarray, "size size"]:
    """Curvature, and a little tension so that a curve levels off beyond its last sample."""
    steps = np.diff(np.eye(basis.size), axis=0)
    tension = steps.T @ steps / (2 * basis.size)
    if basis.order < 3:
        return tension
    bending = gram(basis, derivative=2) + gram(basis, derivative=1) / _LEVELLING_LENGTH**2
    return bending / np.trace(bending) + 1e-8 * tension  # which also joins across repeated knots
