"""The checked arguments that the sampler and the NumPyro model share."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, ArrayLike

from fgp_jax.bayes.chains import Target
from fgp_jax.bayes.optional import import_optional
from fgp_jax.bayes.priors import Priors, checked_priors
from fgp_jax.gp.core.box import box_of
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import (
    Table,
    checked_data,
    frame_of,
    padded_table,
    require_enough_runs,
)
from fgp_jax.gp.fitting.fit import checked_spec
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.norms import Smoothed
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.weightings import BetaWeights
from fgp_jax.inputs.runs import Runs

# With all the automatic model's parts free at once, sampling takes many minutes.
_DEFAULT = ModelSpec(
    kernel=Radial(), norm=Smoothed(), weighting=BetaWeights(), nugget="estimate", standardize=True
)


class Problem(NamedTuple):
    """A model with its priors, and data in the user's units."""

    structure: Structure
    priors: Priors
    table: Table
    y: Array
    noise: Array | None


def checked_problem(
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    noise_variance: ArrayLike | None,
) -> Problem:
    """The problem, whose objective is the restricted likelihood whatever `spec` says.

    Up to a constant, that is the likelihood with the mean and σ² integrated out under the prior
    1/σ² (Berger, De Oliveira and Sansó, 2001). Variants and inflation stand in for the
    uncertainty of the parameters, which a posterior holds itself, so they are dropped.
    """
    import_optional("numpyro")
    y, noise = checked_data(runs, y, noise_variance)
    spec = _DEFAULT if spec is None else checked_spec(spec)
    spec = dataclasses.replace(spec, objective="restricted", variants=(), inflate=False)
    structure = structure_of(spec, runs.space, noise is not None)
    require_enough_runs(structure, len(runs))
    known = checked_priors(structure, runs.space, priors, fixed)
    return Problem(structure, known, padded_table(runs, y, noise), y, noise)


@functools.partial(jax.jit, static_argnums=0)
def target_of(structure: Structure, table: Table, x_scale: Array, priors: Priors) -> Target:
    """The posterior density of a table in the user's units."""
    frame = frame_of(structure, table, x_scale)
    return Target(frame, frame.scaled(table), box_of(structure, frame), priors)
