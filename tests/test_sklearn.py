import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import fgp_jax as fgp
from fgp_jax.sklearn import FunctionalGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.ExtrapolationWarning")

SPACE = fgp.Space({"a": (0, 1)}, {"force": fgp.Curve(5, domain=(0, 2))})
SPEC = fgp.paper_model()
RUNS, NEW = (
    fgp.Runs.from_unit(SPACE, np.random.default_rng(seed).random((n, SPACE.width)))
    for seed, n in [(0, 20), (1, 6)]
)
Y = np.sin(3 * RUNS["a"]) + RUNS["force"].mean(axis=1)
FORMS = {
    "samples": lambda runs: fgp.to_frame(runs, samples=11),
    "coefficients": lambda runs: fgp.to_frame(runs).iloc[:, ::-1],
    "array": lambda runs: runs.matrix,
}
X, X_NEW = FORMS["samples"](RUNS), FORMS["samples"](NEW)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_of_x_gives_the_librarys_model(form):
    model = fgp.fit(jax.random.key(3), RUNS, Y, SPEC)
    expected = fgp.predict(model, NEW)
    regressor = clone(FunctionalGPRegressor(SPEC, space=SPACE, random_state=3)).fit(form(RUNS), Y)
    found = regressor.predict(form(NEW), return_std=True)
    np.testing.assert_allclose(found, (expected.mean, expected.std), atol=5e-5)
    covariance = regressor.predict(form(NEW), return_cov=True)[1]
    np.testing.assert_allclose(np.diag(covariance), found[1] ** 2, rtol=1e-3)


def test_a_frames_curve_is_found_despite_a_gap_and_its_index_is_no_input():
    frame = X.set_axis(pd.Index(Y, name="measured"))
    frame.iloc[3, 5] = np.nan
    with pytest.warns(fgp.TableWarning, match="force"):
        regressor = FunctionalGPRegressor(SPEC, sizes={"force": 5}).fit(frame, pd.Series(Y))
    assert regressor.model_.space.names == ("a", "force") and regressor.notices_
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        unnamed = regressor.predict(X_NEW.to_numpy())
    np.testing.assert_array_equal(unnamed, regressor.predict(X_NEW))


def test_bad_data_is_refused_and_leaves_no_earlier_model():
    regressor = FunctionalGPRegressor(SPEC, space=SPACE).fit(X, Y)
    with pytest.raises(ValueError, match="feature names should match"):
        regressor.predict(X_NEW.drop(columns="force@1"))
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        regressor.fit(X, Y[1:])
    with pytest.raises(fgp.InputError, match="6"):
        regressor.fit(X.to_numpy(), Y)
    with pytest.raises(NotFittedError):
        regressor.predict(X_NEW)


def test_a_search_over_a_pipeline_finds_the_better_model():
    blind = FunctionTransformer(lambda frame: frame.assign(a=frame["a"].to_numpy()[::-1]))
    pipeline = make_pipeline("passthrough", FunctionalGPRegressor(SPEC, space=SPACE))
    grid = {"passthrough": [blind, "passthrough"], "functionalgpregressor__random_state": [1]}
    search = GridSearchCV(pipeline, grid, cv=10, scoring="neg_mean_squared_error").fit(X, Y)
    assert search.best_index_ == 1 and -search.best_score_ < 0.2 * Y.var()
    assert search.best_estimator_.predict(X_NEW, return_std=True)[1].min() > 0


WITHOUT_SETUP = """
import pickle, sys
from sklearn.model_selection import cross_val_score
regressor, X, y, new = pickle.load(sys.stdin.buffer)
scores = cross_val_score(regressor, X, y, n_jobs=2, error_score="raise")
pickle.dump((regressor.predict(new, return_std=True), scores), sys.stdout.buffer)
"""


def test_a_frames_categories_are_inputs():
    rate, alloy = np.geomspace(1e-4, 1, 12), np.resize(["steel", "brass"], 12)
    X, y = pd.DataFrame({"rate": rate, "alloy": alloy}), np.log10(rate) + 3 * (alloy == "brass")
    new, spec = (
        pd.DataFrame({"rate": 0.002, "alloy": ["brass", "steel"]}),
        fgp.paper_model(starts=1),
    )
    for frame, named in ((X, "alloy"), (X.astype({"alloy": "category"}), ())):
        fitted = FunctionalGPRegressor(spec, category=named, log="rate").fit(frame, y)
        np.testing.assert_allclose(fitted.predict(new), np.log10(0.002) + [3, 0], atol=0.01)
    with pytest.raises(fgp.InputError, match="must be a data frame"):
        FunctionalGPRegressor(spec, log="rate").fit(rate[:, None], y)


