import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.runner.outputs import NoResult, result_of
from fgp_jax.search.history import values_of
from fgp_jax.tables.notices import Notices

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

CURVE = {"t": [0.0, 2.0], "values": [1.0, 3.0]}
SOLVER = """
import json, sys
given = json.load(open("input.json"))
run, x = given["run"], given["scalars"]["x"]
if run == 3:
    sys.exit("diverged")
t = [0, 1, 2] if sys.argv[1] == "common" else [0, run / 10, 1 + run / 10]
force = {"t": t, "values": [(x - 1.3) ** 2 * at for at in t]}
found = {"angle": None if run == 2 else 2 * x, "f": x, "force": force if run != 4 else None}
print(json.dumps(found))
"""


def result(folder, text):
    (folder / "out.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return result_of(folder, 0, "out.csv", Notices())


@pytest.mark.parametrize(
    "text",
    [
        'log {a}\n{"f": 1}\n' + json.dumps({"f": CURVE, "lost": None}),
        json.dumps({"f": CURVE}, indent=2),
        '{"f":\n' + json.dumps(CURVE) + "\n}",
        '{"time": [0, 1, 2], "f": [1, NaN, 3]}',
        "time [s],f [kN]\n0,1\n1,\n2,3\n",
        "Solver 2.1\nstep;f;Time\n1;1,0;0\n2;3,0;2\n",
        "t\tf\r\n0\t1\r\n2\t3\r\n".encode("utf-16"),
    ],
)
def test_each_form_gives_the_same_curve(tmp_path, text):
    assert result(tmp_path, text) == {"f": CURVE}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"error": "diverged"}', "not a number"),
        ('{"a": true}', "not a number"),
        ('{"a": Infinity}', "infinite"),
        ('{"a": 1, "a": 2}', "twice"),
        ('{"a": null}', "no output"),
        ("{'a': 1}", "no JSON object"),
        ('{"a@1": 1}', "cannot name"),
        ('{"f": [1, 2]}', "a curve like"),
        ('{"t": [0, 1], "f": [1]}', "1 values at 2 times"),
        ('{"t": [1, 1], "f": [1, 2]}', "does not increase"),
        ("a,b\n0,1\n1,2\n", "no column named t"),
        ("t,f\n0,1\n1,inf\n2,3\n", "not finite"),
        ("t,f\n0,1\n1,2\nERROR: diverged\n", "ERROR: diverged"),
        ("t,f\n0,1\n1,2\n2,3\n1 error found\n", "1 error found"),
        ("t,f,g\n0,1,*******\n1,2,*******\n", "row 2: .* is not a number"),
        ("t,f,g\n0,1,-nan(ind)\n1,2,-nan(ind)\n", "row 2: .* is not a number"),
        ("t f\n0 1\n***** 2\n3 3\n", "row 3: .* is not a number"),
        ("t,f,g\n0,1,1\n" + "".join(f"{t},2,lost\n" for t in range(1, 6)), "'lost' is not a"),
        ("x,f\n0,1\n2,1\n1,1\n", "no column named t or time$"),
    ],
)
def test_a_faulty_result_fails_with_its_cause(tmp_path, text, cause):
    with pytest.raises(NoResult, match=cause):
        result(tmp_path, text)


def table(form, separator):
    rows = [(0, 1234.5, 0.5), (4.5, -22.25, -1.75), (9, 0.003, 312.5), (13.5, 4170.125, -41.0625)]
    lines = [("time", "f", "g"), *([form % each for each in row] for row in rows)]
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    "text",
    [
        "log\n" + json.dumps({"a": 3.25, "f": CURVE, "b": 1.5}, indent=1),
        '{"a": 1, "f":\n' + json.dumps(CURVE) + '\n, "b": 2}',
        table("%.4E", ","),
        table("%12.4f", " "),
        table("%.4f", ";").replace(".", ","),
        table("%r", "\t"),
    ],
)
def test_a_result_that_is_cut_at_any_byte_gives_no_wrong_value(tmp_path, text):
    whole = result(tmp_path, text)
    assert result(tmp_path, text.rstrip()) == whole
    for end in range(len(text)):
        (tmp_path / "out.csv").write_text(text[:end])
        try:
            found = result_of(tmp_path, 0, "out.csv", notices := Notices())
        except NoResult:
            continue
        assert list(found) == list(whole)
        if "{" in text:
            assert found == whole
            continue
        for name, curve in found.items():
            if curve["values"] != whole[name]["values"][: len(curve["t"])]:
                # Only where numbers have no fixed form can a shorter one pass for whole.
                assert "\t" in text and name == "g" and "cut off" in notices.sentences[0]


