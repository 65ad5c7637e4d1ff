"""Acquisition functions: what a further run is worth, to find an optimum or to learn more."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.process import Component, Process, Projection
from fgp_jax.gp.core.training import require_runs
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.new_runs import warn_if_outside
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.search import outlook
from fgp_jax.search.outlook import LEAST_VARIANCE, Outlook, log_feasible, outlooks_of
from fgp_jax.search.proposal import LEAST_GAP, PROMISING_RUNS, MaskedRuns, Multistart, Region, Score
from fgp_jax.search.question import Question
from fgp_jax.search.risk import doubtful_cases
from fgp_jax.tracing import is_concrete

# The log of each run's gain, from the objectives' outlooks.
Gain = Callable[[Sequence[Outlook]], Float[Array, "runs"]]
# Scores smaller than this are all about as good as none.
_LEAST_SCORE = 1e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Situation:
    """All that a run is chosen from, as arrays."""

    processes: list[Process]  # those of the objectives, then those of the limits
    signs: Float[Any, "objectives"]
    ends: Float[Any, "limits 2"]
    cases: Any  # what the acquisition's `_cases` gave
    region: Region
    is_exact: bool = dataclasses.field(metadata={"static": True})  # the first process, and plain

    @property
    def runs(self) -> Float[Array, "padded width"]:
        """The first output's runs, in the user's units."""
        return self.processes[0].scaling.user_inputs(self.processes[0].table.x)

    @property
    def made(self) -> MaskedRuns:
        """The same on the unit scale."""
        return MaskedRuns(self.region.axes.to_unit(self.runs), self.processes[0].table.mask)

    def outlooks(self) -> list[Outlook]:
        """Each output at those runs."""
        first = [Outlook.at_own_runs(self.processes[0])] if self.is_exact else []
        return first + outlooks_of(self.processes[len(first) :])(self.runs, False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What `suggest` and `minimize` maximise to choose a run. Pass one as their `goal`.

    For one of your own, subclass this as a frozen dataclass and define `score`. The search then
    weighs your score by the chances of keeping the limits and of not failing, and makes batches.

    Attributes:
        caution: the power of the chance of keeping a lone limit. With 1, most runs land just past
            the limit and are lost. Several limits share it, as their product is cautious already.
        likely: a run sets the value to beat only if its chance of keeping the limits is above this.
        least_weight: components of an averaged model with less than this share of the greatest
            weight are passed over, which saves their time.
        search: how the highest score is found.
    """

    caution: float = 4.0
    likely: float = outlook.LIKELY
    least_weight: float = 0.05
    search: Multistart = Multistart()
    _seeks_optimum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (0 < self.likely < 1 and 0 <= self.least_weight <= 1 and self.caution > 0):
            raise InputError(f"likely and least_weight are shares, and caution is above 0: {self}")

    @property
    def name(self) -> str:
        """What messages call it. A built-in one can be given as `goal` by its name."""
        return next(
            (k for k, own in BUILT_IN.items() if type(own) is type(self)), type(self).__name__
        )

    def score(self, mean: Array, std: Array, best: Array) -> Float[Array, "runs"]:
        """What each candidate run promises to gain, by JAX operations: 0 for nothing.

        The arguments describe a loss: the objective, negated if it is to be greatest, in standard
        deviations of the outputs so far. So less is always better.

        Args:
            mean: the predicted loss of each candidate.
            std: the standard deviation of each prediction.
            best: the least predicted loss among the runs made that keep the limits.
        """
        raise InputError(f"{type(self).__name__} does not define score(mean, std, best)")

    # What a goal may change that needs more than one objective's mean and deviation.

    def _asked(self, question: Question) -> Question:
        """The part of the question that it answers. It refuses what it would ignore."""
        if len(question.objectives) > 1:
            raise InputError(
                f"the goal {self.name!r} scores one objective; 'improvement' takes more"
            )
        return question

    def _cases(self, key: Array, models: list, ends: Any, sample: Runs | None, space: Space) -> Any:
        """Any arrays that it finds once for a whole batch."""
        if sample is not None:
            raise InputError("a sample is for the goal 'threshold'")

    def _scorer(self, key: Array, situation: Situation) -> tuple[Score, Float[Array, "few width"]]:
        """The score of runs in the user's units, and a few promising runs on the unit scale."""
        count, region, made = len(situation.signs), situation.region, situation.made
        # A run outside the space may be better than any inside, and is then no target to beat.
        excess = region.constraints.excess(region.axes.wrapped(made.unit))
        inside = (excess < LEAST_GAP) & (made.mask > 0)
        outlooks, axes = outlooks_of(situation.processes), region.axes
        if axes.held is None and not axes.listed:
            known = situation.outlooks()
        else:  # with no run at the given values, the best that is predicted there is the target
            moved = jnp.where(inside[:, None], made.unit, axes.snapped(made.unit))
            known, made = outlooks(axes.between(moved), False), made._replace(unit=moved)
        inside = jnp.where(inside.any(), inside, made.mask > 0)
        chances = log_feasible(known[count:], situation.ends)
        feasible = inside & (chances > np.log(self.likely))
        counts = jnp.where(feasible.any(), feasible, inside)
        gain, ranking = self._gain(known[:count], situation.signs, counts, inside)
        ranking = jnp.where(counts, jnp.where(feasible.any(), ranking, chances), -jnp.inf)
        power = max(min(1, self.caution), self.caution / max(1, len(situation.ends)))

        def score(matrix: Array, with_slopes: Any) -> Array:
            found = outlooks(matrix, with_slopes)
            own = jnp.where(feasible.any(), gain(found[:count]), 0.0)  # else only limits count
            return own + power * log_feasible(found[count:], situation.ends)

        return score, made.unit[jax.lax.top_k(ranking, PROMISING_RUNS)[1]]

    def _gain(self, known: list, signs: Array, counts: Array, inside: Array) -> tuple[Gain, Array]:
        """The gain over the `known` runs that count, and how promising each of those is."""
        losses = known[0].losses(signs[0])[0]
        best = jnp.where(counts, losses, jnp.inf).min()

        def gain(found: Sequence[Outlook]) -> Array:
            mean, std = found[0].losses(signs[0])
            if (shape := jnp.shape(scores := self.score(mean, std, best))) != mean.shape:
                raise InputError(f"{self.name}.score gave shape {shape} for {len(mean)} runs")
            # A logarithm of gains, which keeps the order of scores below 0 too.
            return jnp.arcsinh(scores / _LEAST_SCORE)

        return gain, -losses


