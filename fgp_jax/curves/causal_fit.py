"""Fitting a causal route: parameters from a sample of the moments, then all of the moments."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from fgp_jax.curves.causal import (
    MEMORY,
    ROUTES,
    Process,
    Route,
    first_state,
    kernel_of,
    moments_of,
    next_state,
)
from fgp_jax.curves.features import Reader
from fgp_jax.gp.core.linalg import add_diagonal
from fgp_jax.gp.core.sizes import pad_rows, padded_size
from fgp_jax.gp.core.solvers.dense import matrix_loss
from fgp_jax.gp.core.solvers.inducing import Sums, choose_points, kernel_coefficients, sums_of
from fgp_jax.gp.fitting.lbfgs import minimize_in_box
from fgp_jax.gp.parts.parameters import ABSENT, Parameter, Values

# The search sees so many moments, of at most so many runs. Few moments of each run are nearly
# independent, so the likelihood rewards what carries over to new runs.
_SEARCHED_MOMENTS, _SEARCHED_RUNS = 500, 100
_EVALUATIONS, _TOLERANCE = 150, 0.2
_INDUCING, _CANDIDATES, DRAWS = 500, 4000, 64
# The moments of so many runs are summed at once. It divides every padded size.
_BLOCK = 5


class Histories(NamedTuple):
    """Training runs, and their outputs in standard units at the nodes, with gaps bridged."""

    matrix: Float[np.ndarray, "runs width"]
    y: Float[np.ndarray, "runs nodes"]
    known: Float[np.ndarray, "runs nodes"]  # 1 where y was measured

    def padded(self, rows: Any = slice(None)) -> "Histories":
        """Some of the runs, then copies of the first that count for nothing."""
        matrix, y, known = (each[rows] for each in self)
        size = padded_size(len(y))
        again = np.arange(size) % len(y)
        return Histories(matrix[again], y[again], pad_rows(known, size))


def lessons(name: str, known: np.ndarray) -> Float[np.ndarray, "nodes runs"]:
    """1 for each moment that a route can learn from, where all that it carries was measured."""
    usable = known.T.copy()
    if name == "start":
        usable[1:] = 0
        return usable
    for lag in range(1, 1 + int(sum(ROUTES[name]))):
        usable[lag:] *= known.T[:-lag]
    usable[0] *= name == "level"
    return usable


def fit_process(rng: np.random.Generator, name: str, reader: Reader, data: Histories) -> Process:
    """The parameters of a route, or of the "start", by maximum posterior."""
    data = data.padded(rng.permutation(len(data.y))[:_SEARCHED_RUNS])
    sample = _sample(rng, lessons(name, data.known), _SEARCHED_MOMENTS)
    carried = np.array(ROUTES.get(name, ROUTES["level"]))
    prior = _prior(reader.scalars.shape[1], reader.curves.shape[2], carried)
    return _search(reader, data, carried, sample, prior)


def condition_route(
    rng: np.random.Generator,
    name: str,
    process: Process,
    reader: Reader,
    data: Histories,
    kept: Float[np.ndarray, "sets runs"],
) -> list[Route]:
    """The route given each set of the runs, which `kept` marks by 1."""
    data = data.padded()
    usable = lessons(name, data.known)
    candidates = _sample(rng, usable, min(_CANDIDATES, usable.size))
    normals = rng.normal(size=(min(_INDUCING, usable.size), DRAWS))
    arrays = (usable, pad_rows(kept.T, len(data.y)), candidates, normals)
    points, coefficients = jax.device_get(_condition(process, reader, data, *arrays))
    return [Route(jax.device_get(process), points, each) for each in coefficients]


def _sample(rng: np.random.Generator, usable: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The places of random usable moments, padded to `size`, and a mask."""
    places = rng.permutation(np.flatnonzero(usable))[:size]
    return pad_rows(places, size), pad_rows(np.ones(len(places)), size)


def _prior(scalars: int, curves: int, carried: np.ndarray) -> dict[str, Values]:
    """Each parameter's center, spread, start and bounds, on the scale on which it is searched."""
    count = MEMORY.count
    # In the order of a moment, then of a state. A start of 0 leaves an argument out.
    starts = np.concatenate(
        [
            np.full(scalars, 0.02),
            [0.01, 0.01 * carried[1]],
            np.repeat([0.005, 0.002, 0.05], curves),
            np.full(count, 0.05 - 0.04 * carried[0]),
            carried[[0, 1, 0]] * [0.05, 0.05, 0.01],
        ]
    )
    size = (len(starts),)
    declared = MEMORY.parameters() | {
        "weights": Parameter(1e-3, 3.0, 1e-9, 30.0, size),
        "linear": Parameter(1e-4, 3.0, 1e-10, 1e2, size, start=0.01),
        "roughness": Parameter(0.03, 3.0, 1e-7, 1e3, start=0.3),
        "nugget": Parameter(1e-5, 4.0, 1e-11, 1e2, start=1e-3),
        "echo_time": Parameter(0.3, 1.0, 0.01, 10.0),
    }
    rows = {"model": (), "curve": (curves,), "input": (scalars + curves,)}
    prior: dict[str, Any] = {key: {} for key in ("center", "spread", "start", "lower", "upper")}
    for name, each in declared.items():
        for key, found in prior.items():
            value = each.center if (given := getattr(each, key)) is None else given
            value = np.log(value) if each.log and key != "spread" else value
            found[name] = np.full(rows[each.per] + each.shape, value, float)
    # A quick memory, a slower one, one that accumulates with friction, and one that rings.
    for key in ("center", "start"):
        prior[key]["memory_time"] = np.log([0.06, 0.25, 1.5, 0.5])
    favoured = np.arange(curves)[:, None] == np.array([0, 1, 1, 0]) % curves
    prior["start"]["memory_mix"] = np.where(favoured, 0.7, 0.2)
    prior["start"]["memory_start"][:] = -0.5
    prior["start"]["weights"] = np.log(starts + 1e-100)
    absent = {"weights": starts == 0, "linear": starts == 0}
    absent |= {"memory_frequency": np.arange(count) != 3, "memory_friction": np.arange(count) != 2}
    for name, where in absent.items():
        for key in ("center", "start", "lower", "upper"):
            prior[key][name][where] = ABSENT
    return prior


