"""How far each route is believed, and how wide the bands are: both from whole runs held out."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from fgp_jax.curves.grids import mean_by_time
from fgp_jax.tracing import array_module

# A route with less weight is not worth its time at every prediction.
_LEAST_WEIGHT = 0.04
# In one run, a route gives way to the components where it is so many times less sure than they
# are, or differs from them by so many of their errors. Both are in standard deviations.
_UNSURE, _ASTRAY = 3.0, 6.0
# The routes' disagreement counts as so much variance.
DISAGREEMENT = 0.5
_RESIDUAL_SHAPES = 10
_NORMAL_90 = 1.6448536269514722


class Trust(NamedTuple):
    """What holding runs out has shown of the routes. The components come first."""

    weights: Float[Array, "routes"]
    inflations: Float[Array, "routes"]  # of each route's own variances
    fallback: Float[Array, ""]  # the components' mean squared error

    def in_each_run(self, means: Any, variances: Any) -> Float[Array, "routes runs"]:
        """The weights, less those of a route that runs away, from (routes, runs, times) arrays."""
        xp = array_module(self, means, variances)
        doubts = self.inflations[:, None] * variances.mean(axis=2)
        allowed = doubts[:1] + self.fallback + 1e-100
        gaps = xp.mean((means[1:] - means[:1]) ** 2, axis=2)
        unsure, astray = doubts[1:] / (_UNSURE**2 * allowed), gaps / (_ASTRAY**2 * allowed)
        gates = 1 / (1 + xp.minimum(unsure, 1e9) ** 2 + xp.minimum(astray, 1e9) ** 4)
        causal = self.weights[1:, None] * gates
        return xp.concatenate([1 - causal.sum(axis=0, keepdims=True), causal])


class Bands(NamedTuple):
    """From the routes' own variance to the errors that were seen, in standard units."""

    stretch: Float[Array, "times"]  # of the routes' own deviations
    residuals: Float[Array, "shapes times"]  # deviations that no route knows of
    noise: Float[Array, ""]  # the variance of one observation

    def variance(self, own: Any) -> Any:
        """The latent variance, from the routes' own of shape (runs, times)."""
        return own * self.stretch[None] ** 2 + (self.residuals**2).sum(axis=0)[None]


def blended(trust: Trust, means: Any, variances: Any) -> tuple[Any, Any, Any]:
    """Each run's weights, its curve, and the variance that the routes themselves see in it."""
    weights = trust.in_each_run(means, variances)[..., None]
    mean = (weights * means).sum(axis=0)
    own = weights**2 * trust.inflations[:, None, None] * variances
    own += DISAGREEMENT * abs(weights) * (means - mean[None]) ** 2
    return weights[..., 0], mean, own.sum(axis=0)


def trust_of(
    means: Float[np.ndarray, "routes runs times"],
    variances: Float[np.ndarray, "routes runs times"],
    y: Float[np.ndarray, "runs times"],
    with_components: bool,
) -> Trust:
    """The weights that predict the held-out curves best, by stacking."""
    known = ~np.isnan(y)
    errors = np.where(known, means - y, 0.0)
    by_run = (errors**2).sum(axis=2) / known.sum(axis=1)
    # Medians, so that one run in which a route runs away does not set its scale.
    inflations = np.median(by_run, axis=1) / (np.median(variances.mean(axis=2), axis=1) + 1e-100)
    trust = Trust(np.ones(len(means)), inflations, by_run[0].mean())  # type: ignore[arg-type]
    gates = np.asarray(trust.in_each_run(means, variances))[1:, :, None]
    guarded = np.concatenate([errors[:1], gates * errors[1:] + (1 - gates) * errors[:1]])
    # A route that does worse on its own than the mean curve, or far worse than the components, has
    # run away, whatever the guard saves.
    spread = np.nanmean((y - mean_by_time(y, np.arange(y.shape[1]))) ** 2)
    usable = by_run.mean(axis=1) < min(
        spread, _UNSURE**2 * trust.fallback if with_components else np.inf
    )
    usable[0] = with_components or not usable[1:].any()
    weights = np.zeros(len(means))
    while not (weights[usable] >= _LEAST_WEIGHT).all():
        usable &= ~((weights == weights[usable].min()) & weights.any())
        weights = np.zeros(len(means))
        weights[usable] = stacking_weights(guarded[usable].reshape(usable.sum(), -1))
    return trust._replace(weights=weights)  # type: ignore[arg-type]


