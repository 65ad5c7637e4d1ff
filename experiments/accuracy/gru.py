"""A plain GRU (Cho and others, 2014), trained by Adam on free simulation: a peer for histories."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.accuracy import cases
from experiments.accuracy.dynamics import KEPT

UNITS, UPDATES, BATCH, RATE = 32, 3000, 16, 0.01


def simulate(weights: dict, features: jax.Array) -> jax.Array:
    """From (steps, runs, features) to (steps, runs)."""

    def step(state: jax.Array, drive: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, fed = jnp.split(state @ weights["state"], 3, axis=1), jnp.split(drive, 3, axis=1)
        reset, keep = (jax.nn.sigmoid(own[i] + fed[i]) for i in range(2))
        state = keep * state + (1 - keep) * jnp.tanh(fed[2] + reset * own[2])
        return state, state

    start = jnp.zeros((features.shape[1], UNITS), features.dtype)
    states = jax.lax.scan(step, start, features @ weights["input"])[1]
    return states @ weights["output"] + weights["offset"]


@jax.jit
def trained(weights: dict, features: jax.Array, y: jax.Array, batches: jax.Array) -> dict:
    rates = optax.cosine_decay_schedule(RATE, UPDATES, 0.01)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rates))

    def loss(weights: dict, rows: jax.Array) -> jax.Array:
        return jnp.mean((simulate(weights, features[:, rows]) - y[:, rows]) ** 2)

    def update(carried: tuple, rows: jax.Array) -> tuple[tuple, None]:
        steps, state = optimizer.update(jax.grad(loss)(carried[0], rows), carried[1])
        return (optax.apply_updates(carried[0], steps), state), None

    return jax.lax.scan(update, (weights, optimizer.init(weights)), batches)[0][0]


def predicted_histories(train: cases.Runs, test: cases.Runs) -> np.ndarray:
    """The test runs' histories, from the scalars and the curves at the same times."""

    def features(runs: cases.Runs) -> np.ndarray:
        curves = runs.samples[..., KEPT].transpose(2, 0, 1)
        return np.concatenate([curves, np.broadcast_to(runs.x, (len(curves), *runs.x.shape))], 2)

    seen, rng = features(train), np.random.default_rng(0)
    both = [
        (each - seen.mean(axis=(0, 1))) / seen.std(axis=(0, 1)) for each in (seen, features(test))
    ]
    seen, new = (np.float32(np.pad(e, ((0, 0), (0, 0), (0, 1)), constant_values=1)) for e in both)
    shapes = {"input": (seen.shape[2], 3 * UNITS), "state": (UNITS, 3 * UNITS), "output": UNITS}
    weights = {k: np.float32(rng.uniform(-1, 1, s) / UNITS**0.5) for k, s in shapes.items()}
    y, center, scale = train.y.T, train.y.mean(), train.y.std()
    batches = rng.integers(len(train.y), size=(UPDATES, BATCH))
    weights = trained(
        weights | {"offset": np.float32(0)}, seen, np.float32((y - center) / scale), batches
    )
    return center + scale * np.asarray(jax.jit(simulate)(weights, new)).T
