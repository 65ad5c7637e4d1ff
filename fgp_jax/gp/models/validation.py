"""Predicting runs that the model has not seen."""

import functools
from collections.abc import Sequence

import jax
from jaxtyping import Array

from fgp_jax.gp.core.conditioning import Conditioned
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.predict import Prediction, checked_probabilities, in_user_units
from fgp_jax.tracing import array_module


def leave_one_out(model: Model, *, quantiles: Sequence[float] | None = None) -> Prediction:
    """Predict each training output from the other runs, in closed form (Dubrule, 1983).

    The mean is re-estimated each time. The other parameters are kept, so the errors are
    optimistic; `cross_validate` refits them. `std` includes any noise. A posterior's draws are
    reweighted to what they would be without the run, so its errors are far less optimistic.
    """
    padded = padded_leave_one_out(model, checked_probabilities(quantiles))
    n, xp = len(model.y), array_module(padded)
    return jax.device_put(jax.tree.map(lambda part: xp.asarray(part)[..., :n], padded))


@functools.singledispatch
def padded_leave_one_out(model: Model, probabilities: Array | None) -> Prediction:
    """The prediction for each row of the padded table. A posterior registers its own way."""
    return _leave_one_out(*arrays_of(model), probabilities)


@functools.partial(jax.jit, static_argnums=0)
def _leave_one_out(
    structure: Structure, mixture: Mixture, probabilities: Array | None
) -> Prediction:
    def one(state: Conditioned) -> tuple[Array, Array]:
        precision = state.regression.precision_diagonal(mixture.data.mask)
        mean = mixture.data.y - state.regression.alpha / precision
        return mean, state.variance / precision

    means, squared_scales = map_components(structure, mixture, one)
    return in_user_units(mixture, means, squared_scales, probabilities)
