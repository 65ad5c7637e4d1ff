"""From training data to a fitted process: search each variant, judge it, and weigh them all.

Each step is a small program. On concrete data Python drives them, so they compile side by side and
the variants share the cores. Under `jit`, `vmap` and `grad`, and for a model that is quick to fit,
the same steps are one program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.gp.core.conditioning import solve_at
from fgp_jax.gp.core.gaussian import Solution
from fgp_jax.gp.core.objective import objective_function
from fgp_jax.gp.core.priors import BoundedPrior, upper_bounds, variant_priors
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import SUBSET_RUNS, is_large
from fgp_jax.gp.core.status import Status, outcome
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.fitting.averaging import averaged, scores
from fgp_jax.gp.fitting.held_out import Record, record_of
from fgp_jax.gp.fitting.implicit import differentiable_optimum
from fgp_jax.gp.fitting.minimizers import Minimum, descend_in_box, minimize_in_box
from fgp_jax.programs import briefly, in_threads, prepare, program
from fgp_jax.settings import BySettings
from fgp_jax.tracing import (
    array_module,
    is_concrete,
    map_stacked,
    row_of,
    sequential_on_cpu,
    stacked,
)

# Random starts lie within so many units of the declared one, on the scale of the search.
_WIDEST_START = 2.0


class Fit(NamedTuple):
    """What `estimate` finds."""

    process: Process
    log_likelihood: Float[Array, ""]
    status: Status
    is_differentiable: Bool[Array, ""]


def estimate(
    optimizer: BySettings | None, key: Array, training: Training, fixed: Any, is_fixed: Any
) -> Fit:
    """Fit every parameter but the entries of `fixed` that `is_fixed` marks."""
    structure = training.structure
    is_long = structure.spec.averaging == "held_out"
    # Under the caller's jit, a key that is put on the device is a tracer even if it is a constant.
    if not (is_long and is_concrete(jax.device_put(key), training, fixed)):
        return _in_one_program(optimizer, key, training, fixed, is_fixed)
    # Parts that no variant uses with so many runs need not be compiled.
    bounds = upper_bounds(structure, structure.variants(training.size))
    lean = training.replace(structure=structure.pruned(np.where(is_fixed, fixed, bounds)))
    with briefly():
        _prepare(optimizer, lean)
        found = _steps(optimizer, key, lean, fixed, is_fixed)
    return jax.device_put(found._replace(process=found.process.replace(structure=structure)))


def _steps(
    optimizer: BySettings | None, key: Array, training: Training, fixed: Array, is_fixed: Array
) -> Fit:
    structure = training.structure
    variants = structure.variants(training.size)
    tries = [1 + each.restarts for each in variants] or [1]
    owners = np.repeat(np.arange(len(tries)), tries)
    priors, starts, sample = _fetched(_plan(tuple(owners.tolist()), key, training, fixed, is_fixed))
    xp = array_module(priors)
    tried: Any = np.arange(len(tries))

    def search(row: tuple[BoundedPrior, Array]) -> Minimum:
        return _search(optimizer, 1.0, sample, *row)

    ends = _best_of_each(_each(search, (row_of(priors, owners), starts)), owners)
    evaluations = ends.evaluations.sum()
    if is_large(training.size):  # only the best on a subset of the runs goes on to all of them
        tried = scores(ends.value, priors).argmin()[None]
        priors, looser = row_of(priors, tried), training.size / SUBSET_RUNS
        if is_concrete(priors):
            training = training.replace(structure=structure.pruned_once("fit", priors.upper))
            prepare(_judge, training, row_of(priors, 0), ends.point[0], ends.value[0])
        ends = _each(
            lambda row: _search(optimizer, looser, training, *row),
            (priors, ends.point[tried][:, None]),
        )
        evaluations += ends.evaluations.sum()
    vectors, values, solutions, records, is_differentiable = _each(
        lambda row: _judge(training, *row), (priors, ends.point, ends.value)
    )
    places = [structure.spec.variants.index(each) for each in variants]
    sources = xp.asarray(places)[tried] if variants else None
    process = Process.of(training, vectors, xp.ones(len(tried)), solutions, sources=sources)
    process, kept = averaged(process, priors, values, records)
    converged = ends.converged[kept][process.weights.argmax()]
    return Fit(process, *outcome(process, converged, evaluations), is_differentiable.all())


_in_one_program = program(static=1, effort=1)(_steps)


def _prepare(optimizer: BySettings | None, training: Training) -> None:
    """Start to compile the long steps, side by side."""
    spec, vector = training.structure.spec, np.zeros(training.structure.size)
    zeros: Any = [vector] * len(BoundedPrior._fields)
    prior = BoundedPrior(*zeros)
    starts, sample = np.zeros((spec.starts * spec.presamples, len(vector))), training
    if is_large(training.size):
        sample = training.replace(table=row_of(training.table, slice(SUBSET_RUNS)))
    prepare(_search, optimizer, 1.0, sample, prior, starts)
    if not is_large(training.size):  # else it depends on which variant wins
        prepare(_judge, training, prior, vector, vector[0])


def _each(step: Callable[[Any], Any], rows: Any) -> Any:
    """A step for each row of stacked arrays: in threads if they are concrete, or else in a loop."""
    if not is_concrete(rows):
        return map_stacked(step, rows)
    count = len(jax.tree.leaves(rows)[0])
    # The costliest variants are the last, and must not be left to one thread at the end.
    found = in_threads(lambda index: _fetched(step(row_of(rows, index))), range(count)[::-1])
    return stacked(found[::-1])


def _fetched(arrays: Any) -> Any:
    return jax.device_get(arrays) if is_concrete(arrays) else arrays


@program(static=1)
def _plan(
    owners: tuple[int, ...], key: Array, training: Training, fixed: Array, is_fixed: Array
) -> tuple[BoundedPrior, Float[Array, "tries points parameters"], Training]:
    """Each variant's prior, the points that each try may start from, and the runs to search on."""
    structure, spec = training.structure, training.structure.spec
    priors = variant_priors(training, structure.variants(training.size)).fix(fixed, is_fixed)
    # A variant's first try begins at its declared start, and all first tries share their offsets.
    shape, is_first = (spec.starts * spec.presamples, structure.size), np.diff((-1, *owners)) > 0
    offsets = jnp.zeros((1, *shape))
    if shape[0] > 1:
        offsets = jax.random.uniform(key, shape, float, -1, 1).at[0].set(0.0)[None]
    if not is_first.all():
        again = jax.random.uniform(jax.random.fold_in(key, 2), (len(owners), *shape), float, -1, 1)
        offsets = jnp.where(is_first[:, None, None], offsets, again)
    own = row_of(priors, np.array(owners)[:, None])
    starts = own.start + offsets * jnp.minimum(own.spread, _WIDEST_START)
    if is_large(training.size):
        ranks = jax.random.uniform(jax.random.fold_in(key, 1), (training.size,))
        rows = jnp.argsort(ranks - training.table.mask)[:SUBSET_RUNS]
        training = training.replace(table=row_of(training.table, rows))
    return priors, jnp.clip(starts, own.lower, own.upper), training


