"""How likely a failure is among a sample of cases, and how sure the model is of that."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, checked_level
from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.prediction import evenly_by_weight
from fgp_jax.gp.core.process import Component, Process, Projection
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.training import require_runs
from fgp_jax.inputs.constraints import feasible
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.new_runs import in_model_space, warn_if_outside
from fgp_jax.models.number import Model, process_of
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.search.margins import Margin, lacking, margin_of, region_of_runs
from fgp_jax.search.outlook import Outlook
from fgp_jax.search.question import Limit, SubjectTo, limits_of, model_lookup
from fgp_jax.tracing import array_module, is_concrete, require_key

MOST_CASES = 200_000
DRAWS = 400
_EVEN_CASES, _ANCHORS, _CHUNK = 8192, 256, 1024
_FEW_FAILURES = 10


class ValueWithInterval(NamedTuple):
    """A number with the ends of its interval."""

    value: float
    lower: float
    upper: float

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.lower:.4g} to {self.upper:.4g})"


@dataclasses.dataclass(frozen=True, eq=False)
class Risk:
    """What `failure_probability` returns. Printing it gives a summary.

    Its intervals hold the model's own error for this sample. They hold neither the noise of a
    run, nor the chance by which another sample would differ, which is `sampling_error`.

    Attributes:
        draws: the share of the sample that fails, in each of many simulators that fit the runs.
        by_case: each case's chance of failing.
        crashed: how many runs gave no value for an output that has a limit.
        notices: sentences on what the estimate leaves out or cannot know.
    """

    draws: Float[np.ndarray, "draws"]
    by_case: Float[np.ndarray, "cases"]
    _limits: tuple[Limit, ...]
    _ordered: Mapping[str, Float[np.ndarray, "draws cases"]] = dataclasses.field(repr=False)
    crashed: int = 0
    notices: tuple[str, ...] = ()

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs that have limits."""
        return list(self._ordered)

    @property
    def probability(self) -> float:
        """The share of the sample that fails: the median of `draws`."""
        return float(np.median(self.draws))

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """The central interval of that share."""
        return _estimate(self.draws, level)[1:]

    @property
    def sampling_error(self) -> float:
        """The standard deviation of the share between independent samples of this size."""
        return float(np.sqrt(self.probability * (1 - self.probability) / len(self.by_case)))

    def quantile(
        self, probability: float, output: str | None = None, level: float = 0.9
    ) -> ValueWithInterval:
        """The value that this share of the sample stays below, with its interval.

        `output` chooses among several that have limits.
        """
        if not 0 < probability < 1:
            raise InputError(
                f"a quantile's probability must lie between 0 and 1, got {probability}"
            )
        names = self.outputs
        if output not in names and (output is not None or len(names) > 1):
            raise InputError(f"output must be one of {names}, got {output!r}")
        ordered = self._ordered[output or names[0]]
        below, part = divmod(probability * (ordered.shape[1] - 1), 1)
        pair = ordered[:, int(below) : int(below) + 2]
        return _estimate((1 - part) * pair[:, 0] + part * pair[:, -1], level)

    def __str__(self) -> str:
        cases, (lower, upper) = len(self.by_case), self.interval()
        lines = [
            f"{self.probability:.3%} of {cases:,} cases fail "
            f"{' or '.join(map(str, self._limits))}.",
            f"For the model's own error, the 90% interval is {lower:.3%} to {upper:.3%}.",
            f"Another sample of this size would differ by about {self.sampling_error:.3%}.",
        ]
        if self.probability * cases < _FEW_FAILURES:
            lines[2] = (
                f"Fewer than {_FEW_FAILURES} cases fail, so the sample is too small to tell much."
            )
        return "\n".join([*lines, *self.notices])


