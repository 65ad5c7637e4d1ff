import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import fgp_jax as fgp
from fgp_jax import parts
from tests.gp.problems import KEY, draw
from tests.gp.test_paper_model import correlation, kriging

SPACE = fgp.Space({"a": (0, 1), "b": (0, 1)})
RUNS, NEW = draw(20, space=SPACE), draw(4, 1, SPACE)
RANGES = {"a": 0.3, "b": 0.5}
LATENT = np.sin(5 * RUNS["a"]) + RUNS["b"]
PLAIN = fgp.paper_model(starts=1)
SPEC = dataclasses.replace(PLAIN, output=parts.OutputScale())


def at(power, y):
    return fgp.condition(SPEC, {"ranges": RANGES, "power": power}, RUNS, y)


@pytest.mark.parametrize("power", [0.0, 0.4, 1.5])
def test_the_likelihood_is_box_and_coxs_or_yeo_and_johnsons(power):
    matrix, y = correlation(RUNS, RUNS, RANGES), np.exp(LATENT)
    expected = kriging(matrix, special.boxcox(y, power)) + (power - 1) * np.log(y).sum()
    for sign in (1, -1):
        assert float(at(power, sign * y).log_likelihood) == pytest.approx(expected, abs=1e-4)
    u = (LATENT - LATENT.mean()) / LATENT.std()
    stretch = (power - 1) * np.sign(u) @ np.log1p(np.abs(u)) - 20 * np.log(LATENT.std())
    expected = kriging(matrix, stats.yeojohnson(u, power)) + stretch
    assert float(at(power, LATENT).log_likelihood) == pytest.approx(expected, abs=1e-4)


def test_on_a_log_scale_every_answer_is_log_normal():
    model = at(0.0, np.exp(LATENT))
    logs = fgp.condition(PLAIN, {"ranges": RANGES}, RUNS, LATENT)
    latent, found = fgp.predict(logs, NEW), fgp.predict(model, NEW, quantiles=[0.2])
    exact = stats.lognorm(np.asarray(latent.std), scale=np.exp(latent.mean))
    np.testing.assert_allclose([found.mean, found.std], [exact.mean(), exact.std()], rtol=2e-3)
    np.testing.assert_allclose(found.interval(0.9), exact.interval(0.9), rtol=1e-4)
    np.testing.assert_allclose(found.quantiles[0], exact.ppf(0.2), rtol=1e-4)
    np.testing.assert_allclose(np.diag(fgp.covariance(model, NEW)), found.std**2)
    paths = np.asarray(fgp.sample_paths(KEY, model, NEW, 20_000))
    np.testing.assert_allclose(paths.mean(axis=0), exact.mean(), rtol=0.02)
    middle = fgp.leave_one_out(model, quantiles=[0.5]).quantiles[0]
    np.testing.assert_allclose(np.log(middle), fgp.leave_one_out(logs).mean, atol=1e-4)
    far = fgp.Runs(SPACE, {"a": [1.0], "b": [0.0]})
    own = fgp.predict(logs, far)
    below = stats.lognorm(float(own.std[0]), scale=np.exp(float(own.mean[0]))).cdf
    expected = integrate.quad(below, 0, np.exp(LATENT.min()))[0]
    assert float(fgp.expected_improvement(model, far)[0]) == pytest.approx(expected, rel=0.01)
    assert "log scale" in str(model)


def test_the_interval_of_a_mixture_of_scales_has_its_probability():
    y, powers = np.exp(LATENT), np.array([0.0, 0.5, 1.0])
    model = fgp.model_from_draws(SPEC, {"ranges": RANGES, "power": powers}, RUNS, y)
    lower, upper = fgp.predict(model, NEW).interval(0.8)
    paths = np.asarray(fgp.sample_paths(KEY, model, NEW, 20_000))
    np.testing.assert_allclose(np.mean((lower < paths) & (paths < upper), axis=0), 0.8, atol=0.03)


