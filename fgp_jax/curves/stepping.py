"""The routes that step through time: an output at each time as a Gaussian process g of that moment.

A moment e(t) holds the scalars, t, each curve's value and slope, and learned memories of the
curves. With y in standard units, and s its last step:

- order 0, level: y(t) = g(e(t));
- order 1, rate: y(t + Δ) = y(t) + g(e(t), y(t), an average of y's past);
- order 2, inertia: y(t + Δ) = y(t) + s + g(e(t), y(t), the same average, s), as for a mass.

They are one process, in which a route leaves out what it does not use, so they share their code.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.grids import bridged, interpolation, on_grid, stepping_grid, steps_miss_peaks
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.curves.step_process import (
    START,
    Records,
    StepBounds,
    StepParameters,
    StepProcess,
    condition_step,
    march,
    moments_of,
    random_moments,
    search_parameters,
    step_prior,
)
from fgp_jax.curves.timeline import Sampler, curves_on_axis, sampler_of, timed_curves
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.parts.memory import Timeline
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs

# Of an input's standard deviation. What is finer than the steps is mostly noise up to here.
_MOST_LOST = 0.3


class SteppingState(NamedTuple):
    """The state of `Stepping`."""

    step: StepProcess
    start: StepProcess | None  # None if all runs start alike
    sampler: Sampler
    bounds: StepBounds
    to_times: Float[Array, "nodes times"] | None  # None if the nodes are the output's times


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
        if not is_needed and self._misses_detail(runs, y):
            return False
        return self._records(runs, y)[1].usable(self.order).sum() >= self.least_moments

    def fit(self, key: Array, runs: Runs, y: OutputCurve) -> SteppingState:
        return self._states(key, runs, y, Folds())[-1]

    def predict(self, state: SteppingState, runs: Runs) -> Forecast:
        timeline, first = state.sampler(runs), jnp.full(len(runs), state.bounds.first)
        if state.start is not None:
            opening = Timeline(timeline.scalars, timeline.curves[:2])
            now = moments_of(opening, *state.start.parameters[:2])[0]
            first = state.start(now, jnp.zeros((len(runs), 3)))[0]
        found = march(state.step, timeline, first, state.bounds)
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
            for order, each in ((self.order, state.step), (START, state.start))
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
        elif self._misses_detail(runs, y):
            found.append("The inputs change too fast for the routes that step by a process.")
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

    def _misses_detail(self, runs: Runs, y: OutputCurve) -> bool:
        """Whether much of an input's variation is finer than the steps."""
        coarse = runs._outlined(self.most_steps + 1)._resampled(runs.space.curves)
        sampled = [name for name in curves_on_axis(runs.space, y.t) if name in runs.space._sampled]
        return any(np.std(runs[k] - coarse[k]) > _MOST_LOST * np.std(runs[k]) for k in sampled)

    def _records(
        self, runs: Runs, y: OutputCurve, sampler: Sampler | None = None
    ) -> tuple[Sampler, Records]:
        values = on_grid(y, nodes := stepping_grid(y.t, self.most_steps))
        sampler = sampler or sampler_of(runs, nodes)
        return sampler, Records(sampler(runs), bridged(values, nodes).T, 1.0 * ~np.isnan(values).T)

    def _states(self, key: Array, runs: Runs, y: OutputCurve, folds: Folds) -> list[SteppingState]:
        """The state without each fold, and last the one given all runs."""
        (sampler, data), rows = self._records(runs, y), np.arange(len(runs))
        kept = 1.0 * np.array([*(~np.isin(rows, s.unseen) for s in folds.splits), rows >= 0])
        seed = np.asarray(jax.random.bits(key, (4,), np.uint32))

        def fitted(order: int) -> list[StepProcess]:
            rng = np.random.default_rng([*seed, order - START])
            few = data.padded(rng.permutation(rows)[: self.searched_runs])
            sample = random_moments(rng, few.usable(order), self.searched_moments)
            carried = 1.0 * (order > np.arange(2))
            prior = step_prior(few.runs, carried)
            found = search_parameters(self.evaluations, self.tolerance, few, carried, sample, prior)
            return self._conditioned(rng, order, found, data, kept)

        steps, firsts = fitted(self.order), data.y[0, data.known[0] > 0]
        starts: list[Any] = [None] * len(kept)
        if len(firsts) > 1 and np.ptp(firsts) > 1e-9:
            settings = dataclasses.astuple(self)[2:]
            starts = folds.once((Stepping, settings), lambda: fitted(START))
        nodes = stepping_grid(y.t, self.most_steps)
        shared: Any = (sampler, data.bounds(), interpolation(nodes, y.t))
        return [SteppingState(*each, *shared) for each in zip(steps, starts, strict=True)]

    def _conditioned(
        self,
        rng: np.random.Generator,
        order: int,
        parameters: StepParameters,
        data: Records,
        kept: Float[np.ndarray, "sets runs"],
    ) -> list[StepProcess]:
        """g given each set of the runs, which `kept` marks by 1."""
        data = data.padded(np.arange(kept.shape[1]))
        usable, parameters = data.usable(order), jax.device_get(parameters)
        candidates = random_moments(rng, usable, min(self.candidates, usable.size))
        normals = rng.normal(size=(2, count := min(self.inducing, usable.size), self.draws))
        normals[1, : round((1 - self.finest_share) * count)] = 0  # those of what g misses
        arrays = (usable, pad_rows(kept.T, usable.shape[1]), candidates, normals)
        points, coefficients = jax.device_get(condition_step(parameters, data, *arrays))
        return [StepProcess(parameters, points, each) for each in coefficients]
