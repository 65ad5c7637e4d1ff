"""Models of curves on one simulator and one shape, so that all tests share their compiled code."""

import dataclasses
import functools
import pickle
import zipfile

import jax
import numpy as np
import pytest
from scipy import integrate

import fgp_jax as fgp
from fgp_jax.simulators import spring, spring_space

KEY, SPACE, QUICK = jax.random.key(0), spring_space(), fgp.auto_model(quick=True)


def drawn(seed, n):
    return fgp.Runs.from_unit(SPACE, np.random.default_rng(seed).random((n, SPACE.width)))


RUNS, NEW = drawn(0, 18), drawn(1, 64)
Y, TRUTH = spring(RUNS), spring(NEW)
SPREAD = np.sqrt(TRUTH.values.var(axis=0).mean())


def error(model):
    mean = np.asarray(fgp.predict(model, NEW).mean)
    return np.sqrt(np.mean((mean - TRUTH.values) ** 2)) / SPREAD


def coverage(prediction, truth):
    lower, upper = prediction.interval(0.9)
    return np.mean((lower <= truth) & (truth <= upper))


@functools.cache
def fitted(*routes):
    return fgp.fit(KEY, RUNS, Y, routes=routes or None)


@functools.cache
def peak():
    return fgp.summarize(fitted().labelled("sway"), "max", QUICK)


def test_the_spring_agrees_with_scipy():
    run = RUNS[3]

    def slopes(t, state):
        force = run.curve("load", t)[0] - run["stiffness"][0] * (state[0] + state[0] ** 3 / 2)
        return [state[1], force - run["damping"][0] * state[1]]

    found = integrate.solve_ivp(slopes, (0, 2), [0, 0], t_eval=Y.t, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(Y.values[3], found.y[0], atol=1e-3)


def test_stepping_beats_the_components_and_its_bands_hold():
    model = fitted()
    assert error(model) < error(fitted("components")) / 10
    assert model.weights["components"] < 0.1 and sum(model.weights.values()) == pytest.approx(1)
    assert 1 / 4 < model.held_out_errors["blend"] / error(model) < 4
    assert 0.75 < coverage(fgp.predict(model, NEW), TRUTH.values) < 0.995
    assert 0.75 < coverage(fgp.predict(fitted("components"), NEW), TRUTH.values) < 0.995


def test_predictions_have_a_row_for_each_run_and_work_under_jit():
    model = fitted()
    found = fgp.predict(model, NEW, quantiles=[0.05, 0.95])
    assert found.mean.shape == found.std.shape == (64, 41) and np.array_equal(found.t, Y.t)
    np.testing.assert_allclose(found.quantiles, found.interval(0.9), atol=1e-12)
    assert fgp.predict(model, NEW[:0]).mean.shape == (0, 41)
    traced = jax.jit(fgp.predict)(model, NEW[:3])
    np.testing.assert_allclose(traced.mean, found.mean[:3], atol=1e-5 * SPREAD)
    with pytest.warns(fgp.ExtrapolationWarning, match="stiffness"):
        fgp.predict(model, fgp.Runs.from_matrix(SPACE, NEW.matrix[:1] + 99 * np.eye(9)[:1]))


def test_paths_have_the_predicted_spread_and_agree_where_runs_do():
    model, new = fitted(), NEW[[0, 1, 0]]
    paths, found = np.asarray(fgp.sample_paths(KEY, model, new, 1000)), fgp.predict(model, new)
    assert paths.shape == (1000, 3, 41)
    np.testing.assert_allclose(paths.std(axis=0)[:, 1:], found.std[:, 1:], rtol=0.2)
    assert (np.abs(paths.mean(axis=0) - found.mean) < 0.2 * found.std + 1e-9).all()
    np.testing.assert_allclose(paths[:, 0], paths[:, 2], atol=0.02 * paths[:, 0].std(axis=0).max())


def test_a_route_that_runs_away_cannot_spoil_a_prediction():
    model = fitted()

    def drifting(state):
        parameters = state.step.parameters._replace(typical=state.step.parameters.typical + 30.0)
        return state._replace(step=state.step._replace(parameters=parameters))

    first, *others = model._blend.states
    blend = dataclasses.replace(model._blend, states=(first, *map(drifting, others)))
    spoilt = dataclasses.replace(model, _blend=blend)
    assert error(spoilt) < 1.1 * error(fitted("components"))


@pytest.mark.slow
def test_own_grids_with_gaps_noise_and_a_missing_run():
    rng, grids, rows = np.random.default_rng(2), [], []
    for i, row in enumerate(Y.values):
        end = 30 if i < 3 else 41
        grids.append(Y.t[:end])
        rows.append(
            np.where(rng.random(end) < 0.05, np.nan, row[:end] + 0.01 * rng.normal(size=end))
        )
    rows[5][:] = np.nan
    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(grids, rows), routes=["components", "inertia"])
    np.testing.assert_allclose(model.t, Y.t, atol=1e-12)
    assert error(model) < 1.2 * error(fitted("components"))
    said = " ".join(model.notices)
    assert "left out: #6" in said and "their own times" in said and "values are missing" in said
    noisy, latent = (fgp.predict(model, NEW, observation=flag).std for flag in (True, False))
    assert 0.005 < np.sqrt(np.mean(noisy**2 - latent**2)) < 0.02
    last = fgp.summarize(model, "last", QUICK)
    assert len(last.y) <= 14, "runs that end early have no last value"


