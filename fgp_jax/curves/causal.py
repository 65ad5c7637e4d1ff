"""The causal routes: an output at each time as a Gaussian process g of that moment.

A moment e(t) holds the scalars, t, each curve's value and slope, and learned memories of the
curves. With y in standard units, and s its last step:

- level: y(t) = g(e(t));
- rate: y(t + Δ) = y(t) + g(e(t), y(t), an average of y's past);
- inertia: y(t + Δ) = y(t) + s + g(e(t), y(t), the same average, s), as for a mass.

They are one process, in which a route leaves out what it does not use, so they share their code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.solvers.inducing import Covariance
from fgp_jax.gp.parts.memory import Memory, Timeline
from fgp_jax.gp.parts.parameters import Values
from fgp_jax.gp.parts.profiles import Gaussian, Matern52
from fgp_jax.inputs.distances import squared_distances

MEMORY = Memory(4)
# How much of the last value, and of the last step, each route carries forward.
ROUTES = {"level": (0.0, 0.0), "rate": (1.0, 0.0), "inertia": (1.0, 1.0)}
# A linearised deviation that grows beyond this, in standard units, only has to stay finite.
_LARGEST_DEVIATION = 1e3

# The output's last value, its last step, and how far it is above the average of its past.
State = Float[Array, "*runs 3"]


class Process(NamedTuple):
    """One route's g, with its parameters and the standard units of its arguments and result."""

    carried: Float[Array, "2"]
    values: Values
    center: Float[Array, "size"]
    scale: Float[Array, "size"]
    typical: Float[Array, ""]
    spread: Float[Array, ""]

    def arguments(self, moments: Array, states: State) -> Float[Array, "points size"]:
        """What the kernel compares."""
        return (jnp.concatenate([moments, states], axis=1) - self.center[None]) / self.scale[None]


class Route(NamedTuple):
    """A process that has seen its runs."""

    process: Process
    points: Float[Array, "inducing size"]
    coefficients: Float[Array, "inducing 1+draws"]


class Limits(NamedTuple):
    """What stepping may not pass, in standard units."""

    values: Float[Array, "2"]
    steps: Float[Array, "2"]
    first: Float[Array, ""]  # the mean of the runs' first values


def kernel_of(values: Values) -> Covariance:
    """A Gaussian kernel, a rougher one of the same distance, and a linear one."""

    def kernel(left: Array, right: Array | None) -> Array:
        if right is None:
            return 1 + values["roughness"] + left**2 @ values["linear"]
        root = jnp.sqrt(values["weights"] + 1e-100)[None]
        squares = squared_distances(left * root, right * root)
        stationary = Gaussian()(squares) + values["roughness"] * Matern52()(squares)
        return stationary + (left * values["linear"][None]) @ right.T

    return kernel


def moments_of(runs: Timeline, values: Values, carried: Array) -> Float[Array, "nodes runs size"]:
    """e at each node; for a route that steps, over the step that ends there."""
    nodes, count, curves = runs.curves.shape
    series = jnp.concatenate([runs.curves, MEMORY(runs, values)[1]], axis=2)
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


def first_state(y: Array) -> State:
    """At rest."""
    return jnp.stack([y, jnp.zeros_like(y), jnp.zeros_like(y)], axis=-1)


def next_state(values: Values, nodes: int, state: State, y: Array) -> State:
    """The state once the output has gone on to `y`. It is linear, so it serves deviations too."""
    step, kept = y - state[..., 0], jnp.exp(-1 / (values["echo_time"] * (nodes - 1)))
    return jnp.stack([y, step, kept * (state[..., 2] + step)], axis=-1)


def first_values(route: Route | None, runs: Timeline, limits: Limits) -> Float[Array, "runs"]:
    """Where stepping starts: by a level route of the first node alone, unless all runs agree."""
    if route is None:
        return jnp.full(len(runs.scalars), limits.first)
    process = route.process
    now = moments_of(runs, process.values, process.carried)[0]
    row = kernel_of(process.values)(process.arguments(now, jnp.zeros((len(now), 3))), route.points)
    return process.typical + process.spread * row @ route.coefficients[:, 0]


def march(
    route: Route, runs: Timeline, first: Array, limits: Limits
) -> tuple[Float[Array, "runs nodes"], Float[Array, "runs draws nodes"]]:
    """The route's curves, and how each draw of g would change them, to first order."""
    process, nodes = route.process, len(runs.curves)
    kernel, carried = kernel_of(process.values), process.carried
    least, most = jnp.where(carried[0] > 0, limits.steps, np.array([-1e300, 1e300]))

    def advance(state: State, now: Array) -> tuple[Array, tuple[Array, Array]]:
        row = process.spread * kernel(process.arguments(now, state), route.points)
        y = state[:, :2] @ carried + process.typical + row @ route.coefficients[:, 0]
        y = jnp.clip(jnp.clip(y, state[:, 0] + least, state[:, 0] + most), *limits.values)
        return y.sum(), (y, row @ route.coefficients[:, 1:])

    def step(carry: tuple[State, State], now: Array) -> tuple[tuple, tuple]:
        state, deviations = carry
        slopes, (y, own) = jax.grad(advance, has_aux=True)(state, now)
        changes = own + sum(deviations[..., i] * slopes[:, i : i + 1] for i in range(3))
        changes = jnp.clip(changes, -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
        states = (
            next_state(process.values, nodes, *each) for each in ((state, y), (deviations, changes))
        )
        return tuple(states), (y, changes)

    still = jnp.zeros((len(first), route.coefficients.shape[1] - 1))
    later = moments_of(runs, process.values, carried)[1:]
    start = (first_state(first), first_state(still))
    y, changes = jax.lax.scan(jax.checkpoint(step), start, later)[1]
    return (
        jnp.concatenate([first[None], y]).T,
        jnp.moveaxis(jnp.concatenate([still[None], changes]), 0, 2),
    )