def stacking_weights(errors: Float[np.ndarray, "predictors cases"]) -> np.ndarray:
    """The weights, at least 0 and with a sum of 1, whose mix of these errors is least."""
    errors = errors / (np.linalg.norm(errors, axis=1).min() + 1e-100)
    # Any positive weight on the sum gives the same direction.
    matrix = np.vstack([np.linalg.qr(errors.T, mode="r"), np.ones(len(errors))])
    weights = optimize.nnls(matrix, np.eye(len(matrix))[-1])[0]
    return weights / weights.sum()


def bands_of(mean: np.ndarray, own: np.ndarray, y: np.ndarray, t: np.ndarray) -> Bands:
    """Bands that are as wide as the held-out errors at each time, and hold 90% of new ones."""
    errors, known = y - mean, ~np.isnan(y)
    squares, noise = mean_by_time(errors**2, t), _noise_variance(errors, y)
    latent = np.maximum(squares - noise, squares / 6) + 1e-8 * squares.mean() + 1e-30
    typical = own.mean(axis=0)
    ratios = latent / (typical + 1e-100)
    ratios = np.minimum(ratios, 30 * latent.mean() / (typical.mean() + 1e-100))
    counted = known & (squares > 1e-6 * squares.mean())[None]
    rows = np.nan_to_num(errors)
    _, sizes, shapes = np.linalg.svd(rows, full_matrices=False)
    shapes = np.vstack([(sizes[:, None] * shapes)[:_RESIDUAL_SHAPES], np.sqrt(latent) / 100])
    shapes /= np.linalg.norm(shapes, axis=0)

    def at(share: float, factor: float) -> Bands:
        rest = latent - share * ratios * typical
        found = (np.sqrt(factor * share * ratios), shapes * np.sqrt(factor * rest), noise)
        return Bands(*found)  # type: ignore[arg-type]

    def surprises(bands: Bands) -> tuple[np.ndarray, np.ndarray]:
        variance = (bands.variance(own) + noise)[counted]
        return errors[counted] ** 2 / variance, variance

    def log_score(share: float) -> float:
        found, variance = surprises(at(share, 1.0))
        return float(np.sum(3 * np.log1p(found / 3) + np.log(variance) / 2))  # Student's, 5 degrees

    if not counted.any():
        return at(0.0, 1.0)
    # The share of the variance that follows the routes' own doubts, and so differs between runs.
    share = min((0.3, 0.6, 0.8, 0.95), key=log_score)
    # Where noise is most of the errors, they cannot show that the latent bands are too wide.
    factors = np.geomspace(0.25 + 1.25 * min(noise / squares.mean(), 1.0), 8, 21)
    # Runs are the independent cases, so conformal prediction asks for one more of them to be held.
    # A second makes up for the parameters, which have seen them all.
    level = min(0.9 * (1 + 2 / len(y)), 0.985)
    holds = (np.mean(surprises(at(share, f))[0] <= _NORMAL_90**2) >= level for f in factors)
    return at(share, next((f for f, ok in zip(factors, holds, strict=True) if ok), factors[-1]))


def _noise_variance(errors: np.ndarray, y: np.ndarray) -> float:
    """What is left in high differences of both, which smooth curves on a fine grid do not have."""
    if y.shape[1] < 20:
        return 0.0
    found = [np.abs(d[~np.isnan(d)]) for d in (np.diff(each, 4) for each in (errors, y))]
    # A fourth difference has 70 times the variance, and half of a normal is within 0.6745.
    return min(float(np.median(d) / 0.6745) ** 2 / 70 if d.size else 0.0 for d in found)
