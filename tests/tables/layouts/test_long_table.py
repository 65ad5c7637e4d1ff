import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

SCALARS = pd.DataFrame({"Run": [3, 1, 2], "x": [0.3, 0.1, 0.2], "y": [30.0, 10, 20]})
T = np.linspace(0, 4, 9)


def truth(name, run, t):
    return run * t**3 if name == "force" else run - t


@pytest.fixture
def long():
    """Two curves, on another grid in each run, in shuffled rows."""
    random = np.random.default_rng(0)
    rows = [
        (run, name, t, truth(name, run, t))
        for run in (1, 2, 3)
        for name in ("force", "speed")
        for t in np.r_[0, random.uniform(0, 4, 8 + run), 4]
    ]
    frame = pd.DataFrame(rows, columns=["run", "input", "t", "value"])
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_true(data, order=(3, 1, 2), names=("force", "speed")):
    assert data.runs.space.names == ("x", *names)
    np.testing.assert_allclose(data.runs["x"], np.array(order) / 10)
    np.testing.assert_array_equal(data.y, np.array(order) * 10)
    for name in names:
        expected = [truth(name, run, T) for run in order]
        np.testing.assert_allclose(data.runs.curve(name, T), expected, atol=1e-8)


def test_runs_are_matched_by_label_in_the_order_of_the_scalars(long, tmp_path):
    long["run"] = long["run"].map("{:03d}".format)
    long.loc[0, "input"] = long.loc[0, "input"].upper()
    long.to_csv(tmp_path / "long.csv", sep=";", decimal=",")
    data = fgp.read_table(SCALARS, output="y", curves=tmp_path / "long.csv")
    assert_true(data)
    assert_true(fgp.read_table(SCALARS, output="y", curves=long, space=data.runs.space))


def test_both_tables_may_be_sheets_of_one_workbook(long, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        long.to_excel(book, sheet_name="curves", index=False)
        SCALARS.to_excel(book, sheet_name="runs", index=False)
    assert_true(fgp.read_table(path, output="y", curves=path))


def test_one_long_table_may_repeat_the_scalars_on_every_row(long):
    merged = long.sort_values("run").merge(SCALARS.rename(columns={"Run": "run"}))
    assert_true(fgp.read_table(merged, output="y"), order=(1, 2, 3))
    merged.loc[5, "y"] = 0
    with pytest.raises(fgp.InputError, match="row 5, column 'y': it differs"):
        fgp.read_table(merged, output="y")


def test_a_column_for_each_curve(long):
    frame = long[long.input == "force"].drop(columns="input")
    frame.columns = ["run", "Time", "force"]
    assert_true(fgp.read_table(SCALARS, output="y", curves=frame), names=("force",))


def test_gaps_repeats_failed_runs_and_strangers(long):
    extra = [(1, "force", 1.5, np.nan), (1, "force", 4.0, 64.0), (9, "force", 0.0, 0.0)]
    frame = pd.concat([long[long.run != 2], pd.DataFrame(extra, columns=long.columns)])
    data = fgp.read_table(SCALARS.replace(20.0, np.nan), output="y", curves=frame, ignore="speed")
    assert_true(data, order=(3, 1), names=("force",))
    said = " ".join(data.notices)
    assert "does not have: 9." in said and "lacks 1 sample" in said and "1 row of 3" in said


def test_faults_name_the_run(long):
    with pytest.raises(fgp.InputError, match="curve '.*' has no samples in run 2"):
        fgp.read_table(SCALARS, curves=long[long.run != 2])
    with pytest.raises(fgp.InputError, match="row 2, column 'Run': run '1' has an earlier row"):
        fgp.read_table(SCALARS.replace(2, 1), curves=long)
    with pytest.raises(fgp.InputError, match="it needs a column 'run'"):
        fgp.read_table(SCALARS.drop(columns="Run"), curves=long)
    with pytest.raises(fgp.InputError, match="no 't'"):
        fgp.read_table(SCALARS, curves=long.drop(columns="t"))
    long.loc[99] = (1, "force", 4.0, 0.0)
    with pytest.raises(fgp.InputError, match="row 99.*run 1 has another value of 'force' at t = 4"):
        fgp.read_table(SCALARS, curves=long)


@pytest.fixture
def samples():
    """One curve in a column of its own, beside each run's scalar and output."""
    rows = [(run, t, truth("force", run, t), run / 10, run * 10) for run in (3, 1, 2) for t in T]
    return pd.DataFrame(rows, columns=["run", "time", "force", "x", "y"])


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"time": "stroke"},
        {"run": "patient", "time": "age"},
        {"time": "t/s"},
        {"run": "gone"},
        {"run": "Versuch", "time": "Weg"},
    ],
    ids=str,
)
def test_a_column_for_each_curve_needs_no_other_table(samples, names):
    frame = samples.rename(columns=names).drop(columns="gone", errors="ignore")
    data = fgp.read_table(frame, output="y")
    assert_true(data, names=("force",))
    new = fgp.read_table(frame[:9].drop(columns="y"), space=data.runs.space)
    np.testing.assert_allclose(new.runs.matrix, data.runs.matrix[:1], atol=1e-9)


def test_an_output_that_changes_over_a_column_x_is_a_curve_only_on_request(samples):
    table = samples.assign(y=samples.y + samples.time).rename(columns={"x": "a", "time": "x"})
    data = fgp.read_table(table, output="y")
    assert len(data.runs) == 27 and "Took each row as a run" in data.notices[0]
    assert fgp.read_table(table, output="y", time="x").y.values.shape == (3, 9)


@pytest.mark.parametrize("t", ["time [s]", "Time (s)", "time_s", "stroke", "Weg in mm"])
def test_t_has_many_names_and_the_output_is_never_a_curve(samples, t):
    frame = samples.drop(columns="x").rename(columns={"time": t, "force": "force [kN]"})
    assert_true(fgp.read_table(SCALARS, output="y", curves=frame), names=("force",))


def test_a_temperature_is_not_t(samples):
    frame = samples[["run", "force", "time"]].rename(columns={"force": "T"})
    assert fgp.read_table(SCALARS, output="y", curves=frame).runs.space.curve("T").domain == (0, 4)


def test_a_column_for_each_run():
    frame = pd.DataFrame({"time": T} | {f"run{run}": truth("force", run, T) for run in (1, 2, 3)})
    data = fgp.read_table(SCALARS, output="y", curves=frame)
    np.testing.assert_allclose(data.runs.curve("curve", T), np.outer([3, 1, 2], T**3), atol=1e-9)
