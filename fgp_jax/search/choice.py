"""The compiled steps of a suggestion: choosing one run, and believing its prediction."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.gp.core.process import Process
from fgp_jax.programs import program
from fgp_jax.search.acquisition import Score, fitted_losses, improvement_score
from fgp_jax.search.feasibility import log_within
from fgp_jax.search.fronts import reference_point, undominated, volume_gain
from fgp_jax.search.learning import threshold_score, variance_score
from fgp_jax.search.proposal import LEAST_GAP, PROMISING_RUNS, Region, Tried, propose

REFERENCE_RUNS = 512
# A run sets the value to beat only if it is more likely feasible than this.
LIKELY = 0.7
# The power of the chance of feasibility, without which most runs land just past a lone limit, and
# are lost. Several limits share it, since the product of their chances is cautious already.
_CAUTION = 4

Outputs = Sequence[Process]


class Aim(NamedTuple):
    """A question as arrays. The models are those of the objectives, then those of the limits."""

    signs: Float[Array, "objectives"]
    ends: Float[Array, "limits 2"]
    # For the goal "threshold": runs that stand for the user's sample, and the share of each.
    cases: tuple[Float[Array, "cases width"], Float[Array, "cases"]] | None = None


@program()
def believe(process: Process, row: Float[Array, "width"]) -> Process:
    """The process as if this run had come out as predicted: the kriging believer."""
    assert process.solutions is not None
    data, x = process.table, process.scaling.inputs(row[None])
    means = process.map(lambda component: component.median(x)[0])
    noise = data.noise @ data.mask / data.mask.sum()
    grown = process.with_run(x[0], process.weights @ means, noise)
    assert grown.solutions is not None
    # An invented output says nothing about σ².
    return process.replace(
        table=grown.table, solutions=grown.solutions._replace(variance=process.solutions.variance)
    )


@program(static=1, effort=1)
def choose(
    goal: str,
    region: Region,
    key: Array,
    aim: Aim,
    index: Array,
    processes: Sequence[Process],
    failed: Tried,
) -> tuple[Float[Array, "width"], Bool[Array, ""]]:
    """One run in the user's units, and whether it is new."""
    outputs, axes = processes, region.axes
    objectives, limited = outputs[: len(aim.signs)], outputs[len(aim.signs) :]
    runs = processes[0].scaling.user_inputs(processes[0].table.x)
    made = Tried(axes.to_unit(runs), processes[0].table.mask)
    if goal == "improvement":
        # A run outside the space may be better than any inside, and is then no target to beat.
        inside = (region.constraints.excess(axes.wrapped(made.unit)) < LEAST_GAP) & (made.mask > 0)
        inside = jnp.where(inside.any(), inside, made.mask > 0)
        score, ranking = _improving(objectives, limited, aim, runs, inside)
        promising = made.unit[jax.lax.top_k(ranking, PROMISING_RUNS)[1]]
    elif aim.cases is None:
        box = jax.random.uniform(key, (REFERENCE_RUNS, axes.lower.size))
        reference = region.constraints.feasible(box)
        score = _sum([variance_score(each, axes.between(reference)) for each in objectives])
        promising = reference[:PROMISING_RUNS]
    else:
        pairs = zip(limited, aim.ends, strict=True)
        score = _sum([threshold_score(each, ends, *aim.cases) for each, ends in pairs])
        promising = axes.to_unit(
            aim.cases[0][jax.lax.top_k(score(aim.cases[0]), PROMISING_RUNS)[1]]
        )
    unit, is_new, _ = propose(
        jax.random.fold_in(key, index + 1),
        region,
        lambda unit: score(axes.between(unit)),
        promising,
        made,
        failed,
        roughly=goal == "threshold",
    )
    return region.valid(unit), is_new


def log_feasible(limited: Outputs, ends: Array, matrix: Array) -> Float[Array, "runs"]:
    """The log of the chance that each run keeps all limits, whose outputs err independently."""
    each = (log_within(output, own, matrix) for output, own in zip(limited, ends, strict=True))
    return sum(each, jnp.zeros(len(matrix)))


def log_feasible_at(process: Process, ends: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The same for one limit and concrete runs."""
    return by_chunks(functools.partial(_log_within, process, ends), matrix)


_log_within = program()(log_within)


def _sum(scores: list[Score]) -> Score:
    return lambda matrix: functools.reduce(jnp.logaddexp, [score(matrix) for score in scores])


def _improving(
    objectives: Outputs, limited: Outputs, aim: Aim, runs: Array, inside: Array
) -> tuple[Score, Array]:
    """The expected gain times the chance of feasibility, and how promising each run is."""
    chances = log_feasible(limited, aim.ends, runs)
    feasible = inside & (chances > np.log(LIKELY))
    counts = jnp.where(feasible.any(), feasible, inside)
    if len(objectives) == 1:
        process, sign = objectives[0], aim.signs[0]
        losses = jnp.where(counts[None], fitted_losses(process, sign), jnp.inf)
        gain = improvement_score(process, sign, losses, discount_noise=True)
        ranking = -jnp.nan_to_num(process.weights @ losses, nan=jnp.inf)
    else:
        gain, ranking = _volume_score(objectives, aim.signs, runs, counts, inside)
    if not limited:
        return gain, ranking

    def score(matrix: Array) -> Array:
        own = jnp.where(feasible.any(), gain(matrix), 0.0)  # else only feasibility counts
        return own + max(1, _CAUTION / len(limited)) * log_feasible(limited, aim.ends, matrix)

    return score, jnp.where(feasible.any(), ranking, jnp.where(inside, chances, -jnp.inf))


def _volume_score(
    objectives: Outputs, signs: Array, runs: Array, counts: Array, inside: Array
) -> tuple[Score, Array]:
    """The expected gain in hypervolume, with each prediction taken as normal."""

    def moments(matrix: Array) -> tuple[Array, Array]:
        means, variances = [], []
        for process, sign in zip(objectives, signs, strict=True):
            scaling = process.scaling
            parts = process.latent(scaling.inputs(matrix))
            found = process.prediction(*parts, None)
            means.append(sign * (found.mean - scaling.y_center) / scaling.y_scale)
            variances.append((found.std / scaling.y_scale) ** 2)
        return jnp.stack(means), jnp.stack(variances)

    losses = moments(runs)[0].T
    on_front = undominated(losses, counts)
    gain = volume_gain(losses, on_front, reference_point(losses, on_front, inside))
    # The front's loneliest runs are those next to its widest gaps.
    gaps = jnp.sum((losses[:, None] - losses[None]) ** 2, axis=2)
    nearest = jnp.where(on_front[None] & (gaps > 0), gaps, 1e9).min(axis=1)
    return lambda matrix: gain(*moments(matrix)), jnp.where(on_front, nearest, -jnp.inf)
