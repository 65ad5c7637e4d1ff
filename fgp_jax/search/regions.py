"""Where runs are of one kind and not the other, such as where they crash: classification.

A latent Gaussian process is negative inside the region. Expectation propagation (Minka, 2001)
finds for each run a noisy observation of it that says as much as its sign does. An ordinary model
of those observations is then the classifier, and its leave-one-out predictions are the cavities.
"""

import numpy as np
import scipy.special
from jaxtyping import Bool, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model

# The nugget lets repeats of one run differ in kind.
_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, prior=True, nugget=1e-5, starts=2)
_FITS, _SWEEPS, _DAMPING = 4, 10, 0.5
_MOST_OF_A_KIND = 300


def classifier(key: PRNGKeyArray, runs: Runs, inside: Bool[np.ndarray, "runs"]) -> Model:
    """A model of a number that is negative in the region of the runs that are `inside`."""
    shuffled = np.random.default_rng(0).permutation(len(runs))
    rows = np.concatenate([shuffled[inside[shuffled] == k][:_MOST_OF_A_KIND] for k in (0, 1)])
    runs, signs = runs[rows], np.where(inside[rows], -1.0, 1.0)
    y, noise = signs, np.ones(len(signs))
    for _ in range(_FITS):
        model = fgp.fit(key, runs, y, _SPEC, noise_variance=noise, variance=1.0)
        parameters = model.parameters
        for _ in range(_SWEEPS):
            others = fgp.leave_one_out(model)
            mean = np.asarray(others.mean)
            variance = np.maximum(np.asarray(others.std) ** 2 - noise, 1e-6)
            z = np.clip(signs * mean / np.sqrt(variance), -30, 4)
            hazard = np.exp(-(z**2) / 2 - scipy.special.log_ndtr(z)) / np.sqrt(2 * np.pi)
            learned = hazard * (hazard + z)  # the share of the variance that the sign removes
            value = mean + signs * np.sqrt(variance) / (hazard + z)
            old, new = _DAMPING / noise, (1 - _DAMPING) * learned / (1 - learned) / variance
            y, noise = (old * y + new * value) / (old + new), 1 / (old + new)
            model = fgp.condition(_SPEC, parameters, runs, y, noise_variance=noise, variance=1.0)
    return model


def pinned(model: Model) -> Model:
    """A classifier that is exact at its runs, so that a search can add the runs that it plans."""
    means = fgp.predict(model, model.runs).mean
    return fgp.condition(_SPEC, model.parameters, model.runs, means, variance=1.0)
