import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")

T = np.linspace(0, 4, 9)


def run(words):
    return CliRunner().invoke(main, words.split(), catch_exceptions=False)


def force(x):
    return (1 + (x[:, None] - 1.4) ** 2) * np.sin(T / 2) + 0.1 * x[:, None] * (T - np.pi) ** 2 / 10


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A model of a number and a curve, each of which one run lacks."""
    folder, x = tmp_path_factory.mktemp("outputs"), np.linspace(1, 2, 12)
    table = pd.DataFrame(force(x), columns=[f"force@{t:g}" for t in T])
    table.loc[4] = np.nan
    table.assign(x=x, angle=np.where(x == x[7], np.nan, np.sin(2 * x))).to_csv(
        folder / "runs.csv", index=False
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        done = run("fit runs.csv --output angle --output force --model paper -o both.fgp")
        assert done.exit_code == 0 and "'force' is missing in 1 row" in done.stdout
        yield folder


def test_predictions_are_near_the_truth_and_read_back(folder):
    x = np.array([1.23, 1.77])
    pd.DataFrame({"x": x}).to_csv("new.csv", index=False)
    assert run("predict both.fgp new.csv -o found.csv").exit_code == 0
    data = fgp.read_table("found.csv", output=["angle", "force", "force lower", "force upper"])
    assert list(data.runs.space.names) == ["x"]
    np.testing.assert_allclose(data.y["angle"], np.sin(2 * x), atol=0.01)
    np.testing.assert_allclose(data.y["force"].t, T)
    np.testing.assert_allclose(data.y["force"].values, force(x), atol=0.01)
    assert (data.y["force lower"].values < data.y["force upper"].values).any()
    model = fgp.load("both.fgp")
    found = fgp.predict(model, data.runs)
    frame = fgp.to_frame(found)
    # A command compiles with less effort, which changes the rounding.
    written = pd.read_csv("found.csv")["force std@2"]
    np.testing.assert_allclose(frame["force std@2"], written, atol=1e-8)
    np.testing.assert_allclose(fgp.to_frame(found["force"])["y@2"], frame["force@2"])


def test_suggest_needs_an_objective_and_follows_it(folder):
    assert "'angle', 'max(force)'" in run("suggest both.fgp").stderr
    assert "is a curve" in run("suggest both.fgp --objective force").stderr
    done = run("suggest both.fgp --objective max(force)")
    assert float(done.stdout.split()[1]) == pytest.approx(1.4, abs=0.05)


def test_a_posterior_of_a_curve_is_refused_before_any_fit(folder):
    assert (
        "--bayes needs one"
        in run("fit runs.csv --output force --output angle --bayes -o no.fgp").stderr
    )


@pytest.mark.slow
def test_suggest_and_best_keep_a_limit_and_a_minus_sign_maximises(folder):
    done = run("suggest both.fgp --objective -angle --subject-to angle<=0.3")
    assert np.sin(2 * float(done.stdout.split()[1])) == pytest.approx(0.3, abs=0.03)
    x = np.linspace(1, 2, 12)
    best = run("best both.fgp --objective -angle --subject-to angle<=0.3 --plot best.png").stdout
    assert f"x = {x[np.sin(2 * x) <= 0.3][0]:.6g}" in best and (folder / "best.png").exists()
    assert "No run keeps" in run("best both.fgp --objective angle --subject-to angle>2").stdout
    front = run("best both.fgp --objective angle --objective max(force) --plot front.svg").stdout
    # Both fall until x is near 1.4, and the runs that lack an output do not count.
    assert front.count("angle =") == 6 and (folder / "front.svg").exists()


@pytest.mark.slow
def test_match_reads_a_measured_curve_or_a_number(folder):
    t = T[::2]
    pd.DataFrame({"time": t, "Force": force(np.array([1.8]))[0, ::2], "room": t}).to_csv(
        "test.csv", index=False
    )
    done = run("match both.fgp test.csv --output force -o alike.csv")
    assert "Left out the column 'room'" in done.stderr
    assert pd.read_csv("alike.csv")["x"][0] == pytest.approx(1.8, abs=0.01)
    assert f"x: {np.pi / 2:.3f}"[:7] in run("match both.fgp 0 --output angle").stdout
    assert "must be a number" in run("match both.fgp test.csv --output angle").stderr


@pytest.mark.slow
def test_risk_counts_the_cases_of_a_table(folder):
    pd.DataFrame({"x": np.linspace(1, 2, 200)}).to_csv("cases.csv", index=False)
    done = run("risk both.fgp cases.csv --subject-to angle>=0 --quantile 0.5 -o each.csv")
    assert "43.000% of 200 cases fail angle >= 0" in done.stdout and "0.141" in done.stdout
    assert pd.read_csv("each.csv")["failure"].iloc[[0, -1]].tolist() == [0, 1]
    done = run("suggest both.fgp --goal threshold --subject-to angle>=0 --sample cases.csv")
    assert float(done.stdout.split()[1]) == pytest.approx(np.pi / 2, abs=0.1)