def test_a_run_on_the_floor_counts_by_its_probability_of_lying_below():
    floor = np.sort(LATENT)[0] + 0.05
    y, above = np.maximum(LATENT, floor), floor < LATENT
    assert above.sum() == 19
    spec = dataclasses.replace(PLAIN, output=parts.OutputScale(1.0, floor, None))
    rest = fgp.condition(PLAIN, {"ranges": RANGES}, RUNS[above], y[above])
    there = fgp.predict(rest, RUNS[~above])
    mean, std = float(there.mean[0]), float(there.std[0])
    expected = float(rest.log_likelihood) + stats.norm(mean, std).logcdf(floor)
    assert float(fgp.log_likelihood(spec, {"ranges": RANGES}, RUNS, y)) == pytest.approx(
        expected, abs=1e-4
    )
    assert float(fgp.objective(spec, {"ranges": RANGES}, RUNS, y)) == pytest.approx(
        -expected, abs=1e-4
    )
    # Elsewhere the mean moves as regression on the run's truncated mean says.
    hidden = stats.truncnorm(-np.inf, (floor - mean) / std, mean, std).mean()
    shift = fgp.covariance(rest, RUNS[~above].append(NEW))[0, 1:] / std**2 * (hidden - mean)
    found = fgp.predict(fgp.condition(spec, {"ranges": RANGES}, RUNS, y), NEW, quantiles=[0.5])
    expected = np.maximum(fgp.predict(rest, NEW).mean + shift, floor)
    np.testing.assert_allclose(found.quantiles[0], expected, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plateau_is_found_and_nothing_passes_it(sign, tmp_path):
    y, many = sign * np.maximum(LATENT - 0.3, 0), draw(200, 2, SPACE)
    fgp.save(fgp.fit(KEY, RUNS, y, SPEC), tmp_path / "m.fgp")
    model = fgp.load(tmp_path / "m.fgp")
    found = fgp.predict(model, many)
    for values in (found.mean, *found.interval(0.99), fgp.sample_paths(KEY, model, NEW, 20_000)):
        assert (sign * np.asarray(values) >= 0).all()
    truth = sign * np.maximum(np.sin(5 * many["a"]) + many["b"] - 0.3, 0)
    blurred = fgp.predict(fgp.fit(KEY, RUNS, y, PLAIN), many).mean
    assert np.std(found.mean - truth) < 0.5 * np.std(blurred - truth)
    assert f"0 is taken for the output's {'floor' if sign > 0 else 'ceiling'}" in str(model)
    with pytest.warns(UserWarning, match="outside the range that the model had assumed"):
        opened = fgp.update(model, NEW[0], [-0.2 * sign])
    np.testing.assert_allclose(fgp.predict(opened, NEW[0]).mean, -0.2 * sign, atol=1e-5)


def test_rounded_outputs_have_no_limits():
    assert not fgp.learned(at(1.0, np.round(2 * LATENT)))


def test_the_tiled_gradient_holds_the_power():
    runs, spec = draw(501, space=SPACE), dataclasses.replace(SPEC, nugget=0.01)
    y, parameters = np.exp(runs["a"]), {"ranges": RANGES, "power": 0.4}
    found = jax.grad(fgp.objective, 1)(spec, parameters, runs, y)["power"]
    ends = [fgp.objective(spec, parameters | {"power": p}, runs, y) for p in (0.3999, 0.4001)]
    np.testing.assert_allclose(found, np.diff(ends)[0] / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ({"floor": 0.0}, "below the floor of 0"),
        ({"power": 0.0}, "log scale needs outputs of one sign"),
        ({"power": 3}, "power must be"),
        ({"floor": 1, "ceiling": 0}, "must be below the ceiling"),
    ],
)
def test_bad_scales_name_the_cause(scale, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.fit(KEY, RUNS, LATENT, fgp.ModelSpec(output=parts.OutputScale(**scale)))
