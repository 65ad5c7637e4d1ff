"""Minimisation within bounds by any optax optimiser, whose steps are projected on the box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from fgp_jax.gp.fitting.lbfgs import Minimum

# Momentum makes the objective rise and fall, so progress is judged over so many steps.
_WINDOW = 25


def descend_in_box(
    optimizer: optax.GradientTransformation,
    objective: Callable[[Array], Array],
    start: Float[Array, "size"],
    lower: Float[Array, "size"],
    upper: Float[Array, "size"],
    *,
    max_evaluations: int,
    tolerance: float,
) -> Minimum:
    """The best point of the optimiser's path, which ends once the objective has settled.

    That is when it stays within `tolerance` for 25 steps, and the gradient is small too: a
    learning rate that is merely tiny does not count as convergence.
    """
    update = optax.with_extra_args_support(optimizer).update

    def inside(point: Array) -> Array:
        return objective(jnp.clip(point, lower, upper))

    def step(state: tuple[Minimum, Array, Any, Array]) -> tuple[Minimum, Array, Any, Array]:
        best, point, memory, recent = state
        value, gradient = jax.value_and_grad(objective)(point)
        works = jnp.isfinite(value + gradient.sum())
        held = ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))
        gradient = jnp.where(held | ~works, 0.0, gradient)
        recent = jnp.append(recent[1:], jnp.where(works, value, jnp.nan))
        settled = (jnp.ptp(recent) < tolerance) & (jnp.abs(gradient).max() < 30 * tolerance**0.5)
        gained = works & (value < best.value)
        kept = jnp.where(gained, point, best.point), jnp.where(gained, value, best.value)
        best = Minimum(*kept, best.evaluations + 1, settled)
        move, moved = update(gradient, memory, point, value=value, grad=gradient, value_fn=inside)
        # Where the kernel matrix fails, go half the way back, and let the optimiser forget it.
        memory = jax.tree.map(lambda new, old: jnp.where(works, new, old), moved, memory)
        ahead = jnp.where(works, point + move, (point + best.point) / 2)
        return best, jnp.clip(ahead, lower, upper), memory, recent

    def unfinished(state: tuple[Minimum, Array, Any, Array]) -> Array:
        return ~state[0].converged & (state[0].evaluations < max_evaluations)

    start = jnp.clip(start, lower, upper)
    unknown = Minimum(start, jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(False))
    first = (unknown, start, optimizer.init(start), jnp.full(_WINDOW, jnp.nan))
    return jax.lax.while_loop(unfinished, step, first)[0]
