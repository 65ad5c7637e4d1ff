"""The routes that step through time: an output at each time as a Gaussian process g of that moment.

A moment e(t) holds the scalars, t, each curve's value and slope, and learned memories of the
curves. With y in standard units, and s its last step:

- order 0, level: y(t) = g(e(t));
- order 1, rate: y(t + Δ) = y(t) + g(e(t), y(t), an average of y's past);
- order 2, inertia: y(t + Δ) = y(t) + s + g(e(t), y(t), the same average, s), as for a mass.

They are one process, in which a route leaves out what it does not use, so they share their code.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from fgp_jax.curves.grids import bridged, interpolation, on_grid, stepping_grid, steps_miss_peaks
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.curves.timeline import Sampler, sampler_of, timed_curves
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.linalg import add_diagonal
from fgp_jax.gp.core.priors import BoundedPrior
from fgp_jax.gp.core.sizes import pad_rows, padded_size
from fgp_jax.gp.core.solvers.dense import matrix_loss
from fgp_jax.gp.core.solvers.inducing import (
    Covariance,
    Sums,
    choose_points,
    kernel_coefficients,
    sums_of,
)
from fgp_jax.gp.fitting.lbfgs import minimize_in_box
from fgp_jax.gp.parts.memory import Memory, Timeline
from fgp_jax.gp.parts.parameters import ABSENT, Parameter, Values
from fgp_jax.gp.parts.profiles import Gaussian, Matern52
from fgp_jax.inputs.distances import squared_distances
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program

_MEMORY = Memory(4)
# The order of a level model of the first node alone, from which stepping starts.
_START = -1
# A linearised deviation that grows beyond this, in standard units, only has to stay finite.
_LARGEST_DEVIATION = 1e3
# The moments of so many runs are summed at once. It divides every padded size.
_BLOCK = 5

# The output's last value, its last step, and how far it is above the average of its past.
Past = Float[Array, "*runs 3"]


class StepParameters(NamedTuple):
    """The parameters of g, and the standard units of its arguments and of its result."""

    carried: Float[Array, "2"]  # how much of the last value, and of the last step, goes forward
    values: Values
    center: Float[Array, "size"]
    scale: Float[Array, "size"]
    typical: Float[Array, ""]
    spread: Float[Array, ""]


class StepProcess(NamedTuple):
    """g, once it has seen its runs."""

    parameters: StepParameters
    points: Float[Array, "inducing size"]
    coefficients: Float[Array, "inducing 1+draws"]

    def __call__(self, moments: Array, past: Past) -> tuple[Array, Float[Array, "runs draws"]]:
        """Its mean at one moment of each run, and how each draw differs from that."""
        own = self.parameters
        x = (jnp.concatenate([moments, past], axis=1) - own.center[None]) / own.scale[None]
        row = own.spread * _kernel(own.values)(x, self.points)
        return own.typical + row @ self.coefficients[:, 0], row @ self.coefficients[:, 1:]


class StepBounds(NamedTuple):
    """What stepping may not pass, in standard units."""

    values: Float[Array, "2"]
    steps: Float[Array, "2"]
    first: Float[Array, ""]  # the mean of the runs' first values


class SteppingState(NamedTuple):
    """The state of `Stepping`."""

    step: StepProcess
    start: StepProcess | None  # None if all runs start alike
    sampler: Sampler
    bounds: StepBounds
    to_times: Float[Array, "nodes times"] | None  # None if the nodes are the output's times


class _Records(NamedTuple):
    """Training runs and their outputs at the nodes, with gaps bridged."""

    runs: Timeline
    y: Float[Any, "nodes runs"]
    known: Float[Any, "nodes runs"]  # 1 where y was measured

    def padded(self, rows: np.ndarray) -> "_Records":
        """Some of the runs, then copies of them that count for nothing."""
        again = np.resize(rows, size := padded_size(len(rows)))
        runs = Timeline(self.runs.scalars[again], self.runs.curves[:, again])
        return _Records(runs, self.y[:, again], pad_rows(self.known.T[rows], size).T)

    def usable(self, order: int) -> Float[np.ndarray, "nodes runs"]:
        """1 for each moment that can be learned from, since all that it carries was measured."""
        usable = self.known.copy()
        for lag in range(1, 1 + order):
            usable[lag:] *= self.known[:-lag]
        usable[0] *= order < 1
        usable[1:] *= order != _START
        return usable

    def bounds(self) -> StepBounds:
        """Far beyond the training curves; and no fall, or no rise, if they never have one."""
        y = np.where(self.known > 0, self.y, np.nan)
        low, high, steps = np.nanmin(y), np.nanmax(y), np.diff(y, axis=0)
        signs = np.where([(steps < 0).any(), (steps > 0).any()], [-1e300, 1e300], 0.0)
        first = np.nanmean(y[0]) if self.known[0].any() else self.y[0].mean()
        return StepBounds([low, high] + 3 * (high - low) * np.array([-1, 1]), signs, first)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Stepping(Route):
    """A route that steps through time, with a Gaussian process g for each step.

    It is tried if an input curve runs over the output's axis. `level`, `rate` and `inertia` are
    its instances; change one with `dataclasses.replace(fgp.routes.rate, inducing=200)`.

    Attributes:
        name: what `model.weights` calls it.
        order: 0 if g gives the output, 1 if it gives its change, and 2 if the change of that.
        most_steps: a finer output is stepped on an even grid of so many steps, and a spline fills
            in between. More steps would each teach less, and add up more errors.
        least_moments: with fewer moments to learn from, the route is not tried.
        searched_moments: g's parameters maximise the posterior on so many random moments. Few of
            each run are nearly independent, so that rewards what carries over to new runs.
        searched_runs: the most runs that those moments come from.
        evaluations: the most that this search may take.
        tolerance: it ends once the log posterior gains less than this.
        inducing: g is conditioned on all moments through so many inducing points.
        candidates: how many random moments those are chosen from.
        draws: how many draws of g are carried through the steps, to give the route's variance.
        finest_share: the runs all but fix g at the inducing points, so most of its doubt is what
            those miss. That is drawn like what this share of them, the last chosen, has added.
    """

    name: str
    order: int
    most_steps: int = 256
    least_moments: int = 20
    searched_moments: int = 500
    searched_runs: int = 100
    evaluations: int = 150
    tolerance: float = 0.2
    inducing: int = 500
    candidates: int = 4000
    draws: int = 64
    finest_share: float = 0.25

    def __post_init__(self) -> None:
        if self.order not in (0, 1, 2):
            raise InputError(f"order must be 0, 1 or 2, got {self.order!r}")
        for field in dataclasses.fields(Stepping)[2:]:
            if field.type is int:
                whole_number(field.name, getattr(self, field.name), 1)

    @property
    def description(self) -> str:  # type: ignore[override]
        """What it predicts, in a few words."""
        return (
            "each value from the inputs until then",
            "each step from the inputs and the output until then",
            "each step from the same, and from the last step",
        )[self.order]

    def suits(self, runs: Runs, y: OutputCurve, is_needed: bool) -> bool:
        varies = np.nanmax(np.fmax.reduce(y.values) - np.fmin.reduce(y.values)) > 1e-10
        if not (varies and timed_curves(runs, y.t)) or (not is_needed and self._misses_peaks(y)):
            return False
        return self._records(runs, y)[1].usable(self.order).sum() >= self.least_moments

    def fit(self, key: Array, runs: Runs, y: OutputCurve) -> SteppingState:
        return self._states(key, runs, y, Folds())[-1]

    def predict(self, state: SteppingState, runs: Runs) -> Forecast:
        timeline, first = state.sampler(runs), jnp.full(len(runs), state.bounds.first)
        if state.start is not None:
            opening = Timeline(timeline.scalars, timeline.curves[:2])
            now = _moments(opening, *state.start.parameters[:2])[0]
            first = state.start(now, jnp.zeros((len(runs), 3)))[0]
        found = _march(state.step, timeline, first, state.bounds)
        mean, draws = (each if state.to_times is None else each @ state.to_times for each in found)
        return Forecast(mean, None, draws / draws.shape[1] ** 0.5)

    def cross_fit(
        self, key: Array, runs: Runs, y: OutputCurve, folds: Folds
    ) -> tuple[SteppingState, Forecast]:
        """The folds share their parameters, and the sums over each run's moments."""
        states = self._states(key, runs, y, folds)
        return states[-1], folds.joined(
            lambda fold: self._moments(states[fold], runs[folds.splits[fold].held], len(y.t)), y
        )

    def update(self, state: SteppingState, runs: Runs, y: OutputCurve, known: int) -> SteppingState:
        """The parameters stay as they were."""
        data, every = self._records(runs, y, state.sampler)[1], np.ones((1, len(runs)))
        rng = np.random.default_rng(0)
        step, start = (
            each and self._conditioned(rng, order, each.parameters, data, every)[0]
            for order, each in ((self.order, state.step), (_START, state.start))
        )
        return state._replace(step=step, start=start, bounds=data.bounds())  # type: ignore[arg-type]

    def notices(self, state: SteppingState | None, runs: Runs, y: OutputCurve) -> list[str]:
        t, timed, found = y.t, timed_curves(runs, y.t), []
        if runs.space.curves and not timed:
            return [
                f"No input curve varies over the output's axis, {t[0]:g} to {t[-1]:g}, so no route "
                "that steps through time was tried. If both are time, give them in one unit."
            ]
        if timed and self._misses_peaks(y):
            found.append("The curves have peaks that are too brief for the routes that step.")
        if state is None:
            return found
        if state.to_times is not None:
            found.append(
                f"Routes that step take {len(state.to_times) - 1} even steps, and a spline fills "
                "in between them. The errors and bands include what that loses."
            )
        for name in timed:
            curve, slack = runs.space.curve(name), 1e-6 * np.ptp(t)
            is_short = curve.domain[0] > t[0] + slack or curve.domain[1] < t[-1] - slack
            if is_short and not curve.periodic:
                found.append(f"Beyond its domain, {name!r} is taken to keep its end values.")
        for way, limit in zip(("falls", "rises"), np.asarray(state.bounds.steps), strict=True):
            if self.order and limit == 0:
                found.append(f"No training curve ever {way}, so no step of a route does.")
        return found

    @property
    def _predictor(self) -> Route:
        return Stepping("stepping", 0) if type(self) is Stepping else self

    def _misses_peaks(self, y: OutputCurve) -> bool:
        return steps_miss_peaks(y.values, y.t, stepping_grid(y.t, self.most_steps))

    def _records(
        self, runs: Runs, y: OutputCurve, sampler: Sampler | None = None
    ) -> tuple[Sampler, _Records]:
        values = on_grid(y, nodes := stepping_grid(y.t, self.most_steps))
        sampler = sampler or sampler_of(runs, nodes)
        return sampler, _Records(sampler(runs), bridged(values, nodes).T, 1.0 * ~np.isnan(values).T)

    def _states(self, key: Array, runs: Runs, y: OutputCurve, folds: Folds) -> list[SteppingState]:
        """The state without each fold, and last the one given all runs."""
        (sampler, data), rows = self._records(runs, y), np.arange(len(runs))
        kept = 1.0 * np.array([*(~np.isin(rows, s.unseen) for s in folds.splits), rows >= 0])
        seed = np.asarray(jax.random.bits(key, (4,), np.uint32))

        def fitted(order: int) -> list[StepProcess]:
            rng = np.random.default_rng([*seed, order - _START])
            few = data.padded(rng.permutation(rows)[: self.searched_runs])
            sample = _sample(rng, few.usable(order), self.searched_moments)
            carried = 1.0 * (order > np.arange(2))
            prior = _prior(few.runs, carried)
            found = _search(self.evaluations, self.tolerance, few, carried, sample, prior)
            return self._conditioned(rng, order, found, data, kept)

        steps, firsts = fitted(self.order), data.y[0, data.known[0] > 0]
        starts: list[Any] = [None] * len(kept)
        if len(firsts) > 1 and np.ptp(firsts) > 1e-9:
            settings = dataclasses.astuple(self)[2:]
            starts = folds.once((Stepping, settings), lambda: fitted(_START))
        nodes = stepping_grid(y.t, self.most_steps)
        shared: Any = (sampler, data.bounds(), interpolation(nodes, y.t))
        return [SteppingState(*each, *shared) for each in zip(steps, starts, strict=True)]

    def _conditioned(
        self,
        rng: np.random.Generator,
        order: int,
        parameters: StepParameters,
        data: _Records,
        kept: Float[np.ndarray, "sets runs"],
    ) -> list[StepProcess]:
        """g given each set of the runs, which `kept` marks by 1."""
        data = data.padded(np.arange(kept.shape[1]))
        usable, parameters = data.usable(order), jax.device_get(parameters)
        candidates = _sample(rng, usable, min(self.candidates, usable.size))
        normals = rng.normal(size=(2, count := min(self.inducing, usable.size), self.draws))
        normals[1, : round((1 - self.finest_share) * count)] = 0  # those of what g misses
        arrays = (usable, pad_rows(kept.T, usable.shape[1]), candidates, normals)
        points, coefficients = jax.device_get(_condition(parameters, data, *arrays))
        return [StepProcess(parameters, points, each) for each in coefficients]


