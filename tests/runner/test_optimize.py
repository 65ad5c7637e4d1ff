import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from fgp_jax.cli import main
from fgp_jax.runner import search


@pytest.fixture
def optimize(bench):
    Path("space.toml").write_text("[scalars]\nx = [1, 2]\n")

    def call(*more, habits=(), out="out.csv"):
        command = shlex.join(bench.command(*habits))
        words = ["optimize", "space.toml", "--command", command, "--model", "paper", "-o", out]
        return CliRunner().invoke(main, [*words, "--initial=4", *more], catch_exceptions=False)

    return call


@pytest.mark.slow
def test_an_interrupted_search_ends_as_if_it_had_never_stopped(bench, optimize, monkeypatch):
    whole = optimize("--budget=7", out="whole.csv")
    x = np.array(bench.table("whole.csv")["x"], float)
    assert whole.exit_code == 0 and np.abs(x - 1.3).min() < 0.01 < np.abs(x[:4] - 1.3).min()
    assert f"The best is run {np.abs(x - 1.3).argmin() + 1}," in whole.stdout

    def interrupted(goal, found, *rest, next_run=search._next_run):
        if len(found.y) == 5:
            raise KeyboardInterrupt
        return next_run(goal, found, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(search, "_next_run", interrupted)
        assert optimize("--budget=6").exit_code == 130
    assert bench.table()["status"] == ["ok"] * 5
    assert optimize("--budget=7").exit_code == 0
    assert bench.table() == bench.table("whole.csv")
    assert bench.started() == [*range(1, 8)] * 2
    assert "must include the 7 runs planned" in optimize("--budget=6").stderr
    assert "Changed since the last call: seed." in optimize("--budget=7", "--seed=1").stderr


def test_parallel_suggestions_avoid_each_other_and_failed_runs(bench, optimize):
    ended = optimize("--budget=8", "--jobs=2", "--maximize", habits=["sound"] * 4 + ["error"])
    table = bench.table()
    assert ended.exit_code == 0 and table["status"] == ["ok"] * 4 + ["failed"] + ["ok"] * 3
    assert np.diff(np.sort(np.array(table["x"], float))).min() > 9e-4
    assert "y = 0.49:\n  x = 2\n" in ended.stdout


def test_the_search_stops_if_every_initial_run_fails(bench, optimize):
    ended = optimize("--budget=20", habits=["error"] * 20)
    assert ended.exit_code == 1 and "every initial run failed" in ended.stderr
    assert bench.started() == [1, 2, 3, 4]


def test_penalties_are_told_of_once_and_do_not_hide_the_optimum(bench):
    Path("space.toml").write_text("[scalars]\nx = [1, 2]\n")
    Path("solver.py").write_text(
        "import json, sys\n"
        "x = json.load(open(sys.argv[1]))['scalars']['x']\n"
        "print(1e6 if x > 1.7 else (x - 1.3) ** 2)\n"
    )
    command = shlex.join([sys.executable, str(Path("solver.py").resolve()), "{input}"])
    words = ["optimize", "space.toml", "--command", command, "--model=paper", "-o", "out.csv"]
    ended = CliRunner().invoke(main, [*words, "--initial=8", "--budget=11"], catch_exceptions=False)
    assert ended.stderr.count("look like penalties") == 1
    assert np.abs(np.array(bench.table()["x"], float) - 1.3).min() < 0.005
