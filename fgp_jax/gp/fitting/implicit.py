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

from fgp_jax.gp.core.box import Box
from fgp_jax.gp.core.linalg import add_diagonal, whitener
from fgp_jax.gp.core.objective import objective_function
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.gp.fitting.lbfgs import minimize_in_box
from fgp_jax.tracing import jvp_where_moving, sequential_on_cpu

# The theorem holds at the optimum alone, so the search first goes on to these limits.
_TOLERANCE, _MOST_EVALUATIONS = 1e-11, 3000
# A Newton step may gain at most this much log-likelihood, or the point is no optimum.
_MOST_GAIN = 1e-5
# Holds a parameter that the objective does not depend on.
_LEAST_CURVATURE = 1e-8

Point = Float[Array, "parameters"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_optimum(
    structure: Structure, frame: Frame, data: Table, box: Box, point: Point, value: Array
) -> tuple[Point, Float[Array, ""], Bool[Array, ""]]:
    """The `point` and `value` at which a search ended, and whether their derivatives are known.

    Derivatives that are not known are NaN.
    """
    return point, value, jnp.asarray(True)


@functools.partial(differentiable_optimum.defjvp, symbolic_zeros=True)
def _differentiable_optimum_jvp(structure: Structure, primals: tuple, tangents: tuple) -> Any:
    def refined(frame: Frame, data: Table, box: Box, point: Point) -> Point:
        objective = objective_function(structure, frame, data, box, searching=True)
        limits: Any = {"max_evaluations": _MOST_EVALUATIONS, "tolerance": _TOLERANCE}
        return minimize_in_box(objective, point, box.lower, box.upper, **limits).point

    point = sequential_on_cpu(refined)(*jax.lax.stop_gradient(primals[:4]))

    def at_optimum(frame: Frame, data: Table, box: Box) -> tuple[Point, Array, Array]:
        moving, known = _stationary(structure, frame, data, box, point)
        return moving, objective_function(structure, frame, data, box)(moving), known

    return jvp_where_moving(at_optimum, primals[:3], tangents[:3])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(
    structure: Structure, frame: Frame, data: Table, box: Box, point: Point
) -> tuple[Point, Bool[Array, ""]]:
    return point, jnp.asarray(True)


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(structure: Structure, primals: tuple, tangents: tuple) -> Any:
    # Through this call the point moves again, which makes higher derivatives right too.
    point, box = _stationary(structure, *primals)[0], primals[2]
    at_lower, at_upper = point <= box.lower, point >= box.upper
    free = ~(at_lower | at_upper)

    def slope(frame: Frame, data: Table, box: Box, point: Point) -> Point:
        return jax.grad(objective_function(structure, frame, data, box))(point) * free

    def with_bounds(frame: Frame, data: Table, box: Box) -> tuple[Point, Point]:
        held = jnp.where(free, point, jnp.where(at_lower, box.lower, box.upper))
        return held, slope(frame, data, box, held)

    (_, gradient), (held_change, pull) = jvp_where_moving(with_bounds, primals[:3], tangents[:3])
    at_point = functools.partial(slope, *primals[:3])
    hessian = jax.lax.map(
        lambda unit: jax.jvp(at_point, (point,), (unit,))[1], jnp.diag(1.0 * free)
    )
    inverse = whitener(add_diagonal(hessian, jnp.where(free, _LEAST_CURVATURE, 1.0)))
    known = jnp.sum((inverse @ gradient) ** 2) / 2 < _MOST_GAIN
    change = (held_change - (inverse @ pull) @ inverse) * jnp.where(known, 1.0, jnp.nan)
    return (point, known), (change, np.zeros((), jax.dtypes.float0))
