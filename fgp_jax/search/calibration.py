"""The posterior of the inputs that measurements leave unknown.

Each output's residuals are normal, with the model's own error and with noise. The noise's size and
how it is correlated along a curve are unknown too, and are summed over. Predictions are dear, so
the sampler runs on a radial interpolant of a few hundred, which are added where the posterior is.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

from fgp_jax.inputs.clouds import moved

_ROUNDS, _PARTICLES, _MOVES, _MOST_STAGES = 5, 400, 5, 60
# Noise along a curve: the power of the distance, the share of the span that it reaches over, and
# the share of its variance that is white.
_KINDS = (
    (1, 1.0, 1.0),
    *((1, reach, white) for reach in (0.04, 0.15, 0.6) for white in (0.0, 0.4)),
    *((2, reach, white) for reach in (0.06, 0.12, 0.25, 0.5) for white in (0.0, 0.1)),
)
# Its standard deviation is even in the logarithm from the first share of the output's spread to the
# second, and ever less likely beyond.
_LEVELS, _USUAL_NOISE = np.geomspace(1e-3, 10, 25), 0.1
# The model's errors have heavy tails: factors on their variance, and the chance of each.
_INFLATIONS, _CHANCES = np.array([1.0, 5.0]), np.array([0.75, 0.25])
# A kind of noise whose log-likelihood is so far below the best one's does not count.
_UNLIKELY = 7.0
# Of the misfit. Without it, very smooth noise would seem to leave fine detail exact.
_ROUGHNESS = 0.1


class Measured(NamedTuple):
    """One output's values in all experiments, end to end.

    Attributes:
        values: the measurements.
        experiments: which experiment each is from.
        places: its time, as a share of the span.
        counts: how many samples it is the mean of.
        spread: of the output over the model's runs.
        noise: the standard deviation of one sample, if that is known.
    """

    values: Float[np.ndarray, "points"]
    experiments: np.ndarray
    places: np.ndarray
    counts: np.ndarray
    spread: float
    noise: float | None

    def correlation(self, power: int, reach: float, white: float) -> np.ndarray:
        """Of one kind of noise. Experiments are independent."""
        is_same = self.experiments[:, None] == self.experiments[None]
        smooth = np.exp(-(abs((self.places[:, None] - self.places[None]) / reach) ** power))
        return (1 - white) * is_same * smooth + np.diag(white / self.counts + 1e-6)

    def with_margin(self, covariance: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Errors are never quite of the shapes that are expected, so a share of them may have any.

        That holds for the model's `covariance`, and for the noise that the best of `means` leaves.
        """
        white = _ROUGHNESS**2 * np.mean((means - self.values[None]) ** 2, axis=1).min()
        stds = np.sqrt(np.diag(covariance) + (1e-6 * self.spread) ** 2)
        near = np.exp(-abs(self.places[:, None] - self.places[None]) / 0.2)
        near *= 0.5 + 0.5 * (self.experiments[:, None] == self.experiments[None])
        return covariance + 0.5 * np.outer(stds, stds) * near + np.diag(0.02 * stds**2 + white)


