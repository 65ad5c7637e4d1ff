import concurrent.futures
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.interpolate import BSpline

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.runner.outputs import NoResult, result_of
from fgp_jax.tables.notices import Notices


def test_results_are_the_solvers_and_go_straight_into_fit(bench):
    runs = bench.runs(4)
    fgp.write_table(runs, "design.csv")
    Path("space.toml").write_text(bench.space_file)
    command = shlex.join(bench.command("sound", "error"))
    words = ["run", "design.csv", "--space", "space.toml", "--command", command, "-o", "out.csv"]
    ended = CliRunner().invoke(main, [*words, "-j", "2"], catch_exceptions=False)
    assert ended.exit_code == 1 and "4 runs: 3 succeeded, 1 failed." in ended.stderr
    with pytest.warns(fgp.TableWarning):
        data = fgp.read_table("out.csv", output="y")
    assert data.runs.space.names == ("x", "f")
    np.testing.assert_array_equal(data.runs.matrix, runs.matrix[[0, 2, 3]])
    np.testing.assert_allclose(data.y, bench.truth(runs)[[0, 2, 3]], rtol=1e-13)

    given = json.loads(Path("out.runs/0003/input.json").read_text())
    f = given["curves"]["f"]
    assert (given["run"], given["scalars"]) == (3, {"x": runs["x"][2]})
    spline = BSpline(f["knots"], f["coefficients"], f["order"] - 1)
    np.testing.assert_allclose(f["values"], spline(f["t"]), rtol=1e-13)
    assert Path("out.runs/0002/stderr.log").read_text() == "no licence\n"


def test_each_failure_is_recorded_with_its_reason(bench):
    command = bench.command("crash", "error", "rubbish", "silent", "stray")
    results = fgp.run(bench.runs(5), command, "out.csv", jobs=3)
    assert results.reasons == (
        "killed by SIGKILL: 1.0",
        "exit code 1: no licence",
        "the last line of the output is not a finite number: =1+1 \ufffd\\x1b[2J\\x00 404",
        "the output is empty",
        "",
    )
    assert bench.table()["status"] == [*results.status] == ["failed"] * 4 + ["ok"]
    assert bench.table()["reason"] == [*results.reasons]
    assert bench.table()["y"][:4] == [""] * 4 and np.isnan(results.y[:4]).all()
    bench.wait_until(bench.all_ended)


@pytest.mark.slow
def test_the_time_limit_ends_a_process_group_that_ignores_sigterm(bench):
    results = fgp.run(bench.runs(1), bench.command("hang"), "out.csv", timeout=2)
    assert (results.status, results.reasons) == (("timeout",), ("no result within 2 s",))
    assert bench.events("child")
    bench.wait_until(bench.all_ended)


def test_retries_keep_each_attempts_log_and_failures_are_redone_only_on_request(bench):
    arguments = bench.runs(3), bench.command("flaky", "error"), "out.csv"
    results = fgp.run(*arguments, retries=1)
    assert results.status == ("ok", "failed", "ok") and results.folders[0].name == "0001.2"
    assert Path("out.runs/0001/stderr.log").read_text() == "no licence\n"
    assert fgp.run(*arguments).reasons == results.reasons
    assert bench.started() == [1, 1, 2, 2, 3]
    fgp.run(*arguments, retry_failed=True)
    assert bench.started()[5:] == [2]


def test_jobs_run_side_by_side_and_each_result_is_in_the_table_at_once(bench):
    command = bench.command("gate", "sound", "gate")
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        call = pool.submit(fgp.run, bench.runs(4), command, "out.csv", jobs=2)
        try:
            bench.wait_until(lambda: 3 in bench.started() and "ok" in bench.table()["status"])
            assert bench.table()["status"] == ["pending", "ok", "pending", "pending"]
            assert sorted(bench.started()) == [1, 2, 3]
            with pytest.raises(fgp.InputError, match="out.csv is being written by process"):
                fgp.run(bench.runs(4), command, "out.csv")
        finally:
            bench.open_gate()
    assert call.result().status == ("ok",) * 4


def test_a_template_keeps_its_bytes_and_the_result_comes_from_a_file(bench):
    runs = bench.runs(1)
    deck = b"\xe9 {x} $a\r\n{{ x }}|{{f[4]:10.3f}}|{{f@22.5:.6e}}|{{run:03d}}\r\n{{f:.2f}}\r\n"
    Path("deck.inp").write_bytes(deck)
    Path("solve.sh").write_text('test "$1" -ef "$2" && echo 2.5D+01 > out.txt; echo 7')
    command = "sh solve.sh {input} deck.inp"
    options = {"templates": "deck.inp", "result_file": "out.txt", "samples": 2}
    assert fgp.run(runs, command, "out.csv", **options).y.tolist() == [25.0]
    x, f = float(runs["x"][0]), runs["f"][0]
    filled = (
        f"\xe9 {{x}} $a\r\n{x!r}|{f[4]:10.3f}|{bench.curve(f, 22.5):.6e}|001\r\n"
        f"10.00, {f[0]:.2f}\r\n70.00, {f[4]:.2f}\r\n"
    )
    assert Path("out.runs/0001/deck.inp").read_bytes() == filled.encode("latin-1")


