"""The route with hidden states, inputs that keep their samples, and few long runs."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, ndimage, signal

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.curves import recurrent
from fgp_jax.validation.splits import stretches

KEY, STEP = jax.random.key(0), 0.5
BRIEF = dataclasses.replace(fgp.routes.hidden, updates=400)


def record(seed, steps, runs=1):
    """Times, a rough input, and a resonant filter of it behind a delay, which is not at rest."""
    white = np.random.default_rng(seed).normal(size=(runs, steps + 100))
    u = ndimage.gaussian_filter1d(white, 1.5)
    y = 20 + signal.lfilter([0, 0, 0, 1], [1, -1.5, 0.7], np.tanh(2 * u))
    return STEP * np.arange(steps), u[:, 100:], y[:, 100:]


def runs_of(t, u):
    return fgp.read_arrays({"pump": u}, {"pump": t}).runs


def error(found, true):
    return np.sqrt(np.mean((np.asarray(found) - true) ** 2)) / true.std()


@pytest.fixture(scope="module")
def model():
    t, u, y = record(0, 1500)
    y = y + 0.02 * y.std() * np.random.default_rng(1).normal(size=y.shape)
    y[0, 700:760] = np.nan
    return fgp.fit(KEY, runs_of(t, u), fgp.OutputCurve(t, y), routes=[BRIEF]).labelled("level")


def test_the_networks_own_gradient_is_that_of_jax():
    rng, openings = np.random.default_rng(0), np.zeros((12, 3, 2))
    openings[0], openings[7, 1] = 1, 0.5
    tape = recurrent.Tape(rng.normal(size=(12, 3, 5)), openings)
    network = recurrent.random_network(rng, tape, 6, 2, 8)
    network = jax.tree.map(lambda each: each + 0.2 * rng.normal(size=each.shape), network)

    def slopes(march):
        return jax.jit(jax.grad(lambda n: (recurrent.simulate(n, tape, None, march)[0] ** 2).sum()))

    for ours, plain in zip(slopes(recurrent._march_to_learn)(network), slopes(None)(network)):  # noqa: B905
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-10)


def test_no_fold_sees_the_edges_of_its_stretches():
    known = np.ones((2, 3000), bool)
    known[0, :900] = False
    owners, unseen = stretches(known, 4, 25)
    assert np.ptp(np.bincount(owners[known])) <= 2
    for fold, hidden in enumerate(unseen):
        for run in range(2):
            held, seen = np.flatnonzero(owners[run] == fold), np.flatnonzero(~hidden[run])
            assert abs(held[:, None] - seen[None]).min(initial=99) > 25


def test_one_record_predicts_a_longer_one_with_honest_bands(model):
    t, u, y = record(2, 4000)
    with warnings.catch_warnings(action="ignore", category=fgp.ExtrapolationWarning):
        found = fgp.predict(model, runs_of(t + 900, u))
    np.testing.assert_allclose(found.t, t + 900)
    assert error(found.mean[:, 50:], y[:, 50:]) < 0.06
    lower, upper = found.interval(0.9)
    assert 0.8 < np.mean((lower <= y) & (y <= upper)) < 0.995
    # The start is unknown, and then forgotten.
    assert found.std[0, :3].min() > 5 * np.median(found.std[0, 200:])
    assert "4.0% of the steps" in str(model)


def test_a_record_model_is_saved_drawn_differentiated_and_updated(model, tmp_path):
    t, u, y = record(3, 300)
    later = runs_of(t, 0.8 * u)
    found = fgp.predict(model, later, observation=True)
    paths = np.asarray(fgp.sample_paths(KEY, model, later, 500, observation=True))
    np.testing.assert_allclose(paths.std(axis=0), found.std, rtol=0.2)

    def last(runs):
        return fgp.predict(model, runs).mean[0, -1]

    slopes, nudge = jax.grad(last)(later).matrix, 1e-5 * (np.arange(300) == 294)[None]
    change = last(fgp.Runs.from_matrix(later.space, later.matrix + nudge)) - last(later)
    assert slopes[0, 294] == pytest.approx(float(change) / 1e-5, rel=1e-3)

    grown = fgp.update(model, runs_of(t, u), fgp.OutputCurve(t, y))
    assert error(fgp.predict(grown, runs_of(t, u)).mean[:, 50:], y[:, 50:]) < 0.06
    fgp.save(grown, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    assert str(loaded) == str(grown)
    np.testing.assert_allclose(fgp.predict(loaded, later).mean, fgp.predict(grown, later).mean)
    fgp.write_report(loaded, tmp_path / "report.html")
    assert "On stretches held out" in (tmp_path / "report.html").read_text("utf-8")


def test_what_a_record_model_cannot_do_is_refused(model):
    t, u, y = record(3, 300)
    with pytest.raises(fgp.InputError, match=r"time step of 1, but had 0\.5"):
        fgp.predict(model, runs_of(2 * t, u))
    with pytest.warns(fgp.ExtrapolationWarning, match="'pump' goes from"):
        assert np.isfinite(fgp.predict(model, runs_of(t, 1e6 * u)).mean).all()
    with pytest.raises(fgp.InputError, match="six runs or more"):
        fgp.summarize(model, "max")
    with pytest.raises(fgp.InputError, match="too few runs"):
        fgp.suggest(KEY, model)
    with pytest.raises(fgp.InputError, match="200 values in all, and these have 100"):
        fgp.fit(KEY, runs_of(t[:100], u[:, :100]), fgp.OutputCurve(t[:100], y[:, :100]))


def test_a_loggers_table_from_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (t, u, y) in {"log": record(0, 1500), "later": record(2, 500)}.items():
        table = pd.DataFrame({"t": t + 7000 * (name == "later"), "pump": u[0], "level": y[0]})
        table.drop(index=[200, 201]).to_csv(f"{name}.csv", index=False)
    main(
        ["fit", "log.csv", "--time", "t", "--output", "level", "-o", "model.fgp"],
        standalone_mode=False,
    )
    main(["predict", "model.fgp", "later.csv", "-o", "found.csv"], standalone_mode=False)
    found = pd.read_csv("found.csv")
    assert list(found) == ["t", "level", "level std", "level lower", "level upper"]
    np.testing.assert_allclose(found.t, t + 7000)
    assert error(found.level[50:], y[0, 50:]) < 0.4


def test_rough_curves_keep_their_samples_and_numbers_see_a_spline():
    t, u, y = record(4, 400, runs=12)
    data = fgp.read_arrays({"pump": u}, {"pump": t}, y=fgp.OutputCurve(t, y))
    np.testing.assert_allclose(data.runs.curve("pump", t), u, atol=1e-12)
    with pytest.warns(fgp.TableWarning, match=r"\d\d% of its standard deviation"):
        smooth = fgp.read_arrays({"pump": u}, {"pump": t}, y=y[:, -1]).runs
    knots = smooth.space.curve("pump").basis.knot_vector
    expected = interpolate.make_lsq_spline(t / t[-1], u.T, knots).c.T
    for convert in (
        lambda runs: runs.in_space(smooth.space),
        jax.jit(lambda r: r.in_space(smooth.space)),
    ):
        np.testing.assert_allclose(convert(data.runs)["pump"], expected, atol=1e-9)
    model = fgp.fit(KEY, data.runs, y[:, -1], fgp.paper_model())
    np.testing.assert_allclose(model.runs["pump"], expected, atol=1e-9)
    np.testing.assert_allclose(fgp.predict(model, data.runs).mean, y[:, -1], atol=1e-4)


@pytest.mark.slow
def test_long_runs_with_rough_inputs_work_with_every_use(tmp_path):
    (t, u, y), (_, v, z) = record(5, 260, runs=12), record(6, 260, runs=30)
    u[:, :8] = v[:, :8] = 0
    y, z = (signal.lfilter([0, 0, 0, 1], [1, -1.5, 0.7], np.tanh(2 * each)) for each in (u, v))
    routes, new = ["components", "rate", BRIEF], runs_of(t, 0.999 * v)
    warnings.simplefilter("ignore", fgp.ExtrapolationWarning)
    model = fgp.fit(KEY, runs_of(t, u), fgp.OutputCurve(t, y), routes=routes)
    assert model.weights["hidden"] > 0.9
    assert error((found := fgp.predict(model, new)).mean, z) < 0.05
    assert error(fgp.predict(model, runs_of(t[:100], v[:, :100])).mean, z[:, :100]) < 0.05
    peak = fgp.summarize(model, "max")
    assert error(fgp.predict(peak, new).mean, z.max(axis=1)) < 0.3
    paths = np.asarray(fgp.sample_paths(KEY, model, new[:2], 300))
    assert np.median(paths.std(axis=0) / found.std[:2]) == pytest.approx(1, abs=0.2)
    grown = fgp.update(model, new[:4], fgp.OutputCurve(t, z[:4]))
    assert error(fgp.predict(grown, new).mean, z) < 0.05
    fgp.save(peak, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    np.testing.assert_allclose(fgp.predict(loaded.curves, new).mean, found.mean, atol=1e-9)
    effects = fgp.influence_map(model, "pump").effects
    assert effects[-1, :200].max() < 1e-2 * effects[-1].max()  # the end cannot move the start
    fgp.write_report(model, tmp_path / "report.html")
    assert "hidden states" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_number_beside_rough_curves_is_searched_by_their_outlines():
    t, u, y = record(7, 80, runs=14)
    outputs = {"level": fgp.OutputCurve(t, y), "total": u.mean(axis=1)}
    model = fgp.fit(KEY, runs_of(t, u), outputs, fgp.paper_model(starts=1), routes=["components"])
    run = fgp.suggest(KEY, model, objective="total", subject_to="max(level) <= 99")
    assert run.curve("pump", t).mean() < np.median(outputs["total"])
    assert fgp.design(KEY, model.space, 3, effort=0).space == model.space


@pytest.mark.parametrize("rows", [np.arange(300), np.arange(300)[::-1], np.r_[:100, 99:300]])
def test_a_logger_may_write_dates_backwards_or_twice(rows):
    _, u, y = record(8, 300)
    days = pd.date_range("2024-01-01", periods=300).strftime("%Y-%m-%d")
    table = pd.DataFrame({"date": days, "rain": u[0], "flow": y[0]}).iloc[rows]
    data = fgp.read_table(table.reset_index(drop=True), output="flow", time="date")
    np.testing.assert_array_equal(data.y.t, 86400 * np.arange(300))
    np.testing.assert_allclose(data.y.values, y)
    np.testing.assert_allclose(data.runs["rain"], u, atol=1e-9)
