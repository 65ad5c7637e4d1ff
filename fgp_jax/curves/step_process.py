"""The Gaussian process g behind the routes that step: its kernel, its fit and its march in time.

The terms are those of `stepping.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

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
from fgp_jax.gp.fitting.minimizers import minimize_in_box
from fgp_jax.gp.parts.memory import Memory, Timeline
from fgp_jax.gp.parts.parameters import ABSENT, Parameter, Values
from fgp_jax.gp.parts.profiles import Gaussian, Matern52
from fgp_jax.inputs.distances import squared_distances
from fgp_jax.programs import program

_MEMORY = Memory(4)
# The order of a level model of the first node alone, from which stepping starts.
START = -1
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


class Records(NamedTuple):
    """Training runs and their outputs at the nodes, with gaps bridged."""

    runs: Timeline
    y: Float[Any, "nodes runs"]
    known: Float[Any, "nodes runs"]  # 1 where y was measured

    def padded(self, rows: np.ndarray) -> "Records":
        """Some of the runs, then copies of them that count for nothing."""
        again = np.resize(rows, size := padded_size(len(rows)))
        runs = Timeline(self.runs.scalars[again], self.runs.curves[:, again])
        return Records(runs, self.y[:, again], pad_rows(self.known.T[rows], size).T)

    def usable(self, order: int) -> Float[np.ndarray, "nodes runs"]:
        """1 for each moment that can be learned from, since all that it carries was measured."""
        usable = self.known.copy()
        for lag in range(1, 1 + order):
            usable[lag:] *= self.known[:-lag]
        usable[0] *= order < 1
        usable[1:] *= order != START
        return usable

    def bounds(self) -> StepBounds:
        """Far beyond the training curves; and no fall, or no rise, if they never have one."""
        y = np.where(self.known > 0, self.y, np.nan)
        low, high, steps = np.nanmin(y), np.nanmax(y), np.diff(y, axis=0)
        signs = np.where([(steps < 0).any(), (steps > 0).any()], [-1e300, 1e300], 0.0)
        first = np.nanmean(y[0]) if self.known[0].any() else self.y[0].mean()
        return StepBounds([low, high] + 3 * (high - low) * np.array([-1, 1]), signs, first)  # type: ignore[arg-type]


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


def moments_of(runs: Timeline, carried: Array, values: Values) -> Float[Array, "nodes runs size"]:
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


def march(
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
    start, later = (_at_rest(first), _at_rest(still)), moments_of(runs, carried, values)[1:]
    y, changes = jax.lax.scan(jax.checkpoint(step), start, later)[1]
    changes = jnp.concatenate([still[None], changes])
    return jnp.concatenate([first[None], y]).T, jnp.moveaxis(changes, 0, 2)


def random_moments(
    rng: np.random.Generator, usable: np.ndarray, size: int
) -> tuple[np.ndarray, ...]:
    """The places of random usable moments, padded to `size`, and a mask."""
    places = rng.permutation(np.flatnonzero(usable))[:size]
    return pad_rows(places, size), pad_rows(np.ones(len(places)), size)


def step_prior(runs: Timeline, carried: np.ndarray) -> BoundedPrior:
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
    data: Records, carried: Array, values: Values
) -> tuple[Float[Array, "nodes runs size"], Float[Array, "nodes runs"]]:
    """Each moment with the past before it, and what g has to give there."""

    def step(past: Past, now: Array) -> tuple[Past, Past]:
        return _advanced(values, len(data.y), past, now), past

    pasts = jax.lax.scan(step, _at_rest(data.y[0]), data.y)[1]
    moments = moments_of(data.runs, carried, values)
    return jnp.concatenate([moments, pasts], axis=2), data.y - pasts[..., :2] @ carried


@program(static=2, effort=2)
def search_parameters(
    evaluations: int,
    tolerance: float,
    data: Records,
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
def condition_step(
    parameters: StepParameters,
    data: Records,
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
