"""A goal of the user's own, and the fields of the built-in ones."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import fgp_jax as fgp
from fgp_jax.search.outlook import Outlook

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)})
SPEC = fgp.paper_model(starts=1)
RUNS = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=0).random(16))
RIVALS = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(2, seed=1).random(4000))


@dataclasses.dataclass(frozen=True)
class Bound(fgp.acquisitions.Acquisition):
    width: float = 2.0

    def score(self, mean, std, best):
        return best - (mean - self.width * std)


def wavy(runs):
    return np.sin(4 * runs["a"]) + np.cos(2 * runs["b"]) + 0.1 * runs["b"]


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, RUNS, wavy(RUNS), SPEC)


@pytest.mark.parametrize(("width", "maximize"), [(5.0, False), (5.0, True), (-1.0, False)])
def test_a_suggestion_has_the_best_bound_of_thousands(model, width, maximize):
    run = fgp.suggest(KEY, model, goal=Bound(width), maximize=maximize)
    found = fgp.predict(model, run.append(RIVALS))
    assert np.argmax((1 if maximize else -1) * found.mean + width * found.std) == 0


def test_it_finds_the_optimum_within_a_limit():
    def simulator(run):  # the least cost is 0.125
        return {"cost": (run["a"] - 0.5) ** 2 + (run["b"] - 0.5) ** 2, "heat": run["a"] + run["b"]}

    question = {"objective": "cost", "subject_to": "heat <= 0.5", "goal": Bound()}
    history = fgp.minimize(KEY, simulator, SPACE, 20, initial=RUNS[:8], spec=SPEC, **question)
    assert history.stopped is None and 0.125 <= history.best_y < 0.13


@pytest.mark.slow
def test_its_batches_are_the_same_under_vmap(model):
    def batch(key):
        return fgp.suggest(key, model, 2, goal=Bound(5.0)).matrix

    keys = jax.random.split(KEY)
    np.testing.assert_allclose(jax.vmap(batch)(keys), [*map(batch, keys)], atol=1e-3)


@pytest.mark.slow
def test_with_routes_a_search_models_the_curves():
    t = np.linspace(0, 1, 9)

    def simulator(run):  # the least peak is 0
        peak = (run["a"] - 0.3) ** 2 + 0.2 * (run["b"] - 1) ** 2
        return {"sway": fgp.OutputCurve(t, peak[:, None] - (t[None] - 0.5) ** 2)}

    options = {"objective": "max(sway)", "routes": ["components"], "goal": Bound(), "spec": SPEC}
    history = fgp.minimize(KEY, simulator, SPACE, 17, initial=RUNS[:12], **options)
    assert history.stopped is None and history.best_y < 0.005 < history.y[:12].min()
    assert isinstance(history.model["sway"], fgp.CurveModel)


def test_goals_that_cannot_serve_are_refused(model):
    class Lost(Bound):
        def score(self, mean, std, best):
            return mean * np.nan

    class Summed(Bound):
        def score(self, mean, std, best):
            return mean.sum()

    causes = {Bound: "an Acquisition", Lost(): "no run a finite", Summed(): "gave shape"}
    for goal, cause in causes.items():
        with pytest.raises(fgp.InputError, match=cause):
            fgp.suggest(KEY, model, goal=goal)
    with pytest.raises(fgp.InputError, match="scores one objective"):
        fgp.minimize(KEY, wavy, SPACE, 9, objective=["x", "y"], goal=Bound())
    with pytest.raises(fgp.InputError, match="did you mean 'level'"):
        fgp.minimize(KEY, wavy, SPACE, 9, routes=["levl"])
    stopped = fgp.minimize(KEY, wavy, SPACE, 9, initial=RUNS[:8], routes=["level"])
    assert len(stopped.y) == 1 and "of a curve" in stopped.stopped


def test_the_solved_equations_give_the_outlook_at_the_runs():
    spec = fgp.ModelSpec(output=fgp.parts.OutputScale(0.5, floor=0.0), nugget=0.01)
    y, noise = np.maximum(wavy(RUNS) + 0.5, 0), np.linspace(0.01, 0.1, 16)
    fixed = {"ranges": {"a": 0.4, "b": 0.5}, "variance": 1.0}
    process = fgp.condition(spec, fixed, RUNS, y, noise_variance=noise)._process
    found, expected = jax.jit(lambda p: (Outlook.at_own_runs(p), Outlook.at(p, RUNS.matrix)))(
        process
    )
    np.testing.assert_allclose(np.array(found[1:])[..., :16], expected[1:], rtol=1e-6)