QUICK = fgp.paper_model(starts=1)
A = np.random.default_rng(0).permutation(np.linspace(0, 1, 12))


@pytest.mark.parametrize(
    ("name", "column", "numbers"),
    [
        ("layers", np.arange(1, 13), np.arange(1, 13)),
        ("case", np.arange(12) // 4, np.arange(12) // 4),
        ("Unnamed: 0", A[::-1], A[::-1]),
        ("coated", np.arange(12) % 2 == 0, np.arange(12) % 2 == 0),
        ("cast", pd.date_range("2024-05-01", periods=12), np.arange(12)),
    ],
)
def test_every_column_is_a_feature_as_in_an_array(name, column, numbers):
    X, y = pd.DataFrame({name: column, "time": A}), np.sqrt(1.0 + numbers) + A
    fitted = FunctionalGPRegressor(QUICK).fit(X[:-1], y[:-1])
    assert set(fitted.model_.space.names) == set(X)
    np.testing.assert_allclose(fitted.predict(X[-1:]), y[-1], atol=0.05)


def test_declared_levels_outlast_a_fold_and_text_is_a_category():
    alloy = pd.Categorical(["steel"] * 11 + ["zinc"])
    X = pd.DataFrame({"a": A, "alloy": alloy, "side": np.resize(["left", "right"], 12)})
    fitted = FunctionalGPRegressor(QUICK).fit(X[:-1], A[:-1] + (X.side == "left")[:-1])
    assert fitted.model_.space.scalars["side"].levels == ("left", "right")
    with pytest.warns(UserWarning, match="zinc"):
        std = fitted.predict(X[-2:], return_std=True)[1]
    assert std[1] > std[0]


def test_each_column_of_y_has_its_own_model_and_a_mask_is_a_gap():
    X, truth = pd.DataFrame({"a": A}), np.column_stack([np.sin(3 * A), 50 * A**2])
    fitted = FunctionalGPRegressor(QUICK).fit(X, pd.DataFrame(truth, columns=["z", "b"]))
    assert list(fitted.model_) == ["z", "b"]
    mean, covariance = pickle.loads(pickle.dumps(fitted)).predict(X[:3], return_cov=True)
    np.testing.assert_allclose(mean, truth[:3], atol=0.01)
    assert covariance.shape == (3, 3, 2)
    y = np.ma.masked_equal(np.where(truth == truth[A.argsort()[5], 0], -999, truth), -999)
    for given, expected in (y, truth), (y[:, 0], truth[:, 0]):
        with pytest.warns(fgp.TableWarning, match="masked"):
            fitted.fit(X, given, noise_variance=1e-8)
        np.testing.assert_allclose(fitted.predict(X), expected, atol=0.01)
        assert fitted.score(X, given) > 0.999
    with pytest.raises(fgp.InputError, match="masked"):
        fitted.fit(y, A)


def test_a_third_argument_is_still_the_noise_but_says_so():
    with pytest.warns(UserWarning, match="not its sample_weight"):
        fitted = FunctionalGPRegressor(QUICK).fit(A[:, None], A**2, A / 100)
    np.testing.assert_array_equal(fitted.model_.noise_variance, A / 100)


@pytest.mark.slow
def test_a_pickle_and_parallel_workers_need_no_setup():
    regressor = FunctionalGPRegressor(SPEC, space=SPACE).fit(X, Y)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_SETUP],
        input=pickle.dumps((regressor, X, Y, X_NEW)),
        stdout=subprocess.PIPE,
        env=os.environ | {"JAX_ENABLE_X64": "0"},
        check=True,
        timeout=600,
    )
    predicted, scores = pickle.loads(done.stdout)
    np.testing.assert_allclose(predicted, regressor.predict(X_NEW, return_std=True), rtol=1e-10)
    np.testing.assert_allclose(scores, cross_val_score(regressor, X, Y), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")
@estimator_checks.parametrize_with_checks([FunctionalGPRegressor(fgp.auto_model(quick=True))])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.optimised
def test_scikit_learns_check_of_column_names():
    name, regressor = FunctionalGPRegressor.__name__, FunctionalGPRegressor()
    estimator_checks.check_dataframe_column_names_consistency(name, regressor)