@dataclasses.dataclass(frozen=True, kw_only=True)
class ExpectedImprovement(Acquisition):
    """The goal "improvement": E max(best − loss, 0), or for a front the gain in hypervolume.

    Attributes:
        discount_noise: whether to apply the factor 1 − τ / √(s² + τ²) of Huang and others (2006),
            without which a search returns to where one more run with noise τ would teach nothing.
        front_margin: the volume ends beyond the front's worst values by this share of its extent,
        run_margin: and by this share of the extent of all runs.
    """

    discount_noise: bool = True
    front_margin: float = 0.25
    run_margin: float = 0.05

    def score(self, mean: Array, std: Array, best: Array) -> Float[Array, "runs"]:
        """That of a normal loss. A search takes it for each component, on the output's scale."""
        return jnp.exp(outlook.log_improvement(best - mean, std**2))

    def _asked(self, question: Question) -> Question:
        return super()._asked(question) if self._has_own_score else question

    @property
    def _has_own_score(self) -> bool:
        return type(self).score is not ExpectedImprovement.score

    def _gain(self, known: list, signs: Array, counts: Array, inside: Array) -> tuple[Gain, Array]:
        if self._has_own_score:
            return super()._gain(known, signs, counts, inside)
        if len(known) > 1:
            return self._volume_gain(known, signs, counts, inside)
        process, losses = known[0].process, signs[0] * known[0].means
        best = jnp.where(counts[None], losses, jnp.inf).min(axis=1)
        noise = self.discount_noise * process.map(lambda component: component.noise())[:, None]

        def gain(found: Sequence[Outlook]) -> Array:
            own = found[0].variances + LEAST_VARIANCE
            discount = jnp.log(own / (own + noise + jnp.sqrt(own + noise) * jnp.sqrt(noise)))
            return found[0].log_average(found[0].log_improvements(signs[0], best) + discount)

        return gain, -process.weights @ losses

    def _volume_gain(self, known: list, signs: Array, counts: Array, inside: Array) -> tuple:
        def moments(found: Sequence[Outlook]) -> tuple[Array, Array]:
            both = jnp.array([each.losses(sign) for each, sign in zip(found, signs, strict=True)])
            return both[:, 0], both[:, 1] ** 2

        def ends(rows: Array) -> tuple[Array, Array]:
            least = jnp.where(rows[:, None], losses, jnp.inf).min(axis=0)
            return least, jnp.where(rows[:, None], losses, -jnp.inf).max(axis=0)

        losses = moments(known)[0].T
        on_front = outlook.undominated(losses, counts)
        (best, worst), (least, most) = ends(on_front), ends(inside)
        margin = self.front_margin * (worst - best) + self.run_margin * (most - least) + 1e-9
        gain = outlook.volume_gain(losses, on_front, worst + margin)
        # The front's loneliest runs are those next to its widest gaps.
        gaps = jnp.sum((losses[:, None] - losses[None]) ** 2, axis=2)
        nearest = jnp.where(on_front[None] & (gaps > 0), gaps, 1e9).min(axis=1)
        return lambda found: gain(*moments(found)), jnp.where(on_front, nearest, -jnp.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class VarianceReduction(Acquisition):
    """The goal "variance": how much a run lowers the prediction variance over the whole space.

    Attributes:
        points: over how many runs the variance is averaged.
    """

    points: int = 512
    _seeks_optimum: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("points", self.points, PROMISING_RUNS)

    def _asked(self, question: Question) -> Question:
        if question.limits:
            raise InputError(
                "the goal 'variance' takes no limits; 'threshold' learns where they lie"
            )
        return question

    def _scorer(self, key: Array, situation: Situation) -> tuple[Score, Array]:
        region, scores = situation.region, []
        unit = region.constraints.feasible(
            jax.random.uniform(key, (self.points, len(region.shares)))
        )

        def reduction(shifts: Array, stds: Array, slopes: Array) -> Array:
            return jnp.mean((shifts * slopes[None]) ** 2, axis=1)

        for process in situation.processes:
            seen = _projections(process, region.axes.between(unit))
            slopes = process.map(Component.slopes, seen.mean)
            scores.append(functools.partial(_learned, process, seen, reduction, slopes))
        return _log_total(scores), unit[:PROMISING_RUNS]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Threshold(VarianceReduction):
    """The goal "threshold": how much a run lowers the variance of the share of cases that fail.

    That is the variance of the share's expectation given the run's output: the criterion of Bect
    and others (2012), here by four terms of its series in Hermite polynomials. `points` cases,
    drawn by how doubtful their failure is, stand for the sample.
    """

    search: Multistart = Multistart(starts=4, evaluations=20)  # any good run serves

    def _asked(self, question: Question) -> Question:
        if not question.limits:
            raise InputError("the goal 'threshold' needs limits in subject_to, and no objective")
        return Question((), (), question.limits, question.given)

    def _cases(self, key: Array, models: list, ends: Any, sample: Runs | None, space: Space) -> Any:
        return doubtful_cases(key, models, ends, sample, space, self.points)

    def _scorer(self, key: Array, situation: Situation) -> tuple[Score, Array]:
        (cases, shares), scores = situation.cases, []

        def reduction(shifts: Array, stds: Array, terms: Array) -> Array:
            correlations = jnp.clip(shifts / stds[None], -1, 1)
            return sum((correlations ** (k + 1) @ term) ** 2 for k, term in enumerate(terms))  # type: ignore[return-value]

        for process, ends in zip(situation.processes, situation.ends, strict=True):
            seen = _projections(process, cases)
            variances = seen.variance * process.inflation * process.tail_factor
            z = jnp.clip(Outlook(process, seen.mean, variances).standard_ends(ends), -30, 30)
            hermite = jnp.stack([z**0, z / 2**0.5, (z**2 - 1) / 6**0.5, (z**3 - 3 * z) / 24**0.5])
            terms = jnp.diff(hermite * stats.norm.pdf(z)[None], axis=1)[:, 0] * shares[None, None]
            scores.append(
                functools.partial(_learned, process, seen, reduction, terms.swapaxes(0, 1))
            )
        return _log_total(scores), situation.region.axes.to_unit(cases[::8])


def _projections(process: Process, matrix: Array) -> Projection:
    return process.map(lambda component: component.project(process.scaling.inputs(matrix)))


def _learned(
    process: Process, seen: Projection, reduction: Callable, terms: Array, *candidates: Any
) -> Float[Array, "runs"]:
    """`reduction` takes how far a run's surprise of one deviation shifts each run of `seen`."""
    inflation = process.inflation

    def one(component: Component, x: Array, others: Projection, own: Array) -> Array:
        new = component.project(x)
        shared = component.covariance(new, others) * inflation
        # At a run already made both are rounding errors, whose ratio could be anything.
        noise = component.noise() + 1e-12 * component.solution.variance
        shifts = shared / jnp.sqrt(new.variance * inflation + noise)[:, None]
        return reduction(shifts, jnp.sqrt(others.variance * inflation + LEAST_VARIANCE), own)[None]

    matrix, with_slopes = candidates
    each = outlook.by_component(process, one, 1, matrix, with_slopes, seen, terms)
    return process.weights @ each[:, 0]


def _log_total(gains: list) -> Score:
    return lambda *candidates: jnp.log(sum(gain(*candidates) for gain in gains) + 1e-100)


BUILT_IN: dict[str, Acquisition] = {
    "improvement": ExpectedImprovement(),
    "variance": VarianceReduction(),
    "threshold": Threshold(),
}


def acquisition_of(goal: Any) -> Acquisition:
    """The acquisition that the argument `goal` is or names."""
    if isinstance(goal, str) and goal not in BUILT_IN:
        raise unknown_name("goal", goal, BUILT_IN)
    if not isinstance(goal, str | Acquisition):
        raise InputError(f"goal must be one of {list(BUILT_IN)} or an Acquisition, got {goal!r}")
    return BUILT_IN[goal] if isinstance(goal, str) else goal


def expected_improvement(
    model: Model, new: Runs, *, maximize: bool = False, log: bool = False
) -> Float[Array, "runs"]:
    """How much each of `new` is expected to improve on the best run, in the output's units.

    This is E max(best − Y, 0), where `best` is the least predicted mean at the model's runs: the
    least output, unless there is noise. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a fitted model or a posterior.
        new: the runs to score.
        maximize: whether larger outputs are better.
        log: whether to return the logarithm, which stays finite where the value underflows.
    """
    process = process_of(model)
    require_runs(new)
    matrix = new.in_space(model.space).matrix
    warn_if_outside(model, new)
    sign = -1.0 if maximize else 1.0
    process = process.thinned()
    compiled = functools.partial(_log_improvement_at, process, sign)
    # Under the caller's jit this gives a tracer, even if every argument is a constant.
    if not is_concrete(process, matrix := jax.device_put(matrix)):
        return compiled(matrix) if log else jnp.exp(compiled(matrix))
    value = by_chunks(compiled, matrix, size=64 if len(matrix) <= 256 else 1024)
    return jax.device_put(value if log else np.exp(value))


@program()
def _log_improvement_at(process: Process, sign: Array, matrix: Array) -> Array:
    data, found = process.table, Outlook.at(process, matrix)
    losses = sign * process.map(lambda component: component.mean(data.x))
    best = jnp.where(data.mask[None] > 0, losses, jnp.inf).min(axis=1)
    return found.log_average(found.log_improvements(sign, best)) + jnp.log(process.scaling.y_scale)
