"""The share of the output's variance that is due to each stretch of a curve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.process import Process
from fgp_jax.inputs.kinds import on_unit_interval
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.sensitivity.distribution import LEAST_VARIANCE, distribution_of
from fgp_jax.splines import Basis, gram, quadrature
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete

# Gauss-Legendre nodes on the line from the mean run to each run.
_NODES = 6
_MOST_STRETCHES = 500


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class VarianceShares:
    """The variance of the predicted output, shared among the stretches of one curve.

    Attributes:
        edges: where the stretches start and end, in the curve's domain.
        shares: each stretch's share of the whole variance.
        name: the curve.
        distribution: what was assumed of the inputs, in words.
    """

    edges: Float[AnyArray, "stretches+1"]
    shares: Float[AnyArray, "stretches"]
    name: str = dataclasses.field(metadata={"static": True})
    distribution: str = dataclasses.field(metadata={"static": True})


def variance_shares(
    key: PRNGKeyArray,
    model: Model,
    name: str,
    stretches: int | ArrayLike = 10,
    *,
    sample: Runs | None = None,
    points: int = 4096,
) -> VarianceShares:
    """The share of the output's variance due to each stretch of a curve.

    Neighbouring stretches are never independent, so they have no Sobol indices. Instead, each run's
    departure from the mean run's output is split over inputs and times by integrating the gradient
    along the line between them (Aumann and Shapley), and a share is the covariance of its part
    with the output, over the variance. Without interactions a curve's shares sum to its Sobol
    index. A share is negative where a stretch offsets others that it moves with.

    It works under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        name: the curve.
        stretches: how many equal stretches, or their edges in the curve's domain.
        sample: runs to draw inputs from, as for `sobol_indices`.
        points: the least number of quasi-random points to integrate with.
    """
    process = process_of(model)
    space, curve = model.space, model.space.curve(name)
    edges = _edges(curve, stretches)
    unit = np.clip(on_unit_interval(edges, curve.domain, "t", repr(name)), 0.0, 1.0)
    distribution = distribution_of(model, sample)
    runs, columns = distribution.draw(key, points)[0], np.eye(space.width)[space.columns(name)]
    moment = _moment(process.thinned(), runs, columns)
    t, widths = quadrature(curve.basis, _steps(unit))
    functions, xp = curve.basis.evaluate(t), array_module(moment)
    dual = np.linalg.solve(gram(curve.basis), functions.T).T
    density = xp.sum(functions @ xp.asarray(moment) * dual, axis=1)
    inside = (t[None] > unit[:-1, None]) & (t[None] < unit[1:, None])
    return VarianceShares(edges, (inside * widths) @ density, name, str(distribution))


def _edges(curve: Curve, stretches: int | ArrayLike) -> Array:
    if isinstance(stretches, int | float | np.number):
        if whole_number("stretches", stretches, 1) > _MOST_STRETCHES:
            raise InputError(f"stretches are limited to {_MOST_STRETCHES}, got {stretches}")
        stretches = np.linspace(*curve.domain, int(stretches) + 1)
    edges = as_floats("stretches", stretches)
    if not is_concrete(edges):
        raise InputError("stretches must be known when the function is compiled")
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("stretches must be a count, or at least two edges in increasing order")
    if len(edges) - 1 > _MOST_STRETCHES:
        raise InputError(f"stretches are limited to {_MOST_STRETCHES}, got {len(edges) - 1}")
    return edges


def _steps(unit: np.ndarray) -> Basis:
    """A basis that breaks at these points, so that quadrature does too."""
    inner = unit[(unit > 0) & (unit < 1)]
    return Basis(len(inner) + 1, 1, inner.tolist())


@program()
def _moment(
    process: Process,
    runs: Float[Array, "replicates each width"],
    columns: Float[Array, "size width"],
) -> Float[Array, "size size"]:
    """Cov(offset of coefficient i × mean gradient in coefficient j, output) / Var(output)."""
    structure, x = process.structure, jax.vmap(process.scaling.inputs)(runs)
    centre = x.mean(axis=(0, 1))[None]
    # Nothing lies between two levels, so each run keeps its own.
    choices = np.array([form.levels > 0 for form in structure.layout.forms])[
        structure.column_inputs
    ]
    mean = process.median
    y = jax.lax.map(mean, x)
    nodes, weights = quadrature(Basis(1, 1), nodes=_NODES)

    def block(rows: tuple[Array, Array]) -> Array:
        start = jnp.where(choices[None], rows[0], centre) if choices.any() else centre
        offsets, deviations = rows[0] - start, rows[1]

        def gradient(node: Array) -> Array:
            return jax.grad(lambda x: mean(x).sum())(start + node * offsets) @ columns.T

        slopes = jnp.tensordot(weights, jax.lax.map(gradient, nodes), axes=1)
        return (offsets @ columns.T * deviations[:, None]).T @ slopes

    total = jax.lax.map(block, (x, y - y.mean())).sum(axis=0)
    return total / y.size / jnp.maximum(y.var(), LEAST_VARIANCE)
