"""Weighing candidates by their errors on runs that they did not see (stacking; Breiman, 1996).

A candidate may be a variant of a kernel, a route to a curve, a summary beside a direct fit, or a
network as the mean. Arrays go in and come out, in NumPy or under `jit`, `vmap` and `grad`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fgp_jax.tracing import AnyArray, array_module, repeat

# What one run's errors count for against the prior. It is far less where the prior is a likelihood
# of the same runs. Both were set on random simulators, where the error hardly depends on them.
_WORTH, _WORTH_BESIDE_EVIDENCE = 0.5, 0.05
_STEPS = 150


class HeldOut(NamedTuple):
    """Each candidate's predictions of runs that it did not see, on the user's scale.

    Attributes:
        y: the outputs, a number or a curve for each run.
        means: each candidate's predictions. One that is not finite where it counts has failed.
        variances: each candidate's own variances of those.
        counts: 1 for each output that is known, and 0 for a gap or padding; or any weights.
    """

    y: Float[AnyArray, "runs *times"]
    means: Float[AnyArray, "candidates runs *times"]
    variances: Float[AnyArray, "candidates runs *times"]
    counts: Float[AnyArray, "runs *times"]

    @property
    def runs(self) -> Any:
        """How many runs count. They are the independent cases, however many times each has."""
        return (self.counts.reshape(len(self.counts), -1).sum(axis=1) > 0).sum()

    @property
    def works(self) -> Any:
        """Which candidates have not failed."""
        sound = array_module(self).isfinite(self.means + self.variances) | (self.counts == 0)[None]
        return sound.reshape(len(sound), -1).all(axis=1)

    @property
    def errors(self) -> Float[AnyArray, "candidates runs *times"]:
        """Each prediction less the output; 0 where that does not count or has failed."""
        return self._where_sound(self.means - self.y[None])

    def blend(self, weights: Any) -> tuple[Any, Any]:
        """The errors of the weighted mean, and their variance if the candidates err together."""
        xp = array_module(self, weights)
        stds = xp.sqrt(self._where_sound(self.variances) + 1e-100)
        return xp.tensordot(weights, self.errors, 1), xp.tensordot(weights, stds, 1) ** 2

    def _where_sound(self, values: Any) -> Any:
        xp = array_module(self)
        return xp.where((self.counts > 0)[None] & xp.isfinite(values), values, 0.0)


def stack(held: HeldOut, prior: Any = None) -> Float[AnyArray, "candidates"]:
    """The weights, with a sum of 1, whose blend of the candidates predicts best.

    They minimise c n log(mean squared error) / 2 + KL(weights ‖ prior), for n runs. So few runs
    move them only a little from the prior, and many give the blend with the least error.

    Args:
        held: the candidates' predictions.
        prior: their weights by the likelihood of the same runs, if they have one. By default all
            are equal. A candidate with a prior of 0 gets no weight.
    """
    xp, count = array_module(held, prior), len(held.means)
    if count == 1:
        return xp.ones(1)
    allowed = held.works & (True if prior is None else prior > 0)
    log_prior = xp.log(xp.where(allowed, np.ones(count) if prior is None else prior, 1.0))
    errors = (held.errors * xp.sqrt(held.counts)[None]).reshape(count, len(held.y), -1)
    products = errors.reshape(count, -1) @ errors.reshape(count, -1).T

    def weights_of(logs: Any) -> Any:
        found = xp.exp(xp.where(allowed, logs - xp.where(allowed, logs, -1e300).max(), -1e3))
        return found / found.sum()

    # Where a few runs make most of the error, it is they that count. Normal errors count in full.
    squares = (xp.tensordot(weights_of(log_prior), errors, 1) ** 2).sum(axis=1)
    squares = squares / (squares.sum() + 1e-100)
    runs = xp.minimum(held.runs, 3 / (squares @ squares + 1e-12))
    strength = runs * (_WORTH if prior is None else _WORTH_BESIDE_EVIDENCE)

    def step(logs: Any) -> Any:
        slopes = products @ (weights := weights_of(logs))
        excess = (slopes + 1e-100) / (weights @ slopes + 1e-100) - 1
        # Damped by its own size, so that a candidate which is far off loses weight steadily.
        return logs + (log_prior - logs - strength * excess) / (1 + strength * (2 + abs(excess)))

    return weights_of(repeat(step, log_prior, _STEPS, xp))