def failure_probability(
    key: PRNGKeyArray,
    model: Surrogate,
    sample: Runs,
    subject_to: SubjectTo,
    *,
    failed: Runs | None = None,
    crashes_fail: bool = False,
) -> Risk:
    """The share of `sample` in which some output passes its limit, and those outputs' quantiles.

    Args:
        key: draws the simulators that the model finds plausible.
        model: any fitted model, or a posterior.
        sample: equally likely cases, such as a table of storms; at most 200,000.
        subject_to: the limits that a case must keep, as in `suggest`.
        failed: runs that crashed, besides those of the model that lack an output with a limit.
            Any of them that the model has outputs for are passed over.
        crashes_fail: whether a case also fails where the simulator would crash, as judged from
            the runs that did. Otherwise the outputs there are predicted from the other runs.
    """
    require_key(key)
    if not is_concrete(key, model, sample):
        raise InputError("call failure_probability outside jit and vmap; inside, use sample_paths")
    if not (limits := limits_of(subject_to)):
        raise InputError("subject_to must state a limit, such as 'level <= 3.2'")
    find, ordered, notices = model_lookup(model), dict[str, np.ndarray](), []
    names, models = zip(*(find(limit.name) for limit in limits), strict=True)
    limits = tuple(limit._replace(name=name) for limit, name in zip(limits, names, strict=True))
    fails = np.zeros((DRAWS, len(_checked_sample(sample, models[0]))), bool)
    runs, crashed = _tried(model, models, failed)
    for place, (name, each, limit) in enumerate(zip(names, models, limits, strict=True)):
        if name in ordered:
            raise InputError(f"{name!r} has limits under two spellings; give both ends in one")
        if not each.status.ok:
            raise InputError(f"the model of {name!r} cannot be used: its fit {each.status}")
        warn_if_outside(each, sample)
        own_key = jax.random.fold_in(key, place)
        if margin := margin_of(own_key, each, limit):
            paths, outside = _drawn(own_key, margin, sample)
            fails |= outside
        else:
            notices.append(
                f"All {len(each.y):,} runs keep {limit}, and the output seems to stop there, so no "
                "case is taken to pass it. But that many runs can miss a region of "
                f"{1 - 0.1 ** (1 / len(each.y)):.1%} of their space, which the interval leaves out."
            )
        if not (margin and margin.is_output):
            paths = _drawn(own_key, Margin(each, np.array(limit[1:])), sample)[0]
            paths = paths if margin else paths.clip(*limit[1:])
        paths.sort(axis=1)
        ordered[name] = paths
    # Runs given as `failed` may be those whose inputs the model does not know.
    unplaced = model.labels.crashed.count(()) * (failed is None)
    if unplaced and crashes_fail:
        raise InputError(
            f"the inputs of {unplaced} crashed runs are unknown; give them as failed= or --failed"
        )
    if count := int(crashed.sum()) + unplaced:
        treatment = (
            "Cases like them are judged by the other runs, so the risk may be far higher. To count "
            "them as failures, pass crashes_fail=True or --crashes-fail."
        )
        if crashes_fail:
            own_key = jax.random.fold_in(key, len(limits))
            outside = _drawn(own_key, region_of_runs(own_key, runs, ~crashed), sample)[1]
            fails |= outside
            treatment = (
                f"Cases like them, {np.median(outside.mean(axis=1)):.1%} of the sample, count as "
                "failures. The quantiles do not allow for that."
            )
        notices.append(
            f"{count:,} of {len(runs) + unplaced:,} runs crashed or gave no value. {treatment}"
        )
    elif crashes_fail:
        notices.append("The model knows of no run that crashed; give any as failed= or --failed.")
    return Risk(fails.mean(axis=1), fails.mean(axis=0), limits, ordered, count, tuple(notices))


def _tried(model: Any, models: Sequence[Model], failed: Runs | None) -> tuple[Runs, np.ndarray]:
    """All runs that were tried, and whether each is unknown to one of these outputs' models."""
    rows = np.reshape([row for row in model.labels.crashed if row], (-1, model.space.width))
    runs = model.runs.append(Runs.from_matrix(model.space, rows))
    if failed is not None:
        require_runs(failed)
        more = np.asarray(in_model_space(models[0], failed)[0].in_space(model.space).matrix)
        # Read from a table again, a run may differ in its last digits.
        known, close = np.asarray(runs.matrix), 1e-9 * model.space.scale[None]
        is_new = [not (abs(known - row[None]) <= close).all(axis=1).any() for row in more]
        runs = runs.append(Runs.from_matrix(model.space, more[np.array(is_new, bool)]))
    return runs, np.any([lacking(runs, each) for each in models], axis=0)


