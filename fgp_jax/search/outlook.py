"""What a search knows of candidate runs: each output's outlook, and the gains and chances in it.

The kernel is the dear part of a search to compile. So outputs of one form share one call of it,
and its slopes are found beside its values, one component at a time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from fgp_jax.gp.core.conditioning import diagonal_extra, on_latent_scale
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.search.proposal import linear_about, values_and_slopes
from fgp_jax.tracing import AnyArray, map_stacked, row_of, stacked

# A run counts as feasible only if its chance of that is above this.
LIKELY = 0.7
# Of outputs whose variance is 1. It is far below rounding error, and keeps z² finite.
LEAST_VARIANCE = 1e-24
# Below this z, φ(z) + zΦ(z) cancels and then underflows, and its series is good to 1e-9.
_TAIL = -20.0
_OPEN, _NODES = 1e9, 24
# By the number of objectives. The columns grow as this to the power of one less than that.
_MOST_CORNERS = {2: 200, 3: 60}


class Outlook(NamedTuple):
    """One output at some runs, as each component's normal distribution on its latent scale."""

    process: Process
    means: Float[Array, "components runs"]
    variances: Float[Array, "components runs"]

    @classmethod
    def at(cls, process: Process, matrix: Float[Array, "runs width"]) -> Self:
        """The outlook at runs in the user's units."""
        means, scales = process.latent(process.scaling.inputs(matrix))
        return cls(process, means, scales * process.tail_factor)

    @classmethod
    def at_own_runs(cls, process: Process) -> Self:
        """That of an exact process with no drift at its table's rows, which needs no kernel."""

        def one(component: Component) -> tuple[Array, Array]:
            own = component.solution
            latent = on_latent_scale(process, own.values)[0]
            noise = diagonal_extra(process.structure, own.values, latent) + own.stand_in_noise
            noise += own.jitter / own.whitener[0, 0] ** 2
            left = jnp.maximum(noise - noise**2 * own.precision_diagonal(latent.mask), 0)
            return own.outputs - noise * own.alpha, own.variance * (left + component.unresolved)

        means, scales = process.map(one)
        return cls(process, means, scales * process.inflation * process.tail_factor)

    def losses(self, sign: Array) -> tuple[Float[Array, "runs"], Float[Array, "runs"]]:
        """The mean and the standard deviation of `sign` times the standardised output."""
        process, scaling = self.process, self.process.scaling
        found = process.prediction(self.means, self.variances / process.tail_factor)
        return sign * (found.mean - scaling.y_center) / scaling.y_scale, found.std / scaling.y_scale

    def log_average(self, logs: Float[Array, "components runs"]) -> Float[Array, "runs"]:
        """The log of the weighted mean over the components, from the log of each one's value."""
        return jax.nn.logsumexp(logs + jnp.log(self.process.weights)[:, None], axis=0)

    def log_improvements(self, sign: Array, best: Array) -> Float[Array, "components runs"]:
        """The log of each component's expected improvement of the output on its latent `best`."""
        values = log_improvement(best[:, None] - sign * self.means, self.variances)
        if (warp := self.process.scaling.warp) is None:
            return values

        def log_stretch(power: Array, best: Array, loss: Array, variance: Array) -> Array:
            # The transformation's slope between the best and a better value, averaged over the
            # latter by their share of the latent improvement.
            std = jnp.sqrt(variance + LEAST_VARIANCE)[:, None]
            z = jnp.clip((best - loss)[:, None] / std, -1e6, 1e6)
            start, stop = jnp.maximum(z - 5, 0), jnp.where(z > 0, z + 5, 25 / (5 + 2 * jnp.abs(z)))
            gains = start + (stop - start) * (np.arange(_NODES)[None] + 0.5) / _NODES
            shares = jax.nn.softmax(jnp.log(gains) - (gains - z) ** 2 / 2, axis=1)
            steps = gains * std + 1e-9
            ends = warp.output(power, sign * (best - jnp.pad(steps, ((0, 0), (1, 0)))))
            slopes = jnp.abs(ends[:, :1] - ends[:, 1:]) / steps
            # Where the best run is on a limit nothing can improve; the latent gain breaks the tie.
            return jnp.log(jnp.sum(shares * slopes, axis=1) + 1e-30)

        each: Any = (self.process.powers, best, sign * self.means, self.variances)
        return values + jax.vmap(log_stretch)(*each)

    def standard_ends(self, ends: Float[Array, "2"]) -> Float[Array, "2 components runs"]:
        """How many standard deviations each end, in the user's units, lies above each mean."""
        scaling = self.process.scaling
        latent = jnp.clip((ends - scaling.y_center) / scaling.y_scale, -_OPEN, _OPEN)[None]
        if (warp := scaling.warp) is not None and scaling.y_limits is not None:
            warped = jax.vmap(lambda power: warp.latent(power, latent[0])[0])(self.process.powers)
            latent = jnp.clip(warped, -_OPEN, _OPEN)
            # Every latent value below the floor gives the floor itself, and likewise above.
            floor, ceiling = scaling.y_limits
            below = jnp.stack([ends[0] <= floor, ends[1] < floor])
            above = jnp.stack([ends[0] > ceiling, ends[1] >= ceiling])
            latent = jnp.where(below[None], -_OPEN, jnp.where(above[None], _OPEN, latent))
        stds = jnp.sqrt(self.variances + LEAST_VARIANCE)
        return (latent.T[..., None] - self.means[None]) / stds[None]

    def log_within(self, ends: Float[Array, "2"]) -> Float[Array, "runs"]:
        """The log of the chance of lying within `ends`, with a gradient even if that underflows."""
        z = self.standard_ends(ends)
        # Mirrored into the lower tail, where the difference does not cancel.
        lower, upper = _log_below(jnp.where(z.sum(axis=0, keepdims=True) > 0, -z[::-1], z))
        return self.log_average(_log_difference(upper, lower))