def _examples(
    values: Values, carried: Array, reader: Reader, data: Histories
) -> tuple[Float[Array, "nodes runs size"], Float[Array, "nodes runs"]]:
    """Each moment with the state before it, and what g has to give there."""
    y = data.y.T

    def step(state: Array, now: Array) -> tuple[Array, Array]:
        return next_state(values, len(y), state, now), state

    states = jax.lax.scan(step, first_state(y[0]), y)[1]  # type: ignore[arg-type]
    moments = moments_of(reader(data.matrix), values, carried)  # type: ignore[arg-type]
    return jnp.concatenate([moments, states], axis=2), y - states[..., :2] @ carried


@jax.jit
def _search(
    reader: Reader, data: Histories, carried: Array, sample: tuple[Array, Array], prior: dict
) -> Process:
    places, mask = sample
    flat = {key: ravel_pytree(each)[0] for key, each in prior.items()}
    unravel, n = ravel_pytree(prior["start"])[1], mask.sum()
    linear = {name for name, each in MEMORY.parameters().items() if not each.log}

    def standard(columns: Array) -> tuple[Array, Array, Array]:
        center = mask @ columns / n
        scale = jnp.sqrt(mask @ (columns - center[None]) ** 2 / n + 1e-20)
        # What the sample does not vary keeps its own units.
        scale = jnp.where(scale > 1e-9, scale, 1.0)
        return (columns - center[None]) / scale[None] * mask[:, None], center, scale

    def at(vector: Array) -> tuple[Process, Array, Array]:
        values = {k: v if k in linear else jnp.exp(v) for k, v in unravel(vector).items()}
        x, y = _examples(values, carried, reader, data)
        x, center, scale = standard(x.reshape(y.size, -1)[places])
        y, typical, spread = standard(y.reshape(-1, 1)[places])
        return Process(carried, values, center, scale, typical[0], spread[0]), x, y[:, 0]

    def objective(vector: Array) -> Array:
        process, x, y = at(vector)
        matrix = kernel_of(process.values)(x, x) * jnp.outer(mask, mask)
        noise = process.values["nugget"] + 1e-12 * jnp.diagonal(matrix)
        matrix = add_diagonal(matrix, jnp.where(mask > 0, noise, 1.0))
        loss = matrix_loss(False, matrix, mask[:, None], y, n, jnp.zeros(1), None)
        return loss + jnp.sum(((vector - flat["center"]) / flat["spread"]) ** 2) / 2

    box = (flat["start"], flat["lower"], flat["upper"])
    end = minimize_in_box(objective, *box, max_evaluations=_EVALUATIONS, tolerance=_TOLERANCE)
    return at(end.point)[0]


@jax.jit
def _condition(
    process: Process,
    reader: Reader,
    data: Histories,
    usable: Float[Array, "nodes runs"],
    kept: Float[Array, "runs sets"],
    candidates: tuple[Array, Array],
    normals: Float[Array, "inducing draws"],
) -> tuple[Array, Float[Array, "sets inducing 1+draws"]]:
    x, y = _examples(process.values, process.carried, reader, data)
    x = (x - process.center[None, None]) / process.scale[None, None]
    y, kernel = (y - process.typical) / process.spread, kernel_of(process.values)
    count, (places, mask) = len(normals), candidates
    inducing = choose_points(kernel, x.reshape(y.size, -1)[places], mask, count)

    def of_run(x: Array, y: Array, usable: Array) -> Sums:
        return sums_of(kernel, inducing, x, y, process.values["nugget"], usable)

    def add(totals: Sums, block: tuple[Array, ...]) -> tuple[Sums, None]:
        own = jax.vmap(of_run)(*block[1:])
        return jax.tree.map(lambda a, b: a + jnp.tensordot(block[0].T, b, 1), totals, own), None

    by_run = (kept, x.swapaxes(0, 1), y.T, usable.T)
    blocks = tuple(each.reshape(-1, _BLOCK, *each.shape[1:]) for each in by_run)
    nothing = Sums(jnp.zeros((kept.shape[1], count, count)), jnp.zeros((kept.shape[1], count)))
    solve = functools.partial(kernel_coefficients, inducing, normals=normals)
    return inducing.points, jax.lax.map(solve, jax.lax.scan(add, nothing, blocks)[0])
