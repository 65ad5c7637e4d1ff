import concurrent.futures
import json
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import fgp_jax as fgp

HERE = Path(__file__).parent


def arguments(bench, n, *habits):
    fgp.write_table(bench.runs(n), "design.csv")
    Path("space.toml").write_text(bench.space_file)
    command = shlex.join(bench.command(*habits))
    return ["run", "design.csv", "--space", "space.toml", "--command", command, "-o", "out.csv"]


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing_and_repeat_only_runs_in_flight(bench):
    words = [sys.executable, HERE / "killer.py", bench.ledger, *arguments(bench, 24), "-j", "2"]
    printed = subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=900).stdout
    kills, started = [json.loads(line) for line in printed.splitlines()], bench.started()
    assert sum(0 < len(recorded) < 24 for recorded, _ in kills) >= 3
    for recorded, starts in kills:
        assert not set(recorded) & set(started[starts:])
        assert len(set(started[:starts]) - set(recorded)) <= 2
    np.testing.assert_allclose(np.array(bench.table()["y"], float), bench.truth(bench.runs(24)))


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_stopped_command_leaves_no_solver_and_the_rest_is_done_later(bench, number, code):
    words = [sys.executable, "-m", "fgp_jax", *arguments(bench, 3, "sound", "gate")]
    # A shell's background jobs ignore SIGINT, and pass that on unless a handler is set.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        try:
            bench.wait_until(lambda: 2 in bench.started())
        finally:
            signal.signal(signal.SIGINT, before)
            process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == code
    bench.wait_until(bench.all_ended)
    if number == signal.SIGINT:
        assert bench.table()["status"] == ["ok", "pending", "pending"]
    bench.open_gate()
    results = fgp.run(bench.runs(3), bench.command("sound", "gate"), "out.csv")
    assert results.status == ("ok",) * 3 and bench.started() == [1, 2, 2, 3]


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, "ok"), (signal.SIGKILL, "pending")]
)
def test_a_run_whose_supervisor_is_ended_has_not_failed(bench, number, status):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        call = pool.submit(fgp.run, bench.runs(1), bench.command("gate"), "out.csv")
        try:
            bench.wait_until(bench.started)
            solver = psutil.Process(bench.events("start")[0][1])
            solver.parent().send_signal(number)
            bench.wait_until(lambda: call.done() or len(bench.started()) == 2)
            if call.done():
                bench.wait_until(bench.all_ended)
        finally:
            bench.open_gate()
    assert call.result().status == (status,)


def test_a_broken_executor_fails_no_run(bench):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pass
    results = fgp.run(bench.runs(2), "echo 1", "out.csv", executor=pool)
    assert results.status == ("pending",) * 2 and "after shutdown" in results.reasons[0]
    assert fgp.run(bench.runs(2), "echo 1", "out.csv").status == ("ok",) * 2


@pytest.mark.parametrize("command", ["{0}", "sh {0}", "sh -c {0}"])
def test_a_program_that_a_worker_lacks_fails_no_run(bench, command):
    program, hidden = Path("solver").absolute(), Path("elsewhere")
    program.write_text("#!/bin/sh\necho 7")
    program.chmod(0o755)

    class WithoutIt(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *task):
            program.rename(hidden)
            return super().submit(*task)

    with WithoutIt(1) as pool:
        arguments = bench.runs(1), command.format(program), "out.csv"
        results = fgp.run(*arguments, executor=pool, retries=2)
    assert results.status == ("pending",) and str(program) in results.reasons[0]
    hidden.rename(program)
    assert fgp.run(*arguments).y.tolist() == [7]


def test_only_a_script_that_lacks_its_solver_is_pending(bench):
    assert fgp.run(bench.runs(1), "sh -c no-such-solver", "a.csv").status == ("pending",)
    assert fgp.run(bench.runs(1), "sh -c 'exit 127'", "b.csv").status == ("failed",)