def _kernel(values: Values) -> Covariance:
    """A Gaussian kernel, a rougher one of the same distance, and a linear one."""

    def kernel(left: Array, right: Array | None) -> Array:
        if right is None:
            return 1 + values["roughness"] + left**2 @ values["linear"]
        root = jnp.sqrt(values["weights"] + 1e-100)[None]
        squares = squared_distances(left * root, right * root)
        stationary = Gaussian()(squares) + values["roughness"] * Matern52()(squares)
        return stationary + (left * values["linear"][None]) @ right.T

    return kernel


def _moments(runs: Timeline, carried: Array, values: Values) -> Float[Array, "nodes runs size"]:
    """e at each node; for a route that carries its output, over the step that ends there."""
    nodes, count, curves = runs.curves.shape
    series = jnp.concatenate([runs.curves, _MEMORY(runs, values)[1]], axis=2)
    steps = jnp.diff(series, axis=0)
    before, after = jnp.concatenate([steps[:1], steps]), jnp.concatenate([steps, steps[-1:]])
    slopes = (before + (1 - carried[0]) * (after - before) / 2)[..., :curves]
    clock = np.stack([np.linspace(0, 1, nodes), np.arange(nodes) == 1], axis=1)
    blocks = [
        jnp.broadcast_to(runs.scalars[None], (nodes, *runs.scalars.shape)),
        jnp.broadcast_to(clock[:, None], (nodes, count, 2)),
        slopes,
        jnp.sqrt(slopes**2 + 1e-12),
        series - carried[0] * before / 2,
    ]
    return jnp.concatenate(blocks, axis=2)


