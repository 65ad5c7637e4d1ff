import dataclasses

import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.inspection.outliers import outliers
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, draw, simulate

RUNS, INDEX = draw(), np.arange(28)
Y = simulate(RUNS)


def said(y=Y, **changed):
    runs = fgp.Runs(SPACE, {name: RUNS[name] for name in SPACE.names} | changed)
    return str(fgp.fit(KEY, runs, y, PAPER, fixed=RANGES))


def test_a_sound_fit_has_no_notice_though_an_idle_range_is_at_its_bound():
    model = fgp.fit(KEY, RUNS, Y, PAPER)
    assert model.ranges["g"] > 500 and model.notices == []


def test_the_summary_calls_its_figure_optimistic_and_gives_none_on_few_curves():
    (line,) = (line for line in said().splitlines() if "optimistic" in line)
    assert "fgp report" in line
    runs = fgp.Runs(SPACE, {name: RUNS[name] for name in "abg"} | {"f": RUNS["f"][INDEX % 7]})
    text = fgp.describe(fgp.fit(KEY, runs, simulate(runs), PAPER))
    assert "Q2" not in text and "'f' has only 7 distinct curves in 28 runs" in text


@pytest.mark.parametrize(
    ("changed", "sentence"),
    [
        ({"b": np.full(28, 0.3)}, "'b' is constant over the runs, so"),
        (
            {"b": np.where(INDEX % 2, 0.3, float(np.float32(0.3)))},
            "'b' is constant over the runs, but for rounding",
        ),
        (
            {"g": RUNS["g"][:1] * (1 + 1e-7 * RUNS["f"])},
            "'g' is constant over the runs, but for rounding",
        ),
        ({"b": RUNS["a"]}, "'a' and 'b' are identical in every run, so"),
        ({"g": 1 - RUNS["f"] / 2}, "'f' and 'g' are identical in every run, but for their units"),
        ({"b": Y}, "'b' is identical to the output"),
        ({"b": INDEX % 3 / 2}, "'b' has only 3 distinct values"),
    ],
)
def test_odd_inputs_are_named(changed, sentence):
    text = said(**changed)
    assert sentence in text and text.count("Notice") == 1
    assert ("unknown" in text) == ("constant" in sentence)


@pytest.mark.parametrize(
    "wrong",
    [
        {7: -999},
        dict.fromkeys([1, 2, 3, 20, 27], -999),
        {row: 1000 * Y[row] for row in range(0, 28, 3)},
        {4: 1e30, 9: -999, 15: 25.4 * Y[15], 22: -Y[22]},
    ],
    ids=["one", "five alike", "a third in another unit", "each hides the next"],
)
def test_every_wrong_output_is_named_with_about_its_right_value(wrong):
    y = np.array([wrong.get(row, value) for row, value in enumerate(Y)])
    model = fgp.fit(KEY, RUNS, y, PAPER).labelled(ids=[f"T{row}" for row in INDEX])
    assert [run.row for run in outliers(model)] == sorted(wrong)
    np.testing.assert_allclose(
        [run.predicted for run in outliers(model)], Y[sorted(wrong)], atol=Y.std()
    )
    assert all(f"run T{row} has" in model.notices[0] for row in wrong)


@pytest.mark.parametrize(
    "tail",
    [
        lambda y: 10 ** (3 * y),
        lambda y: 5 - np.exp(6 * y),
        lambda y: np.sinh(6 * (y - 1.7)),
        lambda y: np.maximum(y, 2),
    ],
)
def test_a_heavy_but_smooth_tail_is_no_error(tail):
    for seed in range(5):
        runs = draw(seed=seed)
        assert outliers(fgp.fit(KEY, runs, tail(simulate(runs)), PAPER, fixed=RANGES)) == []


def test_a_bound_that_holds_back_an_input_that_matters_is_named():
    y = RUNS["a"] + RUNS["b"] + RUNS["f"].sum(axis=1) / 2
    assert fgp.fit(KEY, RUNS, y, PAPER).notices == []
    capped = fgp.fit(KEY, RUNS, y, dataclasses.replace(PAPER, max_range=0.5))
    assert [name for name, value in capped.ranges.items() if value > 0.499] == ["a", "b", "g"]
    (notice,) = capped.notices
    assert "the range for 'a', 'b'" in notice and "upper bound" in notice and "'f'" not in notice


@pytest.mark.parametrize(
    ("name", "output", "expected"),
    [
        ("gasoline", "octane", "more coefficients"),
        ("canadian_weather", "log10_annual_precip", "more coefficients"),
        ("tecator", "fat", "22 of 215 runs repeat"),
    ],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_real_data_raises_no_false_alarm(real_data, name, output, expected):
    others = ["water", "protein"] if name == "tecator" else []
    data = fgp.read_table(real_data / f"{name}.csv", output=output, ignore=others)
    (notice,) = fgp.fit(KEY, data.runs, data.y).notices
    assert expected in notice


def test_the_runs_of_one_extreme_curve_are_no_errors_unless_they_hold_a_code():
    runs = fgp.Runs(SPACE, {name: RUNS[name] for name in "abg"} | {"f": RUNS["f"][INDEX % 7]})
    y, storm = simulate(runs), INDEX % 7 == 3
    assert outliers(fgp.fit(KEY, runs, np.where(storm, 20 * y, y), PAPER)) == []
    assert len(outliers(fgp.fit(KEY, runs, np.where(storm, -999, y), PAPER))) == 4


@pytest.mark.parametrize("row", [3, 20], ids=["repeated", "alone"])
def test_a_wrong_output_is_found_among_repeats_that_disagree_a_little(row):
    rows = INDEX % 24
    y = Y[rows] + 0.01 * (INDEX >= 24)
    y[row] *= 10
    assert [run.row for run in outliers(fgp.fit(KEY, RUNS[rows], y, PAPER))] == [row]