def test_an_axis_that_is_not_the_inputs_time_gets_components():
    x = np.linspace(100, 200, 41)

    def profile(runs):
        values = np.outer(runs["damping"], np.sin(x / 20)) + np.outer(runs["stiffness"], x / 2000)
        return fgp.OutputCurve(x, values)

    model = fgp.fit(KEY, RUNS, profile(RUNS))
    assert model.weights == {"components": 1.0} and "no route that steps" in str(model)
    np.testing.assert_allclose(fgp.predict(model, NEW).mean, profile(NEW).values, atol=0.01)
    with pytest.raises(fgp.InputError, match="allow 'components'"):
        fgp.fit(KEY, RUNS, profile(RUNS), routes=["rate"])
    wrong = profile(RUNS)
    wrong.values[4, 7] = -999
    notice = (
        fgp.fit(KEY, RUNS, wrong)
        .labelled(ids="abcdefghijklmnopqr".replace("", " ").split())
        .notices[0]
    )
    assert "predict: e" in notice and "-999" in notice


def test_update_learns_from_more_runs():
    more = NEW[:2]
    for model in (fitted("components"), fitted()):
        before, after = (
            np.abs(fgp.predict(each, more).mean - TRUTH.values[:2]).mean()
            for each in (model, fgp.update(model, more, TRUTH[:2]))
        )
        assert after < before / 2


@pytest.mark.slow
def test_cross_validation_refits_whole_runs():
    found = fgp.cross_validate(KEY, fitted("components"), 3)
    rmse = np.sqrt(np.mean((found.mean - Y.values) ** 2)) / SPREAD
    assert 0.7 < rmse / error(fitted("components")) < 2 and coverage(found, Y.values) > 0.7


@pytest.mark.slow
def test_a_summary_beats_the_direct_fit_and_passes_through_its_runs():
    model, truth = peak(), TRUTH.values.max(axis=1)
    found, direct = (fgp.predict(each, NEW) for each in (model, model.direct))
    assert np.std(found.mean - truth) < np.std(direct.mean - truth) / 5
    assert coverage(found, truth) > 0.7 and np.mean(found.std) < np.mean(direct.std) / 3
    at_runs = fgp.predict(model, RUNS)
    np.testing.assert_allclose(at_runs.mean, Y.values.max(axis=1), atol=1e-6)
    assert "Summary 'max(sway)' on 18 runs" in str(model) == fgp.describe(model)


