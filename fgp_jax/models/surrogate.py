"""The one base class of every fitted model."""

import abc
import copy
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.errors import ExtrapolationWarning, InputError, warn
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.models.labels import Labels, checked_labels
from fgp_jax.progress import progress_bar
from fgp_jax.runtime import require_float64
from fgp_jax.tracing import array_module, is_concrete, require_key
from fgp_jax.validation.splits import Plan, Split, plan_for


class Surrogate(abc.ABC):
    """A fitted model of any kind: what `fit`, `summarize`, `condition` and `load` return.

    Each function that takes a model, such as `fgp.predict`, calls the method of the same name, and
    describes the arguments. Every built-in kind is a pytree, and printing one gives a summary.

    Attributes:
        runs: the training runs.
        kind: what model files call this class.
    """

    runs: Runs
    kind: ClassVar[str] = ""
    # Not a field: as part of the pytree, each new label would compile the caller's functions anew.
    _labels = Labels()
    # How a user gets a model of one number from it.
    _to_number: ClassVar[str] = "this kind of model is not built on a Gaussian process"

    @abc.abstractmethod
    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> Any:
        """The distribution of the output at the runs `new`; see `fgp.predict`."""

    @abc.abstractmethod
    def sample_paths(
        self, key: PRNGKeyArray, new: Runs, n: int = 1, *, observation: bool = False
    ) -> Any:
        """`n` joint draws of the output at the runs `new`; see `fgp.sample_paths`."""

    @abc.abstractmethod
    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        """The model with more runs, at the same parameters; see `fgp.update`."""

    @abc.abstractmethod
    def refit(self, key: PRNGKeyArray, rows: Any) -> "Surrogate":
        """A model made in the same way as this one, from only the training runs at `rows`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What printing the model shows: how well it predicts, what matters, and any notices."""

    def details(self) -> str:
        """The insides that `describe` leaves out, if any; see `fgp.describe`."""
        return ""

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        return []

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.runs.space

    @property
    def outputs(self) -> Mapping[str | None, "Surrogate"]:
        """The model of each output, by name. A lone output without a name is under None."""
        return {self.labels.output: self}

    @property
    def labels(self) -> Labels:
        """What the output and the runs are called; see `labelled`."""
        return self._labels

    def labelled(
        self,
        output: str | None = None,
        ids: Iterable[object] | None = None,
        extents: Mapping[str, tuple[float, float]] | None = None,
        crashed: Iterable[Iterable[float]] | None = None,
    ) -> Self:
        """The same model with these `Labels`. What is None stays as it was.

        Labels survive `update`, `save` and `load`. They are no part of the pytree, so a model
        that comes out of `jit`, `vmap` or `jax.tree.map` has none.
        """
        given = zip((output, ids, extents, crashed), self._labels, strict=True)
        labels = checked_labels(self.runs, *(old if new is None else new for new, old in given))
        model = copy.copy(self)
        object.__setattr__(model, "_labels", labels)
        return model

    def cross_validate(
        self,
        key: PRNGKeyArray,
        folds: int = 5,
        *,
        groups: Sequence[Any] | np.ndarray | None = None,
        refit: Callable[..., Any] | None = None,
    ) -> Any:
        """Each training run as a fit to the other folds predicts it; see `fgp.cross_validate`."""
        require_key(key)
        plan = plan_for(self.runs, folds, groups, self._least_runs)
        if caution := plan.caution():
            warn(caution)
        return self._predicted_by_refits(key, plan, self._refitter(refit))

    def stored(self) -> Stored:
        """What `save` writes: a dict for JSON, arrays by name, and any models inside this one."""
        raise InputError(f"a {type(self).__name__} cannot be saved, as it does not define stored()")

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        """The inverse of `stored`, for `load`. `archive.array(name, shape)` reads an array."""
        raise InputError(f"a {cls.__name__} cannot be loaded, as it does not define restored()")

    # What a kind may change of the above.

    @property
    def _least_runs(self) -> int:
        """With fewer runs it cannot be made."""
        return 6

    @property
    def _curves(self) -> "fgp.CurveModel | None":
        """The model of curves that it is, or that it draws on."""
        return None

    def _as_number(self) -> "fgp.Model":
        """This model, if it is one of a single number."""
        raise InputError(f"this needs a model of one number; {self._to_number}")

    def _refitter(self, fit: Callable[..., Any] | None) -> Callable[[Array, Any], "Surrogate"]:
        """`refit`, or its like with the user's own function in place of `fit`."""
        if fit not in (None, fgp.fit):
            raise InputError(
                "refit is for models of one number; this one is refitted as it was made"
            )
        return self.refit

    def _predicted_by(self, fitted: "Surrogate", rows: Any) -> Any:
        """Some training runs as a refit predicts them, with the runs on each leaf's last axis."""
        return fitted.predict(self.runs[rows], observation=True)

    def _joined(self, prediction: Any) -> Any:
        """Those predictions in their final form, once they are joined."""
        return prediction

    def _predicted_by_refits(
        self, key: Array, plan: Plan, refit: Callable[..., "Surrogate"], each: Callable = map
    ) -> Any:
        """Each split's prediction from a fit of its own, in the order of the runs. `each` maps."""
        n, xp = len(self.runs), array_module(key, self)
        order = xp.arange(n) if plan.apart else xp.asarray(jax.random.permutation(key, n))
        rows = [order[split.held] for split in plan.splits]

        def predicted(split: Split, held: Any) -> Any:
            fitted = refit(key, order[np.delete(np.arange(n), split.unseen)])
            advance()
            return self._predicted_by(fitted, held)

        with (
            warnings.catch_warnings(action="ignore", category=ExtrapolationWarning),
            progress_bar("Refitting", len(rows)) as advance,
        ):
            pieces = list(each(predicted, plan.splits, rows))
        restore: Array = xp.argsort(xp.concatenate(rows))
        found = jax.tree.map(lambda *parts: xp.concatenate(parts, -1)[..., restore], *pieces)
        return jax.device_put(self._joined(found))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.runs!r})"

    def __str__(self) -> str:
        return self.describe() if is_concrete(self) and self.runs.matrix.ndim == 2 else repr(self)


def checked_model(model: Any) -> Surrogate:
    """Refuse anything but a model."""
    require_float64()
    if not isinstance(model, Surrogate):
        raise InputError(f"expected a model from fgp.fit or fgp.load, got {type(model).__name__}")
    return model
