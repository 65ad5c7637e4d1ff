"""The values of formulas in runs: their scalars, and summaries of their curves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.formulas import Node, Vocabulary
from fgp_jax.inputs.kinds import Category, Field
from fgp_jax.inputs.resampling import taps_of
from fgp_jax.splines import quadrature
from fgp_jax.tracing import array_module

if TYPE_CHECKING:
    from fgp_jax.inputs.space import Space

# A peak is sought among the knots and so many even points.
_POINTS = 513


def vocabulary_of(space: "Space") -> Vocabulary:
    """The names of the inputs."""
    return Vocabulary(space.names, tuple(space.curves))


def require_computable(formula: Node, space: "Space") -> None:
    """Refuse inputs that have no arithmetic."""
    for name in formula.names:
        if isinstance(each := space.inputs.get(name), Category | Field):
            kind = type(each).__name__.lower()
            raise InputError(f"{name!r} cannot stand in a formula or a constraint: it is a {kind}")
    for leaf in formula.leaves:
        if len({space.curves[name].domain for name in leaf.names if name in space.curves}) > 1:
            raise InputError(f"the curves in {leaf.text!r} must have one domain")


def of_inputs(space: "Space", matrix: Float[Any, "runs width"]) -> Callable[[Node], Any]:
    """What gives each leaf of a formula its value in these runs. It works under `jit`."""
    xp = array_module(matrix)

    def leaf(node: Node) -> Any:
        if node.kind == "name":
            return matrix[:, space.columns(node.value).start]
        curves = {name: space.curve(name) for name in node.names if name in space.curves}
        t, weights = _points(node.value, list(curves.values()))

        def along(inner: Node) -> Any:
            if inner.kind != "name" or inner.value not in curves:
                return leaf(inner)[:, None]
            curve, own = curves[inner.value], matrix[:, space.columns(inner.value)]
            return (
                taps_of(curve.basis, t)(own) if curve.outline else own @ curve.basis.evaluate(t).T
            )

        values = node.parts[0].evaluate(along)
        return getattr(xp, node.value)(values, axis=1) if weights is None else values @ weights

    return leaf


def _points(summary: str, curves: list[Curve]) -> tuple[np.ndarray, np.ndarray | None]:
    """Where a summary looks, from 0 to 1, and its weights there unless it takes a peak."""
    if summary in ("first", "last", "end"):
        return np.array([1.0 * (summary != "first")]), np.ones(1)
    if summary in ("max", "min"):
        knots = [each.basis.knot_vector for each in curves]
        return np.unique(np.concatenate([np.linspace(0, 1, _POINTS), *knots])), None
    size = max(each.size for each in curves)
    t, weights = quadrature(*(each.basis for each in curves), nodes=max(2, min(16, 256 // size)))
    return t, weights * (np.ptp(curves[0].domain) if summary == "integral" else 1.0)
