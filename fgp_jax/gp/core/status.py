"""How a fit went."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fgp_jax.gp.core.process import Process
from fgp_jax.tracing import array_module, is_concrete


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


def outcome(
    process: Process, converged: Any = True, evaluations: Any = 0
) -> tuple[Float[Array, ""], Status]:
    """The log-likelihood of the component with most weight, and the status."""
    assert process.solutions is not None
    own = (process.solutions.log_likelihood, process.solutions.jitter, process.weights)
    xp = array_module(own, converged, evaluations)
    values, jitters, weights = map(xp.asarray, own)
    value, jitter = values[weights.argmax()], jitters[weights.argmax()]
    return value, Status(xp.isfinite(value), xp.bool(converged), jitter, xp.int64(evaluations))
