"""Shares of the output's variance: by input, as Sobol indices, and by stretch of one curve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from fgp_jax.errors import InputError, checked_level, whole_number
from fgp_jax.gp.core.process import Process
from fgp_jax.inputs.kinds import on_unit_interval
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve
from fgp_jax.inspection.summary import aligned
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.progress import shown_as
from fgp_jax.sensitivity.distribution import LEAST_VARIANCE, REPLICATES, distribution_of
from fgp_jax.splines import Basis, gram, quadrature
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete

_PATHS = 500
# A joint draw costs the cube of this, so paths only correct what the mean gives on all points.
_PATH_POINTS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SobolIndices:
    """What `sobol_indices` returns: shares of the variance by input. Printing gives a table.

    Attributes:
        first: the share that each input causes alone.
        total: the share in which it has any part, interactions included.
        first_interval: the lower and upper end for each first-order index.
        total_interval: the same for each total index.
        level: the probability of the intervals.
        distribution: what was assumed of the inputs, in words.
    """

    first: dict[str, Float[AnyArray, ""]]
    total: dict[str, Float[AnyArray, ""]]
    first_interval: dict[str, Float[AnyArray, "2"]]
    total_interval: dict[str, Float[AnyArray, "2"]]
    level: float = dataclasses.field(metadata={"static": True})
    distribution: str = dataclasses.field(metadata={"static": True})

    def __str__(self) -> str:
        if not is_concrete(self) or any(np.ndim(value) for value in self.first.values()):
            return repr(self)
        rows = [["input", "first order", "total"]]
        for name in self.first:
            first = _cell(self.first[name], *self.first_interval[name])
            rows.append([name, first, _cell(self.total[name], *self.total_interval[name])])
        lines = aligned(rows)
        return "\n".join([*lines, f"Intervals hold {100 * self.level:g}%. {self.distribution}"])


def _cell(value: AnyArray, lower: AnyArray, upper: AnyArray) -> str:
    return f"{value:.3f} [{lower:.3f}, {upper:.3f}]"


@shown_as("Sharing out the variance")
def sobol_indices(
    key: PRNGKeyArray,
    model: Model,
    *,
    sample: Runs | None = None,
    level: float = 0.9,
    points: int = 8192,
) -> SobolIndices:
    """How much of the output's variance each input causes, with a whole curve as one input.

    Each index is a median over sample paths of the model, so its interval includes the surrogate's
    uncertainty, and also the error of integration. It works under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        sample: runs that hold some or all of the inputs. Each of those is drawn from its values
            there, a curve as a whole, and independently of the others. By default, every scalar
            and coefficient is uniform within its bounds and constraints.
        level: the probability of the intervals.
        points: the least number of quasi-random points to integrate with.

    Returns:
        The first-order and total indices with their intervals, for `plots.sobol_indices`.
    """
    process = process_of(model)
    level, distribution = checked_level(level), distribution_of(model, sample)
    pair = distribution.draw(key, points, sets=2)
    probabilities = np.array([0.5, 0.5 - level / 2, 0.5 + level / 2])
    found = _quantiles(key, process.thinned(), pair, distribution.swaps(), probabilities)
    first, total = array_module(found).asarray(found)
    parts = (first[:, 0], total[:, 0], first[:, 1:], total[:, 1:])
    first, total, *intervals = (dict(zip(model.space.names, p, strict=True)) for p in parts)
    return SobolIndices(first, total, intervals[0], intervals[1], level, str(distribution))


def _variances(
    base: Float[Array, "*sets points"], other: Array, mixed: Array
) -> Float[Array, "*sets 3"]:
    """The whole, first-order and total variance, by the estimators of Saltelli and Jansen.

    `mixed` is the output at the `base` runs with one input taken from the `other` runs.
    """
    both = jnp.concatenate([base, other], axis=-1)
    first = jnp.mean((other - both.mean(axis=-1, keepdims=True)) * (mixed - base), axis=-1)
    return jnp.stack([both.var(axis=-1), first, jnp.mean((mixed - base) ** 2, axis=-1) / 2], -1)


@program(effort=2)
def _quantiles(
    key: Array,
    process: Process,
    pair: Float[Array, "2 replicates each width"],
    swaps: Bool[Array, "inputs width"],
    probabilities: Array,
) -> Float[Array, "2 inputs probabilities"]:
    scaling = process.scaling
    path_key, error_key = jax.random.split(jax.random.fold_in(key, 1))
    multipliers = jax.random.normal(error_key, (_PATHS, REPLICATES))

    def means(blocks: Array) -> Array:
        return jax.lax.map(lambda b: process.median(scaling.inputs(b)), blocks)

    base, other = means(jnp.concatenate(pair)).reshape(2, REPLICATES, -1)

    def indices(swapped: Array) -> Array:
        runs = jnp.where(swapped[None, None], pair[1], pair[0])
        outputs = base, other, means(runs)
        replicates = _variances(*outputs)
        centre = replicates.mean(axis=0, keepdims=True)
        error = multipliers @ (replicates - centre) / (REPLICATES * (REPLICATES - 1)) ** 0.5
        few = jnp.concatenate([each[0, :_PATH_POINTS] for each in (*pair, runs)])
        paths = process.draw(path_key, few, _PATHS)
        paths = (paths - scaling.y_center) / scaling.y_scale
        change = _variances(*jnp.split(paths, 3, axis=1))
        change -= _variances(*(each[:1, :_PATH_POINTS] for each in outputs))
        draws = centre + error + change
        shares = jnp.clip(draws[:, 1:] / jnp.maximum(draws[:, :1], LEAST_VARIANCE), 0.0, 1.0)
        # A first-order index cannot exceed the total, whose estimator is the steadier.
        shares = jnp.minimum(shares, shares[:, 1:])
        return jnp.quantile(shares, probabilities, axis=0).T

    return jnp.moveaxis(jax.lax.map(indices, swaps), 1, 0)


# Gauss-Legendre nodes on the line from the mean run to each run.
_NODES = 6
_MOST_STRETCHES = 500


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class VarianceShares:
    """What `variance_shares` returns: the output's variance, by stretch of one curve.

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

    Returns:
        The edges of the stretches and their shares, for `plots.variance_shares`.
    """
    process = process_of(model)
    space, curve = model.space, model.space.curve(name)
    edges = _edges(curve, stretches)
    unit = np.clip(on_unit_interval(edges, curve.domain, "t", repr(name)), 0.0, 1.0)
    distribution = distribution_of(model, sample)
    runs, columns = distribution.draw(key, points)[0], np.eye(space.width)[space.columns(name)]
    moment = _moment(process.thinned(), runs, columns)
    inner = unit[(unit > 0) & (unit < 1)]  # as knots, so that quadrature breaks at the edges too
    t, widths = quadrature(curve.basis, Basis(len(inner) + 1, 1, inner.tolist()))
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
    has_levels = np.array([form.levels > 0 for form in structure.layout.forms])
    choices = has_levels[structure.column_inputs]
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
