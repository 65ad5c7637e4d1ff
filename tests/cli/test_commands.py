import csv
import functools
import io
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.programs import briefly

SPACE = "[scalars]\nx = [1, 2]\n[curves.f]\nsize = 4\nbounds = [0, 10]\ndomain = [0, 70]\n"


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def parsed(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def simulator(columns):
    return np.sin(2 * columns["x"]) + sum(columns[f"f[{k}]"] for k in range(4)) / 40


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A space, a design, its results and the paper's model of them."""
    folder = tmp_path_factory.mktemp("commands")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        (folder / "space.toml").write_text(SPACE)
        assert run("design", "space.toml", "-n", 30, "-o", "design.csv").exit_code == 0
        header, *rows = (text := (folder / "design.csv").read_text()).splitlines()
        results = [f"{row},{y}" for row, y in zip(rows, simulator(parsed(text)), strict=True)]
        (folder / "results.csv").write_text("\n".join([f"{header},y", *results]))
        words = ["--output", "y", "--space", "space.toml", "--model", "paper", "-o", "model.fgp"]
        assert run("fit", "results.csv", *words).exit_code == 0
        yield folder


def test_a_design_is_a_latin_hypercube_that_its_seed_decides(folder):
    text = (folder / "design.csv").read_text()
    assert list(parsed(text)) == ["x", "f[0]", "f[1]", "f[2]", "f[3]"]
    np.testing.assert_allclose(np.sort(parsed(text)["f[2]"]), np.linspace(0, 10, 30), atol=1e-12)
    assert run("design", "space.toml", "-n", 30).stdout == text
    assert run("design", "space.toml", "-n", 30, "--seed", 1).stdout != text


def test_the_papers_model_takes_a_kernel_and_weights(folder):
    words = "results.csv --output y --space space.toml --kernel gaussian --weighted -o other.fgp"
    refused = run("fit", *words.split())
    assert refused.exit_code == 1 and "need --model paper" in refused.stderr
    assert run("fit", *words.split(), "--model", "paper").exit_code == 0
    assert fgp.load("other.fgp").spec == fgp.paper_model("gaussian", weighted=True)


def test_predictions_are_the_librarys_and_near_the_truth(folder):
    new = run("design", "space.toml", "-n", 30, "--seed", 1).stdout
    (folder / "new.csv").write_text(new)
    found = parsed(run("predict", "model.fgp", "new.csv").stdout)
    model = fgp.load("model.fgp")
    runs = fgp.read_table("new.csv", space=model.space).runs
    with briefly():
        np.testing.assert_array_equal(found["mean"], fgp.predict(model, runs).mean)
    expected = fgp.predict(model, runs)
    # The command compiles differently, and a near-singular model magnifies the rounding.
    np.testing.assert_allclose(found["mean"], expected.mean, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found["upper"] - found["mean"], 1.645 * found["std"], rtol=0.05)
    assert np.std(found["mean"] - simulator(parsed(new))) < 0.05 * np.std(found["mean"])


def test_fit_without_a_space_says_what_it_assumed(folder):
    result = run("fit", "results.csv", "--output", "y", "--model", "paper", "-o", "inferred.fgp")
    assert "Assumed order 4" in result.stdout and "'x' from 1 to 2" in result.stdout
    found = parsed(run("predict", "inferred.fgp", "results.csv").stdout)
    truth = parsed((folder / "results.csv").read_text())["y"]
    np.testing.assert_allclose(found["mean"], truth, atol=1e-3)


def test_extrapolation_is_one_plain_line_beside_the_table(folder):
    (folder / "far.csv").write_text("x,f[0],f[1],f[2],f[3]\n5,1,1,1,1\n")
    result = run("predict", "model.fgp", "far.csv")
    assert result.exit_code == 0 and len(parsed(result.stdout)["mean"]) == 1
    assert result.stderr.startswith("Warning: ") and result.stderr.count("\n") == 1


def test_a_sampled_design_is_the_same_design(folder):
    run("design", "space.toml", "-n", 30, "--samples", 8, "-o", "sampled.xlsx")
    text = run("design", "space.toml", "-n", 30, "--samples", "f=8").stdout
    assert list(parsed(text)) == ["x", *(f"f@{t}" for t in range(0, 80, 10))]
    expected = parsed(run("predict", "model.fgp", "design.csv").stdout)["mean"]
    found = parsed(run("predict", "model.fgp", "sampled.xlsx").stdout)["mean"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_extending_writes_only_new_runs_away_from_the_old(folder):
    run("design", "space.toml", "-n", 4, "--extend", "results.csv", "-o", "more.csv")
    space = fgp.read_space("space.toml")
    old, new = (fgp.read_table(name, space=space).runs for name in ("design.csv", "more.csv"))
    expected = fgp.extend_design(jax.random.key(0), old, 4)
    np.testing.assert_array_equal(new.matrix, expected.matrix)


def test_fit_takes_a_long_table_a_size_and_known_noise(folder):
    runs = fgp.read_table("design.csv", space=fgp.read_space("space.toml")).runs
    y, t = simulator(parsed((folder / "design.csv").read_text())), np.linspace(0, 70, 9)
    scalars = [f"{i},{x},{y[i]},{(i + 1) * 1e-6}" for i, x in enumerate(runs["x"])]
    samples = [f"{i},f,{t[k]},{value}" for (i, k), value in np.ndenumerate(runs.curve("f", t))]
    (folder / "scalars.csv").write_text("\n".join(["run,x,y,noise", *scalars]))
    (folder / "long.csv").write_text("\n".join(["run,input,t,value", *samples]))
    options = "--curves long.csv --size f=5 --noise-variance noise --model paper -o long.fgp"
    assert run("fit", "scalars.csv", "--output", "y", *options.split()).exit_code == 0
    model = fgp.load("long.fgp")
    assert model.space.names == ("x", "f") and model.space.curve("f").size == 5
    np.testing.assert_allclose(model.noise_variance, np.arange(1, 31) * 1e-6)
    found = parsed(run("predict", "long.fgp", "scalars.csv", "--curves", "long.csv").stdout)
    np.testing.assert_allclose(found["mean"], y, atol=0.02)


def test_fit_uses_and_announces_the_size_that_predicts_best(folder, monkeypatch):
    def choose(key, runs, y, spec, *, curves, noise_variance):
        assert curves == ["f"] and runs.space.curve("f").size == 8
        return {"f": 4}

    monkeypatch.setattr(fgp, "choose_basis_sizes", choose)
    values = np.random.default_rng(0).random((30, 10))
    header = ",".join(["x", *(f"f@{t}" for t in range(8)), "y"])
    np.savetxt("rough.csv", values, delimiter=",", header=header, comments="")
    said = run("fit", "rough.csv", "--output", "y", "--model", "paper", "-o", "rough.fgp").stdout
    assert "chose size 4 for 'f', down from 8" in said and "size 8" not in said
    assert fgp.load("rough.fgp").space.curve("f").size == 4


@pytest.mark.slow
def test_bayes_saves_a_posterior_whose_exact_quantiles_are_predicted(folder, monkeypatch):
    pytest.importorskip("numpyro")
    short = functools.partial(fgp.sample_posterior, chains=2, warmup=50, draws=50)
    monkeypatch.setattr(fgp, "sample_posterior", short)
    (folder / "few.csv").write_text("x,y\n0,0\n0.2,0.6\n0.5,1\n0.7,0.8\n0.85,0.6\n1,0.1\n")
    (folder / "one.csv").write_text("x\n0.35\n")
    with warnings.catch_warnings(action="ignore", category=fgp.SamplingWarning):
        run("fit", "few.csv", "--output", "y", "--model", "paper", "--bayes", "-o", "few.fgp")
    posterior = fgp.load("few.fgp")
    assert isinstance(posterior, fgp.Posterior)
    new = fgp.Runs(posterior.space, {"x": [0.35]})
    found = parsed(run("predict", "few.fgp", "one.csv", "--level", 0.5).stdout)
    expected = fgp.predict(posterior, new, quantiles=[0.25, 0.75]).quantiles
    np.testing.assert_allclose([found["lower"], found["upper"]], expected, rtol=1e-9)
    with briefly():
        as_compiled = fgp.predict(posterior, new, quantiles=[0.25, 0.75]).quantiles
    np.testing.assert_array_equal([found["lower"], found["upper"]], as_compiled)


def test_bayes_without_its_extra_says_how_to_install_it(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    result = run("fit", "results.csv", "--output", "y", "--bayes", "-o", "none.fgp")
    assert result.exit_code == 1 and "fgp_jax[bayes]" in result.stderr


@pytest.mark.parametrize("name", ["<script>", "$a_b$", "=1+1", "[bold]x[/bold]", ":smile:"])
def test_a_name_reaches_the_terminal_as_typed(folder, name):
    (folder / "named.csv").write_text(name + (folder / "results.csv").read_text()[1:])
    (folder / "named.toml").write_text(SPACE.replace("x =", f"'{name}' ="))
    options = "--output y --space named.toml --model paper -o named.fgp"
    assert f"  {name} " in run("fit", "named.csv", *options.split()).stdout
    assert f"'{name}' has no column" in run("predict", "named.fgp", "design.csv").stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design none.toml -n 5 -o out", "none.toml: No such file"),
        ("design space.toml -n 1 -o out", "at least 2"),
        ("design space.toml -n five -o out", "'five' is not a valid integer"),
        ("design space.toml -n 5 -o none/out", "folder does not exist"),
        ("design space.toml -n 5 --samples g=9 -o out", "unknown curve 'g'"),
        ("design space.toml -n 5 --samples 900000000 -o out", "over the limit"),
        ("fit results.csv --output y --size f -o out", "as in force=12"),
        ("fit model.fgp --output y -o out", "not an xlsx workbook"),
        ("fit results.csv --output yy -o out", "did you mean 'y'"),
        ("fit results.csv --output y -o results.csv", "would be lost"),
        ("predict design.csv design.csv -o out", "design.csv"),
        ("predict model.fgp space.toml -o out", "space.toml"),
        ("predikt", "did you mean 'predict'"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(*line.split())
    assert result.exit_code != 0
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", {"jax", "numpy", "pandas", "matplotlib", "rich"}),
        ("predict model.fgp design.csv", {"pandas", "matplotlib", "openpyxl", "numpyro"}),
    ],
)
def test_commands_import_only_what_they_need(folder, line, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "fgp_jax", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "click" in imported and not imported & unwanted
