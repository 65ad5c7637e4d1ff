from pathlib import Path

import jax
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.inputs.repeats import varying_columns
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, draw, simulate
from tests.gp.test_automatic import changed
from tests.gp.test_paper_model import correlation, kriging

RUNS, NEW = draw(26), draw(9, seed=1)
Y = simulate(RUNS)


def test_one_repeat_that_disagrees_hardly_changes_the_fit():
    data = fgp.read_table(Path(__file__).with_name("one_repeat.csv"), output="y")
    once, twice = (fgp.fit(KEY, data.runs[:n], data.y[:n], PAPER) for n in (-1, None))
    for name, expected in fgp.importance(once).items():
        assert fgp.importance(twice)[name] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("gap", [0, 1e-6])
def test_without_noise_repeats_count_once_at_their_mean(gap, tmp_path):
    again = fgp.Runs.from_matrix(SPACE, RUNS.matrix[[3, 7, 3]] + gap)
    runs, y = RUNS[:9].append(again).append(RUNS[9:]), np.insert(Y, 9, Y[[3, 7, 3]] + [0.1, 0, 0.2])
    means, ranges = Y + 0.1 * (np.arange(26) == 3), RANGES["ranges"]
    expected = kriging(correlation(RUNS, RUNS, ranges), means, correlation(NEW, RUNS, ranges))
    fgp.save(fgp.condition(PAPER, RANGES, runs, y), tmp_path / "m.fgp")
    traced = jax.jit(fgp.condition)(PAPER, RANGES, runs, y)
    updated = fgp.update(fgp.condition(PAPER, RANGES, runs[:10], y[:10]), runs[10:], y[10:])
    for model in (fgp.load(tmp_path / "m.fgp"), traced, updated):
        np.testing.assert_allclose(fgp.predict(model, NEW).mean, expected, atol=1e-4)
        left_out = np.asarray(fgp.leave_one_out(model).mean)
        assert left_out[3] == left_out[9] == left_out[11] and len(set(left_out)) == 26


def test_copied_rows_do_not_hide_the_noise_but_replicates_count():
    spec, parameters = fgp.paper_model(nugget="estimate"), RANGES | {"nugget": 0.1}
    runs, y = RUNS.append(RUNS[[0, 1, 1]]), np.r_[Y, Y[0], Y[1], Y[1] + 0.1]
    kept = np.arange(29) != 26
    matrix = correlation(runs[kept], runs[kept], RANGES["ranges"]) + 0.1 * np.eye(28)
    for function in (fgp.log_likelihood, jax.jit(fgp.log_likelihood)):
        np.testing.assert_allclose(function(spec, parameters, runs, y), kriging(matrix, y[kept]))


@pytest.mark.parametrize(
    ("values", "scale", "varies"),
    [
        ([0.3, np.float32(0.3)], 1, False),
        ([0.3, np.float32(0.3)], 1e-8, False),  # bounds that were taken from the data
        ([1 / 3, 0.333333, 0.3333333, 0.33333333], 1, False),
        ([0, 1e-17, -2e-17], 1, False),
        ([0.3, 0.301], 1, True),
        (1e-9 * np.arange(5), 1, True),
        (1.7e9 + np.arange(5), 4, True),
    ],
)
def test_rounding_is_told_from_variation(values, scale, varies):
    assert varying_columns(np.array(values, float)[:, None], np.array([scale]))[0] == varies


LINEAR = fgp.ModelSpec(mean=parts.LinearMean(), nugget="estimate", starts=1, presamples=1)


@pytest.mark.parametrize("spec", [None, LINEAR])
@pytest.mark.parametrize(("name", "value"), [("b", [0.3]), ("g", [0, 0.7, 0.3, 0.2, 0.9])])
@pytest.mark.slow
def test_an_input_that_varies_by_rounding_is_constant(name, value, spec):
    rng, columns = np.random.default_rng(0), SPACE.columns(name)
    runs = changed(columns, np.array(value) + 1e-8 * rng.normal(size=(30, len(value))))
    model = fgp.fit(KEY, runs, simulate(runs) + 0.02 * rng.normal(size=30), spec)
    fgp.predict(model, runs)  # a warning would be an error
    moved = changed(columns, np.array(value) + 0.01, runs)
    with pytest.warns(fgp.ExtrapolationWarning, match=f"'{name}' was constant"):
        np.testing.assert_allclose(fgp.predict(model, moved).mean, simulate(moved), atol=0.1)


def test_runs_far_from_a_narrow_design_get_a_warning_within_the_bounds():
    runs = changed(SPACE.columns("b"), 0.3 + 0.001 * draw(30).matrix[:, :1])
    with pytest.warns(fgp.ExtrapolationWarning, match="'b' varied by only 0.0009"):
        fgp.predict(fgp.condition(PAPER, RANGES, runs, simulate(runs)), NEW)
