"""Models that lean on a coarser simulator."""

import jax
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.cli import main

KEY, QUICK, T = jax.random.key(0), fgp.auto_model(quick=True), np.linspace(0, 1, 21)
SPACE = fgp.Space({"a": (0, 1), "b": (0, 1)}, {"f": fgp.Curve(4)})
FEW, MANY, NEW = (fgp.random_runs(jax.random.key(i), SPACE, n) for i, n in enumerate((12, 90, 60)))
FORMULA = "sin(7 * a) * (1 + b) + mean(f)"


def coarse(runs):
    return np.sin(7 * runs["a"]) * (1 + runs["b"]) + runs["f"].mean(axis=1)


def fine(runs):
    return 500 - 80 * (coarse(runs) + 0.3 * runs["b"] ** 2)


def error(model):
    return np.std(fgp.predict(model, NEW).mean - fine(NEW)) / fine(NEW).std()


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, FEW, fine(FEW), QUICK, low_fidelity=fgp.fit(KEY, MANY, coarse(MANY), QUICK))


def test_a_coarse_model_helps_and_a_useless_one_does_no_harm(model):
    assert error(model) < 0.2 * error(model.direct)
    lower, upper = fgp.predict(model, NEW).interval(0.9)
    assert np.mean((lower <= fine(NEW)) & (fine(NEW) <= upper)) >= 0.8
    np.testing.assert_allclose(fgp.predict(model, FEW).mean, fine(FEW), atol=0.02 * fine(FEW).std())
    assert "of the error of the fine runs alone" in str(model)
    useless = fgp.fit(KEY, MANY, np.cos(9 * MANY["f"][:, 1]), QUICK)
    assert error(fgp.fit(KEY, FEW, fine(FEW), QUICK, low_fidelity=useless)) < 1.15 * error(
        model.direct
    )


def test_its_importances_are_those_of_the_simulator(model):
    base, donor = np.random.default_rng(0).random((2, 20_000, SPACE.width))
    y = fine(fgp.Runs.from_unit(SPACE, base))
    for name, share in fgp.importance(model).items():
        swapped = base.copy()
        swapped[:, SPACE.columns(name)] = donor[:, SPACE.columns(name)]
        total = np.mean((fine(fgp.Runs.from_unit(SPACE, swapped)) - y) ** 2) / 2 / y.var()
        assert share == pytest.approx(total, abs=0.06)
    with pytest.raises(fgp.InputError, match="use 'variance'"):
        fgp.importance(model, method="range")


def test_a_formula_and_a_numpy_function_give_one_model(tmp_path):
    models = [fgp.fit(KEY, FEW, fine(FEW), QUICK, low_fidelity=each) for each in (FORMULA, coarse)]
    slopes = [
        jax.jit(jax.grad(lambda r, m=m: fgp.predict(m, r).mean.sum()))(NEW[:2]) for m in models
    ]
    assert error(models[0]) < 0.1
    np.testing.assert_allclose(slopes[0].matrix, slopes[1].matrix, atol=0.05)
    fgp.save(models[0], tmp_path / "model.fgp")
    assert error(fgp.load(tmp_path / "model.fgp")) == pytest.approx(error(models[0]))
    with pytest.raises(fgp.InputError, match="holds no code"):
        fgp.save(models[1], tmp_path / "model.fgp")


def test_it_is_updated_saved_and_reported(model, tmp_path):
    grown = fgp.update(model, NEW[:2], fine(NEW[:2]))
    np.testing.assert_allclose(
        fgp.predict(grown, NEW[:2]).mean, fine(NEW[:2]), atol=0.02 * fine(NEW).std()
    )
    fgp.save(grown, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    np.testing.assert_allclose(fgp.predict(loaded, NEW).std, fgp.predict(grown, NEW).std, rtol=1e-4)
    fgp.write_report(loaded, tmp_path / "report.html")
    assert "The low fidelity leaves" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (3, "a fitted model, a function of runs or a formula"),
        ("a + c", "'c'"),
        (lambda runs: runs["f"], "must give each run a number"),
        (lambda runs: np.ones(3), "for 12 runs it gave shape"),
        ("log(a - 2)", "not finite in run 0"),
    ],
)
def test_a_wrong_low_fidelity_is_named(given, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.fit(KEY, FEW, fine(FEW), low_fidelity=given)


@pytest.mark.slow
def test_levels_chain_from_the_shell_and_guide_a_search(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fgp.save(model, "middle.fgp")
    fgp.write_table(fgp.to_frame(NEW[:8]).assign(y=fine(NEW[:8]) / 2), "fine.csv")
    main(
        ["fit", "fine.csv", "--output", "y", "--low-fidelity", "middle.fgp", "-o", "fine.fgp"],
        standalone_mode=False,
    )
    with pytest.warns(fgp.ExtrapolationWarning):
        found = fgp.predict(fgp.load("fine.fgp"), NEW).mean
    assert np.std(2 * found - fine(NEW)) < 0.2 * fine(NEW).std()
    search = fgp.minimize(KEY, fine, SPACE, 9, low_fidelity=model.low_fidelity)
    assert search.stopped is None
    assert search.best_y < 500 - 80 * 3.3 * 0.95  # the least is at sin = b = f = 1


@pytest.mark.slow
def test_curves_and_several_outputs_lean_by_name(tmp_path):
    def curves(runs, t, bend):
        waves = np.sin(7 * runs["a"][:, None] + 4 * t[None]) * (1 + runs["b"][:, None])
        return fgp.OutputCurve(t, waves + bend * runs.curve("f", t) ** 2)

    rough = {"sway": curves(MANY, np.linspace(0, 1, 30), 0.0), "end": coarse(MANY)}
    rough = fgp.fit(KEY, MANY, rough, QUICK, routes=["components"])
    y, true = {"sway": curves(FEW, T, 0.3), "end": fine(FEW)}, curves(NEW, T, 0.3).values
    model = fgp.fit(KEY, FEW, y, QUICK, low_fidelity=rough)
    found = fgp.predict(model, NEW)["sway"]
    assert np.std(found.mean - true) < 0.05 * true.std()
    assert error(model["end"]) < 0.15
    assert "the low fidelity" in str(model["sway"])
    grown = fgp.update(model, NEW[:2], {"sway": fgp.OutputCurve(T, true[:2])})
    fgp.save(grown, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")["sway"]
    np.testing.assert_allclose(loaded.predict(NEW).mean, grown["sway"].predict(NEW).mean, atol=1e-6)
    paths = np.asarray(fgp.sample_paths(KEY, model["sway"], NEW[:3], 400))
    assert np.median(paths.std(axis=0) / found.std[:3]) == pytest.approx(1, abs=0.2)