def test_a_number_ends_a_run_unless_it_may_start_a_row(bench):
    rows = "time,f\n0.0,1\n1.0,2\n"
    texts = [" 0.1234-104\n", "-.5+101\n", rows + "2.0\n", rows + "421.5", "1 2\n3", rows + "2.0"]
    for run, text in enumerate([*texts, "x,f\n0,1\n2,3\n"], start=1):
        Path(f"given{run}").write_text(text)
    command = ["cp", f"{Path.cwd()}/given{{run}}", "out.dat"]
    found = fgp.run(bench.runs(7), command, "out.csv", result_file="out.dat")
    np.testing.assert_array_equal(found.y["y"][:5], [0.1234e-104, -0.5e101, 2, 421.5, 3])
    assert found.status[5] == "failed" and "cut off" in found.reasons[5]
    (notice,) = json.loads(Path("out.runs/records/0007.json").read_text())["notices"]
    assert "'x'" in notice and "--time" not in notice


def test_a_supervisor_reads_a_table_without_jax(tmp_path):
    (tmp_path / "out.csv").write_text("t,f\n0,1\n2,3\n")
    code = (
        "import sys; from fgp_jax.runner.supervisor import *\n"
        "assert result_of(Path(sys.argv[1]), 0, 'out.csv', Notices()) and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


@pytest.mark.parametrize("grid", ["common", "own"])
def test_named_outputs_survive_resuming_and_read_back_from_the_table(bench, grid):
    Path("named.py").write_text(SOLVER)
    runs, command = bench.runs(6), [sys.executable, "-S", "named.py", grid]
    fgp.run(runs[:4], command, "out.csv")
    found, x = fgp.run(runs, command, "out.csv"), np.asarray(runs["x"])
    assert not list(Path("out.runs").glob("*.2"))
    assert list(found.y) == ["angle", "output f", "force"]  # an input is called f
    np.testing.assert_array_equal(found.y["angle"], 2 * x * [1, np.nan, np.nan, 1, 1, 1])
    assert found.y["force"].present.tolist() == [True, True, False, False, True, True]
    t = np.array([0, 1, 2] if grid == "common" else [0, 0.5, 1.5])
    np.testing.assert_allclose(found.y["force"].of_run(4), [t, (x[4] - 1.3) ** 2 * t])
    assert json.loads(Path("out.runs/records/0001.json").read_text())["version"] == 2
    for space in None, bench.space:
        data = fgp.read_table("out.csv", output=["angle", "force"], space=space)
        np.testing.assert_array_equal(data.y["force"].of_run(3), found.y["force"].of_run(4))
        one = fgp.read_table("out.csv", output="angle", space=space)
        assert list(data.runs.space.names) == list(one.runs.space.names) == ["x", "f"]


def test_an_objective_is_a_number_or_a_summary_of_a_curve():
    y = {"a": np.ones(2), "f": fgp.OutputCurve([0, 1, 4], [[2, 6, 0], [np.nan] * 3])}
    runs = fgp.Runs(fgp.Space({"x": (0, 1)}), {"x": [0, 1]})
    expected = {"max": 6, "min": 0, "first": 2, "last": 0, "integral": 13, "mean": 13 / 4}
    for summary, value in expected.items():
        np.testing.assert_array_equal(values_of(f"{summary}(f)", runs, y)[1], [value, np.nan])
    causes = {None: "say which", "f": "is a curve", "max(a)": "is a number", "top(f)": "summary"}
    for text, cause in causes.items():
        with pytest.raises(fgp.InputError, match=cause):
            values_of(text, runs, y)


@pytest.mark.slow
def test_optimize_asks_for_an_objective_and_then_goes_on_with_the_same_runs(bench):
    Path("named.py").write_text(SOLVER)
    Path("space.toml").write_text("[scalars]\nx = [1, 2]\n")
    options = "--budget 9 --initial 7 --model paper -o out.csv"
    words = ["optimize", "space.toml", *options.split()]
    words += ["--command", f"{sys.executable} -S named.py common"]
    refused = CliRunner().invoke(main, words)
    assert refused.exit_code == 1 and "'angle', 'f', 'max(force)'" in refused.stderr
    done = CliRunner().invoke(main, [*words, "--objective", "max(force)"], catch_exceptions=False)
    assert done.exit_code == 0 and "Resuming: 7 of 7" in done.stderr
    peaks = np.array([cell or "nan" for cell in bench.table()["force@2"]], float)
    assert f"run {np.nanargmin(peaks) + 1}, with max(force) =" in done.stdout
    assert np.nanmin(peaks[7:]) < np.nanmin(peaks[:7])


@pytest.mark.slow
def test_optimize_keeps_a_limit(bench):
    script = "import json, sys; x = float(sys.argv[1]); print(json.dumps({'a': x, 'b': x * x}))"
    Path("both.py").write_text(script)
    Path("space.toml").write_text("[scalars]\nx = [1, 2]\n")
    options = "--budget 9 --initial 5 --model paper --objective a --subject-to b>=2 -o out.csv"
    words = ["optimize", "space.toml", *options.split()]
    words += ["--command", f"{sys.executable} -S both.py {{x}}"]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert 2**0.5 <= float(done.stdout.split("x = ")[1]) < 1.42
