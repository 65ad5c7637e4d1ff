"""A posterior, as the user sees it."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.diagnostics import Diagnostics, Mixing, diagnose
from fgp_jax.bayes.draws import central_interval, rank_probabilities
from fgp_jax.bayes.export import to_arviz
from fgp_jax.bayes.from_draws import MOST_DRAW_BYTES
from fgp_jax.bayes.priors import entry_labels
from fgp_jax.bayes.reweighting import reweighted_leave_one_out
from fgp_jax.bayes.summary import posterior_outline
from fgp_jax.gp.core.named import by_name
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.status import Status
from fgp_jax.gp.core.structure import Structure
from fgp_jax.inspection.importance import Method, component_importance
from fgp_jax.inspection.summary import Outline
from fgp_jax.inspection.weight_curves import component_weight_curves
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.model_files.names import CHAINS, MIXING, by_field
from fgp_jax.model_files.process import read_fields
from fgp_jax.models.number import Model, process_of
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
    kind: ClassVar[str] = "posterior"

    @property
    def draws(self) -> dict[str, Any]:
        """All draws, in the form of `parameters`, each with the leading axes (chains, draws)."""
        return by_name(self._structure, self.space, self._chains.vectors)

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and divergences. Under `jit`, use `status.converged`."""
        labels = entry_labels(process_of(self).structure, self.space)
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

    def stored(self) -> Stored:
        found = Model.stored(self)
        found.arrays.update(names.by_name(CHAINS, self._chains, "chains/"))
        found.arrays.update(names.by_name(MIXING, self._mixing, "mixing/"))
        return found

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        runs, y, noise, value, status, process = read_fields(archive, document, MOST_DRAW_BYTES)
        record = jax.device_put(_read_chains(archive, process.structure))
        return cls(runs, y, noise, value, SamplingStatus(*status), process, *record)

    def _left_out(self, probabilities: Array | None) -> Prediction:
        return reweighted_leave_one_out(self._process, probabilities)

    def _fit_notices(self) -> list[str]:
        return self.diagnostics.problems

    def _outline(self) -> Outline:
        return posterior_outline(self, self._chains, self.diagnostics)

    def _typical(self, name: str) -> Any:
        by_component = self._of_each_solution(name)
        return array_module(by_component).median(by_component, axis=0)

    def _typical_vector(self) -> Array:
        vectors = self._chains.vectors
        return array_module(vectors).median(array_module(vectors).asarray(vectors), axis=(-3, -2))


def _read_chains(archive: Archive, structure: Structure) -> tuple[Chains, Mixing]:
    vectors = archive.array("chains/vectors", (None, None, structure.size))
    shapes = dict.fromkeys(CHAINS, vectors.shape[:2]) | {"vectors": vectors.shape}
    chains = Chains(
        **by_field(CHAINS, {k: archive.array(f"chains/{k}", shapes[k]) for k in CHAINS})
    )
    if not vectors.size or not all(np.isfinite(each).all() for each in chains):
        raise ValueError("its draws are missing or not finite")
    stored = {name: archive.array(f"mixing/{name}", (structure.size,)) for name in MIXING}
    mixing = Mixing(**by_field(MIXING, stored))
    steps, diverging = chains.n_steps.astype(np.int64), chains.diverging.astype(bool)
    return chains._replace(n_steps=steps, diverging=diverging), mixing
