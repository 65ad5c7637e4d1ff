"""The checked arguments that the sampler and the NumPyro model share."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxtyping import Array

from fgp_jax.bayes.chains import Target
from fgp_jax.bayes.optional import import_optional
from fgp_jax.bayes.priors import checked_priors
from fgp_jax.gp.core.priors import BoundedPrior, variant_priors
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import Training, require_enough_runs, training_data
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.norms import Smoothed
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.weightings import BetaWeights
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import program
from fgp_jax.tracing import row_of

# With all the automatic model's parts free at once, sampling takes many minutes.
_DEFAULT = ModelSpec(
    kernel=Radial(), norm=Smoothed(), weighting=BetaWeights(), nugget="estimate", standardize=True
)


def sampled_spec(spec: ModelSpec | None) -> ModelSpec:
    """The spec with the restricted likelihood as its objective, whatever it says.

    Up to a constant, that is the likelihood with the mean and σ² integrated out under the prior
    1/σ² (Berger, De Oliveira and Sansó, 2001). Variants and inflation stand in for the
    uncertainty of the parameters, which a posterior holds itself, so they are dropped. A lone
    variant is a choice of parts and priors, and stays.
    """
    spec = _DEFAULT if spec is None else checked_spec(spec)
    variants = spec.variants if len(spec.variants) == 1 else ()
    return dataclasses.replace(spec, objective="restricted", variants=variants, inflate=False)


def checked_problem(
    runs: Runs,
    y: Array,
    noise: Array | None,
    spec: ModelSpec | None,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
) -> Target:
    """The posterior density of checked data."""
    import_optional("numpyro")
    structure = structure_of(sampled_spec(spec), runs.space, noise is not None)
    require_enough_runs(structure, len(runs))
    training = training_data(structure, runs, y, noise)
    declared = _declared(training)
    return Target(
        training, declared, checked_priors(structure, runs.space, declared, priors, fixed)
    )


@program()
def _declared(training: Training) -> BoundedPrior:
    return row_of(variant_priors(training, training.structure.spec.variants), 0)
