"""One file for each run: finding it, and reading it as solvers and instruments write it."""

import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

RUNS = [10, 1, 2, 12]
T = np.linspace(0, 4, 9)


def force(run, t):
    return run * t**2 - 1.5


def lines(run, form="{t},{f}"):
    """A run's samples, on a grid of its own."""
    grid = np.linspace(0, 4, 9 + run).tolist()
    return "".join(
        form.format(t=t, f=force(run, t), g=run - t, k=k, run=run) + "\n"
        for k, t in enumerate(grid)
    )


def plain(run):
    return "time,force\n" + lines(run)


@pytest.fixture
def study(tmp_path):
    """Write an index and a folder of files, and read them."""

    def study(files, ids=RUNS, **options):
        for name, content in files.items():
            for run in RUNS if callable(content) else [None]:
                (path := tmp_path / "runs" / name.format(run)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                path.write_text(content(run) if run else content, encoding="utf-8")
        index = pd.DataFrame({"run": ids, "x": [0.4, 0.1, 0.3, 0.2], "y": np.array(RUNS) / 7})
        index.to_csv(tmp_path / "index.csv", index=False)
        return fgp.read_table(
            tmp_path / "index.csv", output="y", curves=tmp_path / "runs", **options
        )

    return study


def assert_force(data, name="force", runs=RUNS):
    np.testing.assert_allclose(data.runs.curve(name, T), [force(r, T) for r in runs], atol=1e-5)


FORMATS = {
    "plain": (plain, "force"),
    "free text": (
        lambda r: (
            f'Rig "B, 3\nDate: 2024-05-01\nRate;5\n{r} 21\n\nTime (s),force [kN]\n' + lines(r)
        ),
        "force",
    ),
    "a long preamble": (lambda r: "key, one, two\n" * 300 + plain(r), "force"),
    "units row": (lambda r: "Zeit;force\ns;kN\n" + lines(r, "{t};{f}").replace(".", ","), "force"),
    "blanks": (
        lambda r: " time [s]   force [kN]\n -----\n" + lines(r, " {t:.9f}  {f:.9f}"),
        "force",
    ),
    "fortran": (lambda r: "T FORCE\n" + lines(r, "{t:15.9E}{f: .9E}").replace("E+", "D+"), "FORCE"),
    "openfoam": (
        lambda r: "# Forces\n# CofR : (0 0 0)\n# Time  \tforce\n" + lines(r, "{t}  \t{f}"),
        "force",
    ),
    "fluent": (
        lambda r: '"report"\n("Time Step" "force" "flow-time")\n' + lines(r, "{k} {f} {t}"),
        "force",
    ),
    "tecplot": (
        lambda r: (
            'TITLE = "a"\nVARIABLES = "t", "force"\nZONE I=9, J=1, F=POINT\n' + lines(r, "{t} {f}")
        ),
        "force",
    ),
    "comsol": (
        lambda r: "% Model: a.mph\n% Time (s)    axial force (N)\n" + lines(r, "{t}   {f}"),
        "axial force",
    ),
    "a footer": (
        lambda r: "stroke force\n" + lines(r, "{t} {f}") + "Done in 3 s on 4 cores\n",
        "force",
    ),
    "labels": (
        lambda r: "run,step,time_s,force,state\n" + lines(r, "{run},{k},{t},{f},ok"),
        "force",
    ),
    "restarted": (lambda r: plain(r) + "WARNING: cut back\n" + plain(r), "force"),
    "no header": (lambda r: "# made by hand in May\n" + lines(r), "curve"),
    "last comma": (lambda r: "t,force,\n" + lines(r, "{t},{f},"), "force"),
}


@pytest.mark.parametrize(("content", "name"), FORMATS.values(), ids=FORMATS)
def test_a_file_as_programs_write_it(study, content, name):
    data = study({"run{}.dat": content})
    assert data.runs.space.names == ("x", name)
    assert_force(data, name)
    assert_force(study({}, space=data.runs.space), name)


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("{}.csv", RUNS),
        ("Run_{:03d}.txt", RUNS),
        ("2024_1_run{}_v2.csv", RUNS),
        ("case{}/history.out", RUNS),
        ("{:02d}.csv", [f"S-{run}" for run in RUNS]),
        ("run{}.csv", [f"RUN {run}" for run in RUNS]),
    ],
)
def test_files_are_matched_by_id_and_not_by_order(study, name, ids):
    data = study({name: plain, name.format(11): plain(11), "README.txt": "Run 1", "1.png": ""}, ids)
    assert_force(data)
    assert data.ids == tuple(map(str, ids)) and "Left out 1 file" in data.notices[0]