def test_the_interval_of_a_peak_allows_for_what_lies_between_the_times():
    space, t = fgp.Space({"k": (0.5, 3), "c": (1, 2)}), np.linspace(0, 1, 9)
    runs, new = (fgp.random_runs(jax.random.key(n), space, n) for n in (60, 256))
    k, c = (np.asarray(runs[name])[:, None] for name in "kc")
    model = fgp.fit(KEY, runs, fgp.OutputCurve(t, c * np.cos(3 * t - 0.5 - 0.6 * k)))
    assert 0.8 < coverage(fgp.predict(fgp.summarize(model, "max", QUICK), new), new["c"]) < 0.99


def test_several_outputs_each_have_their_own_runs(tmp_path):
    last = np.where(np.arange(18) < 2, np.nan, Y.values[:, -1])
    models = fgp.fit(KEY, RUNS, {"last": last, "sway": Y}, QUICK, routes=["components"])
    found = fgp.predict(models, NEW)
    alone = fgp.fit(KEY, RUNS[2:], last[2:], QUICK)
    np.testing.assert_array_equal(found["last"].mean, fgp.predict(alone, NEW).mean)
    np.testing.assert_array_equal(found["sway"].mean, fgp.predict(fitted("components"), NEW).mean)
    assert "'last' is missing in 2 of 18 runs" in str(models) and "other" not in models
    assert models["last"].labels.run(0) == "#3"
    grown = fgp.update(models, NEW[:2], {"last": [np.nan, 0.3]})
    assert [len(each.runs) for each in (grown, grown["last"], grown["sway"])] == [20, 17, 18]
    fgp.save(grown.labelled(ids=range(100, 120)), tmp_path / "m.fgp")
    loaded = fgp.load(tmp_path / "m.fgp")
    assert loaded["last"].labels.ids[-1] == "119" and loaded["sway"].labels.output == "sway"
    with pytest.raises(fgp.InputError, match=r"as model\[name\]"):
        fgp.sobol_indices(KEY, models)
    with pytest.raises(fgp.InputError, match=r"which output is meant.*'max\(sway\)'"):
        fgp.suggest(KEY, models)
    with pytest.raises(fgp.InputError, match="did you mean 'sway'"):
        models["swey"]


@pytest.mark.slow
@pytest.mark.parametrize("make", [fitted, peak])
def test_saving_keeps_predictions(make, tmp_path):
    model, path = make(), tmp_path / "m.fgp"
    fgp.save(model, path)
    before = fgp.predict(model, NEW)
    for copy in (fgp.load(path), pickle.loads(pickle.dumps(model))):
        after = fgp.predict(copy, NEW)
        np.testing.assert_allclose(after.mean, before.mean, atol=1e-5 * SPREAD)
        np.testing.assert_allclose(after.std, before.std, rtol=1e-2, atol=1e-9)
        assert str(copy) == str(model)


@pytest.mark.parametrize("lost", ["fitted/bands/noise", "states/0/routes/points", "y/t"])
def test_a_file_that_lacks_an_array_is_refused(lost, tmp_path):
    fgp.save(fitted(), tmp_path / "whole.fgp")
    with (
        zipfile.ZipFile(tmp_path / "whole.fgp") as whole,
        zipfile.ZipFile(tmp_path / "cut.fgp", "w") as cut,
    ):
        for name in set(whole.namelist()) - {f"{lost}.npy"}:
            cut.writestr(name, whole.read(name))
    with pytest.raises(fgp.InputError, match="damaged"):
        fgp.load(tmp_path / "cut.fgp")


def test_the_influence_of_a_load_does_not_run_backwards():
    found = fgp.influence_map(fitted(), "load")
    # The last basis function begins at 1.5 s.
    assert found.effects[-1, Y.t < 1.4].max() < 0.02 * found.effects[-1].max()
    assert found.effects[0, Y.t < 1].max() > found.effects[0, Y.t > 1.5].max()


