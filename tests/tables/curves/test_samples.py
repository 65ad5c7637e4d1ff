import re

import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

T = np.linspace(0, 10, 101)
PHASES = np.linspace(0, 3, 6)[:, None]


def waves(t):
    return np.sin(t[None] / 2 + PHASES)


def on_basis(size, t, samples):
    space = fgp.Space(curves={"f": fgp.Curve(size, 4, (-1, 1), (0, 10))})
    return fgp.read_arrays({"f": samples}, {"f": t}, space=space)


def test_projection_and_its_reported_loss_agree_with_scipy():
    samples = waves(T)
    samples[4] += 0.2 * np.sin(9 * T)
    spline = make_lsq_spline(T, samples.T, np.r_[[0] * 3, np.linspace(0, 10, 5), [10] * 3])
    data = on_basis(7, T, samples)
    np.testing.assert_allclose(data.runs["f"], spline.c.T, atol=1e-12)
    loss = np.sqrt(np.mean((spline(T).T - samples) ** 2))
    reported = re.search(
        r"lost (\S+) \(rms\), (\S+)% of its standard deviation; most in run 4", data.notices[0]
    )
    expected = [loss, 100 * loss / samples.std()]
    np.testing.assert_allclose(list(map(float, reported.groups())), expected, rtol=0.05)


@pytest.mark.parametrize("points", [15, 25, 400])
def test_another_grid_gives_the_same_curves_even_on_a_large_basis(points):
    t = np.linspace(10, 0, points)
    np.testing.assert_allclose(on_basis(40, t, waves(t)).runs.curve("f", T), waves(T), atol=0.02)


def test_a_gap_is_bridged_in_its_own_run_only():
    samples = waves(T)
    samples[2, 40:60] = np.nan
    data, whole = on_basis(30, T, samples), on_basis(30, T, waves(T))
    np.testing.assert_allclose(data.runs.curve("f", T), waves(T), atol=0.02)
    np.testing.assert_allclose(data.runs["f"][3:], whole.runs["f"][3:], atol=1e-12)
    assert "lacks 20 samples" in data.notices[0] and "gaps in run 2." in data.notices[1]


def test_samples_beyond_the_domain_are_left_out_aloud():
    t = np.linspace(-1, 11, 121)
    data = on_basis(7, t, waves(t))
    np.testing.assert_allclose(data.runs["f"], on_basis(7, T, waves(T)).runs["f"], atol=1e-9)
    assert "outside the domain [0, 10], at t = -1, -0.9" in data.notices[0]


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (np.linspace(0, 10, 5), "5 points is too coarse for 7 basis functions; sample at least 7"),
        (np.r_[np.linspace(0, 3, 30), 10], "run 0: the grid is too coarse.*between t = 3 and 10"),
        (np.linspace(0, 8, 30), "shorter than its domain. In run 0 it goes from t = 0 to 8"),
        (np.linspace(0, 100, 30), "from 0 to 100 in run 0, largely outside the domain"),
        (np.array([0.0, 1, 1, 2]), "the same t twice"),
    ],
)
def test_a_grid_that_cannot_serve_is_explained(t, message):
    with pytest.raises(fgp.InputError, match=message):
        on_basis(7, t, waves(t))


def test_each_run_may_have_its_own_grid():
    random = np.random.default_rng(0)
    grids = [np.r_[0, random.uniform(0, 10, random.integers(25, 60)), 10] for _ in PHASES]
    samples = [waves(t)[run] for run, t in enumerate(grids)]
    data = fgp.read_arrays({"f": samples, "x": PHASES[:, 0]}, {"f": grids}, y=np.arange(6))
    np.testing.assert_allclose(data.runs.curve("f", T), waves(T), atol=0.01)
    assert data.runs.space.names == ("x", "f") and data.y.tolist() == list(range(6))


@pytest.mark.parametrize(
    ("values", "grids", "message"),
    [
        ({"f": waves(T)}, {"g": T}, "unknown input 'g'"),
        ({"f": waves(T)}, {"f": T[1:]}, "101 samples at 100 values of t"),
        ({"f": waves(T), "x": [1, 2]}, {"f": T}, "same number of runs"),
        ({"f": [[1, 2], [np.nan, np.nan]]}, {"f": [0, 1]}, "no samples in run 1"),
        ({"f": [[1], [2]]}, {"f": [0]}, "two or more values of t"),
        ({"x": [1, np.nan]}, {}, "'x' has NaN at index 1"),
    ],
)
def test_bad_arrays_are_named(values, grids, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.read_arrays(values, grids)


def test_an_inferred_basis_is_no_finer_than_random_grids_can_fix():
    random = np.random.default_rng(0)
    grids = [np.r_[0, random.uniform(0, 10, 60), 10] for _ in PHASES]
    samples = [waves(t)[run] + random.normal(0, 0.02, len(t)) for run, t in enumerate(grids)]
    error = fgp.read_arrays({"f": samples}, {"f": grids}).runs.curve("f", T) - waves(T)
    assert np.sqrt(np.mean(error**2)) < 0.02  # smoother than the samples themselves