def test_a_file_may_hold_several_curves_in_any_order_and_repeat_scalars(study):
    def content(run):
        if run % 2:
            return "t,force,T,gap,y\n" + lines(run, "{t},{f},{g},{run},{f}")
        return "gap,T,y,Force,t\n" + lines(run, "{run},{g},{f},{f},{t}")

    data = study({"run{}.csv": content})
    assert data.runs.space.names == ("gap", "x", "Force", "T")
    assert_force(data, "Force")
    np.testing.assert_allclose(data.runs.curve("T", T), [run - T for run in RUNS], atol=1e-9)
    assert data.runs["gap"].tolist() == RUNS


@pytest.mark.parametrize("name", ["{what}/run{{}}.txt", "run{{}}_{what}.txt", "{{}}/{what}.txt"])
def test_each_curve_may_have_its_own_file(study, name):
    speed = {name.format(what="speed"): lambda run: lines(run, "{t} {g}")}
    data = study({name.format(what="force"): lines} | speed)
    assert data.runs.space.names == ("x", "force", "speed")
    assert_force(data)


def test_a_column_names_the_files_and_a_failed_run_needs_none(study, tmp_path):
    study({"run{}.csv": plain})
    (path := tmp_path / "named.csv").write_text(
        "file,y\nruns/run2.csv,1\nruns/run7.csv,\nruns\\run10.csv,2\n"
    )
    assert_force(fgp.read_table(path, output="y"), runs=[2, 10])
    with pytest.raises(fgp.InputError, match="row 3: there is no file .*run7.csv"):
        fgp.read_table(path)
    path.write_text("file,f@0,f@1\nruns/run2.csv,1,2\n")
    assert "Did not read the files" in fgp.read_table(path).notices[0]


def test_without_ids_files_go_in_natural_order(study, tmp_path):
    study({"run{}.csv": plain})
    alone = fgp.read_table(tmp_path / "runs")
    assert alone.ids == ("run1", "run2", "run10", "run12")
    beside = fgp.read_table(pd.DataFrame({"x": [0.4, 0.1, 0.3, 0.2]}), curves=tmp_path / "runs")
    assert "in order: run1.csv, run2.csv, run10.csv" in beside.notices[0]
    for data in (alone, beside):
        assert_force(data, runs=sorted(RUNS))


def test_dates_count_from_the_start_of_each_run(study):
    def content(run):
        return "timestamp,force\n" + "".join(
            f"2024-05-{run:02d} 08:00:0{t},{force(run, t)}\n" for t in range(5)
        )

    assert_force(study({"{}.csv": content}))


def test_the_column_of_t_is_remembered(study):
    files = {"{}.csv": lambda run: "time,stroke,force\n" + lines(run, "{k},{t},{f}")}
    space = study(files, time="stroke", ignore="time").runs.space
    assert_force(study({}, space=space))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"run2.csv": "time [ms],force\n" + lines(2)}, "has t in s in .*, but ms in .*run2.csv"),
        ({"run2.csv": "time,load\n" + lines(2)}, "row 4: its file has no column 'force'"),
        ({"run2.csv": plain(2) + "5,oops\n"}, "run2.csv, row 13, column 'force': 'oops' is not"),
        ({"run2.csv": plain(2) + "time,speed\n" + lines(2)}, "run2.csv: it has two tables"),
        ({"run2.csv": plain(2) + lines(3)}, "run2.csv, row .*: t goes back"),
        ({"run2.csv": "Licence not found"}, "run2.csv: it has no rows of numbers"),
        ({"run02.csv": plain(2)}, "row 4: 'run02.csv' and 'run2.csv' are both this run's"),
    ],
)
def test_a_fault_names_its_file(study, files, message):
    with pytest.raises(fgp.InputError, match=message):
        study({"run{}.csv": lambda run: "time [s],force\n" + lines(run)} | files)


@pytest.mark.parametrize("row", [1, 5, 11])
def test_a_spoilt_row_is_never_skipped_in_silence(study, row):
    rows = plain(2).splitlines()
    rows[row] = f"about {rows[row]}"
    data = study({"run{}.csv": plain, "run2.csv": "\n".join(rows)})
    assert data.notices[0].endswith(f"run2.csv: {row + 1}.")


def test_logs_beside_the_samples_are_left_out_aloud(study):
    data = study({"{}/history.csv": plain, "{}/log.txt": lambda run: "Finished"})
    assert_force(data)
    assert "log.txt: it has no rows of numbers" in data.notices[0]


