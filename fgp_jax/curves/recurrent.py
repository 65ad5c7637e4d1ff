"""A small recurrent network, and its training on free simulation.

At each step a layer of units reads the features of that moment and the states z. It gives each
state a target and a gate, and z moves that share of the way to its target. Some pairs of states
also turn about each other, as an oscillator's do. The output is linear in all of these. No
recorded output is ever fed back, so the network is trained just as it is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from fgp_jax.curves.soap import scale_by_soap
from fgp_jax.programs import program

# States stay within this, so no simulation runs away.
_BOUND = 20.0
# Training is cut into pieces of so many updates, between which it reports and can be stopped.
PIECE = 50
# The share that each update has in the running mean of the watched errors.
_WATCHING = 0.05


class Network(NamedTuple):
    """The weights, each a matrix."""

    first: Float[Array, "features+states units+2*states"]
    second: Float[Array, "units 2*states"]  # to the targets, and then the gates
    readout: Float[Array, "features+states+units 1"]
    start: Float[Array, "openings states"]
    turns: Float[Array, "1 pairs"]  # the logarithm of each pair's angle, over its first guess


class Member(NamedTuple):
    """A network, and its mean squared error on what it was not trained on."""

    network: Network
    error: Float[Array, ""]


class Tape(NamedTuple):
    """What the network reads, step by step, for several runs side by side or end to end.

    Attributes:
        features: of each moment. One of them is constant.
        openings: 0, but at a run's first step. There the states begin as a linear map of these.
    """

    features: Float[Array, "steps *runs features"]
    openings: Float[Array, "steps *runs openings"]


class Lesson(NamedTuple):
    """The runs end to end, and what to make of each step's error."""

    tape: Tape
    y: Float[Array, "steps"]
    counts: Float[Array, "steps"]  # 0 in a gap, and where the output is held out
    watched: Float[Array, "steps"]  # 1 where it is held out
    limits: Float[Array, "2"]  # on a floor or a ceiling, to predict beyond it is no error


def random_network(
    rng: np.random.Generator, tape: Tape, states: int, pairs: int, units: int
) -> Any:
    """Weights to start from, in single precision, which halves the time of training."""
    features, openings = tape.features.shape[-1], tape.openings.shape[-1]

    def normal(rows: int, *blocks: tuple[int, float]) -> np.ndarray:
        return np.hstack([rng.normal(size=(rows, n)) * size / rows**0.5 for n, size in blocks])

    first = [
        normal(features, (units, 0.7), (states, 0.5), (states, 0)),
        normal(states, (units, 1), (states, 0.3), (states, 0)),
    ]
    readout = [np.zeros((features, 1)), normal(states, (1, 0.3)), np.zeros((units, 1))]
    found = Network(
        np.vstack(first),  # type: ignore[arg-type]
        normal(units, (2 * states, 0.3)),  # type: ignore[arg-type]
        np.vstack(readout),  # type: ignore[arg-type]
        np.zeros((openings, states)),  # type: ignore[arg-type]
        np.zeros((1, pairs)),  # type: ignore[arg-type]
    )
    return jax.tree.map(np.float32, found)


def simulate(
    network: Network, tape: Tape, start: Array | None = None, march: Any = None
) -> tuple[Float[Array, "steps runs"], Float[Array, "steps runs states"]]:
    """The output and the states after each step. `start` has those of runs that do not open."""
    (units, _), (_, states), dtype = network.second.shape, network.start.shape, tape.features.dtype
    network = jax.tree.map(lambda each: jnp.asarray(each, dtype), network)
    turning, rates = _turning(network.turns[0], states)
    feedback = jnp.hstack([network.first[-states:], turning])
    offsets = np.concatenate([np.zeros(units + states), rates, np.zeros(states)]).astype(dtype)
    drives = tape.features @ jnp.pad(network.first[:-states], ((0, 0), (0, states)))
    kept = 1 - tape.openings.any(axis=-1, keepdims=True).astype(dtype)
    moments = (drives + offsets[None, None], kept, tape.openings @ network.start)
    start = jnp.zeros((drives.shape[1], states), dtype) if start is None else start
    z, hidden = (march or _march)(feedback, network.second, start, moments)
    parts = jnp.split(network.readout[:, 0], tape.features.shape[-1] + np.array([0, states]))
    return tape.features @ parts[0] + z @ parts[1] + hidden @ parts[2], z


