"""Searches among histories that do not all reach the end."""

import jax
import numpy as np
import pytest

import fgp_jax as fgp

SPACE, T = fgp.Space({"a": (0, 1)}), np.linspace(0, 1, 21)
A = np.linspace(0, 1, 11)


def searched(curve, **question):
    def simulator(run):
        t, values = curve(a := float(run["a"][0]))
        return {"heat": fgp.OutputCurve(t, [values]), "cost": -a}

    runs = fgp.Runs(SPACE, {"a": A})
    # Stopping after the last run spares the fit of a model.
    question["callback"] = lambda history: len(history.y) == len(A)
    return fgp.minimize(jax.random.key(0), simulator, SPACE, 12, initial=runs, **question)


def heat(a, t=T):
    return (1 + abs(a - 0.3)) * t


def overshooting(a):
    t = np.arange(0, 0.3 if a > 0.85 else 1 + (0.01 + a / 40), 0.01 + a / 40)
    return t, heat(a, np.minimum(t, 1))


@pytest.mark.parametrize(
    "curve",
    [
        lambda a: (T, np.where((a > 0.85) & (T > 0.3), np.nan, heat(a))),
        lambda a: (T, np.where((a > 0.85) & (T > 0.3), 0, heat(a))),
        lambda a: (T, np.ma.array(heat(a), mask=(a > 0.85) & (T > 0.3))),
        lambda a: (T[:6], heat(a)[:6]) if a > 0.85 else (T, heat(a)),
        overshooting,
    ],
    ids=["gaps", "zeros", "mask", "shorter", "own steps"],
)
def test_a_history_that_stops_early_is_neither_best_nor_feasible(curve):
    for summary in ("max", "last", "mean", "integral"):
        history = searched(curve, objective=f"{summary}(heat)")
        assert history.best_index == 3 and list(history.errors) == [9, 10]
    assert "'heat' stops early" in history.errors[9]
    limited = searched(curve, objective="cost", subject_to="max(heat) <= 1.15")
    np.testing.assert_array_equal(limited.feasible, heat(A, 1) <= 1.15)
    assert searched(curve, objective="end(heat)").best_index in (9, 10)


def test_histories_that_each_last_until_an_event_are_whole():
    def flight(a):
        t = np.linspace(0, 1 + a, 41)
        return t, t * (1 + a - t)

    np.testing.assert_allclose(searched(flight, objective="max(heat)").y, (1 + A) ** 2 / 4)


def test_on_one_grid_such_histories_have_a_peak_once_they_have_passed_it():
    def flight(a):
        return T, np.where(0.51 + a / 2 > T, T * (0.4 - T), np.nan)

    np.testing.assert_allclose(searched(flight, objective="max(heat)").y, 0.04)
    assert searched(flight, objective="min(heat)").feasible.tolist() == [False] * 10 + [True]


@pytest.mark.slow
def test_a_masked_part_of_a_target_is_not_matched():
    runs = fgp.Runs(SPACE, {"a": A})
    spec = fgp.paper_model("gaussian", starts=1)
    model = fgp.fit(jax.random.key(0), runs, fgp.OutputCurve(T, np.outer(A, T)), spec)
    target = np.ma.masked_equal(np.where(T > 0.5, -1, 0.45 * T), -1)
    found = fgp.match(jax.random.key(0), model, target)
    assert found.best["a"][0] == pytest.approx(0.45, abs=0.01)