def test_without_a_column_of_t_the_samples_are_counted(study):
    data = study({"{}.csv": lambda run: f"a,b\n1,0\n{run + 1},5\n0,2\n3,3\n"})
    np.testing.assert_allclose(data.runs.curve("a", [1, 3]), [[run + 1, 3] for run in RUNS])


def test_files_of_any_kind_are_read_when_their_folder_is_given(study, tmp_path):
    study({"run{}.his": plain})
    (path := tmp_path / "named.csv").write_text("file,x\nruns/run2.his,0.5\n")
    assert "give their folder as --curves" in fgp.read_table(path).notices[0]
    assert_force(fgp.read_table(path, curves=tmp_path / "runs"), runs=[2])


def test_a_run_never_gets_the_file_of_another(study):
    with pytest.raises(fgp.InputError, match="row 5: no file was found for run '3'"):
        study({"run{}_v3.csv": plain}, ids=[10, 1, 2, 3])


SETTINGS = {
    "lines": "# gap [mm] = {r}.5\nalloy = A{odd}\nversion = 2\nrun = {r}\nElapsed: {r}\n",
    "one line": "Parameters: version=2, gap = {r}.5 mm  # measured\nalloy=A{odd} version=2\n",
    "from a spreadsheet": '"gap = {r},5 [mm]",\nalloy =,A{odd}\n',
}


@pytest.mark.parametrize("above", SETTINGS.values(), ids=SETTINGS)
def test_settings_above_the_header_are_scalars(study, above):
    files = {"run{}.csv": lambda run: above.format(r=run, odd=run % 2) + plain(run)}
    assert study(files).runs.space.names == ("gap", "x", "force")
    space = study({}, category="alloy").runs.space
    data = study({}, space=space)
    assert data.runs["gap"].tolist() == [run + 0.5 for run in RUNS]
    assert data.runs.levels("alloy").tolist() == ["A0", "A1", "A0", "A0"]
    assert space.origins["gap"].unit == "mm"
    assert_force(data)
    assert study({}, ignore="gap").runs.space.names == ("x", "force")


def test_a_setting_that_cannot_be_an_input_is_named(study):
    files = {"run{}.csv": lambda r: f"x = {r}\n" + f"gap = {r}\n" * (r > 1) + plain(r)}
    data = study(files)
    assert data.runs["x"].tolist() == [0.4, 0.1, 0.3, 0.2] and "gap" not in data.runs.space.names
    assert "gives another 'x'" in data.notices[0] and "some files lack it" in data.notices[1]


@pytest.mark.parametrize(
    ("header", "form", "names"),
    [
        ("time,101,102\n", "{t},{f},{g}", ("101", "102")),
        ("Rig 4\nt 0.5 1.5\n[s] [kN] [kN]\n", "{t} {f} {g}", ("0.5", "1.5")),
        ("t,7\n", "{t},{f}", ("7",)),
        ("angle,1,2\n", "{t},{f},{g}", ("1", "2")),
        ("0,1,2\n", "{t},{f},{g}", ("curve 1", "curve 2")),
    ],
)
def test_numbers_may_name_the_columns(study, header, form, names):
    data = study({"run{}.csv": lambda run: header + lines(run, form)})
    assert data.runs.space.names == ("x", *names)
    assert_force(data, names[0])


@pytest.mark.parametrize(("header", "name"), [("axial force\n", "axial force"), ("", "curve")])
def test_one_column_may_have_decimal_commas(study, header, name):
    def content(run):
        return header + "".join(f"{force(run, t) / 4:g}\n" for t in range(5)).replace(".", ",")

    found = study({"run{}.csv": content}).runs.curve(name, T)
    np.testing.assert_allclose(found, [force(run, T) / 4 for run in RUNS], atol=1e-9)


@pytest.mark.parametrize("header", ["t,curve\n", "Rig\n", ""])
def test_two_columns_of_whole_numbers_are_no_decimals(study, header):
    data = study({"run{}.csv": lambda r: header + "".join(f"{t},{r * t}\n" for t in range(5))})
    np.testing.assert_allclose(data.runs.curve("curve", T), np.outer(RUNS, T), atol=1e-9)


@pytest.mark.parametrize("form", ['"{}"\n', "{},\n"])
def test_a_gap_in_a_lone_column_keeps_its_place(study, form):
    def content(run):
        cells = ["NaN" if t == 2 else force(run, t) for t in range(5)]
        return "".join(map(form.format, ["force", *cells]))

    assert_force(study({"run{}.csv": content}))