def _turning(turns: Array, states: int) -> tuple[Array, np.ndarray]:
    """The matrix that turns the last states in pairs, and each gate's logit before training."""
    pairs, plain = len(turns), states - 2 * len(turns)
    guesses = np.geomspace(0.08, 0.8, pairs)
    angles = guesses.astype(turns.dtype) * jnp.exp(turns)
    cos, sin = jnp.diag(jnp.cos(angles)), jnp.diag(jnp.sin(angles))
    turning = jnp.eye(states, dtype=turns.dtype)
    turning = turning.at[plain:, plain:].set(jnp.block([[cos, sin], [-sin, cos]]))
    return turning, np.concatenate([np.linspace(-3.5, 0.5, plain), *[np.log(guesses / 2)] * 2])


def _march(feedback: Array, second: Array, start: Array, moments: tuple) -> tuple[Array, Array]:
    """The states and the units at each step."""
    units, states = len(second), start.shape[1]

    def step(z: Array, now: tuple) -> tuple[Array, tuple[Array, Array]]:
        drive, kept, opening = now
        sums = (kept * z + opening) @ feedback + drive
        hidden, turned = jax.nn.silu(sums[:, :units]), sums[:, -states:]
        target, gate = jnp.split(hidden @ second + sums[:, units:-states], 2, axis=1)
        z = jnp.clip(turned + jax.nn.sigmoid(gate) * (target - turned), -_BOUND, _BOUND)
        return z, (z, hidden)

    return jax.lax.scan(step, start, moments)[1]


@jax.custom_vjp
def _march_to_learn(feedback: Array, second: Array, start: Array, moments: tuple) -> Any:
    """`_march`, whose weights get their gradients from one product, and not one in each step."""
    return _march(feedback, second, start, moments)


def _forward(feedback: Array, second: Array, start: Array, moments: tuple) -> tuple:
    found = _march(feedback, second, start, moments)
    return found, (feedback, second, start, moments, found)


def _backward(saved: tuple, slopes: tuple[Array, Array]) -> tuple:
    feedback, second, start, (drives, kept, openings), (z, hidden) = saved
    units, states = len(second), start.shape[1]
    before = kept * jnp.concatenate([start[None], z[:-1]]) + openings
    sums = before @ feedback + drives
    target, gate = jnp.split(hidden @ second + sums[..., units:-states], 2, axis=-1)
    gate, rise = jax.nn.sigmoid(gate), jax.nn.sigmoid(sums[..., :units])
    # How the new state changes with its target, its gate and its turned self; a unit with its sum.
    of_state = [gate, gate * (1 - gate) * (target - sums[..., -states:]), 1 - gate]
    of_state = [each * (abs(z) < _BOUND) for each in of_state]
    of_units = rise + hidden * (1 - rise)
    back, second_back = feedback.T, second.T

    def step(later: Array, now: tuple) -> tuple[Array, Array]:
        of_state, of_units, kept, (by_state, by_units) = now
        late = jnp.concatenate([each * (later + by_state) for each in of_state], axis=1)
        early = (late[:, :-states] @ second_back + by_units) * of_units
        by_sums = jnp.concatenate([early, late], axis=1)
        return kept * (by_sums @ back), by_sums

    by_start, by_sums = jax.lax.scan(
        step, 0 * start, (of_state, of_units, kept, slopes), reverse=True
    )
    return (
        jnp.einsum("trs,trk->sk", before, by_sums),
        jnp.einsum("tru,trk->uk", hidden, by_sums[..., units:-states]),
        by_start,
        (by_sums, 0 * kept, by_sums @ back),
    )


_march_to_learn.defvjp(_forward, _backward)


_OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), scale_by_soap())


