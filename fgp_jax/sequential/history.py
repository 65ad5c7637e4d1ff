"""The record of an optimisation."""

import dataclasses

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.gp.models.model import Model
from fgp_jax.inputs.runs import Runs


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """What `minimize` returns. Printing it gives a summary.

    Attributes:
        runs: every run that was tried, in order.
        y: their outputs, with NaN for each that failed.
        errors: why each of those failed, by its index.
        initial: how many runs were chosen without a model.
        maximize: whether larger outputs are better.
        model: a model of all the runs that succeeded, or None if the loop stopped early.
        stopped: why the loop ended before its budget, or None.
        notice: how the search last dealt with penalty values or a heavy tail, or None.
    """

    runs: Runs
    y: Float[np.ndarray, "runs"]
    errors: dict[int, str]
    initial: int
    maximize: bool = False
    model: Model | None = None
    stopped: str | None = None
    notice: str | None = None

    @property
    def best_run(self) -> Runs:
        """The one run with the best output."""
        return self.runs[self._best_index()]

    @property
    def best_y(self) -> float:
        """The best output."""
        return float(self.y[self._best_index()])

    @property
    def best_so_far(self) -> Float[np.ndarray, "runs"]:
        """The best output after each run; NaN until one has succeeded."""
        return (np.fmax if self.maximize else np.fmin).accumulate(self.y)

    def _best_index(self) -> int:
        if np.isnan(self.y).all():
            raise InputError(f"no run has succeeded: {self.stopped or self.errors}")
        return int((np.nanargmax if self.maximize else np.nanargmin)(self.y))

    def __str__(self) -> str:
        lines = [f"{len(self.y)} runs, of which {len(self.errors)} failed."]
        if not np.isnan(self.y).all():
            lines.append(f"The best output is {self.best_y:.6g}, at index {self._best_index()}.")
        if self.notice:
            lines.append(self.notice)
        if self.stopped:
            lines.append(f"Stopped early: {self.stopped}")
        return "\n".join(lines)