@program(static=2, effort=1)
def _search(
    optimizer: BySettings | None,
    looser: float,
    training: Training,
    prior: BoundedPrior,
    points: Float[Array, "points parameters"],
) -> Minimum:
    """The best end of local searches from the most promising of the points."""
    spec = training.structure.spec
    limits: Any = {"max_evaluations": spec.max_evaluations, "tolerance": spec.tolerance * looser}
    descend: Any = minimize_in_box
    if optimizer is not None:
        descend = functools.partial(descend_in_box, optimizer.value)

    def best(training: Training, prior: BoundedPrior, points: Array) -> Minimum:
        objective = objective_function(training, prior, searching=True)
        if len(points) > spec.starts:
            points = points[jnp.argsort(jax.lax.map(objective, points))[: spec.starts]]
        ends = map_stacked(
            lambda start: descend(objective, start, prior.lower, prior.upper, **limits), points
        )
        return row_of(ends, ends.value.argmin())._replace(evaluations=ends.evaluations.sum())

    return sequential_on_cpu(best)(*jax.lax.stop_gradient((training, prior, points)))


def _best_of_each(ends: Minimum, owners: np.ndarray) -> Minimum:
    """Of each variant's tries, the one that ends lowest."""
    if len(owners) == owners[-1] + 1:
        return ends
    xp, own = array_module(ends), np.arange(owners[-1] + 1)[:, None] == owners[None]
    best = xp.where(own, xp.minimum(ends.value, 1e300)[None], np.inf).argmin(axis=1)
    return row_of(ends, best)._replace(evaluations=1 * own @ ends.evaluations)


@program()
def _judge(
    training: Training, prior: BoundedPrior, point: Array, value: Array
) -> tuple[Array, Array, Solution, Record | None, Array]:
    """A search's end with its derivative, the equations solved there, and their record."""
    point, value, is_differentiable = differentiable_optimum(training, prior, point, value)
    solution, record = solve_at(training, point), None
    if training.structure.spec.averaging == "held_out":
        record = record_of(training, prior, point, solution)
    return point, value, solution, record, is_differentiable
