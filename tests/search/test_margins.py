"""Outputs that sit exactly on their limits, and runs that crashed."""

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main

KEY, QUICK = jax.random.key(0), fgp.auto_model(quick=True)
SPACE = fgp.Space({"a": (0, 1), "b": (0, 1)})
RUNS, CASES = (
    fgp.Runs.from_unit(SPACE, np.random.default_rng(n).random((n, 2))) for n in (40, 1000)
)
T = np.linspace(0, 1, 9)
LIMITS = ["violation <= 0", "cracks <= 0", "converged >= 1", "min(gap) >= 0"]
slow = pytest.mark.slow


def excess(runs):
    return np.asarray(runs["a"] ** 2 + runs["b"] ** 2 - 0.8)


def outputs(runs):
    """Each of the limits holds where the excess is at most 0. There the least cost is -2."""
    g = excess(runs)
    return {
        "cost": np.asarray(-runs["a"] - 2 * runs["b"]),
        "violation": np.maximum(g, 0),
        "cracks": np.ceil(5 * np.maximum(g, 0)),
        "converged": 1.0 * (g <= 0),
        "gap": fgp.OutputCurve(T, np.minimum(-g[:, None] + (T[None] - 0.5) ** 2, 0)),
    }


@pytest.mark.parametrize(
    ("limit", "spec"),
    [
        *((limit, QUICK) for limit in (*LIMITS[:3], "violation <= 1e-6", "converged >= 0.5")),
        pytest.param(LIMITS[3], QUICK, marks=slow),
        *(pytest.param(limit, None, marks=slow) for limit in LIMITS[:3]),
    ],
)
def test_the_risk_and_the_best_run_of_an_output_on_its_limit(limit, spec):
    y = {name: each for name, each in outputs(RUNS).items() if name in f"cost {limit}"}
    model = fgp.fit(KEY, RUNS, y, dict.fromkeys(y, spec) | {"cost": QUICK})
    risk, truth = fgp.failure_probability(KEY, model, CASES, limit), np.mean(excess(CASES) > 0)
    lower, upper = risk.interval(0.99)
    assert risk.probability == pytest.approx(truth, abs=0.08)
    assert lower - 0.002 <= truth <= upper + 0.002
    best = fgp.history_of(model, objective="cost", subject_to=limit).believed_best
    assert outputs(best)["cost"][0] == y["cost"][excess(RUNS) <= 0].min()


@slow
@pytest.mark.parametrize("limit", LIMITS[::2])
def test_a_search_reaches_the_edge_of_such_a_limit(limit):
    history = fgp.minimize(KEY, outputs, SPACE, 24, initial=8, objective="cost", subject_to=limit)
    assert history.best_y == pytest.approx(-2, abs=0.02)


@pytest.mark.parametrize("gap", [np.zeros(40), np.maximum(excess(RUNS), 0)])
def test_an_output_that_stops_at_its_limit_never_passes_it_and_that_is_said(gap):
    model = fgp.fit(KEY, RUNS, {"cost": outputs(RUNS)["cost"], "gap": gap}, QUICK)
    risk = fgp.failure_probability(KEY, model, CASES, "gap >= 0")
    assert risk.probability == 0 and "All 40 runs keep gap >= 0" in str(risk)
    run = fgp.suggest(KEY, model, objective="cost", subject_to="gap >= 0")
    np.testing.assert_allclose(run.matrix, 1, atol=0.01)


def test_a_smooth_output_that_ties_on_a_grid_keeps_its_limit_as_it_is():
    grid = fgp.Runs.from_unit(SPACE, np.indices((6, 6)).reshape(2, -1).T / 5)
    model = fgp.fit(KEY, grid, np.round(25 * (grid["a"] ** 2 + grid["b"] ** 2)), QUICK)
    risk = fgp.failure_probability(KEY, model, CASES, (None, 25))
    assert risk.probability == pytest.approx(np.mean(excess(CASES) > 0.2), abs=0.005)


@pytest.mark.slow
def test_crashed_runs_are_counted_and_their_region_can_fail(tmp_path):
    crashed = np.asarray(RUNS["a"] > 0.7)
    y = np.where(crashed, np.nan, RUNS["b"])
    fgp.save(fgp.fit(KEY, RUNS, {"y": y}, QUICK), tmp_path / "named.fgp")
    model = fgp.load(tmp_path / "named.fgp")
    risk = fgp.failure_probability(KEY, model, CASES, "y <= 0.8")
    assert risk.crashed == crashed.sum() and f"{crashed.sum()} of 40 runs crashed" in str(risk)
    assert risk.probability == pytest.approx(np.mean(CASES["b"] > 0.8), abs=0.005)
    counted = fgp.failure_probability(KEY, model, CASES, "y <= 0.8", crashes_fail=True)
    lower, upper = counted.interval(0.99)
    assert risk.probability + 0.1 < lower < np.mean((CASES["a"] > 0.7) | (CASES["b"] > 0.8)) < upper

    fgp.save(model["y"], tmp_path / "plain.fgp")
    fgp.write_table(RUNS, tmp_path / "tried.csv")
    fgp.write_table(CASES, tmp_path / "cases.csv")
    plain, cases, tried = (str(tmp_path / n) for n in ("plain.fgp", "cases.csv", "tried.csv"))
    options = ["--subject-to", "y <= 0.8", "--failed", tried, "--crashes-fail"]
    shown = CliRunner().invoke(main, ["risk", plain, cases, *options]).output
    assert f"{crashed.sum()} of 40 runs crashed" in shown
    assert float(shown.split("%")[0].split()[-1]) / 100 == pytest.approx(counted.probability, 0.05)

    pd.DataFrame({"a": RUNS["a"], "b": RUNS["b"], "y": y}).to_csv(tried, index=False)
    CliRunner().invoke(main, ["fit", tried, "--output", "y", "--model", "quick", "-o", plain])
    shown = CliRunner().invoke(main, ["risk", plain, cases, *options[:2], "--crashes-fail"]).output
    assert f"{crashed.sum()} of 40 runs crashed" in shown
    assert float(shown.split("%")[0].split()[-1]) / 100 == pytest.approx(counted.probability, 0.05)
