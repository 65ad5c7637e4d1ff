import jax
import numpy as np
import pytest
from scipy import stats

import fgp_jax as fgp

KEY = jax.random.key(0)
SPACE = fgp.Space(
    {
        "plies": fgp.Scalar(2, 9, integer=True),
        "rate": fgp.Scalar(1e-6, 1, log=True),
        "wind": fgp.Scalar(0, 360, periodic=True),
        "alloy": fgp.Category(["A", "B", "C"]),
    }
)
SHARES = fgp.Space(dict.fromkeys("abc", (0, 1)), constraints=["a + b + c == 1"])


def counts(runs, name):
    return np.unique(runs[name], return_counts=True)[1].tolist()


def alike(first, second):
    """Whether no column of two samples differs by Kolmogorov and Smirnov's test, at 1 in 1,000."""
    return stats.ks_2samp(first, second, method="asymp").pvalue.min() > 1e-3 / first.shape[1]


def test_a_design_is_balanced_and_stays_so_as_it_grows():
    runs = fgp.design(KEY, SPACE, 12)
    assert counts(runs, "alloy") == [4] * 3 and sorted(counts(runs, "plies")) == [1] * 4 + [2] * 4
    np.testing.assert_allclose(np.sort(runs["rate"]), np.geomspace(1e-6, 1, 12))
    np.testing.assert_allclose(np.sort(runs["wind"]), np.arange(0, 360, 30), atol=1e-9)
    assert fgp.phi_q(runs) < min(
        fgp.phi_q(fgp.design(jax.random.key(i), SPACE, 12, effort=0)) for i in range(20)
    )
    whole = runs.append(fgp.extend_design(KEY, runs, 12, effort=0))
    assert counts(whole, "alloy") == [8] * 3 and counts(whole, "plies") == [3] * 8
    np.testing.assert_allclose(np.sort(whole["wind"]), np.arange(0, 360, 15), atol=1e-9)


def test_a_design_says_when_runs_must_repeat(caplog):
    runs = fgp.design(KEY, fgp.Space({"n": fgp.Scalar(1, 4, integer=True)}), 8)
    assert counts(runs, "n") == [2] * 4 and "4 of the 8 runs repeat" in caplog.text


def test_a_fields_coefficients_are_a_hypercube():
    space = fgp.Space(curves={"h": fgp.Field((2, 3))})
    runs = fgp.design(KEY, space, 9)
    np.testing.assert_allclose(np.sort(runs["h"], axis=0).T, [np.linspace(0, 1, 9)] * 6)
    assert fgp.phi_q(runs) < fgp.phi_q(fgp.design(KEY, space, 9, effort=0))


def test_a_design_of_shares_covers_the_triangle():
    runs = fgp.design(KEY, SHARES, 30)
    for matrix in (runs.matrix, fgp.extend_design(KEY, runs, 5, effort=0).matrix):
        assert np.allclose(matrix.sum(axis=1), 1) and matrix.min() >= 0
    np.testing.assert_allclose(runs.matrix.mean(axis=0), 1 / 3, atol=0.03)


def test_random_runs_take_every_value_equally_often():
    runs = fgp.random_runs(KEY, SPACE, 4000)
    assert min(stats.chisquare(counts(runs, name)).pvalue for name in ("plies", "alloy")) > 1e-3
    assert stats.kstest(np.log10(runs["rate"]), stats.uniform(-6, 6).cdf).pvalue > 1e-3


def test_random_runs_are_those_that_rejection_gives():
    scalars = {
        "a": (0, 1),
        "wall thickness": (-1, 2),
        "n": fgp.Scalar(1, 6, integer=True),
        "rate": fgp.Scalar(0.01, 2, log=True),
    }
    texts = ["2a - wall thickness / 2 + 0.2 * n <= 1.4", "0.1 <= rate + a - wall thickness <= 1"]
    found = fgp.random_runs(KEY, fgp.Space(scalars, constraints=texts), 4000).matrix

    def met(a, wall, n, rate):
        return (2 * a - wall / 2 + 0.2 * n <= 1.4 + 1e-9) & (
            abs(rate + a - wall - 0.55) <= 0.45 + 1e-9
        )

    every = fgp.random_runs(jax.random.key(1), fgp.Space(scalars), 100_000).matrix
    assert met(*found.T).all() and alike(found, every[met(*every.T)])


@pytest.mark.parametrize(
    "limits",
    [{"monotone": "decreasing"}, {"max_slope": 1.2}, {"start": 0.1, "end": 0.8, "max_slope": 1.5}],
)
def test_random_curves_are_those_that_rejection_gives(limits):
    found = fgp.random_runs(KEY, fgp.Space(curves={"f": fgp.Curve(5, 2, **limits)}), 4000)["f"]
    every = np.random.default_rng(0).random((600_000, 5))
    if "start" in limits:
        every[:, [0, -1]] = limits["start"], limits["end"]
    slopes = 4 * np.diff(every)
    met = slopes <= 0 if "monotone" in limits else abs(slopes) <= limits["max_slope"]
    assert alike(found, every[met.all(axis=1)]) and alike(
        np.diff(found), np.diff(every[met.all(axis=1)])
    )


def test_a_long_monotone_curve_is_sorted_uniform_numbers():
    space = fgp.Space(curves={"f": fgp.Curve(120, monotone="increasing")})
    found = fgp.random_runs(KEY, space, 2000)["f"]
    assert alike(found, np.sort(np.random.default_rng(0).random((2000, 120))))
