"""A posterior, as the user sees it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.diagnostics import Diagnostics, Mixing, diagnose
from fgp_jax.bayes.draws import central_interval, rank_probabilities
from fgp_jax.bayes.export import to_arviz
from fgp_jax.bayes.priors import entry_labels
from fgp_jax.bayes.reweighting import reweighted_leave_one_out
from fgp_jax.bayes.summary import posterior_outline
from fgp_jax.gp.core.named import by_name
from fgp_jax.gp.models.model import Model, Status, arrays_of
from fgp_jax.gp.models.prediction import Prediction
from fgp_jax.gp.models.validation import padded_leave_one_out
from fgp_jax.inspection.importance import Method, component_importance
from fgp_jax.inspection.notices import fit_notices
from fgp_jax.inspection.summary import Outline, outline
from fgp_jax.inspection.weight_curves import component_weight_curves
from fgp_jax.tracing import AnyArray, array_module, is_concrete


class SamplingStatus(Status):
    """A posterior's status, in which `converged` means that the chains passed every check."""

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.ok) or not self.ok:
            return super().__str__()
        return "converged" if self.converged else "not converged; see the diagnostics"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Model):
    """What `sample_posterior` returns. It is accepted wherever a `Model` is.

    Its parameters, mean and σ² are posterior medians. Predictions, importances and weight curves
    average over the draws that were kept, and `log_likelihood` is that of the most probable one.
    """

    _chains: Chains
    _mixing: Mixing

    @property
    def draws(self) -> dict[str, Any]:
        """All draws, in the form of `parameters`, each with the leading axes (chains, draws)."""
        return by_name(self._structure, self.space, self._chains.vectors)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and divergences. Under `jit`, use `status.converged`."""
        labels = entry_labels(arrays_of(self)[0], self.space)
        return diagnose(labels, self._mixing, self._chains.diverging)

    def importance_intervals(
        self, level: float = 0.9, *, method: Method | None = None
    ) -> dict[str, tuple[Float[AnyArray, ""], Float[AnyArray, ""]]]:
        """The central credible interval of each input's `fgp.importance`."""
        lower, upper = central_interval(component_importance(self, method), level)
        return dict(zip(self.space.names, zip(lower, upper, strict=True), strict=True))

    def rank_probabilities(
        self, *, method: Method | None = None
    ) -> dict[str, Float[AnyArray, "ranks"]]:
        """For each input, the probability that it is the most important, the second, and so on."""
        probabilities = rank_probabilities(component_importance(self, method))
        return dict(zip(self.space.names, probabilities, strict=True))

    def weight_band(
        self, name: str, t: ArrayLike, level: float = 0.9
    ) -> tuple[Float[AnyArray, "*points"], Float[AnyArray, "*points"]]:
        """The central credible interval of `fgp.weight_curve` at each `t`."""
        return central_interval(component_weight_curves(self, name, t), level)

    def to_arviz(self) -> Any:
        """All draws, the sampler's statistics and the outputs, in ArviZ's container."""
        return to_arviz(self, self._chains)

    def _typical(self, by_component: Array) -> Any:
        xp = array_module(by_component)
        return xp.median(xp.asarray(by_component), axis=0)

    def _typical_vector(self) -> Array:
        vectors = self._chains.vectors
        return array_module(vectors).median(array_module(vectors).asarray(vectors), axis=(-3, -2))


@padded_leave_one_out.register
def _(model: Posterior, probabilities: Array | None) -> Prediction:
    return reweighted_leave_one_out(*arrays_of(model), probabilities)


@fit_notices.register
def _(model: Posterior) -> list[str]:
    return model.diagnostics.problems


@outline.register
def _(model: Posterior) -> Outline:
    return posterior_outline(model, model._chains, model.diagnostics)
