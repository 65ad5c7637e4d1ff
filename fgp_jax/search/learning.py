"""What a further run teaches: of the output everywhere, or of how often it passes a limit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float

from fgp_jax.gp.core.process import Component, Process, Projection
from fgp_jax.search.acquisition import Score
from fgp_jax.search.feasibility import LEAST_VARIANCE, standard_ends


def variance_score(process: Process, reference: Float[Array, "points width"]) -> Score:
    """How much a run lowers the prediction variance, on average over the `reference` runs."""

    def slopes(component: Component) -> Array:
        return component.slopes(component.mean(process.scaling.inputs(reference)))

    def reduction(shifts: Array, stds: Array, slopes: Array) -> Array:
        return jnp.mean((shifts * slopes[None]) ** 2, axis=1)

    each = process.map(slopes)
    return _score(process, reference, reduction, each)


def threshold_score(process: Process, ends: Array, reference: Array, shares: Array) -> Score:
    """How much a run lowers the variance of the share of the `reference` runs within `ends`.

    That is the variance of the share's expectation given the run's output: the criterion of Bect
    and others (2012), here by four terms of its series in Hermite polynomials.
    """
    z = jnp.clip(standard_ends(process, ends, reference), -30, 30)
    hermite = jnp.stack([z**0, z / 2**0.5, (z**2 - 1) / 6**0.5, (z**3 - 3 * z) / 24**0.5])
    terms = jnp.diff(hermite * stats.norm.pdf(z)[None], axis=1)[:, 0] * shares[None, None]

    def reduction(shifts: Array, stds: Array, terms: Array) -> Array:
        correlations = jnp.clip(shifts / stds[None], -1, 1)
        return sum((correlations ** (k + 1) @ term) ** 2 for k, term in enumerate(terms))  # type: ignore[return-value]

    return _score(process, reference, reduction, terms.swapaxes(0, 1))


def _score(
    process: Process,
    reference: Array,
    reduction: Callable[[Array, Array, Array], Array],
    by_component: Array,
) -> Score:
    """`reduction` takes how far a run's surprise of one deviation shifts each reference run."""
    scaling, inflation = process.scaling, process.inflation
    fixed = process.map(lambda component: component.project(scaling.inputs(reference)))

    def score(matrix: Array) -> Array:
        def one(component: Component, others: Projection, own: Array) -> Array:
            new = component.project(scaling.inputs(matrix))
            shared = component.covariance(new, others) * inflation
            # At a run already made both are rounding errors, whose ratio could be anything.
            noise = component.noise() + 1e-12 * component.solution.variance
            shifts = shared / jnp.sqrt(new.variance * inflation + noise)[:, None]
            return reduction(shifts, jnp.sqrt(others.variance * inflation + LEAST_VARIANCE), own)

        gains = process.map(one, fixed, by_component)
        return jnp.log(process.weights @ gains + 1e-100)

    return score
