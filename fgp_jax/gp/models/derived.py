"""How models that are built from other models answer the functions of a model."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from fgp_jax.inputs.runs import Runs


class Derived(abc.ABC):
    """A model that is not the fit of one spec to its `y`, and so has its own way to learn."""

    runs: Runs

    @abc.abstractmethod
    def _update(self, runs: Runs, y: Any, noise_variance: Any) -> Any: ...

    @abc.abstractmethod
    def _notices(self) -> list[str]: ...

    @abc.abstractmethod
    def _describe(self) -> str: ...

    def _cross_validated(self, key: Array, folds: int, groups: Any) -> Any:
        """The cross-validation of a model that leaves it to its members; else None."""
        return None

    def _predicted_without(self, key: Array, kept: np.ndarray, held: np.ndarray) -> Any:
        """The `held` runs as a fit to the `kept` ones predicts them, on each leaf's last axis."""
        raise NotImplementedError

    def _joined(self, prediction: Any) -> Any:
        """Those predictions in their final form, once they are joined."""
        return prediction


class Composite(Derived):
    """A model whose output is not one number."""

    # How a user gets a model of a number from it.
    _to_number = ""

    @abc.abstractmethod
    def _predict(self, new: Runs, observation: bool, quantiles: Sequence[float] | None) -> Any: ...

    @abc.abstractmethod
    def _sample_paths(self, key: Array, new: Runs, n: int, observation: bool) -> Any: ...
