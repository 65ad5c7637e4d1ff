"""The routes together: their weights, the bands around their mix, and what it predicts.

Both the weights and the bands come from whole runs held out. Curves are in standard units, except
where a method says otherwise.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.grids import mean_by_time
from fgp_jax.curves.leaning import Leaning, with_coarse
from fgp_jax.curves.route import Forecast
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.settings import BySettings
from fgp_jax.tracing import array_module, map_stacked, row_of, stacked
from fgp_jax.validation.calibration import calibrate
from fgp_jax.validation.stacking import HeldOut, stack

# A route with less weight is not worth its time at every prediction.
_LEAST_WEIGHT = 0.04
# In one run, a route gives way to the components where it is so many times less sure than they
# are, or differs from them by so many of their errors. Both are in standard deviations.
_UNSURE, _ASTRAY = 3.0, 6.0
# The routes' disagreement counts as so much variance.
_DISAGREEMENT = 0.5
_RESIDUAL_SHAPES = 10
# Of the held-out errors' variance at a time, the share that is in every part of the bands, and
# the least that is left if noise seems to explain it all.
_EVEN, _BESIDE_NOISE = 0.02, 0.3
# The width at each time, and the stepping routes' parameters, have seen the held-out runs. That
# flatters the errors as much as fitting so many numbers would. It was set on simulators.
_SPENT_RUNS = 8
# With fewer times, noise cannot be told from the curve.
NOISE_TIMES = 20


class RouteWeights(NamedTuple):
    """What holding runs out has shown of the routes. The components come first."""

    weights: Float[Array, "routes"]
    inflations: Float[Array, "routes"]  # of each route's own variances
    fallback: Float[Array, ""]  # the components' mean squared error

    def in_each_run(self, means: Any, variances: Any) -> Float[Array, "routes runs 1"]:
        """The weights, less those of a route that runs away, from (routes, runs, times) arrays."""
        xp = array_module(self, means, variances)
        doubts = self.inflations[:, None] * variances.mean(axis=2)
        allowed = doubts[:1] + self.fallback + 1e-100
        gaps = xp.mean((means[1:] - means[:1]) ** 2, axis=2)
        unsure, astray = doubts[1:] / (_UNSURE**2 * allowed), gaps / (_ASTRAY**2 * allowed)
        gates = 1 / (1 + xp.minimum(unsure, 1e9) ** 2 + xp.minimum(astray, 1e9) ** 4)
        others = self.weights[1:, None] * gates
        return xp.concatenate([1 - others.sum(axis=0, keepdims=True), others])[..., None]

    def mix(self, means: Any, variances: Any) -> tuple[Any, Any, Any]:
        """Each run's weights, its curve, and the variance that the routes themselves see in it."""
        weights = self.in_each_run(means, variances)
        mean = (weights * means).sum(axis=0)
        own = weights**2 * self.inflations[:, None, None] * variances
        own += _DISAGREEMENT * abs(weights) * (means - mean[None]) ** 2
        return weights, mean, own.sum(axis=0)


def weigh_routes(held: HeldOut, with_components: bool) -> RouteWeights:
    """The weights that predict the held-out curves best, without any that is very small."""
    by_run = (held.errors**2).sum(axis=2) / held.counts.sum(axis=1)
    # Medians, so that one run in which a route runs away does not set its scale.
    doubts = np.median(held.variances.mean(axis=2), axis=1) + 1e-100
    inflations = np.median(by_run, axis=1) / doubts
    # A route that does worse than the mean curve has run away.
    y = np.asarray(held.y)
    spread = np.nanmean((y - mean_by_time(y, np.arange(y.shape[1]))) ** 2)
    usable = by_run.mean(axis=1) < spread
    usable[0] = with_components or not usable[1:].any()
    while True:
        weights = np.zeros(len(usable))
        weights[usable] = stack(
            held._replace(means=held.means[usable], variances=held.variances[usable])
        )
        if (least := weights[usable].min()) >= _LEAST_WEIGHT:
            return RouteWeights(weights, inflations, by_run[0].mean())  # type: ignore[arg-type]
        usable[np.flatnonzero(usable & (weights == least))[-1]] = False


