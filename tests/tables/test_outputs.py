import warnings

import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

T = np.linspace(0, 8, 9)
X = np.array([1.3, 2.1, 0.4, 1.7, 0.9, 2.6])
LOAD, FORCE, ANGLE = np.sin(X[:, None] + T / 4), X[:, None] * T + 0.25, X**2


def wide():
    curves = {"load": LOAD, "force": FORCE}
    columns = {f"{n}@{t:g}": c for n, v in curves.items() for t, c in zip(T, v.T, strict=True)}
    return pd.DataFrame({"x": X, **columns, "angle": ANGLE})


def long(counts=(9,) * 6):
    rows = [
        (run + 1, T[i], X[run], LOAD[run, i], FORCE[run, i], ANGLE[run])
        for run, count in enumerate(counts)
        for i in range(count)
    ]
    return pd.DataFrame(rows, columns=["run", "time", "x", "load", "force", "angle"])


def in_files(folder, samples):
    (folder / "runs").mkdir()
    for run, own in samples.groupby("run"):
        own.drop(columns=["run", "x", "angle"]).to_csv(folder / f"runs/r{run}.csv", index=False)
    return pd.DataFrame({"run": range(1, 7), "x": X, "angle": ANGLE}), folder / "runs"


def layout(name, folder):
    scalars = pd.DataFrame({"run": range(1, 7), "x": X, "angle": ANGLE})
    if name in ("wide", "long"):
        return wide() if name == "wide" else long(), None
    if name == "beside":
        return scalars, long().drop(columns=["x", "angle"])
    if name == "named rows":
        return scalars, long().melt(["run", "time"], ["load", "force"])
    if name == "files":
        return in_files(folder, long())
    in_files(folder, long().drop(columns="load"))
    names = [str(folder / f"runs/r{run}.csv") for run in range(1, 7)]
    return wide().filter(regex="x|load|angle").assign(file=names), None


@pytest.mark.parametrize("name", ["wide", "long", "beside", "named rows", "files", "named files"])
def test_every_layout_gives_the_same_outputs_with_a_space_or_without(name, tmp_path):
    table, curves = layout(name, tmp_path)
    data = fgp.read_table(table, curves=curves, output=["force", "Angle"])
    space = data.runs.space
    assert set(space.names) == {"x", "load"} and list(data.y) == ["force", "Angle"]
    np.testing.assert_allclose(data.y["Angle"], ANGLE)
    alone = fgp.read_table(table, curves=curves, output="Force", space=space)
    assert alone.output == "force"
    for curve in data.y["force"], alone.y:
        np.testing.assert_array_equal(curve.t, T)
        np.testing.assert_allclose(curve.values, FORCE)
    new = fgp.read_table(table, curves=curves, space=space)
    np.testing.assert_allclose(new.runs.matrix, data.runs.matrix)


def test_a_long_table_of_scalars_and_an_output_curve():
    table = long().drop(columns=["load", "angle"])
    for space in None, fgp.Space({"x": (0, 3)}):
        data = fgp.read_table(table, output="force", space=space)
        np.testing.assert_allclose(data.y.values, FORCE)
        np.testing.assert_allclose(data.runs["x"], X)
    by_row = fgp.read_table(table, output="force", ignore="run")
    np.testing.assert_allclose(by_row.y, FORCE.ravel())


def test_a_run_is_kept_while_it_has_any_output():
    table = wide().assign(noise=[0.1, np.nan, 0.3, np.nan, 0.5, 0.6])
    table.loc[[0, 3], table.filter(like="force").columns] = np.nan
    table.loc[[1, 3], "angle"] = table.loc[2, "force@4"] = np.nan
    data = fgp.read_table(table, output=["angle", "force"], noise_variance={"angle": "noise"})
    assert data.ids == ("0", "1", "2", "4", "5")
    assert data.y["force"].present.tolist() == [False, True, True, True, True]
    np.testing.assert_array_equal(data.y["force"].of_run(2)[0], np.delete(T, 4))
    np.testing.assert_allclose(data.y["angle"], np.where(X == 2.1, np.nan, ANGLE)[[0, 1, 2, 4, 5]])
    np.testing.assert_allclose(data.noise_variance["angle"], [0.1, 0, 0.3, 0.5, 0.6])
    said = " ".join(data.notices)
    assert "'angle', 'force' are missing: row 3." in said
    assert "'force' is missing in 1 row, kept for the other outputs: row 0." in said


