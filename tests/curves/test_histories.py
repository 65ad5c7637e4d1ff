"""Histories as solvers write them: on their own times, cut short, masked or padded."""

import jax
import numpy as np
import pytest

import fgp_jax as fgp

KEY, QUICK = jax.random.key(0), fgp.auto_model(quick=True)
SPACE = fgp.Space({"k": (0.5, 3), "c": (1, 2)})
RUNS = fgp.Runs.from_unit(SPACE, np.random.default_rng(0).random((24, 2)))
NEW = fgp.Runs.from_unit(SPACE, 0.1 + 0.8 * np.random.default_rng(1).random((24, 2)))
K, C, T = RUNS["k"][:, None], RUNS["c"][:, None], np.linspace(0, 4, 41)


def rise(runs, t=T):
    return runs["c"][:, None] * (1 - np.exp(-runs["k"][:, None] * t))


def cut(fill):
    values = rise(RUNS)
    values[3, 25:] = values[9, 30:] = fill
    return values


def test_own_times_keep_an_early_spike():
    grids = [np.r_[0, np.geomspace(1e-4 * (1 + i / 50), 200, 150)] for i in range(24)]
    rows = [
        c * (1 - np.exp(-t / 30)) + 300 * k * t * np.exp(1 - 100 * t)
        for t, k, c in zip(grids, K, C, strict=True)
    ]
    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(grids, rows))
    assert "uneven" in str(model)
    found, peaks = fgp.predict(model, NEW), np.maximum(3 * NEW["k"], NEW["c"])
    np.testing.assert_allclose(found.mean.max(axis=1), peaks, rtol=0.01)
    np.testing.assert_allclose(found.mean[:, -1], NEW["c"], rtol=0.01)
    peak = fgp.summarize(model, "max", QUICK)
    np.testing.assert_array_equal(peak.y, [row.max() for row in rows])


def test_a_peak_between_the_steps_of_the_routes_is_left_to_the_components():
    space = fgp.Space({"k": (0.5, 3)}, {"load": fgp.Curve(size=4)})
    runs, t = fgp.random_runs(KEY, space, 24), np.linspace(0, 1, 2001)
    spike = np.exp(-(((t - 0.502) / 5e-4) ** 2))
    y = np.asarray(runs.curve("load", t)) + 5 * np.asarray(runs["k"])[:, None] * spike
    model = fgp.fit(KEY, runs, fgp.OutputCurve(t, y))
    assert model.weights == {"components": 1.0, "hidden": 0.0} and "too brief" in str(model)
    np.testing.assert_allclose(model.held_out.mean.max(axis=1), y.max(axis=1), rtol=0.05)


@pytest.mark.parametrize("fill", [0.0, -999.0])
def test_padding_is_named_and_left_out(fill, caplog, tmp_path):
    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(T, cut(fill)))
    np.testing.assert_allclose(fgp.predict(model, NEW).mean, rise(NEW), atol=0.02)
    fgp.save(model, tmp_path / "m.fgp")
    assert ": #4, #10." in caplog.text and ": #4, #10." in str(fgp.load(tmp_path / "m.fgp"))
    more = fgp.OutputCurve(T, np.where(T > 2, fill, rise(NEW[:1])))
    np.testing.assert_array_equal(np.isnan(fgp.update(model, NEW[:1], more).y.values[-1]), T > 2)


def test_what_may_be_real_is_fitted_and_named():
    held = rise(RUNS)
    held[3, 8:], held[9, 10:] = held[3, 7], held[9, 9]
    for values, unpad in ((cut(0.0), False), (held, True)):
        model = fgp.fit(KEY, RUNS, {"y": fgp.OutputCurve(T, values)}, unpad=unpad)["y"]
        np.testing.assert_array_equal(model.y.values, values)
        assert "stay there: #4, #10." in str(model)


@pytest.mark.parametrize("power", [0.5, 1])
def test_an_output_that_runs_down_to_zero_is_not_padding(power, caplog):
    values = np.maximum(C - K * T / 8, 0) ** power
    assert 0 < np.sum(values[:, -2] == 0) < 5
    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(T, values))
    np.testing.assert_array_equal(model.y.values, values)
    assert "padd" not in caplog.text + str(model)


def test_a_summary_needs_the_whole_history_but_for_its_own_end(caplog):
    values = rise(RUNS)
    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(T, cut(np.nan)))
    last = fgp.summarize(model, "last", QUICK)
    np.testing.assert_array_equal(last.y, np.delete(values[:, -1], [3, 9]))
    assert "#4, #10" in caplog.text
    values[[3, 9], -1] = values[[3, 9], [24, 29]]
    np.testing.assert_array_equal(fgp.summarize(model, "end", QUICK).y, values[:, -1])


def test_a_mask_is_a_gap():
    masked = np.ma.masked_equal(cut(7.0), 7.0)
    for given in (masked, list(masked), [list(row) for row in masked]):
        np.testing.assert_array_equal(fgp.OutputCurve(T, given).values, cut(np.nan))
    hidden, y = np.ma.array(np.ones(24), mask=np.arange(24) == 5), masked.data[:, 5]
    assert len(fgp.fit(KEY, RUNS, {"y": hidden * y}, QUICK)["y"].y) == 23
    for call in (
        lambda: fgp.fit(KEY, RUNS, hidden),
        lambda: fgp.fit(KEY, RUNS, y, noise_variance=hidden),
        lambda: fgp.fit(KEY, RUNS, {"y": y}, noise_variance=hidden),
        lambda: fgp.Runs(SPACE, {"k": hidden, "c": y}),
    ):
        with pytest.raises(fgp.InputError, match="NaN at index 5"):
            call()
