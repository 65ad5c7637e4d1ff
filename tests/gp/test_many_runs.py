"""The model of very many runs, at sizes that are small enough to compare with the exact one."""

import dataclasses

import jax
import numpy as np
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (0, 2)}, {"f": fgp.Curve(2, 2)})
SMALL = fgp.parts.Approximation(beyond=400, pilot_runs=100, inducing_runs=250)
QUICK = dataclasses.replace(
    fgp.auto_model(quick=True), approximation=dataclasses.replace(SMALL, network=True)
)
SPEC = fgp.ModelSpec(
    kernel=fgp.parts.Radial(fgp.parts.Gaussian()), nugget="estimate", starts=1, approximation=SMALL
)


def draw(n, seed, noise=0.05):
    rng = np.random.default_rng(seed)
    runs = fgp.Runs.from_unit(SPACE, rng.random((n, 3)))
    truth = 5 + np.sin(2 * runs["a"]) + (runs["f"][:, 0] - 0.3) ** 2 + runs["f"][:, 1]
    return runs, truth + noise * rng.normal(size=n)


RUNS, Y = draw(500, 0)
NEW, TRUTH = draw(200, 1, noise=0)


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, RUNS, Y, SPEC).labelled("lift", [f"r{i}" for i in range(500)])


def exact_like(model, runs, y):
    known = {"mean": model.mean_coefficients, "variance": model.variance}
    return fgp.condition(SPEC, model.parameters, runs, y, **known)


def test_it_agrees_with_the_exact_process_at_the_same_parameters(model):
    exact, inflation = exact_like(model, RUNS, Y), float(model._process.inflation)
    assert len(model._process.table.y) == 250 and 0.6 < inflation < 1.6
    assert model.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.01)
    for use in (lambda m: fgp.predict(m, NEW, observation=True), fgp.leave_one_out):
        ours, theirs = use(model), use(exact)
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-4)
        np.testing.assert_allclose(ours.std, theirs.std * inflation**0.5, rtol=0.01)


def test_an_update_learns_from_the_new_runs_as_the_exact_process_does(model):
    grown = fgp.update(model, NEW[:50], TRUTH[:50] + 0.1)
    exact = exact_like(model, grown.runs, grown.y)
    np.testing.assert_allclose(
        fgp.predict(grown, NEW).mean, fgp.predict(exact, NEW).mean, atol=1e-4
    )
    assert len(grown.y) == 550 and grown.labels.output == "lift"


def test_a_batch_of_suggestions_and_the_sensitivities_use_it(model):
    batch = fgp.suggest(KEY, model, 2)
    assert (batch["a"] > 1.9).all() and (batch["f"][:, 1] < 0.1).all()
    slope = fgp.mean_derivative(KEY, model, "f")
    exact = fgp.mean_derivative(KEY, exact_like(model, RUNS, Y), "f")
    np.testing.assert_allclose(slope.mean, exact.mean, atol=0.02)


def test_it_says_what_it_is_and_survives_saving(model, tmp_path):
    fgp.save(model, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    for ours, theirs in zip(
        *(jax.tree.leaves(fgp.predict(m, NEW)) for m in (model, loaded)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    assert "on 500 runs of 'lift'" in str(loaded) and "250 inducing runs" in loaded.notices[0]
    fgp.write_report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "You can trust" in page and "the model is approximate" in page


def test_a_code_for_failure_is_named_among_very_many_runs():
    spoilt = fgp.fit(KEY, RUNS, np.where(np.arange(500) == 321, -999, Y), SPEC)
    assert "run #322 has -999" in " ".join(spoilt.notices)


def creased(runs):
    a, (f, g) = np.asarray(runs["a"]), np.asarray(runs["f"]).T
    return np.abs(np.sin(3 * a + 2 * f) - g) + np.abs(f - g - 0.2)


def test_a_network_adds_what_the_inducing_runs_miss_and_is_kept_with_the_model(tmp_path):
    runs, quick = draw(4000, 2)[0], QUICK
    y, truth = creased(runs), creased(NEW)
    model = fgp.fit(KEY, runs, y, quick)
    without = fgp.fit(KEY, runs, y, quick, mean=model.mean_coefficients)
    assert "network" in model.notices[0] and "network" not in without.notices[0]
    # Without noise, all that the model misses is its own error, and needs no `observation`.
    found = fgp.predict(model, NEW)
    assert np.std(found.mean - truth) < 0.5 * np.std(fgp.predict(without, NEW).mean - truth)
    lower, upper = found.interval(0.9)
    assert 0.83 < np.mean((lower <= truth) & (truth <= upper)) < 0.99
    fgp.save(model, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    np.testing.assert_allclose(fgp.predict(loaded, NEW).mean, found.mean, atol=1e-7)
    grown = fgp.update(loaded, NEW[:5], truth[:5])
    np.testing.assert_allclose(fgp.predict(grown, NEW).mean, found.mean, atol=0.01)
    assert creased(fgp.suggest(KEY, loaded, 2, maximize=True))[0] > np.quantile(y, 0.999)


def test_a_smooth_output_does_without_the_network():
    model = fgp.fit(KEY, *draw(500, 0, noise=0), QUICK)
    assert "network" not in model.notices[0]
    np.testing.assert_allclose(fgp.predict(model, NEW).mean, TRUTH, atol=2e-3)


def test_true_noise_stays_out_of_the_intervals(model):
    latent, noisy = (fgp.predict(model, NEW, observation=each) for each in (False, True))
    lower, upper = latent.interval(0.9)
    assert np.mean((lower <= TRUTH) & (upper >= TRUTH)) > 0.83
    assert np.median(noisy.std) == pytest.approx(0.05, rel=0.25)
    assert np.median(latent.std) < 0.7 * np.median(noisy.std)


def test_a_suggestion_does_not_repeat_the_best_run():
    corner = fgp.Runs.from_unit(SPACE, [[1.0, 0.3, 0.0]])
    runs = RUNS[1:].append(corner)
    y = np.append(Y[1:], Y.min() - 0.01)
    batch = fgp.suggest(KEY, fgp.fit(KEY, runs, y, SPEC), 2)
    assert np.abs(np.asarray(batch.unit) - np.asarray(corner.unit)).max(axis=1).min() >= 1e-3
