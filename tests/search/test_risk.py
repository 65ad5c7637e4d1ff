import jax
import numpy as np
import pytest
from scipy import stats

import fgp_jax as fgp

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)})
RUNS = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=0).random(12))
SAMPLE = fgp.Runs.from_unit(SPACE, np.random.default_rng(0).random((1500, 2)))


def level(runs):
    return np.sin(3 * runs["a"]) + np.sqrt(1 + runs["b"] ** 2)


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, RUNS, level(RUNS), fgp.paper_model(starts=1)).labelled("level")


def test_the_interval_and_the_quantiles_are_those_of_exact_joint_draws(model):
    risk = fgp.failure_probability(KEY, model, SAMPLE, "1 <= level <= 4")
    paths = np.asarray(fgp.sample_paths(KEY, model, SAMPLE, 2000))
    shares = np.mean((paths < 1) | (paths > 4), axis=1)
    found = [risk.probability, *risk.interval()]
    np.testing.assert_allclose(
        found, np.quantile(shares, [0.5, 0.05, 0.95]), atol=0.35 * shares.std()
    )
    tops = np.quantile(paths, 0.9, axis=1)
    np.testing.assert_allclose(
        risk.quantile(0.9), np.quantile(tops, [0.5, 0.05, 0.95]), atol=0.35 * tops.std()
    )
    assert risk.by_case.mean() == pytest.approx(shares.mean(), rel=0.05)


@pytest.mark.slow
def test_runs_for_the_threshold_narrow_the_interval_more_than_runs_for_the_variance(model):
    risks = {}
    for goal, more in (
        ("threshold", {"subject_to": (None, 4), "sample": SAMPLE}),
        ("variance", {}),
    ):
        runs = fgp.suggest(KEY, model, 5, goal=goal, **more)
        grown = fgp.update(model, runs, level(runs))
        risks[goal] = fgp.failure_probability(KEY, grown, SAMPLE, (None, 4))
    assert np.ptp(risks["threshold"].interval()) < 0.7 * np.ptp(risks["variance"].interval())
    assert risks["threshold"].probability == pytest.approx(np.mean(level(SAMPLE) > 4), rel=0.1)


def test_a_case_fails_if_any_output_does_and_a_small_sample_is_called_so():
    y = {"a": RUNS["a"], "b": RUNS["b"]}
    both = fgp.fit(KEY, RUNS, y, fgp.paper_model(starts=1))
    risk = fgp.failure_probability(KEY, both, SAMPLE, ["a <= 0.5", "b >= 1"])
    assert risk.probability == pytest.approx(
        np.mean((SAMPLE["a"] > 0.5) | (SAMPLE["b"] < 1)), abs=0.01
    )
    assert risk.quantile(0.5, "b").value == pytest.approx(np.median(SAMPLE["b"]), abs=0.03)
    with pytest.raises(fgp.InputError, match="output must be one of"):
        risk.quantile(0.5)
    assert "too small" in str(fgp.failure_probability(KEY, both, SAMPLE[:20], "a <= 0.9"))
