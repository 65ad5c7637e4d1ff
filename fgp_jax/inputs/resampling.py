"""From a curve's coefficients to its values and back, in time and memory that grow as its length.

Few basis functions touch any one point, so neither way needs a matrix of all points by all of them.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fgp_jax.splines import Basis, PeriodicBasis
from fgp_jax.tracing import array_module


class Taps(NamedTuple):
    """A spline at fixed points: `taps(coefficients)` has the values. It works under `jit`."""

    columns: Int[np.ndarray, "points taps"]
    weights: Float[np.ndarray, "points taps"]

    def __call__(self, coefficients: Any) -> Any:
        xp = array_module(self, coefficients)
        picked = xp.asarray(coefficients)[..., self.columns]
        return (picked * xp.broadcast_to(self.weights, picked.shape)).sum(axis=-1)


def taps_of(basis: Basis, t: Float[np.ndarray, "points"]) -> Taps:
    """The basis functions that touch each of the points `t`, in [0, 1], and their values there."""
    if isinstance(basis, PeriodicBasis):
        return Taps(np.tile(np.arange(basis.size), (len(t), 1)), np.asarray(basis.evaluate(t)))
    from scipy.interpolate import BSpline  # slow to import

    design = BSpline.design_matrix(np.clip(t, 0, 1), basis.knot_vector, basis.order - 1)
    return Taps(design.indices.reshape(len(t), -1), design.data.reshape(len(t), -1))


def straight_taps(own: np.ndarray, t: np.ndarray) -> Taps:
    """From values at the increasing points `own` to `t`, by straight lines, level beyond."""
    places = np.interp(t, own, np.arange(len(own)))
    first = np.minimum(places.astype(int), len(own) - 2)
    share = places - first
    return Taps(np.column_stack([first, first + 1]), np.column_stack([1 - share, share]))


def nearest_spline(basis: Basis, samples: Float[Any, "runs samples"]) -> Float[Any, "runs size"]:
    """Least-squares coefficients for even samples from 0 to 1, of which there are no fewer."""
    from scipy import sparse

    count = samples.shape[1]
    columns, weights = taps_of(basis, np.linspace(0, 1, count))
    rows = np.repeat(np.arange(count), columns.shape[1])
    design = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (count, basis.size))
    if (xp := array_module(samples)) is np:
        sums = (design.T @ np.asarray(samples).T).T
    else:
        sums = xp.zeros((len(samples), basis.size))
        sums = sums.at[:, columns].add(samples[..., None] * weights[None])
    return sums @ np.linalg.inv((design.T @ design).toarray())


def resampled(coefficients: Any, own: Basis, other: Basis, are_samples: bool) -> Any:
    """Curves in another basis. If its coefficients `are_samples`, they are the curves' values."""
    count = other.size if are_samples else max(own.size, other.size)
    values = taps_of(own, np.linspace(0, 1, count))(coefficients)
    return values if are_samples else nearest_spline(other, values)
