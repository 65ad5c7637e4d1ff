"""Searches with inputs that are given, and with formulas."""

import jax
import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.search.question import model_lookup

KEY, SPEC = jax.random.key(0), fgp.auto_model(quick=True)
SPACE = fgp.Space(
    {"a": (0, 2), "gap": (0, 2), "alloy": fgp.Category(["A", "B", "C"])}, {"f": fgp.Curve(4)}
)


def outputs(runs):
    a, gap, level = (np.asarray(runs[name]) for name in SPACE.scalars)
    return {"angle": (a - gap) ** 2 + level + runs["f"].mean(axis=1), "heat": a + gap**2}


@pytest.fixture(scope="module")
def model():
    runs = fgp.random_runs(KEY, SPACE, 40)
    return fgp.fit(KEY, runs, outputs(runs), SPEC)


def test_suggestions_keep_to_what_is_known(model):
    known = {"gap": 1.5, "alloy": ["B", "C"], "f": [0.1, 0.2, 0.3, 0.4]}
    runs = fgp.suggest(KEY, model, 2, objective="angle", known=known)
    assert runs["gap"].tolist() == [1.5, 1.5]
    assert runs["f"].tolist() == [known["f"]] * 2
    assert runs.levels("alloy")[0] == "B"
    assert runs["a"][0] == pytest.approx(1.5, abs=0.25)
    with pytest.raises(fgp.InputError, match="'gapp'"):
        fgp.suggest(KEY, model, objective="angle", known={"gapp": 1})


@pytest.mark.slow
def test_a_formula_takes_its_outputs_doubt_along(model):
    new = fgp.random_runs(jax.random.key(1), SPACE, 20)
    found, find = fgp.predict(model, new), model_lookup(model)
    mixed = fgp.predict(find("2 * Angle - heat + 3 * gap")[1], new)
    angle, heat = found["angle"], found["heat"]
    np.testing.assert_allclose(mixed.mean, 2 * angle.mean - heat.mean + 3 * new["gap"], atol=1e-6)
    np.testing.assert_allclose(mixed.std, np.hypot(2 * angle.std, heat.std), rtol=0.01)
    squared = fgp.predict(find("angle^2")[1], new)
    np.testing.assert_allclose(squared.mean, angle.mean**2 + angle.std**2, atol=1e-6)
    risk = fgp.failure_probability(KEY, model, new, "a * gap <= 1")
    assert risk.interval() == (np.mean(new["a"] * new["gap"] > 1),) * 2


@pytest.mark.slow
def test_a_search_ends_on_a_nonlinear_edge():
    space = fgp.Space({"a": (0, 3), "b": (0, 3), "c": (0, 1)}, constraints=["a * b <= 2 + c"])

    def simulator(run):
        return float((run["a"][0] - 3) ** 2 + (run["b"][0] - 3) ** 2)

    options = {"known": {"c": 0.5}, "objective": "y + 2 * a", "subject_to": "b <= 2.5 * a"}
    found = fgp.minimize(KEY, simulator, space, 16, **options)
    a, b = found.runs["a"], found.runs["b"]
    assert found.stopped is None
    assert (found.runs["c"] == 0.5).all()
    assert (a * b <= 2.5 + 1e-9).all()
    np.testing.assert_allclose(found.y, (a - 3) ** 2 + (b - 3) ** 2 + 2 * a)
    assert found.best_y == pytest.approx(6.25, abs=0.01)  # at the corner a = 1, b = 2.5


@pytest.mark.slow
def test_a_front_with_a_cost_that_is_computed():
    names = ["angle", "3 * gap + mean(f)"]
    found = fgp.minimize(KEY, outputs, SPACE, 12, objective=names, subject_to="heat + a >= gap")
    assert (found.stopped, found.objectives) == (None, tuple(names))
    cost = 3 * found.runs["gap"] + found.runs["f"].mean(axis=1)
    np.testing.assert_allclose(found.y[:, 1], cost)
    assert set(found.model) == {"angle", "heat"}


@pytest.mark.slow
def test_known_inputs_from_the_shell(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fgp.save(model, "model.fgp")
    asked = ["model.fgp", "--objective", "angle", "--known", "alloy=B,C"]
    main(["best", *asked], standalone_mode=False)
    angles = np.where(model.runs["alloy"] > 0, model["angle"].y, np.inf)
    assert f"angle = {angles.min():.6g}" in capsys.readouterr().out
    known = ["--known", "gap=1.5", "--known", "f=0.1,0.2,0.3,0.4"]
    main(["suggest", *asked, *known, "-o", "next.csv"], standalone_mode=False)
    assert pd.read_csv("next.csv")[["gap", "alloy", "f[3]"]].to_numpy().tolist() == [
        [1.5, "B", 0.4]
    ]
