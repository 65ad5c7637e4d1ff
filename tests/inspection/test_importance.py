"""Shares of the variance, against their formulas."""

import jax
import numpy as np
import pytest

import fgp_jax as fgp

KEY, QUICK = jax.random.key(0), fgp.auto_model(quick=True)
SPACE = fgp.Space(dict.fromkeys("abc", (0, 1)))
EVEN = np.linspace(0, 1, 27)
SHUFFLED = np.random.default_rng(0).permuted(np.tile(EVEN, (3, 1)), axis=1).T
# Every input is even on [0, 1], but b falls as a rises.
CORRELATED = np.c_[EVEN, EVEN[np.argsort(np.argsort(0.5 * SHUFFLED[:, 1] - EVEN))], SHUFFLED[:, 2]]
FACTORIAL = np.indices((3, 3, 3)).reshape(3, -1).T / 2


def shares(unit, y, spec=QUICK):
    model = fgp.fit(KEY, fgp.Runs.from_unit(SPACE, unit), y, spec)
    return model, list(fgp.importance(model).values())


@pytest.mark.parametrize("unit", [SHUFFLED, CORRELATED, FACTORIAL])
def test_shares_do_not_depend_on_how_the_runs_combine_their_inputs(unit):
    model, found = shares(unit, unit @ [4, 2, 1])
    np.testing.assert_allclose(found, np.array([16, 4, 1]) / 21, atol=0.005)
    assert " 0.76 " in str(model)


def test_an_interaction_counts_for_both_inputs():
    a, b, c = (SHUFFLED - 0.5).T
    _, found = shares(SHUFFLED, a + 3 * a * b + 0.5 * c)
    np.testing.assert_allclose(found, np.array([1.75, 0.75, 0.25]) / 2, atol=0.005)


@pytest.mark.slow
def test_an_input_curve_and_a_category_vary_as_in_the_runs():
    space = fgp.Space({"kind": fgp.Category(["x", "y", "z"])}, {"f": fgp.Curve(size=4)})
    runs = fgp.random_runs(KEY, space, 27)
    terms = np.array([np.array([0, 1, 0.3])[np.asarray(runs["kind"], int)], runs["f"].sum(axis=1)])
    found = fgp.importance(fgp.fit(KEY, runs, terms.sum(axis=0), QUICK))
    expected = terms.var(axis=1) / terms.var(axis=1).sum()
    np.testing.assert_allclose([found["kind"], found["f"]], expected, atol=0.005)


@pytest.mark.slow
def test_the_variances_of_a_curve_are_summed_over_its_times():
    t = np.linspace(0, 1, 11)
    shapes = np.array([3 * t, 1 - t, 0 * t])
    _, found = shares(CORRELATED, fgp.OutputCurve(t, CORRELATED @ shapes), None)
    np.testing.assert_allclose(found, [0.9, 0.1, 0], atol=0.005)
