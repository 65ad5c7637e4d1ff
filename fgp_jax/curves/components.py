"""The route that is always open: principal components of the curves, each score a number."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.curves.grids import bridged, mean_by_time
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.errors import whole_number
from fgp_jax.gp.core.functions import with_fixed
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import padded_size
from fgp_jax.gp.core.status import Status
from fgp_jax.gp.core.training import Table, checked_data
from fgp_jax.gp.core.updating import open_to, with_runs
from fgp_jax.gp.fitting.estimate import estimate
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program
from fgp_jax.tracing import map_stacked, row_of, stacked

# Rounds of filling gaps before each further component, which would else explain a poor filling.
_IMPUTATIONS = 6


class Shapes(NamedTuple):
    """A curve is `center + scores @ basis`. Each row of the basis has a mean square of 1."""

    center: Float[np.ndarray, "times"]
    basis: Float[np.ndarray, "components times"]
    variances: Float[np.ndarray, "components"]  # of the scores
    lost: Float[np.ndarray, ""]  # the variance that the components leave out

    def scores(self, values: Float[np.ndarray, "runs times"]) -> np.ndarray:
        """By least squares on the times that each run has, shrunk where those leave them open."""
        deviations = values - self.center
        found = np.nan_to_num(deviations) @ self.basis.T / len(self.center)
        for i in np.flatnonzero(np.isnan(values).any(axis=1)):
            basis = self.basis[:, known := ~np.isnan(values[i])]
            # What is left out is smooth too, so the times count as only a few observations of it.
            noise = self.lost * len(self.center) / 5 + 1e-9 * self.variances[0]
            ridge = np.diag((noise + 1e-300) / (self.variances + 1e-300))
            found[i] = np.linalg.solve(basis @ basis.T + ridge, basis @ deviations[i, known])
        return found


def shapes_of(y: OutputCurve, most: int, lost_share: float) -> Shapes:
    """The principal components. Gaps are filled in turn from the components so far."""
    values, t = y.values, y.t
    gaps, center = np.isnan(values), mean_by_time(values, t)
    filled = center + bridged(values - center, t)
    last = _IMPUTATIONS * most
    for turn in range(0 if gaps.any() else last - 1, last):
        center = filled.mean(axis=0)
        _, sizes, shapes = np.linalg.svd(filled - center, full_matrices=False)
        lost = np.cumsum(sizes[::-1] ** 2)[::-1]
        count = int(np.clip(np.sum(lost > lost_share * lost[0]), 1, 1 + turn // _IMPUTATIONS))
        variances = sizes**2 / values.size
        basis = shapes[:count] * len(t) ** 0.5
        found = Shapes(center, basis, variances[:count], variances[count:].sum())
        filled = np.where(gaps, center + found.scores(values) @ found.basis, values)
    return found


class Scores(NamedTuple):
    """The state of `Components`: the shapes, and the fits of their scores, stacked."""

    shapes: Shapes
    log_likelihoods: Float[Array, "components"]
    statuses: Status
    processes: Process

    def moments(self, matrix: Array) -> tuple[Array, Float[Array, "components runs"]]:
        """Each score's predicted mean and standard deviation."""
        return map_stacked(lambda process: _score(process, matrix), self.processes)


@dataclasses.dataclass(frozen=True)
class Components(Route):
    """The route that fits each principal component of the curves as a number. It suits any curve.

    Every model of curves has one, even if `routes` does not allow it any weight, since the other
    routes give way to it in a run where they run away.

    Attributes:
        spec: the model of each score. By default that of `fit`, or else `auto_model(quick=True)`.
        most: the greatest number of components.
        lost_share: the share of the curves' variance that the components may leave out.
        refitted_runs: up to so many runs, each fold is fitted afresh. With more, parameters that
            have seen a held-out run hardly flatter its prediction, so they are kept.
    """

    spec: ModelSpec | None = None
    most: int = 10
    lost_share: float = 1e-4
    refitted_runs: int = 150
    name = "components"
    description = "principal components of the whole curve"

    def __post_init__(self) -> None:
        whole_number("most", self.most, 1)

    def fit(self, key: Array, runs: Runs, y: OutputCurve) -> Scores:
        shapes, spec = shapes_of(y, self.most, self.lost_share), checked_spec(self.spec, QUICK)
        runs = runs._outlined()

        def fitted(scores: np.ndarray) -> tuple:
            scores = checked_data(runs, scores, None)[0]
            found = estimate(None, key, *with_fixed(spec, None, runs, scores, None, None, None))
            return jax.device_get((found.log_likelihood, found.status, found.process))

        return Scores(shapes, *stacked([*map(fitted, shapes.scores(y.values).T)]))

    def predict(self, state: Scores, runs: Runs) -> Forecast:
        (scores, stds), shapes = state.moments(runs._outlined().matrix), state.shapes  # type: ignore[arg-type]
        mean = shapes.center[None] + scores.T @ shapes.basis
        return Forecast(mean, None, stds.T[..., None] * shapes.basis[None])

    def cross_fit(
        self, key: Array, runs: Runs, y: OutputCurve, folds: Folds
    ) -> tuple[Scores, Forecast]:
        runs = runs._outlined()
        whole, is_few = self.fit(key, runs, y), len(runs) <= self.refitted_runs

        def predicted(fold: int) -> Any:
            held, unseen = folds.splits[fold]
            kept = np.delete(np.arange(len(runs)), unseen)
            state = self.fit(key, runs[kept], y[kept]) if is_few else whole

            # One score at a time, since the folds differ in how many they have.
            def score(index: int) -> Any:
                process = row_of(state.processes, index)
                process = process if is_few else _without(process, unseen)
                return by_chunks(
                    lambda rows: _compiled(process, rows), np.asarray(runs[held].matrix)
                )

            center, basis = state.shapes[:2]
            means, stds = np.transpose([*map(score, range(len(basis)))], (1, 2, 0))
            return center + means @ basis, stds**2 @ basis**2

        return whole, folds.joined(predicted, y)

    def update(self, state: Scores, runs: Runs, y: OutputCurve, known: int) -> Scores:
        n, matrix = len(runs), np.asarray(runs._outlined().matrix)

        def grown(index: int, scores: np.ndarray) -> tuple:
            columns: Any = (matrix, scores, np.zeros(n), np.ones(n), np.arange(n))
            more = Table(*(each[known:] for each in columns))
            return with_runs(padded_size(n), open_to(row_of(state.processes, index), more.y), more)

        found = [grown(*each) for each in enumerate(state.shapes.scores(y.values).T)]
        processes, values = stacked(found)
        return state._replace(processes=processes, log_likelihoods=values)

    @property
    def _predictor(self) -> Route:
        return Components()


def _score(process: Process, matrix: Array) -> tuple[Array, Array]:
    found = process.predict(matrix)
    return found.mean, found.std


_compiled = program()(_score)
_solved = program()(Process.solved)


def _without(process: Process, runs: np.ndarray) -> Process:
    """The process at the same parameters, with these runs turned into padding."""
    x, y, noise, mask, rows = process.table
    mask = mask * ~np.isin(np.arange(process.size), rows[runs])
    return _solved(process.replace(table=Table(x * mask[:, None], y * mask, noise, mask, rows)))