@pytest.mark.parametrize("samples", [None, 9])
@pytest.mark.parametrize("style", ["%.10g", "%.9E", "%.6g"])
def test_a_design_saved_again_with_fewer_digits_is_resumed(bench, capsys, style, samples):
    space = fgp.Space({"E": (1e11, 3e11), "alpha": (-2e-5, 2e-5)}, bench.space.curves)
    runs = fgp.Runs.from_unit(space, np.random.default_rng(0).uniform(size=(3, space.width)))
    frame = fgp.to_frame(runs, samples=samples)
    frame[:2].to_csv("design.csv", index=False)
    fgp.run("design.csv", "echo 1", "out.csv", space=space)
    frame.to_csv("design.csv", index=False, float_format=style)
    results = fgp.run("design.csv", "echo 1", "out.csv", space=space)
    assert [folder.name for folder in results.folders] == ["0001", "0002", "0003"]
    assert "2 runs whose inputs differ only by rounding" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("was", "now"), [(1000.0012345, 1000.0), (1000.0012345, 1000.001236), (1.4e-6, 1e-6)]
)
def test_a_small_change_is_not_taken_for_rounding(bench, was, now):
    space = fgp.Space({"x": (0, 2000)})
    fgp.run(fgp.Runs(space, {"x": [was, 1000.009]}), "echo 1", "out.csv")
    with pytest.raises(fgp.InputError, match=f"run 1 has other inputs .'x' has {now} for {was}"):
        fgp.run(fgp.Runs(space, {"x": [now, 1000.009]}), "echo 1", "out.csv")


def test_changes_are_refused_where_a_result_is_at_stake(bench):
    runs, command = bench.runs(3), bench.command("sound", "error")
    assert fgp.run(runs[:2], "false", "out.csv").status == ("failed",) * 2
    Path("deck").write_text("{{x}}")
    fgp.run(runs[:2], command, "out.csv")
    table = Path("out.csv").read_bytes()
    linear = fgp.Space({"x": (1, 2)}, {"f": fgp.Curve(5, 2, (0, 10), (10, 70))})
    for changed, message in [
        ({"command": "echo 1"}, "the command changed"),
        ({"templates": "deck"}, "a template changed"),
        ({"result_file": "y"}, "the result file changed"),
        ({"samples": 11}, "samples, changed"),
        ({"design": fgp.Runs.from_matrix(linear, runs.matrix)}, "basis"),
        ({"design": runs[::-1]}, "run 1 has other inputs"),
        ({"design": fgp.Runs.from_matrix(runs.space, runs.matrix + 1e-9)}, "run 1 has other"),
    ]:
        with pytest.raises(fgp.InputError, match=message):
            fgp.run(**{"design": runs, "command": command, "out": "out.csv"} | changed)
    assert Path("out.csv").read_bytes() == table

    # A spreadsheet keeps 15 digits. The failed run gets other inputs, and a third is added.
    rounded = [[float(f"{value:.15g}") for value in row] for row in runs.matrix[[0, 2, 1]]]
    fgp.run(fgp.Runs.from_matrix(runs.space, rounded), command, "out.csv", timeout=1e4)
    assert bench.started() == [1, 2, 2, 3]
    with pytest.raises(fgp.InputError, match="run 3 is gone"):
        fgp.run(runs[:1], command, "out.csv")
    shutil.rmtree("out.runs")
    with pytest.raises(fgp.InputError, match="results would be lost"):
        fgp.run(runs, command, "out.csv")


@pytest.fixture
def resume_sample(bench):
    """Goes on with stored runs of format version 1. Never regenerate them."""
    shutil.copytree(HERE / "version_1", "sample")
    space = fgp.read_space("sample/space.toml")
    options = {"space": space, "templates": "sample/deck.txt"}
    return lambda: fgp.run("sample/design.csv", "cat {input}", "sample/results.csv", **options)


def test_records_of_version_1_are_resumed(resume_sample):
    results = resume_sample()
    assert results.status == ("ok", "failed", "timeout", "ok")
    assert results.reasons[1:3] == ("exit code 3: no licence", "no result within 0.5 s")
    np.testing.assert_array_equal(results.y, [1.25, np.nan, np.nan, 2.0])
    assert [path.name for path in Path("sample/results.runs").glob("0*")] == ["0004"]


def test_records_of_version_2_are_resumed(bench):
    """Never regenerate them either."""
    shutil.copytree(HERE / "version_2", "sample")
    options = {"space": fgp.read_space("sample/space.toml"), "templates": "sample/deck.txt"}
    found = fgp.run("sample/design.csv", "cat {input}", "sample/results.csv", **options).y
    np.testing.assert_array_equal(found["angle"], [0.5, 1.5, 2])
    np.testing.assert_array_equal(found["force"].values, [[0, 0.5], [0, 1.5], [0, 2]])
    assert [path.name for path in Path("sample/results.runs").glob("0*")] == ["0003"]


@pytest.mark.parametrize("name", ["campaign.json", "records/0001.json"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "needs a newer fgp_jax"),
        ('"id"', '"di"', "is damaged"),
        ("}", "", "is damaged"),
    ],
)
def test_newer_and_damaged_records_are_named_and_left(resume_sample, name, old, new, message):
    path = Path("sample/results.runs", name)
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(fgp.InputError, match=f"{name} .*{message}"):
        resume_sample()
    assert path.read_text() == text
