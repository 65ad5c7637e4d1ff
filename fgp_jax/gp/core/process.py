"""A fitted Gaussian process, or a weighted stack of them on the same runs.

A plain fit is a stack of one. The automatic model has a component for each variant that it keeps,
and a posterior one for each kept draw. So every use of a model is written once, for a stack.

The methods are pure JAX, and callers compile them. They take `matrix`, runs in the user's units, or
`x`, runs on the model's scale, as `process.scaling.inputs(matrix)` gives them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fgp_jax.gp.core.conditioning import noise_shares, on_latent_scale, solve_at, solved
from fgp_jax.gp.core.gaussian import Solution
from fgp_jax.gp.core.linalg import LEAST_JITTER, square_root
from fgp_jax.gp.core.prediction import Mixture, Prediction, evenly_by_weight
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.training import Table, Training
from fgp_jax.gp.core.warping import output_moments
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, is_concrete, map_stacked, row_of

# Kriging with an external drift: the latent output is m(x) + s(x) Z(x), for a Gaussian process Z.
# A drift is a pytree that gives m and s at runs on the model's scale. Through it a model leans on
# another: a summary on its curves, and very many runs on a neural network.
Drift = Callable[[Array], tuple[Array, Array]]

# Work that needs every component's factor at once takes no more than so many, or so many bytes.
_MOST_COMPONENTS, _MOST_BYTES = 16, 2**29


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Process(Training):
    """Gaussian processes that have seen the same runs, and the weight of each.

    Attributes:
        vectors: each component's parameters, on the scale of the search.
        weights: each component's share of the prediction.
        solutions: each component's solved kriging equations, stacked. They are None where they
            would not fit in memory, and are then solved again at each use.
        degrees_of_freedom: of each component's Student-t; infinite for a normal.
        inflation: a factor on every predictive variance, for the doubt in estimated parameters.
        sources: each component's place among the spec's variants, if it is a fit of one.
        drift: what the process leans on, if anything.
        unresolved: the share of the nugget that is no noise but detail which the process cannot
            follow, and so belongs to the doubt of a prediction. None stands for 0.
    """

    vectors: Float[Array, "components parameters"]
    weights: Float[Array, "components"]
    solutions: Solution | None
    degrees_of_freedom: Any = np.float64(np.inf)
    inflation: Any = np.float64(1)
    sources: Int[Array, "components"] | None = None
    drift: Drift | None = None
    unresolved: Float[Array, ""] | None = None

    @classmethod
    def of(cls, training: Training, vectors: Any, weights: Any, *more: Any, **named: Any) -> Self:
        """The process on these training data. The other arguments are its further fields."""
        own = (training.structure, training.scaling, training.table)
        return cls(*own, vectors, weights, *more, **named)

    @property
    def training(self) -> Training:
        """The data alone."""
        return Training(self.structure, self.scaling, self.table)

    @property
    def powers(self) -> Float[Array, "components"] | None:
        """Each component's power, if the output is transformed."""
        if self.scaling.warp is None:
            return None
        power = self.structure.power(self.structure.unpack(self.vectors))
        return power * array_module(self.weights).ones(len(self.weights))

    @property
    def tail_factor(self) -> Float[Array, ""]:
        """A component's variance over its squared scale."""
        return 1 / (1 - 2 / self.degrees_of_freedom)

    # Components.

    def component(self, index: Any) -> "Component":
        """One of the stack."""
        if self.solutions is None:
            return Component(self, solve_at(self.training, self.vectors[index]))
        return Component(self, row_of(self.solutions, index))

    def map(self, function: Callable[..., Any], *stacked: Any) -> Any:
        """`function` of each `Component` in turn, and of its row of any further arrays."""

        def one(rows: tuple) -> Any:
            vector, solution, *others = rows
            solution = solve_at(self.training, vector) if solution is None else solution
            return function(Component(self, solution), *others)

        return map_stacked(one, (self.vectors, self.solutions, *stacked))

    def solved(self) -> Self:
        """The same with every component's equations solved afresh."""
        return self.replace(solutions=self.replace(solutions=None).map(lambda one: one.solution))

    def select(self, rows: Any) -> Self:
        """The components at `rows`, with their weights scaled to a sum of 1."""
        names = ("vectors", "weights", "solutions", "sources")
        found = row_of({name: getattr(self, name) for name in names}, rows)
        return self.replace(**found | {"weights": found["weights"] / found["weights"].sum()})

    def leading(self) -> Self:
        """The component with most weight, alone."""
        return self.select(array_module(self.weights).asarray(self.weights).argmax()[None])

    def thinned(self) -> Self:
        """The same with every solution at hand, and fewer components if it has many."""
        count = len(self.weights)
        most = max(1, min(_MOST_COMPONENTS, _MOST_BYTES // (8 * self.size**2)))
        if self.solutions is not None and count <= most:
            return self
        return _thinned(min(count, most), self)

    def pruned(self, least_weight: float = 0.0) -> Self:
        """The same without the parts of the kernel that no component uses, which compiles sooner.

        Components with less than `least_weight` go too. Each pruned form is compiled on its own,
        so this pays only where a program is needed once.
        """
        if not is_concrete(self):
            return self
        weights = np.asarray(self.weights)
        kept = self.select(np.flatnonzero(weights >= min(least_weight, weights.max())))
        return kept.replace(structure=self.structure.pruned(kept.vectors))

    def pruned_once(self, use: str) -> Self:
        """`pruned` as by `Structure.pruned_once`. It keeps every component, even of no weight."""
        if not is_concrete(self):
            return self
        vectors = np.asarray(self.vectors)[np.asarray(self.weights) > 0]
        return self.replace(structure=self.structure.pruned_once(use, vectors))

    # Predicting.

    def predict(
        self,
        matrix: Float[Array, "runs width"],
        residual: Array | None = None,
        observation: Any = False,
        probabilities: Array | None = None,
    ) -> Prediction:
        """The distribution of the output at each run. `residual` is as in `Pairs`."""
        latent = self.latent(self.scaling.inputs(matrix), residual, observation)
        return self.prediction(*latent, probabilities)

    def latent(
        self, x: Float[Array, "runs width"], residual: Array | None = None, observation: Any = False
    ) -> tuple[Float[Array, "components runs"], Float[Array, "components runs"]]:
        """Each component's latent location and squared scale."""

        def one(component: Component) -> tuple[Array, Array]:
            seen = component.project(x, residual)
            noise = 0.0 if observation is False else observation * component.noise(seen.mean)
            return seen.mean, seen.variance * self.inflation + noise

        return self.map(one)

    def prediction(
        self, means: Array, squared_scales: Array, probabilities: Array | None = None
    ) -> Prediction:
        """From what `latent` gives to the output's units."""
        mixture = Mixture(self.scaling, self.weights, self.powers, self.degrees_of_freedom)
        return mixture.prediction(means, squared_scales, probabilities)

    def median(self, x: Float[Array, "runs width"]) -> Float[Array, "runs"]:
        """The mean of the components' medians, as a standardised output. It needs no variance."""
        # Checkpointing keeps the memory of a gradient to that of one component.
        median = jax.checkpoint(lambda solution: Component(self, solution).median(x))
        return self.weights @ self.map(lambda component: median(component.solution))

    def left_out(self, probabilities: Array | None = None) -> Prediction:
        """Each row of the table as the others predict it, at the same parameters."""
        means, scales = self.map(lambda component: component.solution.left_out(self.table.mask))
        return self.prediction(means, scales, probabilities)

    def covariance(self, matrix: Array, observation: Any = False) -> Float[Array, "runs runs"]:
        """Between the outputs of these runs."""
        x, scaling = self.scaling.inputs(matrix), self.scaling
        center = (self.predict(matrix, None, observation).mean - scaling.y_center) / scaling.y_scale

        def about_the_center(index: Array, component: Component) -> Array:
            mean, own = component.joint(x, observation)
            own *= self.tail_factor
            if (warp := scaling.warp) is not None:
                latent = jnp.diagonal(own)
                mean, variances = output_moments(warp, component.power, mean, safe_sqrt(latent))
                factors = safe_sqrt(variances / jnp.where(latent > 0, latent, 1.0))
                own *= jnp.outer(factors, factors)
            return self.weights[index] * (own + jnp.outer(mean - center, mean - center))

        total = self._sum(about_the_center, self.weights > 0, (len(x), len(x)))
        return scaling.y_scale**2 * total

    def draw(
        self, key: Array, matrix: Array, n: int, observation: Any = False
    ) -> Float[Array, "n runs"]:
        """Joint draws of the outputs of these runs."""
        x, count = self.scaling.inputs(matrix), len(self.weights)
        choice_key, normal_key, tail_key = jax.random.split(key, 3)
        chosen = jax.random.choice(choice_key, count, (n,), p=self.weights)
        freedom = jnp.minimum(self.degrees_of_freedom, 1e12)
        tails = jnp.sqrt(freedom / jax.random.chisquare(tail_key, freedom, (n, 1)))
        draws = jax.random.normal(normal_key, (n, len(x))) * tails

        def paths(index: Array, component: Component) -> Array:
            mean, covariance = component.joint(x, observation)
            values = component.to_output(mean[None] + draws @ square_root(covariance).T)
            return jnp.where(chosen[:, None] == index, values, 0.0)

        needed = jnp.bincount(chosen, length=count) > 0
        return self.scaling.in_output_units(self._sum(paths, needed, draws.shape))

    def _sum(self, term: Callable[..., Array], needed: Array, shape: tuple[int, ...]) -> Array:
        """The sum of `term` over the needed components, with one in memory at a time."""

        def step(index: Array, total: Array) -> Array:
            return jax.lax.cond(
                needed[index], lambda: total + term(index, self.component(index)), lambda: total
            )

        return jax.lax.fori_loop(0, len(needed), step, jnp.zeros(shape) * self.inflation)

    # Conditioning on more runs.

    def with_capacity(self, size: int) -> Self:
        """The same process, padded to hold `size` runs."""
        if (extra := size - self.size) <= 0:
            return self
        solutions = self.solutions
        if solutions is not None:
            xp = array_module(solutions)

            def padded(leaf: Any, axes: int = 1) -> Any:
                widths = [(0, extra * (0 < axis <= axes)) for axis in range(leaf.ndim)]
                return xp.pad(xp.asarray(leaf), widths)

            pivots = xp.asarray(solutions.jitter)[:, None, None]
            corner = np.diag(np.arange(size) >= self.size)[None] / xp.sqrt(1 + pivots)
            by_run = ("alpha", "term_weights", "outputs", "stand_in_noise")
            solutions = solutions._replace(
                whitener=padded(solutions.whitener, 2) + corner,
                **{name: padded(getattr(solutions, name)) for name in by_run},
            )
        table = Table(*(pad_rows(column, size) for column in self.table))
        return self.replace(table=table, solutions=solutions)

    def with_run(self, x: Float[Array, "width"], y: Array, noise: Array, place: Any = None) -> Self:
        """The process with one more run, on the model's scale, in O(n²).

        The run takes the first row of padding. If `place` is instead the row of a run, that run's
        output becomes `y`.
        """
        old, structure = self.table, self.structure
        row = jnp.arange(self.size) == (jnp.argmin(old.mask) if place is None else place)
        new = row & (old.mask == 0)
        table = old._replace(
            x=jnp.where(new[:, None], x[None], old.x),
            y=jnp.where(row, y, old.y),
            noise=jnp.where(new, noise, old.noise),
            mask=jnp.where(new, 1.0, old.mask),
        )
        training = self.training.replace(table=table)

        def extend(component: Component) -> Solution:
            known, (offset, scale) = component.solution, self.drift_at(x[None])
            latent = on_latent_scale(training, known.values)[0]
            latent = latent._replace(y=jnp.where(row, (latent.y - offset) / scale, known.outputs))
            inverse, cross = known.whitener, component.kernel(x[None], table.x)[0]
            own = cross @ row + noise_shares(structure, known.values, latent.noise @ row)
            own *= 1 + known.jitter
            white = inverse @ (cross * old.mask)
            pivot = jnp.sqrt(jnp.maximum(own - white @ white, LEAST_JITTER * own))
            inverse = jnp.where(new[:, None], ((row - white @ inverse) / pivot)[None], inverse)
            grown = solved(training.replace(table=latent), known.values, inverse, known.jitter)
            units = table.mask.sum() * jnp.log(self.scaling.y_scale)
            kept = {k: getattr(known, k) for k in ("stand_in_noise", "metrics", "background")}
            return grown._replace(log_likelihood=grown.log_likelihood - units, **kept)

        return self.replace(
            table=table,
            solutions=None if self.solutions is None else self.map(extend),
            degrees_of_freedom=self.degrees_of_freedom + new.sum(),
        )

    def drift_at(self, x: Float[Array, "runs width"]) -> tuple[Array, Array]:
        """The offset and the scale of the process at each run: 0 and 1, unless it has a drift."""
        return (jnp.zeros(len(x)), jnp.ones(len(x))) if self.drift is None else self.drift(x)


@program(static=1)
def _thinned(count: int, process: Process) -> Process:
    if count < len(process.weights):
        vectors = process.vectors[evenly_by_weight(process.weights, count)]
        process = process.replace(vectors=vectors, weights=jnp.full(count, 1 / count))
    return process.replace(sources=None).solved()


class Projection(NamedTuple):
    """Some runs, with all that their covariance with others needs of the training runs."""

    x: Float[Array, "runs width"]
    explained: Float[Array, "runs padded"]  # a factor of the covariance that the runs explain
    added: Float[Array, "runs terms"]  # and of that which the unknown mean adds
    scale: Float[Array, "runs"]
    mean: Float[Array, "runs"]
    variance: Float[Array, "runs"]  # with the uncertainty of the mean's coefficients


class Component(NamedTuple):
    """One Gaussian process of a stack. Its values are latent: before any transformation."""

    process: Process
    solution: Solution

    @property
    def kernel(self) -> Callable[..., Array]:
        """The kernel between two sets of runs; its diagonal if the second is None."""
        own = self.solution
        return self.process.structure.kernel(own.values, own.metrics, own.background)

    @property
    def power(self) -> Array:
        """That of its transformation of the output."""
        return self.process.structure.power(self.solution.values)

    @property
    def unresolved(self) -> Any:
        """The variance of the detail that it cannot follow, over σ²."""
        share, structure = self.process.unresolved, self.process.structure
        return 0.0 if share is None else share * structure.nugget(self.solution.values)

    def regressors(self, x: Array) -> Float[Array, "runs terms"]:
        """Those of the mean."""
        return self.process.structure.regressors(self.solution.background, x)

    def mean(self, x: Array) -> Float[Array, "runs"]:
        """The kriging mean."""
        own, (offset, scale) = self.solution, self.process.drift_at(x)
        cross = self.kernel(x, self.process.table.x)
        return offset + scale * (self.regressors(x) @ own.beta + cross @ own.alpha)

    def project(self, x: Array, residual: Array | None = None) -> Projection:
        """The kriging mean and variance of these runs, and what `covariance` needs of them."""
        own, table, kernel = self.solution, self.process.table, self.kernel
        cross, terms = kernel(x, table.x, residual) * table.mask[None], self.regressors(x)
        added = terms @ own.term_whitener.T - cross @ own.term_weights
        explained, (offset, scale) = cross @ own.whitener.T, self.process.drift_at(x)
        share = kernel(x, None) - jnp.sum(explained**2, axis=1) + jnp.sum(added**2, axis=1)
        mean = offset + scale * (terms @ own.beta + cross @ own.alpha)
        variance = own.variance * (jnp.maximum(share, 0) + self.unresolved) * scale**2
        return Projection(x, explained, added, scale, mean, variance)

    def covariance(self, left: Projection, right: Projection) -> Float[Array, "left right"]:
        """The kriging covariance between two sets of runs, before inflation."""
        shares = self.kernel(left.x, right.x) - left.explained @ right.explained.T
        shares += left.added @ right.added.T
        return self.solution.variance * shares * jnp.outer(left.scale, right.scale)

    def joint(self, x: Array, observation: Any) -> tuple[Array, Float[Array, "runs runs"]]:
        """The mean and the inflated covariance of these runs."""
        seen = self.project(x)
        matrix = self.covariance(seen, seen) * self.process.inflation
        own = self.solution.variance * self.unresolved * self.process.inflation * seen.scale**2
        noise = own + observation * self.noise(seen.mean)
        return seen.mean, (matrix + matrix.T) / 2 + jnp.diag(noise)

    def noise(self, at: Array | None = None) -> Array:
        """The noise variance of a new observation, `at` these latent values or a typical one."""
        process, own, table = self.process, self.solution, self.process.table
        nugget = process.structure.nugget(own.values) - self.unresolved
        estimated = own.variance * nugget * process.inflation
        known = table.noise @ table.mask / table.mask.sum()
        if at is not None and process.structure.known_noise:
            known /= self.slopes(at) ** 2
        return estimated + known

    def to_output(self, z: Array) -> Array:
        """Latent values as standardised outputs, within any floor and ceiling."""
        warp = self.process.scaling.warp
        return z if warp is None else warp.output(self.power, z)

    def slopes(self, z: Array) -> Array:
        """How fast the output changes with each latent value, were there no floor or ceiling."""
        if (warp := self.process.scaling.warp) is None:
            return jnp.ones_like(z)
        return jnp.exp(-warp.latent(self.power, warp.output(self.power, z, limited=False))[1])

    def median(self, x: Array) -> Float[Array, "runs"]:
        """The kriging mean as a standardised output."""
        return self.to_output(self.mean(x))
