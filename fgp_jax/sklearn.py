"""A Gaussian process as a scikit-learn regressor, the extra `sklearn`."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

import fgp_jax as fgp

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("this needs scikit-learn: pip install 'fgp_jax[sklearn]'") from error

__all__ = ["FunctionalGPRegressor"]


class FunctionalGPRegressor(RegressorMixin, BaseEstimator):
    """`fgp.fit` and `fgp.predict` for pipelines, searches and cross-validation.

    X is a data frame whose columns are named as for `fgp.read_table`, such as `thickness`,
    `force@0.5` or `force[0]`. Or it is an array: each column is then a scalar, or with a `space`
    the columns are those of `Runs.matrix`. Where float64 is off, it calls `fgp.setup()` itself.

    Args:
        spec: what to fit; `fgp.auto_model()` by default.
        space: the inputs. By default they are inferred from the training data.
        sizes: without a space, the basis size of any sampled curves, by name.
        category: without a space, the columns of a frame that are a choice among levels. Those of
            pandas' dtype `category` need not be named.
        log: without a space, the columns of a frame that are on a log scale.
        random_state: places the starts of the search. A number n means `jax.random.key(n)`.

    Attributes:
        model_: the fitted `fgp.Model`, for `fgp.importance`, `fgp.save` and the rest.
        notices_: what the reader of X chose, assumed or left out.
    """

    def __init__(
        self,
        spec: fgp.ModelSpec | None = None,
        *,
        space: fgp.Space | None = None,
        sizes: Mapping[str, int] | None = None,
        category: str | Sequence[str] = (),
        log: str | Sequence[str] = (),
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.spec = spec
        self.space = space
        self.sizes = sizes
        self.category = category
        self.log = log
        self.random_state = random_state

    def fit(self, X: Any, y: Any, noise_variance: Any = None) -> Self:
        """Fit to the outputs `y`, with the known `noise_variance` of each if there is one."""
        _ensure_setup()
        self.__dict__.pop("model_", None)  # or a failure would leave it with another X's columns
        y = validate_data(self, y=y, y_numeric=True)
        data = self._read(X, self.space, self.sizes, training=True)
        check_consistent_length(data.runs.matrix, y)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        key = jax.random.key(int(seed))
        model = fgp.fit(key, data.runs, y, self.spec, noise_variance=noise_variance)
        if not model.status.ok:
            raise fgp.InputError(f"the fit {model.status}")
        # JAX's own arrays would be rounded when unpickled in a process without float64.
        self.model_, self.notices_ = jax.device_get(model), data.notices
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean; or that and the standard deviation or covariance of the noise-free output."""
        check_is_fitted(self, "model_")
        if return_std and return_cov:
            raise fgp.InputError("ask for return_std or return_cov, not both")
        _ensure_setup()
        runs = self._read(X, self.model_.space, None, training=False).runs
        found = fgp.predict(self.model_, runs)
        if return_cov:
            return np.array(found.mean), np.array(fgp.covariance(self.model_, runs))
        return (np.array(found.mean), np.array(found.std)) if return_std else np.array(found.mean)

    def _read(
        self, X: Any, space: fgp.Space | None, sizes: Mapping[str, int] | None, training: bool
    ) -> fgp.Dataset:
        # A frame goes to the reader as it is, since a curve may have gaps and a label text.
        is_table = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
        is_table &= training or hasattr(self, "feature_names_in_")
        least = 2 if training else 1
        cells = X if is_table else check_array(X, ensure_min_samples=least, estimator=self)
        validate_data(self, X, reset=training, skip_check_array=True)
        category, log = (
            [each] if isinstance(each, str) else list(each) for each in (self.category, self.log)
        )
        if not hasattr(self, "feature_names_in_"):
            if category or log:
                raise fgp.InputError("category and log name columns, so X must be a data frame")
            return fgp.read_arrays(_by_input(cells, space), space=space, sizes=sizes)
        frame = pd.DataFrame(cells, columns=self.feature_names_in_)
        # The reader would take a named index for an input.
        frame = frame.rename_axis([None] * frame.index.nlevels)
        if space is None:
            category = list(dict.fromkeys([*category, *frame.select_dtypes("category")]))
        kinds: Any = {"category": category, "log": log} if training else {}
        data = fgp.read_table(frame, space=space, sizes=sizes, **kinds)
        if len(data.runs) != len(frame):
            raise fgp.InputError("X needs one row for each run, with columns such as force@0.5")
        return data


def _by_input(matrix: np.ndarray, space: fgp.Space | None) -> dict[str, Any]:
    if not isinstance(space, fgp.Space):
        return {f"x{index}": column for index, column in enumerate(matrix.T)}
    runs = fgp.Runs.from_matrix(space, matrix)
    named = [name for name, each in space.scalars.items() if isinstance(each, fgp.Category)]
    return {name: runs.levels(name) if name in named else runs[name] for name in space.names}


def _ensure_setup() -> None:
    """A worker of `n_jobs` starts without the settings of the process that it works for."""
    if not jax.config.values["jax_enable_x64"]:
        fgp.setup()
