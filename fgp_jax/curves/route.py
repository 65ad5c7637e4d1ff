"""A route: one way to predict curves from runs. A model of curves tries several and mixes them."""

import abc
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import in_threads, program
from fgp_jax.settings import BySettings
from fgp_jax.validation.splits import Split

# What stands for a value that is not finite: so far off that the route gets no weight there.
FAILED = 1e9


class Forecast(NamedTuple):
    """What a route's `predict` may return in place of the means alone, if it knows its own doubt.

    Only its pattern over runs and times counts, since the bands are sized on runs held out.

    Attributes:
        mean: the predicted curves.
        variance: of each value, or None.
        deviations: changes of all curves together whose squares sum to a further variance, or
            None. An ensemble gives each member less the mean, over the root of their number.
    """

    mean: Float[Array, "runs times"]
    variance: Float[Array, "runs times"] | None = None
    deviations: Float[Array, "runs draws times"] | None = None

    @property
    def total_variance(self) -> Float[Array, "runs times"]:
        """The variance from both sources."""
        own = 0 * self.mean if self.variance is None else self.variance
        return own if self.deviations is None else own + (self.deviations**2).sum(axis=-2)


class Folds:
    """How one fit holds its runs out, for all routes alike.

    Attributes:
        splits: for each fold, the rows to predict (`held`) and those to do without (`unseen`).
    """

    def __init__(self, splits: Sequence[Split] = ()) -> None:
        self.splits = splits
        self._found: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def once(self, label: Hashable, work: Callable[[], Any]) -> Any:
        """The result of `work()`, done only for the first route that asks under this label."""
        with self._lock:
            if label not in self._found:
                self._found[label] = work()
            return self._found[label]

    def joined(self, predicted: Callable[[int], Any], y: OutputCurve) -> Forecast:
        """All runs' curves, from `predicted(fold)`: the means and variances of its held runs."""
        found, folds = np.empty((2, *y.values.shape)), range(len(self.splits))
        for split, own in zip(self.splits, in_threads(predicted, folds), strict=True):
            found[:, split.held] = own
        return Forecast(*found)


class Route(abc.ABC):
    """A way from runs to output curves. Subclass it as a frozen dataclass, for `fit(routes=...)`.

    Give it a `name`, a `fit` and a `predict`. The model holds runs out, weighs the route against
    the others and sizes the bands. The other methods have defaults.

    In every method `y` has one grid `y.t` for all runs, NaN in its gaps, and is in standard units:
    all its values together have a mean of 0 and a variance of 1. Predictions are in those units.

    Attributes:
        name: what `model.weights` and printed summaries call it.
        description: a few words on what it predicts, for the same summaries.
        pessimism: how many times its squared errors in `cross_fit` exceed those on new runs, as
            they do if one member stands in for an ensemble. Weights and bands allow for it.
    """

    name: str
    description: str = ""
    pessimism: float = 1.0

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, runs: Runs, y: OutputCurve) -> Any:
        """Learn from these runs, with any library, and return the state that `predict` needs.

        A state is made of arrays and `Sampler`s, in any dicts, tuples and lists. Several folds may
        be fitted at once, in threads.
        """

    @abc.abstractmethod
    def predict(self, state: Any, runs: Runs) -> Float[Array, "runs times"] | Forecast:
        """The curves of new runs at the times `y.t`, or a `Forecast` of them.

        It is compiled, and differentiated in the runs, so write it with `jax.numpy`.
        """

    def suits(self, runs: Runs, y: OutputCurve, is_needed: bool) -> bool:
        """Whether to try it on these data. `is_needed` says that the components are not allowed."""
        return True

    def cross_fit(
        self, key: PRNGKeyArray, runs: Runs, y: OutputCurve, folds: Folds
    ) -> tuple[Any, Forecast]:
        """The state given all runs, and each run's curve as predicted without its fold.

        By default each fold is fitted afresh. Replace it if folds can share their work.
        """

        def predicted(fold: int) -> Any:
            held, unseen = folds.splits[fold]
            kept = np.delete(np.arange(len(runs)), unseen)
            return self._moments(self.fit(key, runs[kept], y[kept]), runs[held], len(y.t))

        return self.fit(key, runs, y), folds.joined(predicted, y)

    def update(self, state: Any, runs: Runs, y: OutputCurve, known: int) -> Any:
        """The state given these runs, of which it has seen the first `known`: by default anew."""
        return self.fit(jax.random.key(0), runs, y)

    def notices(self, state: Any, runs: Runs, y: OutputCurve) -> list[str]:
        """Plain sentences on what it has assumed. `state` is None if the model does not use it."""
        return []

    def error_share(self, squares: float, noise: float) -> float:
        """The size of new errors over that of held-out ones, given their mean square and noise."""
        share = min(noise / (squares + 1e-300), 1)
        return float(np.sqrt(share + (1 - share) / self.pessimism))

    @property
    def _predictor(self) -> "Route":
        """A route that predicts the same from any state. Routes with equal ones share code."""
        return self

    def _forecast(self, state: Any, runs: Runs, times: int) -> Forecast:
        """`predict`, checked."""
        try:
            found = self.predict(state, runs)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"the route {self.name!r} must predict with jax.numpy, and without Python's if or "
                f"float on the values: {str(error).splitlines()[0]}"
            ) from error
        except (IndexError, TypeError) as error:
            if "Tracer" not in str(error):
                raise
            raise InputError(
                f"the route {self.name!r} uses a value of its state as a size or a slice. All of a "
                "state is traced, so keep counts as fields of the route: "
                f"{str(error).splitlines()[0]}"
            ) from error
        found = found if isinstance(found, Forecast) else Forecast(found)
        shapes = [getattr(each, "shape", None) for each in found]
        ends = [shapes[0], shapes[1] or shapes[0], shapes[2][::2] if shapes[2] else shapes[0]]
        if set(ends) != {(len(runs), times)}:
            raise InputError(
                f"the route {self.name!r} must predict an array or a Forecast with the shape "
                f"(runs, times), here {(len(runs), times)}; got {jax.tree.map(np.shape, found)}"
            )
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, FAILED), found)

    def _moments(self, state: Any, runs: Runs, times: int) -> tuple[Any, Any]:
        """The means and variances of concrete runs."""
        leaves = jax.tree.leaves(state)
        if odd := [each for each in leaves if np.asarray(each).dtype.kind not in "biuf"]:
            raise InputError(
                f"the route {self.name!r} must return only arrays from its fit, in any dicts, "
                f"tuples and lists; got a {type(odd[0]).__name__}"
            )
        run = functools.partial(_moments, BySettings(self._predictor), times, state)
        return by_chunks(lambda rows: run(runs[rows]), np.arange(len(runs)), size=8)


@program(static=2, effort=1)
def _moments(route: BySettings, times: int, state: Any, runs: Runs) -> tuple[Array, Array]:
    found = route.value._forecast(state, runs, times)
    return found.mean, found.total_variance
