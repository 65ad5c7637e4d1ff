"""What a further run teaches: of the output everywhere, or of how often it passes a limit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float

from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.latent import covariance_of, latent_mean, output_slopes, projected
from fgp_jax.gp.core.mixture import Mixture, map_components, map_stacked
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.predict import observation_noise
from fgp_jax.sequential.acquisition import Score
from fgp_jax.sequential.feasibility import LEAST_VARIANCE, standard_ends


def variance_score(
    structure: Structure, mixture: Mixture, reference: Float[Array, "points width"]
) -> Score:
    """How much a run lowers the prediction variance, on average over the `reference` runs."""

    def slopes(state: Conditioned) -> Array:
        latent = latent_mean(structure, mixture.data, state, mixture.frame.inputs(reference))
        return output_slopes(structure, mixture.frame, state, latent)

    def reduction(shifts: Array, stds: Array, slopes: Array) -> Array:
        return jnp.mean((shifts * slopes[None]) ** 2, axis=1)

    each = map_components(structure, mixture, slopes)
    return _score(structure, mixture, reference, reduction, each)


def threshold_score(
    structure: Structure, mixture: Mixture, ends: Array, reference: Array, shares: Array
) -> Score:
    """How much a run lowers the variance of the share of the `reference` runs within `ends`.

    That is the variance of the share's expectation given the run's output: the criterion of Bect
    and others (2012), here by four terms of its series in Hermite polynomials.
    """
    z = jnp.clip(standard_ends(structure, mixture, ends, reference), -30, 30)
    hermite = jnp.stack([z**0, z / 2**0.5, (z**2 - 1) / 6**0.5, (z**3 - 3 * z) / 24**0.5])
    terms = jnp.diff(hermite * stats.norm.pdf(z)[None], axis=1)[:, 0] * shares[None, None]

    def reduction(shifts: Array, stds: Array, terms: Array) -> Array:
        correlations = jnp.clip(shifts / stds[None], -1, 1)
        return sum((correlations ** (k + 1) @ term) ** 2 for k, term in enumerate(terms))  # type: ignore[return-value]

    return _score(structure, mixture, reference, reduction, terms.swapaxes(0, 1))


def _score(
    structure: Structure,
    mixture: Mixture,
    reference: Array,
    reduction: Callable[[Array, Array, Array], Array],
    by_component: Array,
) -> Score:
    """`reduction` takes how far a run's surprise of one deviation shifts each reference run."""
    frame, data, inflation = mixture.frame, mixture.data, mixture.inflation
    fixed = map_components(
        structure, mixture, lambda s: projected(structure, data, s, frame.inputs(reference))
    )

    def score(matrix: Array) -> Array:
        def one(each: tuple) -> Array:
            state, others, own = each
            new = projected(structure, data, state, frame.inputs(matrix))
            shared = covariance_of(structure, state, new, others) * inflation
            # At a run already made both are rounding errors, whose ratio could be anything.
            noise = observation_noise(structure, mixture, state) + 1e-12 * state.variance
            shifts = shared / jnp.sqrt(new.variance * inflation + noise)[:, None]
            return reduction(shifts, jnp.sqrt(others.variance * inflation + LEAST_VARIANCE), own)

        gains = map_stacked(one, (mixture.states, fixed, by_component))
        return jnp.log(mixture.weights @ gains + 1e-100)

    return score
