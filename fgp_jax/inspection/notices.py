"""Plain sentences on what is odd in training data."""

import functools

import numpy as np

from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.inputs.runs import Runs

# On the unit scale. No kernel can tell such runs apart in double precision.
_SAME_RUN = 1e-7


def notices(model: Model) -> list[str]:
    """Plain sentences on anything odd in a model's training data or its fit."""
    arrays_of(model)
    has_noise = bool(model.spec.nugget) or model.noise_variance is not None
    return data_notices(model.runs, np.asarray(model.y), has_noise) + fit_notices(model)


@functools.singledispatch
def fit_notices(model: Model) -> list[str]:
    """What is odd in the estimates. A posterior registers its own."""
    return []


def data_notices(runs: Runs, y: np.ndarray, has_noise: bool) -> list[str]:
    """What the user should know about these runs and outputs."""
    space, matrix, n = runs.space, np.asarray(runs.matrix), len(runs)
    notices = _repeats(matrix / space.scale, y, has_noise)
    for name in space.names:
        if _is_constant(matrix[:, space.columns(name)]):
            notices.append(f"{name!r} is constant over the runs, so its effect cannot be learned.")
    values, counts = np.unique(y, return_counts=True)
    if _is_constant(y):
        notices.append(f"The output is constant, {y[0]:g}, so that is the prediction everywhere.")
    elif counts.max() >= max(4, n / 5):
        notices.append(
            f"{counts.max()} of {n} outputs are exactly {values[counts.argmax()]:g}. The model is "
            "smooth, so it blurs the edge of that plateau and may predict beyond it."
        )
    if space.width > n and space.curves:
        notices.append(
            f"There are more coefficients ({space.width}) than runs ({n}), so the model relies on "
            "the output depending smoothly on each curve."
        )
    return notices


def _is_constant(values: np.ndarray) -> bool:
    return bool((np.ptp(values, axis=0) <= 2e-14 * np.abs(values).max(axis=0)).all())


def _repeats(x: np.ndarray, y: np.ndarray, has_noise: bool) -> list[str]:
    # Equal runs are neighbours once sorted along a direction that no design is aligned with.
    order = np.argsort((x - x[0]) @ np.cos(np.arange(1.0, x.shape[1] + 1)))
    gaps = np.abs(np.diff(x[order], axis=0)).max(axis=1)
    repeated = gaps < _SAME_RUN
    if not repeated.any():
        return []
    how = "repeat another" if not gaps[repeated].any() else "repeat or almost repeat another"
    notice = f"{repeated.sum()} of {len(x)} runs {how}."
    disagreement = np.abs(np.diff(y[order]))[repeated].max()
    if disagreement > 1e-5 * np.ptp(y):
        cure = "is treated as noise" if has_noise else "needs a model with a nugget"
        notice += f" Their outputs disagree by up to {disagreement:.3g}, which {cure}."
    return [notice]