@dataclasses.dataclass
class Likelihood:
    """Of one output's residuals, summed over the kinds and sizes of noise."""

    measured: Measured
    covariance: Float[np.ndarray, "points points"]

    def __post_init__(self) -> None:
        measured = self.measured
        kinds = _KINDS if np.ptp(measured.places) else _KINDS[:1]
        self.levels = (
            measured.spread * _LEVELS if measured.noise is None else np.array([measured.noise])
        )
        self.levels = np.maximum(self.levels, 1e-9 * measured.spread)
        prior = -np.log1p((self.levels / (_USUAL_NOISE * measured.spread)) ** 2) / 2
        self._parts = []
        for kind in kinds:
            # In this basis both covariances are diagonal, whatever their sizes.
            correlation = measured.correlation(*kind)
            sizes, basis = scipy.linalg.eigh(self.covariance, correlation)
            variances = (
                np.outer(_INFLATIONS, sizes.clip(0))[:, None] + self.levels[None, :, None] ** 2
            )
            logs = np.log(variances).sum(axis=2) + np.linalg.slogdet(correlation)[1]
            constants = np.log(_CHANCES)[:, None] + prior[None] - logs / 2
            self._parts.append((basis, 1 / variances.reshape(-1, len(sizes)), constants.ravel()))

    def __call__(self, means: Float[np.ndarray, "draws points"]) -> Float[np.ndarray, "draws"]:
        logs = self._terms(means)[0]
        most = logs.max(axis=1)
        return most + np.log(np.exp(np.maximum(logs - most[:, None], -50)).sum(axis=1))

    def narrow(self, means: Float[np.ndarray, "draws points"]) -> None:
        """Drop the kinds of noise that none of these likely means supports, to save their time."""
        logs = self._terms(means)[0].reshape(len(means), len(self._parts), -1).max(axis=2)
        is_kept = (logs > logs.max(axis=1, keepdims=True) - _UNLIKELY).any(axis=0)
        self._parts = list(itertools.compress(self._parts, is_kept))

    def verdict(self, mean: Float[np.ndarray, "points"]) -> tuple[float, float]:
        """The likely size of the noise, and the chance of residuals as large under any noise."""
        (logs,), (squares,) = self._terms(mean[None])
        weights = scipy.special.softmax(logs).reshape(-1, len(self.levels)).sum(axis=0)
        noise = np.exp(weights @ np.log(self.levels))
        return float(noise), float(scipy.special.chdtrc(len(mean), squares.min()))

    def _terms(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals = means - self.measured.values[None]
        squares = np.hstack([(residuals @ basis) ** 2 @ each.T for basis, each, _ in self._parts])
        return np.concatenate([part[2] for part in self._parts])[None] - squares / 2, squares


class Problem(NamedTuple):
    """What the sampler needs. Points are in the unit box of the unknown columns.

    Attributes:
        measured: each output's measurements.
        width: the number of those columns.
        predicted: for some points, each output's means, and last how far each is within limits.
        covariances: at one point, that of each output's errors.
        coordinates: of points, such that predictions are smooth in them.
        is_allowed: whether points keep the space's constraints.
    """

    measured: Sequence[Measured]
    width: int
    predicted: Callable[[np.ndarray], list[np.ndarray]]
    covariances: Callable[[np.ndarray], list[np.ndarray]]
    coordinates: Callable[[np.ndarray], np.ndarray]
    is_allowed: Callable[[np.ndarray], np.ndarray]


def sample_unknowns(
    rng: np.random.Generator, problem: Problem, prior: Float[np.ndarray, "many width"]
) -> tuple[Float[np.ndarray, "draws width"], list[Likelihood]]:
    """Draws of the posterior, the likeliest first; and each output's likelihood.

    `prior` are points that are uniform over the region, at least as many as the particles.
    """
    from scipy.interpolate import RBFInterpolator  # slow to import

    batch = int(np.clip(8 * problem.width, 32, 160))
    points = prior[: 2 * batch]
    values = np.hstack(parts := problem.predicted(points))
    edges, cloud = np.cumsum([each.shape[1] for each in parts])[:-1], prior[-_PARTICLES:]
    misfits = sum(
        np.mean(((part - each.values[None]) / each.spread) ** 2, axis=1)
        for part, each in zip(parts[:-1], problem.measured, strict=True)
    )
    # What the interpolant misses counts as a further error of the model. At first that is a guess.
    missed = 0.1 * (values - values.mean(axis=0))
    best = points[np.argmin(misfits)]
    for turn in range(_ROUNDS):
        at, rows = np.unique(problem.coordinates(points), axis=0, return_index=True)
        center, (_, sizes, axes) = (
            at.mean(axis=0),
            np.linalg.svd(at - at.mean(axis=0), full_matrices=False),
        )
        axes = axes[sizes > 1e-9 * sizes[0]].T  # a category's coordinates are not independent
        fitted = RBFInterpolator(
            (at - center) @ axes, values[rows], kernel="cubic", smoothing=1e-12
        )

        def interpolated(
            box: np.ndarray, fitted: Any = fitted, center: Any = center, axes: Any = axes
        ) -> np.ndarray:
            return fitted((problem.coordinates(box) - center) @ axes)

        if turn in (0, 2):
            covariances = problem.covariances(best)
        likelihoods = []
        lost, latest = (np.split(each, edges, axis=1) for each in (missed, values[-batch:]))
        for i, each in enumerate(problem.measured):
            covariance = covariances[i] + lost[i].T @ lost[i] / len(missed)
            likelihoods.append(Likelihood(each, each.with_margin(covariance, latest[i])))
            if turn:
                likelihoods[i].narrow(latest[i])

        def log_density(
            box: np.ndarray, likelihoods: Any = likelihoods, function: Any = interpolated
        ) -> np.ndarray:
            *means, margins = np.split(function(box), edges, axis=1)
            found = sum(each(own) for each, own in zip(likelihoods, means, strict=True))
            found += scipy.special.log_ndtr(margins).sum(axis=1)
            return np.where(problem.is_allowed(box), found, -np.inf)

        is_last = turn == _ROUNDS - 1
        start = prior[rng.permutation(len(prior))[: _PARTICLES if is_last else _PARTICLES // 3]]
        cloud = _tempered(rng, log_density, start, 4 if is_last else 1)
        cloud = cloud[np.argsort(-log_density(cloud))]
        best = cloud[0]
        if not is_last:
            fresh = cloud[rng.permutation(len(cloud))[:batch]]
            exact = np.hstack(problem.predicted(fresh))
            missed = (exact - interpolated(fresh)) / 2  # with these points it will do better
            points, values = np.vstack([points, fresh]), np.vstack([values, exact])
    return cloud, likelihoods


def _tempered(
    rng: np.random.Generator, log_density: Callable, points: np.ndarray, copies: int
) -> np.ndarray:
    """Sequential Monte Carlo (Del Moral and others, 2006), from uniform points to the density."""
    values, power, reach = log_density(points), 0.0, 1.7 / np.sqrt(points.shape[1])
    found: list[np.ndarray] = []
    for stage in range(_MOST_STAGES + copies):
        # The longest step that leaves half of the points counting.
        steps = (1 - power) * np.geomspace(1e-9, 1, 120)
        weights = scipy.special.softmax(steps[:, None] * np.maximum(values, -1e300)[None], axis=1)
        place = max(int(np.sum((weights**2).sum(axis=1) * len(points) < 2)) - 1, 0)
        place = -1 if stage >= _MOST_STAGES - 1 else place
        marks = (np.arange(len(points)) + rng.random()) / len(points)
        rows = np.searchsorted(np.cumsum(weights[place]), marks).clip(0, len(points) - 1)
        points, values, power = points[rows], values[rows], power + steps[place]
        for _ in range(_MOVES + points.shape[1] // 2):
            new = log_density(tried := moved(rng, points, reach))
            accepted = np.log(rng.random(len(points))) < power * (new - values)
            points, values = (
                np.where(accepted[:, None], tried, points),
                np.where(accepted, new, values),
            )
            reach = min(1.0, reach * np.exp(accepted.mean() - 0.3))
        found += [points] * bool(power > 1 - 1e-12)
        if len(found) == copies:
            break
    return np.concatenate(found)
