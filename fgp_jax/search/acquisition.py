"""How much a further run is expected to improve on the best one."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.core.warping import Warp
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.new_runs import warn_if_outside
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.search.feasibility import LEAST_VARIANCE
from fgp_jax.tracing import is_concrete

# The logarithm of what each run, in the user's units, is worth.
Score = Callable[[Float[Array, "runs width"]], Float[Array, "runs"]]

# Below this z, φ(z) + zΦ(z) cancels and then underflows, and its series is good to 1e-9.
_TAIL = -20.0
_NODES = 24


def expected_improvement(
    model: Model, new: Runs, *, maximize: bool = False, log: bool = False
) -> Float[Array, "runs"]:
    """How much each of `new` is expected to improve on the best run, in the output's units.

    This is E max(best − Y, 0), where `best` is the least predicted mean at the model's runs: the
    least output, unless there is noise. It works under `jit`, `vmap` and `grad`.

    Args:
        model: a fitted model or a posterior.
        new: the runs to score.
        maximize: whether larger outputs are better.
        log: whether to return the logarithm, which stays finite where the value underflows.
    """
    process = process_of(model)
    require_runs(new)
    matrix = new.in_space(model.space).matrix
    warn_if_outside(model, new)
    sign = -1.0 if maximize else 1.0
    process = process.thinned()
    compiled = functools.partial(_log_improvement_at, process, sign)
    # Under the caller's jit this gives a tracer, even if every argument is a constant.
    if not is_concrete(process, matrix := jax.device_put(matrix)):
        return compiled(matrix) if log else jnp.exp(compiled(matrix))
    value = by_chunks(compiled, matrix, size=64 if len(matrix) <= 256 else 1024)
    return jax.device_put(value if log else np.exp(value))


@program()
def _log_improvement_at(process: Process, sign: Array, matrix: Array) -> Array:
    losses = fitted_losses(process, sign)
    score = improvement_score(process, sign, losses, discount_noise=False)
    return score(matrix) + jnp.log(process.scaling.y_scale)


def log_improvement(gain: Array, variance: Array) -> Array:
    """log E max(G, 0) for a normal G of mean `gain`, after Ament and others (2023)."""
    std = jnp.sqrt(variance + LEAST_VARIANCE)
    z = gain / std
    near, far = jnp.where(z < _TAIL, _TAIL, z), jnp.where(z < _TAIL, z, _TAIL)
    direct = jnp.log(stats.norm.pdf(near) + near * special.ndtr(near))
    w = far**-2
    series = w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w))))
    tail = jnp.log(series) - 0.5 * far**2 - 0.5 * math.log(2 * math.pi)
    return jnp.log(std) + jnp.where(z < _TAIL, tail, direct)


def _log_stretch(
    warp: Warp, sign: Array, power: Array, best: Array, loss: Array, variance: Array
) -> Array:
    """The log of the expected improvement of the output over that of its latent value.

    It is the transformation's slope between the best and a better value, averaged over the latter
    by their share of the latent improvement.
    """
    std = jnp.sqrt(variance + LEAST_VARIANCE)[:, None]
    z = jnp.clip((best - loss)[:, None] / std, -1e6, 1e6)
    start, stop = jnp.maximum(z - 5, 0), jnp.where(z > 0, z + 5, 25 / (5 + 2 * jnp.abs(z)))
    gains = start + (stop - start) * (np.arange(_NODES)[None] + 0.5) / _NODES
    shares = jax.nn.softmax(jnp.log(gains) - (gains - z) ** 2 / 2, axis=1)
    steps = gains * std + 1e-9
    before, after = (warp.output(power, sign * each) for each in (best[None], best[None] - steps))
    # Where the best run is on a limit nothing can improve, and the latent gain breaks the tie.
    return jnp.log(jnp.sum(shares * jnp.abs(before - after) / steps, axis=1) + 1e-30)


def fitted_losses(process: Process, sign: Array) -> Float[Array, "components padded"]:
    """`sign` times the predicted mean at each run, and infinity for padding."""
    data = process.table
    means = process.map(lambda component: component.mean(data.x))
    return jnp.where(data.mask[None] > 0, sign * means, jnp.inf)


def improvement_score(
    process: Process, sign: Array, losses: Array, *, discount_noise: bool
) -> Score:
    """The expected improvement on the least of the `fitted_losses`, averaged over components.

    `discount_noise` applies the factor 1 − τ / √(s² + τ²) of Huang and others (2006), without
    which a search keeps returning to where one more run with noise τ would teach it nothing.
    """
    best = losses.min(axis=1, keepdims=True)
    noise = process.map(lambda component: component.noise())

    def score(matrix: Array) -> Array:
        x = process.scaling.inputs(matrix)
        means, squared_scales = process.latent(x)
        variances = squared_scales * process.tail_factor
        values = log_improvement(best - sign * means, variances)
        if (warp := process.scaling.warp) is not None:
            each: Any = (process.powers, best, sign * means, variances)
            values += jax.vmap(functools.partial(_log_stretch, warp, sign))(*each)
        if discount_noise:
            own = variances + LEAST_VARIANCE
            total = own + noise[:, None]
            values += jnp.log(own / (total + jnp.sqrt(total) * jnp.sqrt(noise)[:, None]))
        return jax.nn.logsumexp(values + jnp.log(process.weights)[:, None], axis=0)

    return score
