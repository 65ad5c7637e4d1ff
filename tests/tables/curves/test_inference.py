import numpy as np
import pytest
from scipy.interpolate import BSpline

import fgp_jax as fgp

T = np.linspace(10, 80, 50)
KNOTS = np.r_[[10] * 3, np.linspace(10, 80, 5), [80] * 3]
COEFFICIENTS = np.random.default_rng(0).uniform(100, 250, (12, 7))
SPLINES = BSpline(KNOTS, COEFFICIENTS.T, 3)


def test_samples_of_splines_give_back_their_basis_and_coefficients(read, wide):
    runs = read(wide(T, SPLINES(T).T)).runs
    curve = runs.space.curve("f")
    assert (curve.size, curve.order, curve.domain) == (7, 4, (10, 80))
    np.testing.assert_allclose(runs["f"], COEFFICIENTS)
    np.testing.assert_allclose(curve.bounds, [COEFFICIENTS.min(), COEFFICIENTS.max()])


def test_the_scale_is_the_variation_between_runs_whatever_they_share(read, wide):
    fine = SPLINES(np.linspace(10, 80, 100_001))
    expected = np.sqrt(12 * fine.var(axis=1).mean())
    runs = read(wide(T, SPLINES(T).T + 1000 * T)).runs
    assert runs.space.curve("f").scale == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "t",
    [
        np.array([0.0, 1]),
        np.array([0.0, 3, 4]),
        np.arange(23.0),
        np.array([0.0, 1, 2, 3, 60]),
        np.geomspace(1, 100, 4),
        np.r_[0:9, 70:79.0],
        np.geomspace(1, 1000, 20),
    ],
)
def test_rough_curves_on_any_grid_lose_nothing(read, wide, t):
    samples = np.random.default_rng(1).normal(size=(6, len(t)))
    runs = read(wide(t, samples)).runs
    np.testing.assert_allclose(runs.curve("f", t), samples, atol=1e-9)
    between = runs.curve("f", np.linspace(t[0], t[-1], 500))
    assert np.abs(between).max() < 5 * np.abs(samples).max()
    assert ((runs.unit >= 0) & (runs.unit <= 1)).all()


@pytest.mark.parametrize("value", [0, -3, 1e20])
def test_constant_columns_get_bounds_around_them(read, value):
    row = ",".join([str(value)] * 6)
    data = read(f"c,f@0,f@1,f@2,g[0],g[1]\n{row}\n{row}\n{row}")
    np.testing.assert_allclose(data.runs.unit, 0.5)
    assert "'c' constant at" in " ".join(data.notices)


def test_resizing_is_the_same_as_reading_with_that_size(read, wide):
    text = "Title\n" + wide(T, SPLINES(T).T)
    data, expected = read(text), read(text, sizes={"f": 12})
    resized = data.resized({"f": 12})
    assert data.sampled == ("f",) and resized.notices == expected.notices
    np.testing.assert_array_equal(resized.runs.matrix, expected.runs.matrix)
    with pytest.raises(fgp.InputError, match="a space has its own sizes"):
        read(text, space=data.runs.space).resized({"f": 12})