def _at_rest(y: Array) -> Past:
    return jnp.stack([y, jnp.zeros_like(y), jnp.zeros_like(y)], axis=-1)


def _advanced(values: Values, nodes: int, past: Past, y: Array) -> Past:
    """The past once the output has gone on to `y`. It is linear, so it serves deviations too."""
    step, kept = y - past[..., 0], jnp.exp(-1 / (values["echo_time"] * (nodes - 1)))
    return jnp.stack([y, step, kept * (past[..., 2] + step)], axis=-1)


def _march(
    g: StepProcess, runs: Timeline, first: Array, bounds: StepBounds
) -> tuple[Float[Array, "runs nodes"], Float[Array, "runs draws nodes"]]:
    """The curves, and how each draw of g would change them, to first order."""
    carried, values = g.parameters[:2]
    advanced = functools.partial(_advanced, values, len(runs.curves))
    least, most = jnp.where(carried[0] > 0, bounds.steps, np.array([-1e300, 1e300]))

    def next_value(past: Past, now: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, draws = g(now, past)
        y = jnp.clip(past[:, :2] @ carried + mean, past[:, 0] + least, past[:, 0] + most)
        y = jnp.clip(y, *bounds.values)
        return y.sum(), (y, draws)

    def step(carry: tuple[Past, Past], now: Array) -> tuple[tuple, tuple]:
        past, deviations = carry
        slopes, (y, own) = jax.grad(next_value, has_aux=True)(past, now)
        changes = own + sum(deviations[..., i] * slopes[:, i : i + 1] for i in range(3))
        changes = jnp.clip(changes, -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
        return (advanced(past, y), advanced(deviations, changes)), (y, changes)

    still = jnp.zeros((len(first), g.coefficients.shape[1] - 1))
    start, later = (_at_rest(first), _at_rest(still)), _moments(runs, carried, values)[1:]
    y, changes = jax.lax.scan(jax.checkpoint(step), start, later)[1]
    changes = jnp.concatenate([still[None], changes])
    return jnp.concatenate([first[None], y]).T, jnp.moveaxis(changes, 0, 2)


def _sample(rng: np.random.Generator, usable: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The places of random usable moments, padded to `size`, and a mask."""
    places = rng.permutation(np.flatnonzero(usable))[:size]
    return pad_rows(places, size), pad_rows(np.ones(len(places)), size)


def _prior(runs: Timeline, carried: np.ndarray) -> BoundedPrior:
    """Each field is a dict by parameter, on the scale of the search."""
    scalars, curves, count = runs.scalars.shape[1], runs.curves.shape[2], _MEMORY.count
    # In the order of a moment, then of the past. A start of 0 leaves an argument out.
    starts = np.concatenate(
        [
            np.full(scalars, 0.02),
            [0.01, 0.01 * carried[1]],
            np.repeat([0.005, 0.002, 0.05], curves),
            np.full(count, 0.05 - 0.04 * carried[0]),
            carried[[0, 1, 0]] * [0.05, 0.05, 0.01],
        ]
    )
    declared = _MEMORY.parameters() | {
        "weights": Parameter(1e-3, 3.0, 1e-9, 30.0, starts.shape),
        "linear": Parameter(1e-4, 3.0, 1e-10, 1e2, starts.shape, start=0.01),
        "roughness": Parameter(0.03, 3.0, 1e-7, 1e3, start=0.3),
        "nugget": Parameter(1e-5, 4.0, 1e-11, 1e2, start=1e-3),
        "echo_time": Parameter(0.3, 1.0, 0.01, 10.0),
    }
    # A quick memory, a slower one, one that accumulates with friction, and one that rings.
    centers = {"memory_time": np.array([0.06, 0.25, 1.5, 0.5])}
    absent = {"weights": starts == 0, "linear": starts == 0}
    absent |= {"memory_frequency": np.arange(count) != 3, "memory_friction": np.arange(count) != 2}
    mix = np.where(np.arange(curves)[:, None] == np.array([0, 1, 1, 0]) % curves, 0.7, 0.2)
    firsts = {"memory_mix": mix, "memory_start": -0.5, "weights": starts + 1e-100}
    rows, prior = {"model": (), "curve": (curves,), "input": (scalars + curves,)}, {}
    for name, each in declared.items():
        center, zeros = centers.get(name, each.center), np.zeros(rows[each.per] + each.shape)
        ends = (center, each.lower, each.upper, firsts.get(name, each.start or center))
        center, *box = (
            np.where(absent.get(name, 0), ABSENT, each._searched(v + zeros)) for v in ends
        )
        prior[name] = (center, each.spread + zeros, *box)
    return BoundedPrior(*({name: each[i] for name, each in prior.items()} for i in range(5)))  # type: ignore[arg-type]


def _examples(
    data: _Records, carried: Array, values: Values
) -> tuple[Float[Array, "nodes runs size"], Float[Array, "nodes runs"]]:
    """Each moment with the past before it, and what g has to give there."""

    def step(past: Past, now: Array) -> tuple[Past, Past]:
        return _advanced(values, len(data.y), past, now), past

    pasts = jax.lax.scan(step, _at_rest(data.y[0]), data.y)[1]
    moments = _moments(data.runs, carried, values)
    return jnp.concatenate([moments, pasts], axis=2), data.y - pasts[..., :2] @ carried


@program(static=2, effort=2)
def _search(
    evaluations: int,
    tolerance: float,
    data: _Records,
    carried: Array,
    sample: tuple[Array, Array],
    by_name: BoundedPrior,
) -> StepParameters:
    """The parameters with the greatest posterior, given a sample of the moments."""
    (places, mask), prior = sample, BoundedPrior(*(ravel_pytree(each)[0] for each in by_name))
    unravel, n = ravel_pytree(by_name.start)[1], mask.sum()
    linear = {name for name, each in _MEMORY.parameters().items() if not each.log}

    def standard(columns: Array) -> tuple[Array, Array, Array]:
        center = mask @ columns / n
        scale = jnp.sqrt(mask @ (columns - center[None]) ** 2 / n + 1e-20)
        # What the sample does not vary keeps its own units.
        scale = jnp.where(scale > 1e-9, scale, 1.0)
        return (columns - center[None]) / scale[None] * mask[:, None], center, scale

    def at(vector: Array) -> tuple[StepParameters, Array, Array]:
        values = {k: v if k in linear else jnp.exp(v) for k, v in unravel(vector).items()}
        x, y = _examples(data, carried, values)
        x, center, scale = standard(x.reshape(y.size, -1)[places])
        y, typical, spread = standard(y.reshape(-1, 1)[places])
        return StepParameters(carried, values, center, scale, typical[0], spread[0]), x, y[:, 0]

    def objective(vector: Array) -> Array:
        parameters, x, y = at(vector)
        matrix = _kernel(parameters.values)(x, x) * jnp.outer(mask, mask)
        noise = parameters.values["nugget"] + 1e-12 * jnp.diagonal(matrix)
        matrix = add_diagonal(matrix, jnp.where(mask > 0, noise, 1.0))
        loss = matrix_loss(False, matrix, mask[:, None], y, n, jnp.zeros(1), None)
        return loss + prior.penalty(vector)

    box = (prior.start, prior.lower, prior.upper)
    end = minimize_in_box(objective, *box, max_evaluations=evaluations, tolerance=tolerance)
    return at(end.point)[0]


@program(effort=2)
def _condition(
    parameters: StepParameters,
    data: _Records,
    usable: Float[Array, "nodes runs"],
    kept: Float[Array, "runs sets"],
    candidates: tuple[Array, Array],
    normals: Float[Array, "2 inducing draws"],
) -> tuple[Array, Float[Array, "sets inducing 1+draws"]]:
    x, y = _examples(data, *parameters[:2])
    x = (x - parameters.center[None, None]) / parameters.scale[None, None]
    y, kernel = (y - parameters.typical) / parameters.spread, _kernel(parameters.values)
    count, (places, mask) = normals.shape[1], candidates
    inducing = choose_points(kernel, offered := x.reshape(y.size, -1)[places], mask, count)
    owners = places[squared_distances(inducing.points, offered).argmin(axis=1)] % y.shape[1]

    def of_run(x: Array, y: Array, usable: Array) -> Sums:
        return sums_of(kernel, inducing, x, y, parameters.values["nugget"], usable)

    def add(totals: Sums, block: tuple[Array, ...]) -> tuple[Sums, None]:
        own = jax.vmap(of_run)(*block[1:])
        return jax.tree.map(lambda a, b: a + jnp.tensordot(block[0].T, b, 1), totals, own), None

    def solve(own: tuple[Sums, Array]) -> Array:
        # No inducing point lies on a new run. So a held-out one does without its own, or g would
        # know it too well. That confines the weights of the features to a subspace.
        (information, projection), is_kept = own
        dropped = (1 - is_kept[owners]) * (jnp.diagonal(inducing.whitener) != 0)
        first = jnp.argsort(-dropped)[: count // 3 + 1]
        lost = jnp.linalg.qr(inducing.whitener[:, first])[0] * dropped[first][None]

        def rest(columns: Array) -> Array:
            return columns - lost @ (lost.T @ columns)

        fewer = inducing._replace(whitener=rest(inducing.whitener))
        found = kernel_coefficients(
            fewer, Sums(rest(rest(information).T), rest(projection)), normals[0]
        )
        return found.at[:, 1:].add(fewer.whitener.T @ normals[1])

    by_run = (kept, x.swapaxes(0, 1), y.T, usable.T)
    blocks = tuple(each.reshape(-1, _BLOCK, *each.shape[1:]) for each in by_run)
    nothing = Sums(jnp.zeros((kept.shape[1], count, count)), jnp.zeros((kept.shape[1], count)))
    return inducing.points, jax.lax.map(solve, (jax.lax.scan(add, nothing, blocks)[0], kept.T))