def log_feasible(limited: Sequence[Outlook], ends: Float[Array, "limits 2"]) -> Any:
    """The log of the chance that each run keeps all limits, whose outputs err independently."""
    return sum(each.log_within(own) for each, own in zip(limited, ends, strict=True))


def outlooks_of(processes: Sequence[Process]) -> Callable[[Array, Any], list[Outlook]]:
    """A function of runs, and of whether slopes are wanted, that gives each output's outlook."""
    alike: dict[tuple, list[int]] = {}
    for place, process in enumerate(processes):
        leaves, tree = jax.tree.flatten(process)
        alike.setdefault((tree, *map(np.shape, leaves)), []).append(place)
    stacks = [(places, stacked([processes[i] for i in places])) for places in alike.values()]

    def moments(component: Component, x: Array) -> Array:
        seen, process = component.project(x), component.process
        return jnp.stack([seen.mean, seen.variance * process.inflation * process.tail_factor])

    def outlooks(matrix: Array, with_slopes: Any) -> list[Outlook]:
        found: dict[int, Array] = {}
        for places, stack in stacks:
            each = map_stacked(lambda p: by_component(p, moments, 2, matrix, with_slopes), stack)
            found |= {place: row_of(each, i).swapaxes(0, 1) for i, place in enumerate(places)}
        return [Outlook(process, *found[place]) for place, process in enumerate(processes)]

    return outlooks


def by_component(
    process: Process, function: Callable, count: int, matrix: Array, with_slopes: Any, *more: Any
) -> Float[Array, "components count runs"]:
    """`function(component, x, *rows of more)`: `count` numbers for each run, or 0 if no weight.

    Differentiating the loop over the components would take twice as long to compile and to run.
    """
    fixed = jax.lax.stop_gradient(matrix)
    nothing = (jnp.zeros((count, len(matrix))), jnp.zeros((count, *matrix.shape)))

    def one(component: Component, weight: Array, *rows: Any) -> tuple[Array, Array]:
        def of_runs(matrix: Array) -> Array:
            return function(component, process.scaling.inputs(matrix), *rows)

        found = functools.partial(values_and_slopes, of_runs, fixed, with_slopes)
        return jax.lax.cond(weight > 0, found, lambda: nothing)

    return linear_about(matrix, *process.map(one, process.weights, *more))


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


def _log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) − exp(smaller)), kept finite where the two are equal."""
    return larger + jnp.log(-jnp.expm1(jnp.minimum(smaller - larger, -1e-15)))


def _log_below(z: Array) -> Array:
    """log Φ(z). JAX's own has no usable derivative millions of deviations out."""
    near, far = jnp.clip(z, _TAIL, -_TAIL), jnp.where(z < _TAIL, z, _TAIL)
    w = far**-2
    tail = (
        jnp.log((1 - w * (1 - 3 * w * (1 - 5 * w))) / -far) - (far**2 + math.log(2 * math.pi)) / 2
    )
    return jnp.where(z < _TAIL, tail, jnp.log(special.ndtr(near)))


def undominated(
    losses: Float[AnyArray, "runs objectives"], counts: AnyArray
) -> Bool[Array, "runs"]:
    """Which of the runs that count have none among them that is no worse in all, and better."""
    first, second = losses[:, None], losses[None]
    beats = (first <= second).all(axis=2) & (first < second).any(axis=2) & counts[:, None]
    return counts & ~beats.any(axis=0)  # type: ignore[return-value]


def volume_gain(
    losses: Float[Array, "runs objectives"], on_front: Array, reference: Array
) -> Callable[[Array, Array], Float[Array, "new"]]:
    """The log of the expected gain in hypervolume, from each objective's means and variances.

    The region that no run dominates is cut into columns along the last objective. For independent
    outputs the expected volume gained in a column is a product of expected improvements (Emmerich
    and others, 2011).
    """
    runs, objectives = losses.shape
    rows = jnp.argsort(~on_front, stable=True)[: min(runs, _MOST_CORNERS[objectives])]
    corners = jnp.where(on_front[rows, None], losses[rows], reference[None])
    edges = jnp.concatenate([jnp.sort(corners, axis=0), reference[None]]).T
    ranks = jnp.argsort(jnp.argsort(corners, axis=0), axis=0).T
    # A column ends at the least last objective among the corners that lie before it in the others.
    tops = jnp.full((len(rows) + 1,) * (objectives - 1), len(rows))
    tops = tops.at[tuple(ranks[:-1] + 1)].set(ranks[-1])
    for axis in range(objectives - 1):
        tops = jax.lax.cummin(tops, axis)

    def of_one(means: Array, variances: Array) -> Array:
        below = log_improvement(edges - means[:, None], variances[:, None])
        widths = jnp.concatenate([below[:, :1], _log_difference(below[:, 1:], below[:, :-1])], 1)
        bases = functools.reduce(jnp.add, jnp.meshgrid(*widths[:-1], indexing="ij", sparse=True))
        return jax.nn.logsumexp(bases + below[-1][tops])

    return jax.vmap(of_one, in_axes=1)
