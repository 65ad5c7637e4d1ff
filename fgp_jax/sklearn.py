"""A Gaussian process as a scikit-learn regressor, the extra `sklearn`."""

import functools
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

import fgp_jax as fgp
from fgp_jax.errors import warn
from fgp_jax.tables.features import features_space

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("this needs scikit-learn: pip install 'fgp_jax[sklearn]'") from error

__all__ = ["FunctionalGPRegressor"]


def _noise_by_name(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Warn of a third argument with no name, which other regressors take as `sample_weight`."""

    @functools.wraps(fit)
    def checked(*arguments: Any, **named: Any) -> Any:
        if len(arguments) > 3 and arguments[3] is not None:
            warnings.warn(
                "The third argument of fit is each run's noise variance, not its sample_weight: a "
                "larger value counts for less. Write noise_variance= if that is what you mean.",
                stacklevel=2,
            )
        return fit(*arguments, **named)

    return checked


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
            pandas' dtype `category` need not be named, and have the levels that it declares.
        log: without a space, the columns of a frame that are on a log scale.
        random_state: places the starts of the search. A number n means `jax.random.key(n)`.

    Attributes:
        model_: the fitted `fgp.Model`, for `fgp.importance`, `fgp.save` and the rest. For a y of
            several columns, `fgp.Models` by the columns' names, or else by y0, y1 and so on.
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @_noise_by_name
    def fit(self, X: Any, y: Any, noise_variance: Any = None) -> Self:
        """Fit to the outputs `y`, with the known `noise_variance` of each if there is one.

        Each column of `y` gets a model of its own. A masked value is an output that its run lacks.

        Args:
            X: the inputs, with a row for each run.
            y: `(n,)` outputs, or `(n, k)` for several.
            noise_variance: one number, one for each run, or one for each value of `y`.
        """
        _ensure_setup()
        self.__dict__.pop("model_", None)  # or a failure would leave it with another X's columns
        gaps, names = np.ma.getmask(y), list(map(str, getattr(y, "columns", ())))
        y = y.filled(0) if np.ma.isMaskedArray(y) else y
        y = np.where(gaps, np.nan, validate_data(self, y=y, y_numeric=True, multi_output=True))
        runs, notices = self._read(X, self.space, training=True)
        check_consistent_length(runs.matrix, y)
        if np.any(gaps):
            notices += (f"Left out the masked values of y, {np.sum(gaps):,} in all.",)
            warn(notices[-1], fgp.TableWarning)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        outputs, noise = _by_output(y.reshape(len(y), -1), noise_variance, names)
        if not isinstance(outputs, dict) and np.any(gaps):
            kept = np.flatnonzero(~gaps)
            runs, outputs, noise = runs[kept], outputs[kept], None if noise is None else noise[kept]
        model = fgp.fit(jax.random.key(int(seed)), runs, outputs, self.spec, noise_variance=noise)
        for each in _each(model):
            if not each.status.ok:
                raise fgp.InputError(f"the fit {each.status}")
        # JAX's own arrays would be rounded when unpickled in a process without float64.
        self.model_, self.notices_ = jax.device_get(model), notices
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean; or that and the standard deviation or covariance of the noise-free output.

        If y had several columns, each array has one more axis for them, at its end.
        """
        check_is_fitted(self, "model_")
        if return_std and return_cov:
            raise fgp.InputError("ask for return_std or return_cov, not both")
        _ensure_setup()
        runs, models = self._read(X, self.model_.space, training=False)[0], _each(self.model_)
        found = [fgp.predict(model, runs) for model in models]
        mean = _stacked([each.mean for each in found])
        if return_cov:
            return mean, _stacked([fgp.covariance(model, runs) for model in models])
        return (mean, _stacked([each.std for each in found])) if return_std else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the columns of `y`. Rows with a masked value do not count."""
        if np.ma.is_masked(y):
            whole = ~y.mask.reshape(len(y), -1).any(axis=1)
            y, sample_weight = y.filled(0), whole * (1 if sample_weight is None else sample_weight)
        return super().score(X, y, sample_weight)

    def _read(
        self, X: Any, space: fgp.Space | None, training: bool
    ) -> tuple[fgp.Runs, tuple[str, ...]]:
        # A frame goes to the reader as it is, since a curve may have gaps and a label text.
        is_table = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
        is_table &= training or hasattr(self, "feature_names_in_")
        least, sizes = (2, self.sizes) if training else (1, None)
        if np.ma.is_masked(X):
            raise fgp.InputError(
                "X has masked values, and only a curve's samples may have gaps; give a data frame "
                "with columns such as force@0.5"
            )
        cells = X if is_table else check_array(X, ensure_min_samples=least, estimator=self)
        validate_data(self, X, reset=training, skip_check_array=True)
        category, log = (
            [each] if isinstance(each, str) else list(each) for each in (self.category, self.log)
        )
        if not hasattr(self, "feature_names_in_"):
            if category or log:
                raise fgp.InputError("category and log name columns, so X must be a data frame")
            data = fgp.read_arrays(_by_input(cells, space), space=space, sizes=sizes)
            return data.runs, data.notices
        frame = _plain(pd.DataFrame(cells, columns=self.feature_names_in_), category, space)
        if space is None:
            space, notices = features_space(frame, sizes, category, log)
            with warnings.catch_warnings(action="ignore", category=fgp.TableWarning):  # as just now
                data = fgp.read_table(frame, space=space)
        else:
            kinds: Any = {"category": category, "log": log} if training else {}
            data = fgp.read_table(frame, space=space, sizes=sizes, **kinds)
            notices = data.notices
        if len(data.runs) != len(frame):
            raise fgp.InputError("X needs one row for each run, with columns such as force@0.5")
        return data.runs, notices


def _plain(frame: pd.DataFrame, category: list[str], space: fgp.Space | None) -> pd.DataFrame:
    """The frame with truth values and dates as numbers, and no index to be taken for an input."""
    frame = frame.rename_axis([None] * frame.index.nlevels)
    for name, column in frame.select_dtypes(["bool", "datetime", "datetimetz"]).items():
        declared = space.inputs.get(str(name)) if isinstance(space, fgp.Space) else None
        if name not in category and not isinstance(declared, fgp.Category):
            if column.dtype.kind == "M":
                column = (column - pd.Timestamp(0, tz=column.dt.tz)).dt.total_seconds()
            frame[name] = column.astype(float)
    return frame


def _by_output(y: np.ndarray, noise: Any, names: list[str]) -> tuple[Any, Any]:
    """The outputs and their noise as `fgp.fit` takes them: in dicts, if there are several."""
    noises: Any = [None] * y.shape[1]
    if noise is not None:
        noise = np.ma.asarray(noise, float).filled(np.nan)
        if noise.shape not in ((), (len(y),), y.shape):
            raise fgp.InputError(
                "noise_variance must be one number, one for each run, or one for each value of y; "
                f"got shape {noise.shape} for {len(y)} runs"
            )
        noises = np.where(np.isnan(y.T), 0, noise.T)
    if y.shape[1] == 1:
        return y[:, 0], noises[0]
    if len(set(names)) < y.shape[1]:
        names = [f"y{index}" for index in range(y.shape[1])]
    return dict(zip(names, y.T, strict=True)), dict(zip(names, noises, strict=True))


def _each(model: Any) -> list[fgp.Model]:
    return list(model.values()) if isinstance(model, Mapping) else [model]


def _stacked(arrays: list[Any]) -> np.ndarray:
    return np.stack(arrays, axis=-1) if len(arrays) > 1 else np.array(arrays[0])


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
