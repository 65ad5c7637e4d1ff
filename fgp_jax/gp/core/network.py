"""A small neural network as the mean of a process, for detail that inducing runs cannot carry."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.parts.approximation import Approximation
from fgp_jax.gp.parts.pairs import Background
from fgp_jax.programs import program

_BATCH, _FEWEST_STEPS, _MOST_STEPS = 256, 8000, 100_000
_RATE, _DECAY = 6e-3, 0.03

# For each layer, a row of weights for each of its inputs, and then the row of biases.
Layers = tuple[Float[Array, "_ _"], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The `Drift` of a process, which shifts it and leaves its scale."""

    structure: Structure = dataclasses.field(metadata={"static": True})
    background: Background
    layers: Layers

    def __call__(self, x: Array) -> tuple[Array, Array]:
        points = self.structure.coordinates(self.background, x)
        return _forward(self.layers, points), jnp.ones(len(x))


def trained_layers(
    rng: np.random.Generator, points: np.ndarray, y: np.ndarray, settings: Approximation
) -> Layers:
    """Layers that map the points to y, by least squares."""
    center, spread = points.mean(axis=0), points.std(axis=0)
    scale, y_scale = (spread > 1e-9) / np.maximum(spread, 1e-9), y.std() or 1.0
    layers: Any = [
        np.vstack([rng.normal(size=(a, b)) / a**0.5, np.zeros(b)])
        for a, b in itertools.pairwise((points.shape[1], *settings.hidden, 1))
    ]
    steps = int(np.clip(settings.epochs * len(y) // _BATCH, _FEWEST_STEPS, _MOST_STEPS))
    # Single precision is twice as fast, and far finer than the network's own error.
    problem = jax.tree.map(
        np.float32, (layers, (points - center) * scale, (y - y.mean()) / y_scale)
    )
    key = jax.random.key(rng.integers(2**31))
    first, *inner, last = (np.array(each, float) for each in _train(steps, key, *problem))
    first[:-1] *= scale[:, None]
    first[-1] -= center @ first[:-1]
    last *= y_scale
    last[-1] += y.mean()
    return jax.device_put((first, *inner, last))


def _forward(layers: Layers, points: Array) -> Array:
    for layer in layers[:-1]:
        points = jax.nn.silu(points @ layer[:-1] + layer[-1:])
    return points @ layers[-1][:-1, 0] + layers[-1][-1, 0]


@program(static=1, effort=2)
def _train(steps: int, key: Array, layers: Layers, points: Array, y: Array) -> Layers:
    rates = optax.warmup_cosine_decay_schedule(0.0, _RATE, steps // 20, steps)
    optimizer = optax.adamw(lambda step: jnp.float32(rates(step)), weight_decay=_DECAY)

    def step(index: Array, state: Any) -> Any:
        rows = jax.random.randint(jax.random.fold_in(key, index), (_BATCH,), 0, len(y), jnp.int32)
        slopes = jax.grad(lambda at: jnp.mean((_forward(at, points[rows]) - y[rows]) ** 2))(
            state[0]
        )
        moves, memory = optimizer.update(slopes, state[1], state[0])
        return optax.apply_updates(state[0], moves), memory

    return jax.lax.fori_loop(0, steps, step, (layers, optimizer.init(layers)))[0]
