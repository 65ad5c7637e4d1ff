"""The model that `fit` uses when it is given none."""

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.kernels import Linear, Radial, Scaled, WithMoments
from fgp_jax.gp.parts.norms import Smoothed, Sobolev
from fgp_jax.gp.parts.profiles import Gaussian, Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.variants import Prior, Variant
from fgp_jax.gp.parts.weightings import BetaWeights, FreeWeights

# The plain model: smooth, in a smoothed L2 norm, with flat weights and no optional part.
_PLAIN = (
    Prior("ranges", 0.7, 2.0, start=0.4),
    Prior("nugget", 1e-5, 4.0, start=1e-3),
    Prior("amplitude", 0.01, 4.0),
    Prior("time_scale", 0.3, 1.3),
    Prior("omega", 1.0, 0),
    Prior("weight_terms", 0.0, 0),
    Prior("derivative_mix", 0.0, 0),
    Prior("moment_weight", 0.0, 0),
    Prior("linear_variance", 0.0, 0),
)
_LINEAR = Prior("linear_variance", 1e-3, 4.0, start=0.1)
_CHANGES = {
    "plain": (Prior("ranges", 0.7, 1.5, start=0.7), _LINEAR),
    "rough": (Prior("ranges", 0.7, 2.5, start=0.12), Prior("amplitude", 1.0, 4.0)),
    "one window": (Prior("omega", 1.0, 0.8), Prior("nugget", 1e-6, 4.0, start=1e-4)),
    "free weights": (Prior("weight_terms"),),
    "slopes": (Prior("omega", 1.0, 0.6), Prior("derivative_mix", 0.01, start=0.3), _LINEAR),
    "moments": (Prior("moment_weight"),),
}


def auto_model() -> ModelSpec:
    """The automatic model: six variants of one large model, averaged by how well each fits."""
    stationary = WithMoments(Radial(Gaussian()) + Scaled(Radial(Matern52())))
    return ModelSpec(
        kernel=stationary + Linear(scalars=True),
        norm=Smoothed(Sobolev()),
        weighting=BetaWeights(continuous=True) * FreeWeights(),
        nugget="estimate",
        objective="restricted",
        prior=True,
        standardize=True,
        inflate=True,
        variants=tuple(Variant(name, _PLAIN + changes) for name, changes in _CHANGES.items()),
        starts=1,
        presamples=1,
        max_evaluations=200,
        tolerance=1e-2,
    )


_AUTOMATIC = auto_model()


def checked_spec(spec: ModelSpec | None) -> ModelSpec:
    """The spec, or the automatic model for None."""
    if spec is not None and not isinstance(spec, ModelSpec):
        raise InputError(f"spec must be a ModelSpec, such as fgp.paper_model(), got {spec!r}")
    return spec or _AUTOMATIC
