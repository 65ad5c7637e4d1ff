"""The functions of a model. Each checks that it has one, and calls the method of its name."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.fit import fit
from fgp_jax.models.number import Model, number_model
from fgp_jax.models.surrogate import Surrogate, checked_model
from fgp_jax.progress import shown_as

Updated = TypeVar("Updated", bound=Surrogate)


@shown_as("Predicting")
def predict(
    model: Surrogate,
    new: Runs,
    *,
    observation: bool = False,
    quantiles: Sequence[float] | None = None,
) -> Any:
    """Predict the output at `new`. It works under `jit`, `vmap` and `grad`.

    Runs beyond the bounds and the training runs are predicted as they are, with a warning. A
    curve may have another basis than the model's, on the same domain.

    Args:
        model: a fitted model or a posterior.
        new: the runs to predict.
        observation: whether to predict a noisy observation, and not the latent value. Noise that
            was known for each training run is taken at its mean.
        quantiles: probabilities whose exact quantiles are wanted too.

    Returns:
        A `Prediction` for a number, a `CurvePrediction` for a curve, and for several outputs a
        dict of those by name.
    """
    return checked_model(model).predict(new, observation=observation, quantiles=quantiles)


@shown_as("Drawing paths")
def sample_paths(
    key: PRNGKeyArray, model: Surrogate, new: Runs, n: int = 1, *, observation: bool = False
) -> Any:
    """Draw plausible simulators from the model, and give what each of them outputs at `new`.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        new: up to 10,000 runs, which may hold training runs and repeats.
        n: the number of draws.
        observation: whether to add the noise of an observation.

    Returns:
        An array of shape (n, runs), or for curves (n, runs, times). Several outputs give a dict.
    """
    return checked_model(model).sample_paths(key, new, n, observation=observation)


@shown_as("Updating")
def update(model: Updated, runs: Runs, y: Any, *, noise_variance: Any = None) -> Updated:
    """The model with more runs. The mean and σ² are re-estimated; all else stays as it was fitted.

    Args:
        model: a fitted model or a posterior.
        runs: the further runs.
        y: their outputs, in the form that `fit` was given. A dict may leave outputs out.
        noise_variance: their known noise, if and only if the model was fitted with known noise.
    """
    checked_model(model)
    return model.update(runs, y, noise_variance=noise_variance)


def cross_validate(
    key: PRNGKeyArray,
    model: Surrogate,
    folds: int = 5,
    *,
    groups: Sequence[Any] | np.ndarray | None = None,
    refit: Callable[..., Model] = fit,
) -> Any:
    """Predict each training output from a fit of the model's spec to the other folds.

    Every parameter is estimated afresh, but for a given mean or σ². `std` includes any noise.
    The result has the form of `predict`'s; for several outputs, each has the runs that gave it.

    Args:
        key: deals the runs into folds, and starts the fits.
        model: gives the runs, the outputs and the spec.
        folds: how many parts the runs are split into; at most one for each run or group.
        groups: a label for each run. Runs with one label are left out together. Groups are dealt
            by size, without the key. By default no run is predicted from one that repeats it, or
            that has an equal or near-equal curve; where two curves are crossed, that takes up to
            25 fits. `range(n)` turns this off. So do runs that are traced under `jit` or `vmap`.
        refit: called like `fit`. Pass `fgp.sample_posterior` to draw a posterior for each fold, or
            `functools.partial(fgp.fit, fixed=...)` to keep parameters fixed.
    """
    return checked_model(model).cross_validate(key, folds, groups=groups, refit=refit)


def describe(model: Surrogate, *, details: bool = False) -> str:
    """The text that printing a model shows: how well it predicts, what matters, and any notices.

    Args:
        model: a fitted model or a posterior.
        details: whether to add its insides: the kernel, the variants, the parameters, the status.
    """
    more = [each.details() for each in checked_model(model).outputs.values() if details]
    return "\n\n".join(filter(None, [model.describe(), *more]))


def notices(model: Surrogate) -> list[str]:
    """Plain sentences on anything odd in a model's training data or its fit.

    If an output looks wrong, the model is fitted once more without it, to make sure.
    """
    return checked_model(model).notices


def leave_one_out(model: Model, *, quantiles: Sequence[float] | None = None) -> Prediction:
    """Predict each training output from the other runs, in closed form (Dubrule, 1983).

    The mean is re-estimated each time. The other parameters are kept, so the errors are
    optimistic; `cross_validate` refits them. `std` includes any noise. A posterior's draws are
    reweighted to what they would be without the run, so its errors are far less optimistic.

    Args:
        model: a model of one number.
        quantiles: probabilities whose exact quantiles are wanted too.
    """
    return number_model(model).leave_one_out(quantiles=quantiles)


def covariance(model: Model, new: Runs, *, observation: bool = False) -> Float[Array, "runs runs"]:
    """The predictive covariance between the runs of `new`. Its diagonal is `predict`'s `std`².

    For a transformed output it keeps each component's latent correlations, which is close unless
    the predictions are very skewed. `sample_paths` is exact.

    Args:
        model: a model of one number.
        new: up to 10,000 runs.
        observation: whether to add the noise of an observation to the diagonal.
    """
    return number_model(model).covariance(new, observation=observation)
