"""A route of one's own, which is no Gaussian process, in every use of a model of curves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.routes import Components, Forecast, Route, sampler_of

KEY, T = jax.random.key(0), np.linspace(0, 1, 11)
SPACE = fgp.Space({"gain": (1, 2)}, {"load": fgp.Curve(size=5)})
RUNS, NEW = (fgp.random_runs(jax.random.key(n), SPACE, n) for n in (16, 64))
SPEC = fgp.paper_model(starts=1)
FEW = Components(most=2)


def simulate(runs):
    load = np.asarray(runs.curve("load", T))
    return fgp.OutputCurve(T, 50 + np.asarray(runs["gain"])[:, None] * load + 0.02 * load**2)


Y, TRUTH = simulate(RUNS), simulate(NEW).values


@dataclasses.dataclass(frozen=True)
class Bilinear(Route):
    """All of the simulator but its small square."""

    shift: float = 0.0
    name = "bilinear"

    def terms(self, timeline):
        load, gain = timeline.curves[..., 0].T, timeline.scalars
        return jnp.stack([1 + 0 * load, gain + 0 * load, load, gain * load], axis=2)

    def fit(self, key, runs, y):
        sampler = sampler_of(runs, y.t)
        x = np.asarray(self.terms(sampler(runs))).reshape(-1, 4)
        return sampler, {"weights": [np.linalg.lstsq(x, y.values.ravel())[0]], "of": np.arange(4)}

    def predict(self, state, runs):
        sampler, own = state
        return self.terms(sampler(runs))[..., own["of"]] @ own["weights"][0] + self.shift


class Unsure(Bilinear):
    name = "unsure"

    def predict(self, state, runs):
        mean = super().predict(state, runs)
        return Forecast(mean, 1 + mean**2, jnp.stack([mean, 1 + 0 * mean], axis=1))


def fitted(*routes):
    return fgp.fit(KEY, RUNS, Y, SPEC, routes=[FEW, *routes])


@pytest.fixture(scope="module")
def model():
    return fitted(Bilinear())


@pytest.mark.parametrize("route", [Bilinear(), Unsure()])
def test_it_is_weighed_and_gets_bands_and_paths(route):
    model = fitted(route)
    found = fgp.predict(model, NEW)
    assert model.weights[route.name] > 0.9 and np.abs(found.mean - TRUTH).max() < 0.01
    lower, upper = found.interval(0.9)
    assert 0.8 < np.mean((lower <= TRUTH) & (upper >= TRUTH)) < 0.99
    paths = np.asarray(fgp.sample_paths(KEY, model, NEW[:2], 1000))
    np.testing.assert_allclose(paths.std(axis=0), found.std[:2], rtol=0.2)


def test_it_is_saved_updated_and_refitted(model, tmp_path):
    fgp.save(model, tmp_path / "m.fgp")
    with pytest.raises(fgp.InputError, match=r"parts=\[Bilinear\]"):
        fgp.load(tmp_path / "m.fgp")
    loaded = fgp.load(tmp_path / "m.fgp", parts=[Bilinear])
    assert loaded.routes == {"components": FEW, "bilinear": Bilinear()}
    np.testing.assert_allclose(fgp.predict(loaded, NEW).mean, fgp.predict(model, NEW).mean)
    raised = fgp.OutputCurve(T, TRUTH[:4] + 0.05)
    change = fgp.predict(fgp.update(loaded, NEW[:4], raised), NEW).mean - TRUTH
    assert change.mean() == pytest.approx(0.05 * 4 / 20, abs=0.003)
    assert np.abs(fgp.cross_validate(KEY, loaded, 2).mean - Y.values).max() < 0.02


def test_printing_leads_with_the_error_and_ends_with_the_routes(model):
    text = str(model)
    places = [text.index(word) for word in ("RMSE", "  load ", "  gain ", "  bilinear ")]
    assert places == sorted(places)


def test_a_route_that_fails_is_named_and_gets_no_weight():
    model = fitted(Bilinear(np.nan))
    assert model.weights["bilinear"] == 0 and "'bilinear' ran away" in " ".join(model.notices)
    assert str(model).split("bilinear")[-1].split()[:2] == ["0%", "failed"]


def test_many_runs_are_held_out_at_the_fitted_parameters():
    kept = fgp.fit(KEY, RUNS, Y, SPEC, routes=dataclasses.replace(FEW, refitted_runs=0))
    assert 0.6 < kept.held_out_errors["blend"] / fitted().held_out_errors["blend"] < 1.2


@pytest.mark.slow
def test_it_serves_summaries_searches_and_the_report(model, tmp_path):
    mean = fgp.summarize(model, "mean", SPEC)
    np.testing.assert_allclose(fgp.predict(mean, NEW).mean, np.trapezoid(TRUTH, T), atol=0.01)
    assert np.trapezoid(simulate(fgp.suggest(KEY, mean, maximize=True)).values[0], T) > 51.8
    found = fgp.match(KEY, model, TRUTH[0], known={"load": NEW["load"][0]})
    assert found.best["gain"][0] == pytest.approx(NEW["gain"][0], abs=0.02)
    fgp.write_report(model, tmp_path / "r.html")
    assert "bilinear" in (tmp_path / "r.html").read_text()


def changed(**members):
    return type("Changed", (Bilinear,), members)()


@pytest.mark.parametrize(
    ("routes", "cause"),
    [
        ([Bilinear], r"an instance of a Route.*write Bilinear\(\)"),
        ([Bilinear(), Bilinear(1.0)], "'bilinear' is taken"),
        ([changed(name=None)], "needs a name"),
        ([changed(fit=lambda *_: "text")], "only arrays"),
        ([changed(predict=lambda self, state, runs: runs["gain"])], r"shape \(runs, times\)"),
        ([changed(predict=lambda self, state, runs: np.asarray(runs.matrix))], "with jax.numpy"),
        ([changed(fit=lambda *_: 3, predict=lambda _, k, runs: runs.unit[:k])], "as fields"),
    ],
)
def test_what_is_refused(routes, cause):
    with pytest.raises(fgp.InputError, match=cause):
        fitted(*routes)


def test_chatter_in_one_stretch_is_not_taken_for_noise():
    t, rng = np.linspace(0, 1, 41), np.random.default_rng(0)

    def rough(runs):
        chatter = 0.05 * (t > 0.3) * rng.normal(size=(len(runs), 41))
        return np.asarray(runs["gain"])[:, None] * t + chatter

    model = fgp.fit(KEY, RUNS, fgp.OutputCurve(t, rough(RUNS)), SPEC, routes=[FEW])
    (lower, upper), truth = fgp.predict(model, NEW).interval(0.9), rough(NEW)
    assert 0.83 < np.mean(((lower <= truth) & (truth <= upper))[:, t > 0.3]) < 0.99


@pytest.mark.slow
def test_it_serves_minimize():
    def simulator(runs):
        return {"y": simulate(runs)}

    options = {"objective": "mean(y)", "initial": 10, "spec": SPEC, "routes": [FEW, Bilinear()]}
    found = fgp.minimize(KEY, simulator, SPACE, 11, **options)
    assert np.trapezoid(simulate(found.runs[-1]).values[0], T) < 50.1


def test_it_says_where_the_components_stand_in_for_a_poor_route(model):
    y = fgp.OutputCurve(T, np.asarray(RUNS.curve("load", T)))  # the components get this exactly
    poor = fgp.fit(KEY, RUNS, y, routes=[Bilinear(shift=0.5)])
    assert poor.held_out_errors["blend"] < 0.9 * poor.held_out_errors["bilinear"]
    assert any("stand in for it" in notice for notice in poor.notices)
    assert not any("stand in for it" in notice for notice in model.notices)


def test_an_instance_serves_to_load_its_class(model, tmp_path):
    fgp.save(model, path := tmp_path / "model.fgp")
    assert fgp.load(path, parts=[Bilinear()]).weights == model.weights
    with pytest.raises(fgp.InputError, match=r"parts=\[Unsure, Bilinear\]"):
        fgp.load(path, parts=[Unsure])
