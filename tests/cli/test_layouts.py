"""What is chosen when a table is fitted holds for the tables that the model meets later."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from fgp_jax.cli import main


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def write_runs(folder, peaks, ends, unit="kN"):
    folder.mkdir()
    for k, (peak, end) in enumerate(zip(peaks, ends, strict=True), start=1):
        s = np.linspace(0, 1, 20 + k)
        samples = np.c_[s * end, peak * s**2]
        np.savetxt(folder / f"run{k}.dat", samples, header=f"A solver\ntime [s] force [{unit}]")


def test_a_folder_of_runs_that_differ_in_length(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    peaks, ends = np.random.default_rng(0).uniform([1, 5], [2, 10], (30, 2)).T
    write_runs(tmp_path / "runs", peaks, ends)
    pd.DataFrame({"run": range(1, 31), "impulse": peaks * ends / 3}).to_csv("a.csv", index=False)
    fit = "fit a.csv --curves runs --output impulse --model paper -o"
    assert "--lengths rescale" in run(f"{fit} m.fgp").stderr
    assert "would be lost" in run(f"{fit} runs/run3.dat --lengths rescale").stderr
    assert run(f"{fit} m.fgp --lengths rescale").exit_code == 0

    write_runs(tmp_path / "new", [1.5, 1.2], [6, 9])
    assert run("predict m.fgp new -o p.csv").exit_code == 0
    found = pd.read_csv("p.csv")
    assert found["run"].tolist() == ["run1", "run2"]
    np.testing.assert_allclose(found["mean"], [3, 3.6], rtol=0.01)
    (tmp_path / "b.csv").write_text("run\n2\n1\n")
    assert run("suggest m.fgp --pending b.csv --curves new -o next.csv").exit_code == 0
    assert "--samples" in run("suggest m.fgp -o next.csv").stderr
    assert "coefficients" not in run("suggest m.fgp --samples 40 -o values.csv").stderr
    assert {"force@0", "force@1"} < set(pd.read_csv("values.csv").columns)
    means = [run(f"predict m.fgp {name}.csv").stdout.split()[1] for name in ("next", "values")]
    np.testing.assert_allclose(*(float(row.split(",")[0]) for row in means), rtol=1e-6)
    write_runs(tmp_path / "other", [1.5], [6], unit="N")
    assert "is in N, but was in kN" in run("predict m.fgp other").stderr


@pytest.mark.parametrize("command", ["run a.csv --command x", "optimize s.toml"])
def test_a_second_output_is_refused(command):
    result = run(f"{command} --output angle --output=thinning -o out")
    assert result.exit_code == 2 and "--output can be given only once" in result.stderr