@pytest.mark.slow
def test_the_report_shows_curves_and_keeps_names_as_text(tmp_path):
    fgp.write_report(fitted().labelled("<b>$x_"), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert page.count("<img") == 4 and "You can trust" in page
    assert "&lt;b&gt;$x_" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fgp.OutputCurve([0, 2, 1], np.ones((2, 3))), "t does not increase"),
        (lambda: fgp.OutputCurve([0, 1], np.ones((2, 3))), "shape"),
        (lambda: fgp.OutputCurve([0, 1], [[1, np.inf]]), "infinite"),
        (lambda: fgp.fit(KEY, RUNS[:9], Y), "18 output curves for 9 runs"),
        (lambda: fgp.fit(KEY, RUNS[:4], Y[:4]), "at least 6 runs"),
        (lambda: fgp.fit(KEY, RUNS, Y, routes=["rates"]), "did you mean 'rate'"),
        (lambda: fgp.fit(KEY, RUNS, Y, noise_variance=0.1), "not for a curve"),
        (lambda: fgp.fit(KEY, RUNS, {"sway": Y.values}), "give a curve as a fgp.OutputCurve"),
        (lambda: jax.jit(fgp.fit)(KEY, RUNS, Y), "outside jit"),
        (lambda: fgp.sobol_indices(KEY, fitted()), "fgp.summarize"),
        (lambda: fgp.sample_posterior(KEY, RUNS, Y), "only fgp.fit takes curves"),
        (lambda: fgp.importance(peak(), method="range"), "use 'variance'"),
        (lambda: fgp.summarize(fitted(), "peak"), "unknown summary"),
        (lambda: fgp.summarize(fitted(), lambda v: v[:2]), "one number"),
        (lambda: fgp.summarize(fitted(), lambda v: float(v[0])), "jax.numpy"),
    ],
)
def test_what_is_refused(call, cause):
    with pytest.raises(fgp.InputError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_summary_serves_every_use_of_a_model(tmp_path):
    model, many = peak(), drawn(3, 4000)
    truth = spring(many).values.max(axis=1)
    batch = fgp.suggest(KEY, model, 2, maximize=True)
    assert spring(batch).values.max(axis=1)[0] > np.quantile(truth, 0.99)
    swapped = np.c_[drawn(4, 4000).matrix[:, :1], many.matrix[:, 1:]]
    changes = spring(fgp.Runs.from_matrix(SPACE, swapped)).values.max(axis=1) - truth
    total = np.mean(changes**2) / 2 / truth.var()
    assert fgp.sobol_indices(KEY, model, points=1024).total["stiffness"] == pytest.approx(
        total, abs=0.05
    )
    # Each input varies as it does among the runs, but independently of the others.
    first, second, own, other = np.asarray(RUNS.matrix)[
        np.random.default_rng(0).choice(18, (4, 4000))
    ]
    matrices = (np.c_[first[:, 0], second[:, 1], load[:, 2:]] for load in (own, other))
    peaks, between = (spring(fgp.Runs.from_matrix(SPACE, m)).values.max(1) for m in matrices)
    share = np.mean((between - peaks) ** 2) / 2 / peaks.var()
    assert fgp.importance(model)["load"] == pytest.approx(min(share, 1), abs=0.05)
    slope = fgp.mean_derivative(KEY, model, "load", points=1024)
    raised = fgp.Runs.from_matrix(SPACE, many.matrix + 0.01 * (np.arange(9) > 1))
    true_slope = np.mean(spring(raised).values.max(axis=1) - truth) / 0.01
    assert np.trapezoid(slope.mean, slope.t) == pytest.approx(true_slope, rel=0.05)
    risk = fgp.failure_probability(KEY, model, many, (None, np.quantile(truth, 0.95)))
    assert risk.probability == pytest.approx(0.05, abs=0.005)
    grown = fgp.update(model, batch, spring(batch))
    np.testing.assert_allclose(
        fgp.predict(grown, batch).mean, spring(batch).values.max(axis=1), atol=1e-5
    )
    fgp.write_report(grown, tmp_path / "r.html")
    assert "max(sway)" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_summary_by_a_function_of_ones_own(tmp_path):
    model = fgp.summarize(fitted(), lambda values: (values**2).mean(), QUICK)
    truth = (TRUTH.values**2).mean(axis=1)
    assert np.std(fgp.predict(model, NEW).mean - truth) < 0.05 * truth.std()
    with pytest.raises(fgp.InputError, match="holds no code"):
        fgp.save(model, tmp_path / "m.fgp")