def _drawn(key: Array, margin: Margin, sample: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Joint draws of a margin at the cases, and whether each lies outside its ends."""
    model, ends, _ = margin
    matrix = _checked_sample(sample, model)
    # Half of the anchors lie where the limit is in doubt, and half serve the quantiles.
    near = doubtful_cases(key, [model], ends[None], sample, model.space, _ANCHORS // 2)[0]
    spread = matrix[np.linspace(0, len(matrix) - 1, _ANCHORS // 2).astype(int)]
    anchors = np.concatenate([near, spread])
    paths = _many_paths(key, process_of(model).thinned(), matrix, anchors)
    if not np.isfinite(paths).all():
        raise InputError(f"the model cannot be used: its fit {model.status}")
    return paths, (paths < ends[0]) | (paths > ends[1])


def _many_paths(
    key: Array, process: Process, matrix: np.ndarray, anchors: np.ndarray
) -> Float[np.ndarray, "draws runs"]:
    """Joint draws at more runs than a covariance matrix could hold.

    They are exact at a few anchors. Elsewhere a draw is its expectation given those, plus an
    independent part that makes its variance right.
    """
    anchored, found = _anchored(process, anchors), np.empty((DRAWS, len(matrix)))
    for start in range(0, len(matrix), _CHUNK):
        rows = matrix[start : start + _CHUNK]
        piece = _paths(key, start, process, anchored, pad_rows(rows, _CHUNK))
        found[:, start : start + _CHUNK] = np.asarray(piece)[:, : len(rows)]
    return found


@program()
def _anchored(process: Process, anchors: Array) -> Any:
    def one(component: Component) -> Any:
        seen = component.project(process.scaling.inputs(anchors))
        slack = 1e-6 * seen.variance + 1e-12 * component.solution.variance
        matrix = component.covariance(seen, seen)
        # Of a model that is exact, the matrix is all rounding errors.
        slack += 2 * jnp.maximum(-jnp.linalg.eigvalsh(add_diagonal(matrix, slack))[0], 0)
        return seen, stable_whitener(add_diagonal(matrix, slack))[0]

    return process.map(one)


@program(effort=1)
def _paths(key: Array, start: Array, process: Process, anchored: Any, matrix: Array) -> Array:
    scaling, x = process.scaling, process.scaling.inputs(matrix)
    shared = jax.random.normal(jax.random.fold_in(key, 0), (DRAWS, anchored[1].shape[-1]))
    own = jax.random.normal(jax.random.fold_in(key, start + 1), (DRAWS, len(x)))

    def one(component: Component, anchors: Projection, whitener: Array) -> Array:
        seen = component.project(x)
        loadings = whitener @ component.covariance(anchors, seen)
        rest = jnp.sqrt(jnp.maximum(seen.variance - jnp.sum(loadings**2, axis=0), 0.0))
        stretch = jnp.sqrt(process.inflation * process.tail_factor)
        return seen.mean[None] + (shared @ loadings + own * rest[None]) * stretch

    chosen = evenly_by_weight(process.weights, DRAWS)
    latent = process.map(one, *anchored)[chosen, np.arange(DRAWS)]
    if scaling.warp is not None and (powers := process.powers) is not None:
        latent = jax.vmap(scaling.warp.output)(powers[chosen], latent)
    return scaling.in_output_units(latent)


def doubtful_cases(
    key: Array, models: Sequence[Model], ends: np.ndarray, sample: Runs | None, space: Space, n: int
) -> tuple[Array, Array]:
    """`n` cases, drawn by how doubtful their failure is, and the share that each stands for."""
    if sample is None:
        box = jax.random.uniform(jax.random.fold_in(key, 1), (_EVEN_CASES, space.width))
        matrix = space._axes.between(feasible(space, box))
    else:
        matrix = _checked_sample(sample, models[0])
    doubts: Any = 1e-12
    for each, own in zip(models, ends, strict=True):
        process = process_of(each).thinned()
        doubts += by_chunks(functools.partial(_doubts, process, own), matrix, size=1024)
    xp, chances = array_module(doubts), doubts / doubts.sum()
    rows = xp.searchsorted(xp.cumsum(chances), (np.arange(n) + 0.5) / n)
    return xp.asarray(matrix)[rows], 1 / (chances[rows] * n * len(matrix))


@program()
def _doubts(process: Process, ends: Array, matrix: Array) -> Array:
    # With wider tails than the chance of a wrong call, which bounds the shares.
    z = Outlook.at(process, matrix).standard_ends(ends)
    return process.weights @ jnp.exp(-(z**2) / 3).sum(axis=0)


def _checked_sample(sample: Runs, model: Model) -> Any:
    require_runs(sample)
    if not 0 < len(sample) <= MOST_CASES:
        raise InputError(f"a sample must have 1 to {MOST_CASES:,} cases, got {len(sample):,}")
    return array_module(sample).asarray(in_model_space(model, sample)[0].matrix)


def _estimate(draws: np.ndarray, level: float) -> ValueWithInterval:
    tail = (1 - checked_level(level)) / 2
    return ValueWithInterval(*np.quantile(draws, [0.5, tail, 1 - tail]).tolist())
