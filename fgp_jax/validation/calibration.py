"""Sizing intervals to the errors on runs that were held out.

Arrays go in and come out, in NumPy or under `jit`, `vmap` and `grad`.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from fgp_jax.tracing import AnyArray, array_module, repeat

# The square of the end of a normal 90% interval.
_EDGE = 1.6448536269514722**2
# Set on simulators, whose intervals then hold about 90% on average.
_CHOICE = 1.5
# Errors have heavy tails, so the parts of a variance are fitted as a Student-t's.
_FREEDOM, _STEPS = 5, 60
# The logarithm of the common factor is sought between these.
_LEAST, _MOST, _BISECTIONS = -40.0, 40.0, 24


def allowance(weights: Any, candidates: int, runs: Any) -> Any:
    """How much larger squared errors are on new runs than on those that chose these weights.

    The best of many candidates owes some of its lead to chance. That grows with their number and
    with how far the weight gathers on one of them, and falls with the number of runs.
    """
    return 1 + _CHOICE * math.log(candidates) * (weights @ weights) / (runs + 1e-9) ** 0.5


def calibrate(
    errors: Float[AnyArray, "*cases"],
    parts: Float[AnyArray, "parts *cases"],
    counts: Float[AnyArray, "*cases"],
    allowance: Any = 1.0,
    known: Any = 0.0,
) -> Float[AnyArray, "parts"]:
    """A factor on each part of a variance, such that its 90% intervals hold 90% of new errors.

    The parts share the variance by their likelihood. Then all are scaled to the errors' ninth
    decile, which heavy tails move less than they move a mean square.

    Args:
        errors: those of the final prediction, on runs that it did not see.
        parts: variances that the errors may follow: the model's own doubt, a constant, or the
            square of the prediction, for errors that are larger where the output is.
        counts: 1 for each error that is known, and 0 for a gap or padding; or any weights.
        allowance: a factor on the squared errors, for having chosen the model on the same runs.
        known: a further variance that needs no factor, such as that of noise.
    """
    xp = array_module(errors, parts, counts, allowance, known)
    counted = (counts > 0).ravel()
    shares = counts.ravel() / (counts.sum() + 1e-100)
    known = (known * np.ones(counts.shape)).ravel()
    squares = xp.where(counted, errors.ravel(), 0.0) ** 2 * allowance
    parts = xp.where(counted[None], parts.reshape(len(parts), -1), 0.0)
    # In units of their means, where rounding error has one size.
    size, sizes = shares @ squares + 1e-100, parts @ shares + 1e-100
    squares, parts, known = squares / size, parts / sizes[:, None], known / size + 1e-30

    def shared(factors: Any) -> Any:
        variances = factors @ parts + known
        surprises = (_FREEDOM + 1) * squares / (_FREEDOM * variances + squares)
        slopes = parts * (shares / variances)[None]
        return factors * xp.sqrt((slopes @ surprises + 1e-30) / (slopes.sum(axis=1) + 1e-30))

    factors = xp.ones(len(parts))
    if len(parts) > 1:
        factors = repeat(shared, factors / len(parts), _STEPS, xp)
        factors = (factors + 1e-30) / (factors + 1e-30).sum()
    own = factors @ parts

    def surplus(log_factor: Any) -> tuple[Any, Any]:
        """How many more errors lie outside than should, and how fast that falls."""
        scaled = xp.exp(log_factor) * own
        outside = _outside(squares / (scaled + known))
        slope = 3 * outside * (1 - outside) * scaled / (scaled + known)
        return shares @ outside - _EXPECTED_OUTSIDE, shares @ slope

    def halve(ends: Any) -> Any:
        middle = ends.mean()
        return xp.where((surplus(middle)[0] > 0) == np.array([True, False]), middle, ends)

    found = repeat(halve, xp.asarray([_LEAST, _MOST]), _BISECTIONS, xp).mean()
    for _ in range(2):  # Newton's steps give the root its derivatives
        value, slope = surplus(found)
        found = found + xp.clip(value / (slope + 1e-12), -1e-3, 1e-3)
    return xp.exp(found) * factors * size / sizes


def _outside(squares: Any) -> Any:
    """Whether each squared standard error is outside its interval, smoothed to steady the count."""
    cubes = array_module(squares).minimum(squares / _EDGE, 1e30) ** 3
    return cubes / (1 + cubes)


_NODES = np.linspace(-8, 8, 321)
_EXPECTED_OUTSIDE = float(np.average(_outside(_NODES**2), weights=np.exp(-(_NODES**2) / 2)))
