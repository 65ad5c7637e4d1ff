"""Limits on other outputs, and several objectives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import fgp_jax as fgp
from fgp_jax.search.history import judged
from fgp_jax.search.outlook import Outlook, undominated, volume_gain
from fgp_jax.search.question import limits_of, question_of

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)})
SPEC = fgp.paper_model(starts=1)
GRID = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=0).random(16))
T = np.linspace(0, 1, 5)


def outputs(runs):
    """With heat <= 0.5 the least cost is 0.125, at a = 0.25 and b = 0.25."""
    a, b = runs["a"], runs["b"]
    return {"cost": (a - 0.5) ** 2 + (b - 0.5) ** 2, "heat": a + b, "wear": (a + 0.5) ** 2 + b}


def log_within(process, ends, matrix):
    return Outlook.at(process, matrix).log_within(ends)


def search(simulator=outputs, budget=20, initial=GRID[:8], **options):
    return fgp.minimize(KEY, simulator, SPACE, budget, initial=initial, spec=SPEC, **options)


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, GRID, outputs(GRID), SPEC)


def test_limits_are_read_in_every_form():
    expected = limits_of({"max(f)": (-1e-3, 2)})
    assert expected == (("max(f)", -1e-3, 2.0),)
    for text in ("-1e-3 <= max(f) <= 2", "2≥max(f)>-.001", ["max(f) <= 2", "max(f)>=-0.001"]):
        assert limits_of(text) == expected
    assert limits_of("5 > stress 2 (MPa)") == (("stress 2 (MPa)", -np.inf, 5),)
    bad = ("heat", "heat = 1", "heat <= 0,4", "heat <= 1 mm", "3 <= heat <= 2", {"heat": 0.4})
    for each in (*bad, {"heat": (None, None)}, {"heat": (np.nan, 1)}, {"heat": ("0", "1")}, 0.4):
        with pytest.raises(fgp.InputError):
            limits_of(each)


@pytest.mark.parametrize("ends", [(-np.inf, 0.3), (2.0, np.inf), (0.5, 0.6), (-np.inf, -40.0)])
def test_the_chance_of_feasibility_is_the_normals_far_into_its_tail(model, ends):
    cost, new = model["cost"], fgp.random_runs(KEY, SPACE, 20)
    at, arrays = fgp.predict(cost, new), (cost._process,)
    chance = jax.jit(lambda ends, matrix: log_within(*arrays, ends, matrix))
    normal = stats.norm(at.mean, at.std)
    lower, upper = normal.logcdf(ends[0]), normal.logcdf(ends[1])
    high = ends[0] > at.mean
    lower, upper = (
        np.where(high, normal.logsf(ends[1]), lower),
        np.where(high, normal.logsf(ends[0]), upper),
    )
    expected = upper + np.log1p(-np.exp(lower - upper))
    np.testing.assert_allclose(chance(np.array(ends), new.matrix), expected, rtol=1e-6, atol=1e-9)
    assert np.isfinite(jax.grad(lambda m: chance(np.array(ends), m).sum())(new.matrix)).all()


@pytest.mark.slow
def test_a_limit_on_a_floor_counts_the_runs_that_sit_on_it():
    spec = fgp.ModelSpec(output=fgp.parts.OutputScale(0.5, floor=0.0), starts=1)
    flooded = fgp.fit(KEY, GRID, np.maximum(outputs(GRID)["heat"] - 1.5, 0), spec)
    new = fgp.Runs(SPACE, {"a": [-0.9, 0.0, 0.9], "b": [0.1, 1.4, 3.5]})
    dry = jax.jit(log_within)(flooded._process, np.array([-np.inf, 0]), new.matrix)
    drawn = np.mean(np.asarray(fgp.sample_paths(KEY, flooded, new, 4000)) <= 1e-12, axis=0)
    np.testing.assert_allclose(np.exp(dry), drawn, atol=0.03)
    assert drawn[0] > 0.9 and drawn[2] < 0.01


def volume(points, reference):
    """By inclusion and exclusion."""
    subsets = (s for k in range(1, len(points) + 1) for s in itertools.combinations(points, k))
    return sum(
        (-1) ** (len(s) + 1)
        * np.maximum(reference - np.max(np.broadcast_arrays(*s), axis=0), 0).prod(axis=-1)
        for s in subsets
    )


@pytest.mark.parametrize("count", [2, 3])
def test_the_expected_gain_in_volume_agrees_with_monte_carlo(count):
    rng = np.random.default_rng(count)
    losses, reference = rng.random((7, count)), np.full(count, 1.2)
    counts = np.arange(7) < 6
    means, stds = rng.random((count, 3)) * 0.6, rng.uniform(0.05, 0.4, (count, 3))
    gain = jax.jit(
        lambda: volume_gain(jnp.array(losses), undominated(jnp.array(losses), counts), reference)(
            means, stds**2
        )
    )
    draws = means.T + stds.T * stats.norm.ppf(stats.qmc.Sobol(count, seed=0).random(4096))[:, None]
    gains = volume([*losses[:6], draws], reference) - volume(losses[:6], reference)
    np.testing.assert_allclose(np.exp(gain()), gains.mean(axis=0), rtol=0.01, atol=1e-5)


def test_a_search_that_starts_with_no_feasible_run_ends_at_the_constrained_optimum():
    start = GRID[outputs(GRID)["heat"] > 1][:8]
    stuck = search(budget=8, initial=start, objective="cost", subject_to="heat <= 0.5")
    with pytest.raises(fgp.InputError, match="no run keeps heat <= 0.5; the nearest is at index"):
        _ = stuck.best_run
    assert "No run keeps" in str(stuck) and np.isnan(stuck.best_so_far).all()
    with pytest.raises(fgp.InputError, match="pass subject_to again"):
        search(initial=stuck, objective="cost")
    history = search(initial=stuck, objective="cost", subject_to={"heat": (None, 0.5)})
    assert outputs(history.best_run)["heat"] <= 0.5 and 0.125 <= history.best_y < 0.128
    np.testing.assert_array_equal(history.outputs["wear"], outputs(history.runs)["wear"])
    np.testing.assert_array_equal(history.feasible, history.outputs["heat"] <= 0.5)
    ax = fgp.plots.convergence(history, ax=Figure().add_subplot())
    assert len(ax.lines[0].get_xdata()) == np.sum(~history.feasible)


@pytest.mark.slow
def test_a_batch_keeps_the_limits_under_jit_too(model):
    options = {"objective": "cost", "maximize": True, "subject_to": "0.5 <= heat <= 1"}
    batch = fgp.suggest(KEY, model, 3, robust=False, **options)
    assert (np.abs(outputs(batch)["heat"] - 0.75) < 0.27).all()
    assert outputs(batch)["cost"].max() > 4  # 4.5 at most
    traced = jax.jit(lambda key: fgp.suggest(key, model, 3, **options))(KEY)
    np.testing.assert_allclose(traced.matrix[0], batch.matrix[0], atol=1e-3)


@pytest.mark.slow
def test_a_limit_may_be_on_a_summary_and_runs_may_lack_outputs():
    def simulator(run):
        found = outputs(run)
        heat = fgp.OutputCurve(T, found["heat"][:, None] - (T[None] - 0.5) ** 2)
        return {"cost": np.nan if run["b"][0] > 3 else found["cost"], "heat": heat}

    history = search(simulator, objective="cost", subject_to="max(heat) <= 0.5")
    assert history.stopped is None and 0.125 <= history.best_y < 0.13
    assert set(history.errors.values()) == {"it gave no cost"}
    assert list(history.errors) == np.flatnonzero(history.runs["b"] > 3).tolist()
    assert history.outputs["heat"].values.shape == (20, 5)


def test_a_wrong_name_stops_the_search_at_once_and_loses_no_run():
    history = search(objective="cots")
    assert len(history.y) == 1 and "did you mean 'cost'" in history.stopped
    resumed = search(budget=3, initial=history, objective="cost")
    np.testing.assert_array_equal(resumed.y, outputs(resumed.runs)["cost"])
    assert "must return a dict" in search(lambda run: 1.0, subject_to="heat < 1").stopped


def test_penalties_in_a_limited_output_do_not_mislead():
    runs = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=1).random(20))
    y = outputs(runs)
    y["heat"] = np.where(y["heat"] > 3.3, 1e6, y["heat"])
    told = []
    options = {"objective": "cost", "subject_to": "heat <= 0.5", "tell": told.append}
    run = fgp.suggest(KEY, fgp.fit(KEY, runs, y, SPEC), **options)
    assert abs(outputs(run)["heat"][0] - 0.5) < 0.1 and told[-1].startswith(
        "'heat': Outputs of 1e+06"
    )


def test_a_limited_output_that_levels_off_is_not_taken_for_penalties():
    runs = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=1).random(20))
    y, told = outputs(runs), []
    y["heat"] = np.minimum(y["heat"], np.sort(y["heat"])[-5])
    options = {"objective": "cost", "subject_to": "heat <= 0.5", "tell": told.append}
    fgp.suggest(KEY, fgp.fit(KEY, runs, y, SPEC), **options)
    assert not any("penalties" in each for each in told)


def test_two_objectives_spread_along_their_front():
    def simulator(run):  # the front is b = 1, for a from -0.5 to 0.5
        a, away = run["a"], (run["b"] - 1) ** 2 / 4
        return {"cost": (a - 0.5) ** 2 + away, "life": -((a + 0.5) ** 2) - away}

    history = search(simulator, objective=["cost", "life"], maximize=[False, True])
    front = history.pareto_runs
    assert len(front) >= 9 and np.median(abs(front["b"] - 1)) < 0.1
    assert np.diff(np.sort([-0.5, *front["a"], 0.5])).max() < 0.25
    with pytest.raises(fgp.InputError, match="see pareto_runs"):
        _ = history.best_run
    dots = fgp.plots.pareto(history, ax=Figure().add_subplot()).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), history.y[history.pareto])


@pytest.mark.slow
def test_three_objectives_within_a_limit(model):
    question = {"objective": ["cost", "heat", "wear"], "subject_to": "heat >= 0"}
    before = fgp.history_of(model, **question)
    run = fgp.suggest(KEY, model, robust=False, **question)
    after = fgp.history_of(fgp.update(model, run, outputs(run)), **question)
    assert before.y.shape == (16, 3) and 16 in after.pareto


def test_with_noise_the_model_sees_through_a_lucky_run():
    runs = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=0).random(40))
    truth = outputs(runs)["heat"]
    y = truth + 0.3 * np.random.default_rng(0).normal(size=40)
    y[lucky := np.argsort(truth)[8]] = y.min() - 0.01
    noisy = fgp.fit(KEY, runs, y, fgp.paper_model(starts=1, nugget="estimate", max_range=10))
    history = fgp.history_of(noisy)
    assert history.best_index == lucky
    assert outputs(history.believed_best)["heat"] <= np.sort(truth)[1]


def test_questions_that_make_no_sense_are_refused(model):
    causes = [
        ({}, "say which output"),
        ({"objective": ["cost", "Cost"]}, "must differ"),
        ({"objective": "cost", "maximize": [True, False]}, "one of them for each"),
        ({"objective": "cost", "subject_to": "haet <= 1"}, "did you mean 'heat'"),
        ({"objective": "cost", "goal": "variance", "subject_to": "heat < 1"}, "takes no limits"),
        ({"goal": "threshold"}, "needs limits"),
        ({"objective": "cost", "sample": GRID}, "is for the goal"),
    ]
    for options, cause in causes:
        with pytest.raises(fgp.InputError, match=cause):
            fgp.suggest(KEY, model, **options)


def test_the_front_is_the_runs_that_none_beats():
    y = np.random.default_rng(0).integers(0, 6, (80, 3)).astype(float)
    y[:, 2] += 10 - y[:, :2].sum(axis=1)
    question = question_of(["a", "b", "c"], False, None)
    history = judged(fgp.random_runs(KEY, SPACE, 80), dict(zip("abc", y.T, strict=True)), question)
    assert sorted(history.pareto) == np.flatnonzero(undominated(y, np.ones(80, bool))).tolist()


def test_a_search_goes_on_from_a_fitted_model(model):
    start = fgp.history_of(model["cost"])
    history = search(lambda run: outputs(run)["cost"], initial=start)
    assert not history.errors and len(history.y) == 20 and history.best_y < 0.01
