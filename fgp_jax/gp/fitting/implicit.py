"""How an optimum moves with the data, by the implicit function theorem.

Where the gradient g of the objective vanishes in the free parameters, they move by −H⁻¹ dg, and
those at a bound move with it. All of this runs only when a fit is differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fgp_jax.gp.core.linalg import add_diagonal, whitener
from fgp_jax.gp.core.objective import objective_function
from fgp_jax.gp.core.priors import BoundedPrior
from fgp_jax.gp.core.training import Training
from fgp_jax.gp.fitting.minimizers import minimize_in_box
from fgp_jax.tracing import jvp_where_moving, sequential_on_cpu

# The theorem holds at the optimum alone, so the search first goes on to these limits.
_TOLERANCE, _MOST_EVALUATIONS = 1e-11, 3000
# A Newton step may gain at most this much log-likelihood, or the point is no optimum.
_MOST_GAIN = 1e-5
# Holds a parameter that the objective does not depend on.
_LEAST_CURVATURE = 1e-8

Point = Float[Array, "parameters"]


@jax.custom_jvp
def differentiable_optimum(
    training: Training, prior: BoundedPrior, point: Point, value: Array
) -> tuple[Point, Float[Array, ""], Bool[Array, ""]]:
    """The `point` and `value` at which a search ended, and whether their derivatives are known.

    Derivatives that are not known are NaN.
    """
    return point, value, jnp.asarray(True)


@functools.partial(differentiable_optimum.defjvp, symbolic_zeros=True)
def _differentiable_optimum_jvp(primals: tuple, tangents: tuple) -> Any:
    def refined(training: Training, prior: BoundedPrior, point: Point) -> Point:
        objective = objective_function(training, prior, searching=True)
        limits: Any = {"max_evaluations": _MOST_EVALUATIONS, "tolerance": _TOLERANCE}
        return minimize_in_box(objective, point, prior.lower, prior.upper, **limits).point

    point = sequential_on_cpu(refined)(*jax.lax.stop_gradient(primals[:3]))

    def at_optimum(training: Training, prior: BoundedPrior) -> tuple[Point, Array, Array]:
        moving, known = _stationary(training, prior, point)
        return moving, objective_function(training, prior)(moving), known

    return jvp_where_moving(at_optimum, primals[:2], tangents[:2])


@jax.custom_jvp
def _stationary(
    training: Training, prior: BoundedPrior, point: Point
) -> tuple[Point, Bool[Array, ""]]:
    return point, jnp.asarray(True)


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(primals: tuple, tangents: tuple) -> Any:
    # Through this call the point moves again, which makes higher derivatives right too.
    point, prior = _stationary(*primals)[0], primals[1]
    at_lower, at_upper = point <= prior.lower, point >= prior.upper
    free = ~(at_lower | at_upper)

    def slope(training: Training, prior: BoundedPrior, point: Point) -> Point:
        return jax.grad(objective_function(training, prior))(point) * free

    def with_bounds(training: Training, prior: BoundedPrior) -> tuple[Point, Point]:
        held = jnp.where(free, point, jnp.where(at_lower, prior.lower, prior.upper))
        return held, slope(training, prior, held)

    (_, gradient), (held_change, pull) = jvp_where_moving(with_bounds, primals[:2], tangents[:2])
    at_point = functools.partial(slope, *primals[:2])
    hessian = jax.lax.map(
        lambda unit: jax.jvp(at_point, (point,), (unit,))[1], jnp.diag(1.0 * free)
    )
    inverse = whitener(add_diagonal(hessian, jnp.where(free, _LEAST_CURVATURE, 1.0)))
    known = jnp.sum((inverse @ gradient) ** 2) / 2 < _MOST_GAIN
    change = (held_change - (inverse @ pull) @ inverse) * jnp.where(known, 1.0, jnp.nan)
    return (point, known), (change, np.zeros((), jax.dtypes.float0))
