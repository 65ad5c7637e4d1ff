"""Sobol indices, with each curve as one input."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fgp_jax.errors import checked_level
from fgp_jax.gp.core.process import Process
from fgp_jax.inputs.runs import Runs
from fgp_jax.inspection.summary import aligned
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.sensitivity.distribution import LEAST_VARIANCE, REPLICATES, distribution_of
from fgp_jax.tracing import AnyArray, array_module, is_concrete

_PATHS = 500
# A joint draw costs the cube of this, so paths only correct what the mean gives on all points.
_PATH_POINTS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SobolIndices:
    """Shares of the output's variance, by input name. Printing gives a table.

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


def sobol_indices(
    key: PRNGKeyArray,
    model: Model,
    *,
    sample: Runs | None = None,
    level: float = 0.9,
    points: int = 8192,
) -> SobolIndices:
    """First-order and total Sobol indices. It works under `jit` and `vmap`.

    Each is a median over sample paths of the model, so its interval includes the surrogate's
    uncertainty, and also the error of integration.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        sample: runs that hold some or all of the inputs. Each of those is drawn from its values
            there, a curve as a whole, and independently of the others. By default, every scalar
            and coefficient is uniform within its bounds and constraints.
        level: the probability of the intervals.
        points: the least number of quasi-random points to integrate with.
    """
    process = process_of(model)
    level, distribution = checked_level(level), distribution_of(model, sample)
    pair = distribution.draw(key, points, sets=2)
    probabilities = np.array([0.5, 0.5 - level / 2, 0.5 + level / 2])
    found = _quantiles(
        key,
        process.thinned(),
        pair,
        distribution.swaps(),
        probabilities,
    )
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
