"""Minimisation within bounds: by projected quasi-Newton steps, or by any optax optimiser.

The objective is evaluated at one place in one loop, which keeps compilation short.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

_MEMORY = 10
# With up to so many unknowns the whole inverse Hessian is kept; beyond, optax's L-BFGS serves.
_MOST_DENSE = 24
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_MOVE = 1e-6
# Momentum makes the objective rise and fall, so progress is judged over so many steps.
_WINDOW = 25


class Minimum(NamedTuple):
    """Where a search ended. `value` is infinite if the objective failed at the start."""

    point: Float[Array, "size"]
    value: Float[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    best: Minimum
    gradient: Array
    move: Array
    memory: Any


def minimize_in_box(
    objective: Callable[[Array], Array],
    start: Float[Array, "size"],
    lower: Float[Array, "size"],
    upper: Float[Array, "size"],
    *,
    max_evaluations: int | Array,
    tolerance: float | Array,
    longest_move: float = 2.0,
) -> Minimum:
    """Search until both the last gain and the next expected gain are below `tolerance`.

    It also ends, as converged, where rounding error lets no short step gain anything. NaN counts
    as no gain. `longest_move` limits a step in each coordinate.
    """
    lbfgs, is_dense = optax.scale_by_lbfgs(memory_size=_MEMORY), len(start) <= _MOST_DENSE

    def advance(state: _State, point: Array, value: Array, gradient: Array) -> _State:
        held = ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))
        free_gradient = jnp.where(held, 0.0, gradient)
        step = jnp.where(held, 0.0, point - state.best.point)
        change = jnp.where(held, 0.0, gradient - state.gradient)
        # Backtracking alone does not ensure positive curvature, so damp the pair (Powell, 1978).
        shortfall = jnp.maximum(0.1 * jnp.abs(state.gradient @ step) - step @ change, 0.0)
        change += step * shortfall / (step @ step + 1e-300)
        if is_dense:
            memory = _bfgs(state.memory, step, change, free_gradient)
            direction = memory[0] @ free_gradient
        else:
            memory = state.memory._replace(params=point - step, updates=free_gradient - change)
            direction, memory = lbfgs.update(free_gradient, memory, point)
        direction = jnp.where(held, 0.0, direction)
        expected = 0.5 * free_gradient @ direction
        move = -direction / jnp.maximum(1.0, jnp.abs(direction).max() / longest_move)
        converged = (expected < tolerance) & (state.best.value - value < 10 * tolerance)
        return _State(
            Minimum(point, value, state.best.evaluations, converged), gradient, move, memory
        )

    def retreat(state: _State, point: Array, value: Array, gradient: Array) -> _State:
        slope = state.gradient @ (point - state.best.point)
        parabola = -slope / (2 * (value - state.best.value - slope))
        move = state.move * jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
        stuck = ~(jnp.abs(move).max() > _SHORTEST_MOVE)
        return state._replace(best=state.best._replace(converged=stuck), move=move)

    def step(state: _State) -> _State:
        point = jnp.clip(state.best.point + state.move, lower, upper)
        value, gradient = jax.value_and_grad(objective)(point)
        slope = jnp.minimum(state.gradient @ (point - state.best.point), 0.0)
        gained = value <= state.best.value + _SUFFICIENT_DECREASE * slope
        gained &= jnp.isfinite(value + gradient.sum())
        state = state._replace(best=state.best._replace(evaluations=state.best.evaluations + 1))
        return jax.lax.cond(gained, advance, retreat, state, point, value, gradient)

    def unfinished(state: _State) -> Array:
        return ~state.best.converged & (state.best.evaluations < max_evaluations)

    start = jnp.clip(start, lower, upper)
    unknown = Minimum(start, jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(False))
    memory = (jnp.eye(len(start)), jnp.zeros((), int)) if is_dense else lbfgs.init(start)
    first = _State(unknown, jnp.zeros_like(start), jnp.zeros_like(start), memory)
    return jax.lax.while_loop(unfinished, step, first).best


def _bfgs(memory: tuple[Array, Array], step: Array, change: Array, gradient: Array) -> tuple:
    """The inverse Hessian after one more step, and the count of steps."""
    (inverse, count), curvature = memory, step @ change
    moved, rho = inverse @ change, 1 / (curvature + 1e-300)
    # It is scaled up wherever its steps prove too short, which backtracking could not mend.
    ratio = curvature / (change @ moved + 1e-300)
    scale = jnp.where(count == 1, ratio, jnp.maximum(ratio, 1.0))
    mixed = rho * scale * moved - rho * (1 + rho * scale * (change @ moved)) * step / 2
    updated = scale * inverse - jnp.outer(step, mixed) - jnp.outer(mixed, step)
    first = inverse / jnp.maximum(1.0, jnp.sqrt(gradient @ gradient))
    return jnp.where(count == 0, first, jnp.where(curvature > 1e-200, updated, inverse)), count + 1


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