def train(
    window: int,
    overlap: int,
    member: Member,
    lesson: Lesson,
    starts: Int[np.ndarray, "updates lanes"],
    rates: Float[np.ndarray, "updates"],
    shrinkage: tuple[float, float],
    advance: Callable[[], None] = lambda: None,
) -> Member:
    """The member after these updates.

    Each lowers the squared error, over that on the steps which are watched, plus a penalty on the
    weights. So the more a network learns its data by heart, the more the penalty counts.

    A lane that does not open a run goes on from where its last window had got to, `overlap` steps
    before its end. So it has the states of the whole past, at a cost that does not grow with that.

    Args:
        window: how many steps each update sees in each lane.
        overlap: how many of those only lead up to the others.
        member: what to start from.
        lesson: the data.
        starts: where each lane's window begins. The updates are a multiple of `PIECE`.
        rates: the size of each update.
        shrinkage: the share of that size by which the weights decay, and their prior precision.
        advance: called after each `PIECE` updates.
    """
    decay, precision = shrinkage
    factors = [_factors(member.network, k) for k in (decay, precision / float(lesson.counts.sum()))]
    member, lesson = jax.device_put(jax.tree.map(np.float32, (member, lesson)))
    states = np.zeros((starts.shape[1], member.network.start.shape[1]), np.float32)
    carried = (member, jax.tree.map(np.float32, _OPTIMIZER.init(member.network)), states)
    for piece in np.arange(len(rates)).reshape(-1, PIECE):
        schedule = starts[piece].astype(np.int32), np.float32(rates[piece])
        carried = _updated(window, overlap, carried, lesson, schedule, factors)
        jax.block_until_ready(carried)
        advance()
    return jax.device_get(carried[0])


def _factors(network: Network, size: float) -> Network:
    """How fast each weight shrinks: so that the network is linear unless the data say otherwise.

    The factors were set on random simulators.
    """
    (units, _), (_, states) = network.second.shape, network.start.shape
    found = jax.tree.map(lambda each: np.full(each.shape, size, np.float32), network)
    found.first[:, units:-states] *= 0.1  # straight to the targets
    found.readout[:-units] *= 0.1
    found.first[:, -states:] *= 10  # straight to the gates
    found.first[0] = 0  # from the constant feature
    return found


@program(static=2, effort=2)
def _updated(
    window: int, overlap: int, carried: tuple, lesson: Lesson, schedule: tuple, factors: list
) -> tuple:
    def loss(network: Network, error: Array, start: Array, places: Array) -> tuple[Array, tuple]:
        tape, y, *counts = jax.tree.map(lambda each: each[places], lesson[:4])
        found, z = simulate(network, tape, start, _march_to_learn)
        errors = found - y
        is_beyond = jnp.where(errors < 0, y <= lesson.limits[0], y >= lesson.limits[1])
        # The first errors depend on steps before the window.
        counts, squares = jnp.stack(counts)[:, overlap:], jnp.where(is_beyond, 0, errors**2)
        totals = counts.sum(axis=(1, 2))
        own, watched = jnp.sum(counts * squares[None, overlap:], axis=(1, 2)) / (totals + 1e-8)
        error += jnp.where((totals[1] > 0) & (watched < 1e6), _WATCHING * (watched - error), 0)
        level = jax.lax.stop_gradient(jnp.maximum(own, error)) + 1e-8
        return own / level, (error, z[window - overlap - 1])

    def update(carried: tuple, now: tuple) -> tuple[tuple, None]:
        ((network, error), moments, start), (starts, rate) = carried, now
        places = (starts[None] + np.arange(window)[:, None]) % len(lesson.y)
        slopes, (error, start) = jax.grad(loss, has_aux=True)(network, error, start, places)
        slopes = jax.tree.map(
            lambda s, w, k: jnp.nan_to_num(s) + k * w, slopes, network, factors[1]
        )
        steps, moments = _OPTIMIZER.update(slopes, moments)
        network = jax.tree.map(lambda w, s, k: w - rate * (s + k * w), network, steps, factors[0])
        return (Member(network, error), moments, start), None

    return jax.lax.scan(update, carried, schedule)[0]