class Bands(NamedTuple):
    """From the routes' own variance to the errors that were seen."""

    stretch: Float[Array, "times"]  # of the routes' own deviations
    residuals: Float[Array, "shapes times"]  # deviations that no route knows of
    noise: Float[Array, ""]  # the variance of one observation
    even: Float[
        Array, ""
    ]  # the residuals' variance is `even + growth (mean - origin)²` times theirs
    growth: Float[Array, "times"]
    origin: Float[Array, ""]

    def sizes(self, mean: Any) -> Float[Array, "runs times"]:
        """The factor on the residuals' variance around these predicted curves."""
        return self.even + self.growth[None] * (mean - self.origin) ** 2

    def variance(self, mean: Any, own: Any) -> Float[Array, "runs times"]:
        """The variance without noise, from the routes' mixed curves and their own variance."""
        rest = self.sizes(mean) * (self.residuals**2).sum(axis=0)[None]
        return own * self.stretch[None] ** 2 + rest


def size_bands(
    mean: np.ndarray, own: np.ndarray, y: OutputCurve, allowance: float, zero: float
) -> Bands:
    """Bands whose 90% intervals hold 90% of new values.

    At each time the variance follows the held-out errors there. From run to run, one part of it
    follows the routes' own variance, one the square of the prediction, and one is even.

    Args:
        mean: each run's curve as predicted without it.
        own: the variance that the routes see in that.
        y: the runs' true curves.
        allowance: a factor on the squared errors, for having chosen the weights on the same runs.
        zero: the output's own 0, in standard units.
    """
    errors = y.values - mean
    squares, noise = mean_by_time(errors**2, y.t), noise_variance(errors, y.values)
    latent = np.maximum(squares - noise, squares / 6) + 1e-8 * squares.mean() + 1e-30
    parts = np.array([own, (mean - zero) ** 2, np.ones(mean.shape)])
    typical = parts.mean(axis=1) + 1e-100
    # A part that all but vanishes at some time says little of the errors there.
    ratios = np.minimum(latent / typical, 30 * latent.mean() / typical.mean(axis=1, keepdims=True))
    counts = 1.0 * (~np.isnan(errors) & (squares > 1e-6 * squares.mean()))
    factors = calibrate(errors, parts * ratios[:, None] + _EVEN * latent, counts, known=noise)
    # Where noise is most of the errors, they cannot show that the rest is very small.
    least = _BESIDE_NOISE * noise / (noise + latent.mean()) + 1e-8
    factors[2] += _EVEN * factors.sum() + max(least - factors.sum(), 0)
    factors *= allowance * (1 + _SPENT_RUNS / len(y))
    stretch, growth, _ = factors[:, None] * ratios
    _, sizes, shapes = np.linalg.svd(np.nan_to_num(errors), full_matrices=False)
    shapes = np.vstack([(sizes[:, None] * shapes)[:_RESIDUAL_SHAPES], np.sqrt(latent) / 100])
    shapes *= np.sqrt(latent) / np.linalg.norm(shapes, axis=0)
    return Bands(np.sqrt(stretch), shapes, noise, factors[2], growth / latent, zero)  # type: ignore[arg-type]


def noise_variance(errors: np.ndarray, y: np.ndarray) -> float:
    """What is left in high differences of both, which smooth curves on a fine grid do not have."""
    if y.shape[1] < NOISE_TIMES:
        return 0.0

    def variance(differences: np.ndarray) -> float:
        # A fourth difference has 70 times the variance, and half of a normal is within 0.6745.
        return float(np.nanmedian(abs(differences)) / 0.6745) ** 2 / 70

    found = []
    for whole in (np.diff(each, 4) for each in (errors, y)):
        # Noise is there at all times. What roughens only a stretch, as a solver's chatter does, is
        # part of the curve.
        stretches = [(2, each) for each in np.array_split(whole, 5, axis=1)]
        found += [k * variance(d) for k, d in [(1, whole), *stretches] if np.isfinite(d).any()]
    return min(found, default=0.0)


