import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.routes import Timeline
from tests.gp.problems import KEY, SPACE, draw

T = np.linspace(0, 1, 481)


@pytest.mark.parametrize(("frequency", "friction"), [(0, 0), (9, 0), (0, 2)])
def test_a_memory_solves_its_equation(frequency, friction):
    memory = parts.Memory(1)
    values = {
        name: np.zeros((1, 1) if each.per != "model" else 1)
        for name, each in memory.parameters().items()
    }
    given = {"time": 0.3, "frequency": frequency, "friction": friction, "start": -1, "mix": 1}
    values |= {f"memory_{k}": values[f"memory_{k}"] + each for k, each in given.items()}
    runs = Timeline(np.zeros((1, 0)), np.sin(5 * T)[:, None, None])

    def slope(t, m):
        rate = 1 / 0.3 + friction * abs(5 * np.cos(5 * t)) - 1j * frequency
        return rate * (np.sin(5 * t) - m)

    expected = integrate.solve_ivp(slope, (0, 1), [-1 + 0j], t_eval=T, rtol=1e-8).y[0].real
    np.testing.assert_allclose(
        jax.jit(lambda: memory(runs, values))()[1].ravel(), expected, atol=1e-3
    )


def test_the_integral_kernel_is_a_double_integral():
    space, spec = fgp.Space(curves={"f": fgp.Curve(4)}), fgp.ModelSpec(kernel=parts.Integral())
    runs = draw(20, space=space)
    parameters = fgp.initial_parameters(spec, runs) | {
        "integral_amplitude": 2.0,
        "integral_weight": {"f": 0.3},
        "integral_slope_weight": {"f": 0.0},
        "integral_time_weight": 0.1,
        "integral_memory_weight": [0.0],
    }
    values = runs.curve("f", T[::4]) / runs.curve("f", T).std()
    squares = 0.3 * (values[0, None, :, None] - values[:, None]) ** 2
    squares += 0.1 * 12 * np.subtract.outer(T[::4], T[::4]) ** 2
    expected = 2 * integrate.simpson(integrate.simpson(np.exp(-squares / 2))) / 120**2
    np.testing.assert_allclose(fgp.kernel_matrix(spec, parameters, runs)[0], expected, rtol=0.02)


def filtered_peak(runs):
    """The peak of `f` through a filter whose time constant is 0.2."""
    level, peak = np.zeros((2, len(runs)))
    for now in runs.curve("f", T).T:
        level += (now - level) * T[1] / 0.2
        peak = np.maximum(peak, level)
    return peak * (1 + runs["a"])


RUNS, NEW = draw(30), draw(200, seed=1)


def error(model, truth):
    return np.sqrt(np.mean((fgp.predict(model, NEW).mean - truth(NEW)) ** 2)) / truth(NEW).std()


@pytest.mark.slow
def test_the_default_finds_a_filtered_peak_and_says_so(tmp_path):
    fitted = fgp.fit(KEY, RUNS, filtered_peak(RUNS))
    fgp.save(fitted, tmp_path / "m.fgp")
    model = fgp.load(tmp_path / "m.fgp")
    quick = fgp.fit(KEY, RUNS, filtered_peak(RUNS), fgp.auto_model(quick=True))
    assert error(model, filtered_peak) < 0.5 * error(quick, filtered_peak)
    np.testing.assert_allclose(fgp.predict(model, NEW).std, fgp.predict(fitted, NEW).std, rtol=1e-4)
    assert "the peak" in fgp.learned(model)[0] and "of 'f' averaged" in fgp.learned(model)[0]
    assert 0.1 < model.parameters["memory_time"][0] < 0.4
    assert model.parameters["integral_amplitude"] == 0


def test_the_default_follows_four_decades():
    def truth(runs):
        return 10 ** (2 * np.sin(3 * runs["a"]) + 2 * runs["b"] ** 2)

    found = fgp.predict(fgp.fit(KEY, RUNS, truth(RUNS)), NEW)
    assert np.median(np.abs(found.mean / truth(NEW) - 1)) < 0.02 and found.interval()[0].min() > 0


@pytest.mark.slow
def test_the_default_shrinks_pure_noise_toward_its_mean():
    outputs = np.random.default_rng(0).normal(size=(4, 30))
    spreads = [fgp.predict(fgp.fit(KEY, RUNS, y), NEW).mean.std() for y in outputs]
    assert np.median(spreads) < 0.3


@pytest.mark.slow
@pytest.mark.optimised
def test_a_posterior_samples_the_parts_that_won():
    y, automatic = filtered_peak(RUNS), fgp.auto_model()
    two = [each for each in automatic.variants if each.name in ("plain", "peak")]
    model = fgp.fit(KEY, RUNS, y, dataclasses.replace(automatic, variants=two))
    with pytest.warns(fgp.SamplingWarning):  # the chain is short
        posterior = fgp.sample_posterior(KEY, RUNS, y, like=model, chains=1, warmup=60, draws=20)
    assert posterior.space == SPACE and "memory_time[0]" in posterior.diagnostics.r_hat
    assert not np.any(posterior.draws["integral_amplitude"])
    assert error(posterior, filtered_peak) < 1.5 * error(model, filtered_peak)


@pytest.mark.slow
def test_the_automatic_model_needs_no_curve():
    x = np.linspace(0, 1, 15)
    space = fgp.Space({"x": (0, 1)})
    model = fgp.fit(jax.random.key(0), fgp.Runs(space, {"x": x}), np.sin(4 * x))
    middle = x[1:] - 1 / 28
    found = fgp.predict(model, fgp.Runs(space, {"x": middle})).mean
    np.testing.assert_allclose(found, np.sin(4 * middle), atol=5e-3)
