"""Time one fit among 64 of example 2 with 40 runs: ours, against vmap over plain autodiff.

The plain way can deadlock on jaxlib 0.10.2, so it runs in a child process with a time limit. If it
hangs it is timed again with a larger thread pool, which leaves LAPACK a free thread.
"""

import os
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import fgp_jax as fgp
from experiments.speed.timing import best_seconds

FITS, RUNS = 64, 40
SPEC = fgp.paper_model(starts=1, max_range=20.0)


def problems() -> tuple[Array, fgp.Runs, Array]:
    space = fgp.simulators.example2_space()
    unit = np.random.default_rng(0).random((FITS, RUNS, space.width)).argsort(axis=1) / (RUNS - 1)
    runs = jax.jit(jax.vmap(lambda rows: fgp.Runs.from_unit(space, rows)))(unit)
    keys = jax.random.split(jax.random.key(0), FITS)
    return keys, runs, jax.jit(jax.vmap(fgp.simulators.example2))(runs)


def plain_fit(runs: fgp.Runs, y: Array) -> Array:
    """The textbook way: autodiff through a Cholesky factor, inside optax's own L-BFGS."""
    distances = jnp.stack([fgp.distances(runs, name=name) for name in runs.space.names])

    def loss(free: Array) -> Array:
        r = 5**0.5 * distances / (20 * jax.nn.sigmoid(free))[:, None, None]
        matrix = jnp.prod((1 + r + r**2 / 3) * jnp.exp(-r), axis=0) + 1e-12 * jnp.eye(RUNS)
        factor = jnp.linalg.cholesky(matrix)
        both = jnp.stack([jnp.ones(RUNS), y], axis=1)
        ones, white = jax.scipy.linalg.solve_triangular(factor, both, lower=True).T
        variance = jnp.mean((white - ones * (ones @ white) / (ones @ ones)) ** 2)
        return RUNS / 2 * (jnp.log(2 * jnp.pi * variance) + 1) + jnp.log(jnp.diag(factor)).sum()

    solver = optax.lbfgs()

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        free, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(free, state=state)
        move, state = solver.update(grad, state, free, value=value, grad=grad, value_fn=loss)
        return free + move, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(grad).max() > 1e-3))

    start = jnp.full(len(distances), -2.0, dtype=float)
    return -loss(jax.lax.while_loop(unfinished, step, (start, solver.init(start)))[0])


def time_plain() -> tuple[float, float]:
    """Seconds for each fit and the median log-likelihood, from a child process."""
    command = [sys.executable, "-m", "experiments.speed.batched_fits", "plain"]
    try:
        child = subprocess.run(command, capture_output=True, check=True, timeout=30)
    except subprocess.TimeoutExpired:
        print("vmap over plain autodiff hung; timing it again with a larger thread pool")
        roomy = os.environ | {"NPROC": "8", "PJRT_NPROC": "8"}
        child = subprocess.run(command, capture_output=True, check=True, timeout=60, env=roomy)
    seconds, value = map(float, child.stdout.split())
    return seconds, value


def main() -> None:
    fgp.setup()
    keys, runs, y = problems()
    if sys.argv[1:] == ["plain"]:
        plain = jax.jit(jax.vmap(plain_fit))
        print(best_seconds(lambda: plain(runs, y), 1) / FITS, np.median(plain(runs, y)))
        return
    batched = jax.jit(jax.vmap(lambda *data: fgp.fit(*data, SPEC).log_likelihood))
    each = [jax.tree.map(lambda leaf, i=i: leaf[i], (keys, runs, y)) for i in range(FITS)]
    loop = best_seconds(lambda: [fgp.fit(*data, SPEC) for data in each]) / FITS
    ours = best_seconds(lambda: batched(keys, runs, y)) / FITS
    theirs, value = time_plain()
    print(f"median log-likelihood: ours {np.median(batched(keys, runs, y)):.3f}, plain {value:.3f}")
    print(f"vmap over plain autodiff  {1e3 * theirs:6.2f} ms for each fit")
    print(f"fgp.fit in a Python loop  {1e3 * loop:6.2f} ms, {theirs / loop:.1f} times faster")
    print(f"jit(vmap(fgp.fit))        {1e3 * ours:6.2f} ms, {theirs / ours:.1f} times faster")


if __name__ == "__main__":
    main()