class CurveDistribution(NamedTuple):
    """Curves are `mean` plus standard normal multiples of the deviations."""

    mean: Float[Array, "runs times"]
    variance: Float[Array, "runs times"]
    shared: Float[Array, "runs draws times"]  # whose multiples are the same in every run
    own: Float[Array, "runs kinds times"]  # one for each principal component, then the rest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blend:
    """The fitted routes of a model of curves. Compiled functions take it in place of the model.

    Attributes:
        space: the inputs. Each method takes a matrix of runs in it.
        routes: the components, then each other route that has any weight.
        states: what each of them has learned.
        center: the output is `center + scale * y`, for y in standard units.
        limits: a floor and a ceiling that runs sit on, in the output's units.
        coarse: gives the mean and variance of a coarser simulator's curves, if routes lean on them.
    """

    space: Space = dataclasses.field(metadata={"static": True})
    routes: tuple[BySettings, ...] = dataclasses.field(metadata={"static": True})
    states: tuple[Any, ...]
    center: Float[Array, ""]
    scale: Float[Array, ""]
    limits: Float[Array, "2"]
    weighting: RouteWeights
    bands: Bands
    coarse: Any = None

    def in_output_units(self, y: Array) -> Array:
        """Curves in the user's units, within any floor and ceiling."""
        return jnp.clip(self.center + self.scale * y, *self.limits)

    def moments(self, matrix: Array, observation: Any = False) -> tuple[Array, Array]:
        """Each run's mean curve and its variance, in the output's units."""
        found = self.distribution(matrix)
        variance = found.variance + observation * self.bands.noise
        return self.in_output_units(found.mean), self.scale**2 * variance

    def distribution(self, matrix: Float[Array, "runs width"]) -> CurveDistribution:
        """The curves of these runs, and the ways in which they may differ from that."""
        forecasts, bands = self._forecasts(Runs.from_matrix(self.space, matrix)), self.bands
        means, variances = stacked([(each.mean, each.total_variance) for each in forecasts])
        weights, mean, variance = self.weighting.mix(means, variances)
        factors = weights * jnp.sqrt(self.weighting.inflations)[:, None, None]
        apart = jnp.sqrt(_DISAGREEMENT * abs(weights) + 1e-30) * (means - mean[None])
        drawn, alone = [], [apart.swapaxes(0, 1)]
        for factor, each in zip(factors, forecasts, strict=True):
            if each.deviations is not None:
                drawn.append(factor[:, None] * each.deviations)
            if each.variance is not None:
                alone.append((factor * jnp.sqrt(each.variance + 1e-100))[:, None])
        shared, own = (
            jnp.concatenate(each, axis=1) * bands.stretch[None, None]
            for each in ([drawn[0][:, :0], *drawn[1:]], [drawn[0], *alone])
        )
        rest = jnp.sqrt(bands.sizes(mean))[:, None] * bands.residuals[None]
        own = jnp.concatenate([own, rest], axis=1)
        return CurveDistribution(mean, bands.variance(mean, variance), shared, own)

    def draw(self, key: Array, matrix: Array, n: int, observation: Any) -> Float[Array, "n runs t"]:
        """Joint draws of these runs' curves, in the output's units."""
        found, scores = self.distribution(matrix), self.states[0]
        shared_key, own_key, noise_key = jax.random.split(key, 3)
        count = len(scores.shapes.basis)
        matrix = Runs.from_matrix(self.space, matrix)._outlined().matrix  # type: ignore[assignment]
        further = found.own.shape[1] - count + 1

        # Each score is drawn jointly over the runs. What no route explains varies like the last.
        def draws(each: tuple[Array, Any]) -> Array:
            return each[1].draw(each[0], matrix, n * further)

        drawn = map_stacked(draws, (jax.random.split(own_key, count), scores.processes))
        means, stds = (each[:, None] for each in scores.moments(matrix))
        normals = jnp.clip((drawn - means) / (stds + 1e-6), -6, 6).reshape(count, further, n, -1)
        normals = jnp.concatenate([normals[:-1, 0], normals[-1]])
        paths = found.mean[None] + jnp.einsum("knr,rkt->nrt", normals, found.own)
        shared = jax.random.normal(shared_key, (n, found.shared.shape[1]))
        paths += jnp.einsum("nk,rkt->nrt", shared, found.shared)
        noise = jnp.sqrt(observation * self.bands.noise) * jax.random.normal(noise_key, paths.shape)
        return self.in_output_units(paths + noise)

    def _forecasts(self, runs: Runs) -> list[Forecast]:
        """Each route's. Neighbours that predict alike are one loop, and so are compiled once."""

        def form(pair: tuple[BySettings, Any]) -> tuple:
            return pair[0], jax.tree.structure(pair[1]), [*map(np.shape, jax.tree.leaves(pair[1]))]

        found, times = [], len(self.bands.stretch)
        leaned = functools.cache(lambda: with_coarse(runs, *self.coarse(runs.matrix)))
        for (route, *_), pairs in itertools.groupby(zip(self.routes, self.states), form):  # noqa: B905
            states = [state for _, state in pairs]
            own = leaned() if isinstance(route.value, Leaning) else runs
            predict = functools.partial(route.value._forecast, runs=own, times=times)
            if len(states) == 1:
                found.append(predict(states[0]))
            else:
                together = jax.lax.map(predict, stacked(states))
                found += [row_of(together, i) for i in range(len(states))]
        return found