def test_a_run_that_left_no_file_lacks_only_its_curve(tmp_path):
    table, folder = in_files(tmp_path, long().drop(columns="load").query("run != 2"))
    (folder / "r3.csv").write_text("time,force\n")
    data = fgp.read_table(table, curves=folder, output=["angle", "force"])
    assert data.y["force"].present.tolist() == [True, False, False, True, True, True]
    np.testing.assert_allclose(data.y["force"].values[3:], FORCE[3:])


def test_an_outputs_time_is_rescaled_with_its_runs_inputs_and_never_held():
    counts = (9, 5, 8, 7, 6, 9)
    table = long(counts).astype({"force": float})
    table.loc[table.time > 3, "force"] = np.nan  # so its own length is not the run's
    data = fgp.read_table(table, output="force", ignore="angle", lengths="rescale")
    again = fgp.read_table(table, output="force", space=data.runs.space)
    held = fgp.read_table(table, output="force", ignore="angle", lengths="hold")
    arrays = fgp.read_arrays(
        {"load": [row[:n] for row, n in zip(LOAD, counts, strict=True)]},
        {"load": [T[:n] for n in counts]},
        y=fgp.OutputCurve(T[:4], FORCE[:, :4]),
        lengths="rescale",
    )
    for run, count in enumerate(counts):
        for found in data, again, arrays:
            np.testing.assert_allclose(found.y.of_run(run), [T[:4] / T[count - 1], FORCE[run, :4]])
        np.testing.assert_allclose(held.y.of_run(run), [T[:4], FORCE[run, :4]])


def test_times_in_two_units_are_refused_but_another_axis_is_not():
    def spelt(unit):
        own = {"load": "s", "force": unit}
        return wide().rename(columns=lambda name: name + own.get(name.partition("@")[0], ""))

    with pytest.raises(fgp.InputError, match="'force' is in ms, but that of 'load' is in s"):
        fgp.read_table(spelt("ms"), output=["force", "angle"])
    np.testing.assert_array_equal(fgp.read_table(spelt("Hz"), output="force").y.t, T)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_written_data_reads_back_and_its_other_outputs_are_no_inputs(suffix, tmp_path):
    grids = [T[: 9 - run] + run / 7 for run in range(5)] + [T[:0]]
    force = fgp.OutputCurve(grids, [np.cos(t) for t in grids])
    data = fgp.read_arrays({"x": X}, y={"angle": ANGLE, "=force": force})
    fgp.write_table(data, path := tmp_path / f"data.{suffix}")
    back = fgp.read_table(path, output=["angle", "=force"])
    for run, t in enumerate(grids):
        np.testing.assert_allclose(back.y["=force"].of_run(run), [t, np.cos(t)], rtol=1e-13)
    with warnings.catch_warnings(action="error"):
        one = fgp.read_table(path, output="angle")
    assert list(one.runs.space.names) == ["x"] and "names them: '=force'" in " ".join(one.notices)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output": ["angle", "angle"]}, "named twice"),
        ({"output": ["force", "force@8"]}, "are the same"),
        ({"output": "forse"}, "force"),
        ({"output": "c"}, "are coefficients"),
        ({"output": "force", "noise_variance": "angle"}, "is a curve"),
        ({"output": ["x", "force"], "noise_variance": "angle"}, "say which output"),
        ({"output": "load", "space": fgp.Space(curves={"load": fgp.Curve()})}, "another use"),
    ],
)
def test_outputs_that_cannot_be_are_refused(options, cause):
    with pytest.raises(fgp.InputError, match=cause):
        fgp.read_table(wide().assign(**{"c[0]": X, "c[1]": X}), **options)
