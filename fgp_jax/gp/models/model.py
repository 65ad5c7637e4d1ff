"""A fitted model, as the user sees it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

import fgp_jax as fgp
from fgp_jax.errors import InputError
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.named import by_name
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.models.derived import Composite
from fgp_jax.gp.models.labelled import Labelled
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.programs import program
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import AnyArray, array_module, is_concrete


class Status(NamedTuple):
    """How a fit went. Under `jit` this is the only sign of a failure; `str` explains it.

    Attributes:
        ok: whether the model can be used.
        converged: whether the best search ended before its limit.
        jitter: the share of the diagonal added to a near-singular kernel matrix, or 0.
        evaluations: how often the searches evaluated the objective and its gradient.
    """

    ok: Bool[Array, ""]
    converged: Bool[Array, ""]
    jitter: Float[Array, ""]
    evaluations: Int[Array, ""]

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.ok):
            return repr(self)
        if not self.ok:
            return "failed: the likelihood is not finite; look for NaN in the runs or the outputs"
        if not self.evaluations:
            message = "no search was needed"
        elif self.converged:
            message = "converged"
        else:
            message = "stopped at the limit of evaluations; raise max_evaluations to go on"
        if self.jitter:
            message += (
                f"; the kernel matrix was near singular, so a jitter of {float(self.jitter):.0e} "
                "was added"
            )
        return message


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Labelled):
    """What `fit` returns. It is a pytree, and printing it gives a summary.

    Attributes:
        spec: what was fitted.
        runs: the training runs.
        y: their outputs.
        noise_variance: each run's known noise variance, or None.
        log_likelihood: at the fitted parameters, with the mean and σ² profiled out unless given.
        status: how the fit went.
    """

    spec: ModelSpec = dataclasses.field(metadata={"static": True})
    runs: Runs
    y: Float[AnyArray, "runs"]
    noise_variance: Float[AnyArray, "runs"] | None
    log_likelihood: Float[Array, ""]
    status: Status
    _mixture: Mixture
    _given: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, metadata={"static": True})

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.runs.space

    @property
    def parameters(self) -> dict[str, Any]:
        """Every estimated or fixed parameter, in the form that `fit(fixed=...)` takes.

        For a model with variants, they are those of the variant with the most weight.
        """
        return by_name(self._structure, self.space, self._typical_vector())

    @property
    def ranges(self) -> dict[str, Float[AnyArray, ""]]:
        """Each input's θ, on the unit scale. A long range means little influence."""
        return self.parameters["ranges"]

    @property
    def mean_coefficients(self) -> Float[AnyArray, "terms"]:
        """β in the output's units: the paper's μ, then any slopes, at the same `parameters`.

        A slope is for an input less its mean over the training runs, over its bounds' width.
        A transformed output's are those of its latent scale, which has the slope 1 at the mean.
        """
        return self._in_output_units("mean_coefficients")

    @property
    def variance(self) -> Float[AnyArray, ""]:
        """σ² in the output's units squared, at the same `parameters`."""
        return self._in_output_units("variance")

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        return fgp.notices(self)

    @property
    def _structure(self) -> Structure:
        return structure_of(self.spec, self.space, self.noise_variance is not None, self._given)

    @property
    def _exact(self) -> "Model":
        """For very many runs, the exact model of a sample of them; else this model."""
        return self

    @property
    def _sampled(self) -> "Model":
        """This model, holding only the runs of `_exact`: what summaries and reports check."""
        return self

    @property
    def _approximation(self) -> str | None:
        """What the user must know if the model is not exact."""
        return None

    def _typical_vector(self) -> Array:
        xp = array_module(self._mixture)
        vectors, weights = xp.asarray(self._mixture.vectors), xp.asarray(self._mixture.weights)
        best = weights.argmax(axis=-1)[..., None, None]
        return xp.take_along_axis(vectors, best, axis=-2)[..., 0, :]

    @property
    def _known(self) -> dict[str, Any]:
        """The arguments `mean` and `variance` that the model was made with, but for draws."""
        drawn = len(self._mixture.weights) > 1 and self._mixture.sources is None
        names = () if drawn else self._given
        return {name.removesuffix("_coefficients"): getattr(self, name) for name in names}

    def _in_output_units(self, name: str) -> Any:
        return self._typical(_mean_and_variance(*arrays_of(self))[name])

    def _typical(self, by_component: Array) -> Any:
        xp = array_module(by_component, self._mixture.weights)
        return xp.asarray(by_component)[xp.asarray(self._mixture.weights).argmax()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.runs!r})"

    def __str__(self) -> str:
        return fgp.describe(self) if is_concrete(self) and np.ndim(self.y) == 1 else repr(self)


@program(static=1)
def _mean_and_variance(structure: Structure, mixture: Mixture) -> dict[str, Array]:
    center, scale = mixture.frame.y_center, mixture.frame.y_scale

    def one(state: Conditioned) -> dict[str, Array]:
        beta = (scale * state.beta).at[0].add(center)
        return {"mean_coefficients": beta, "variance": scale**2 * state.variance}

    return map_components(structure, mixture, one)


def component_variants(model: Model) -> list[Variant]:
    """The variant that each component of a concrete model is a fit of; none if they are not."""
    variants, sources = model.spec.variants, model._mixture.sources
    if sources is not None:
        return [variants[i] for i in np.asarray(sources)]
    # Files of format version 1 have a component for each variant, or one whose variant is lost.
    in_order = type(model) is Model and len(model._mixture.weights) == len(variants)
    return list(variants) if in_order else []


def leading_variant(model: Model) -> Variant | None:
    """The variant with most weight, whose `parameters` the model shows."""
    variants = component_variants(model)
    return variants[int(np.argmax(np.asarray(model._mixture.weights)))] if variants else None


def arrays_of(model: Model) -> tuple[Structure, Mixture]:
    """What compiled functions take in place of a model."""
    require_float64()
    if isinstance(model, Composite):
        raise InputError(f"this needs a model of one number; {model._to_number}")
    if not isinstance(model, Model):
        raise InputError(f"expected a model from fgp.fit or fgp.load, got {type(model).__name__}")
    if model.y.ndim != 1:
        raise InputError("got a batch of models; apply the function under jax.vmap")
    return model._structure, model._mixture