def test_values_and_paths_reach_the_program_as_single_untouched_arguments(bench):
    name = "a b; touch $HOME"
    runs = fgp.Runs(fgp.Space({name: (0, 1)}), {name: [0.1 + 0.2]})
    show = "import sys; print({'got': sys.argv[1:]}); print(0)"
    words = [f"-x={{{name}}}", "{folder}", "$(touch no) ${HOME} *", "{{print}}", "{print $1}", ">"]
    results = fgp.run(runs, [sys.executable, "-c", show, *words], "my $(out) {run}.csv")
    folder = results.folders[0]
    got = ["-x=0.30000000000000004", str(folder), words[2], "{print}", "{print $1}", ">"]
    assert (folder / "stdout.log").read_text() == f"{ {'got': got} }\n0\n"


@pytest.mark.filterwarnings("ignore:Projecting")
def test_a_spreadsheets_design_keeps_its_labels_and_its_exact_samples(bench):
    samples = ";".join(f"f@{t}" for t in range(6))
    Path("design.csv").write_text(f"case;x;y;{samples}\n007;1,5;2;0;0;0;9,5;9,5;9,5\n")
    space = fgp.Space({"x": (1, 2)}, {"f": fgp.Curve(4, 4, (0, 10), (0, 5))})
    with pytest.raises(fgp.InputError, match="the design has a column 'y'.*--output"):
        fgp.run("design.csv", "echo {f@2.5}", "out.csv", space=space)
    fgp.run("design.csv", "echo {f@2.5}", "out.csv", space=space, output="z")
    assert Path("out.csv").read_text().splitlines()[1] == "007,1.5,2,0,0,0,9.5,9.5,9.5,4.75,ok,"
    f = json.loads(Path("out.runs/0001/input.json").read_text())["curves"]["f"]
    assert (f["t"], f["values"]) == ([0, 1, 2, 3, 4, 5], [0, 0, 0, 9.5, 9.5, 9.5])


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        (b"step 1\r\n -1.5e-3 \r\n\r\n", -0.0015),
        (b"10%\r100%\r.5", 0.5),
        (b"\xef\xbb\xbf3.\n", 3.0),
        (b"x" * 50_000 + b"\n12.5" + b"\n" * (2 * 8192 - 2), 12.5),
        (b"nan", "not a finite number"),
        (b"1,5", "not a finite number"),
        (b"1_000", "not a finite number"),
        (b"3 4", "not a finite number"),
        (b"1" + b"0" * 20_000, "not a finite number"),
        (b"1e999", "too large"),
        (b" \n", "empty"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_only_a_line_that_is_one_number_is_a_result(tmp_path, printed, expected):
    (tmp_path / "stdout.log").write_bytes(printed)
    if isinstance(expected, float):
        assert result_of(tmp_path, 0, None, Notices()) == expected
    else:
        with pytest.raises(NoResult, match=expected):
            result_of(tmp_path, 0, None, Notices())
    with pytest.raises(NoResult, match="y.txt is missing"):
        result_of(tmp_path, 0, "y.txt", Notices())


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("", {}, "command is empty"),
        ("echo 'a", {}, "no closing quotation"),
        ("no-such-solver", {}, "'no-such-solver' was not found"),
        ("./deck", {}, "'./deck' is not executable"),
        ("echo 1 > y.txt", {}, "no shell reads it"),
        ("echo {inptu}", {}, "unknown input 'inptu'"),
        ("echo {f}", {}, "'f' is a curve"),
        ("echo {f[5]}", {}, "coefficients 0 to 4"),
        ("echo {f@5}", {}, "outside the domain"),
        ("echo {x:%Y}", {}, "not a format"),
        ("echo", {"templates": "deck"}, r"deck, line 2, \{\{x:4.3f\}\}: .* does not fit in 4"),
        ("echo", {"templates": ["deck", "deck"]}, "already has a file"),
        ("echo", {"result_file": "../y"}, "run's own folder"),
        ("echo", {"timeout": float("nan")}, "timeout must be"),
        ("echo", {"jobs": 0}, "jobs must be"),
        ("echo", {"retries": -1}, "retries must be"),
        ("echo", {"output": "status"}, "cannot name"),
        ("echo", {"executor": "tcp://127.0.0.1:1"}, "get_executor"),
    ],
)
def test_bad_arguments_are_refused_before_any_file_is_made(bench, command, options, message):
    Path("deck").write_text("\n{{x:4.3f}}")
    with pytest.raises(fgp.InputError, match=message):
        fgp.run(bench.runs(2), command, "out.csv", **options)
    assert not list(Path().glob("out*"))
