import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import fgp_jax as fgp
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, WEIGHTED, draw, score, simulate

# What DiceKriging 1.6.0 computes at given ranges, with a constant mean and no nugget.
CASES = json.loads(Path(__file__).with_name("dicekriging.json").read_text())
RUNS, NEW = draw(), draw(50, seed=1)
Y = simulate(RUNS)


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, RUNS, Y, PAPER)


@pytest.fixture(scope="module")
def weighted():
    return fgp.fit(KEY, RUNS, Y, WEIGHTED)


def matern(h):
    return (1 + np.sqrt(5) * h + 5 * h**2 / 3) * np.exp(-np.sqrt(5) * h)


def correlation(left, right, ranges, weights=None):
    each = {k: np.asarray(fgp.distances(left, right, name=k, weights=weights)) for k in ranges}
    return np.prod([matern(each[name] / ranges[name]) for name in ranges], axis=0)


def kriging(matrix, y, cross=None):
    """The profile log-likelihood, or with `cross` the mean, by NumPy and SciPy."""
    inverse = np.linalg.inv(matrix)
    mu = inverse.sum(axis=0) @ y / inverse.sum()
    if cross is not None:
        return mu + cross @ inverse @ (y - mu)
    variance = (y - mu) @ inverse @ (y - mu) / len(y)
    return stats.multivariate_normal(np.full(len(y), mu), variance * matrix).logpdf(y)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kernel"])
def test_agrees_with_dicekriging(case):
    curves = [name for name, values in case["runs"].items() if np.ndim(values) == 2]
    space = fgp.Space(
        {name: (0, 1) for name in case["runs"] if name not in curves},
        {name: fgp.Curve(case["basis_size"], case["order"]) for name in curves},
    )
    spec, fixed = fgp.paper_model(case["kernel"]), {"ranges": case["ranges"]}
    model = fgp.fit(KEY, fgp.Runs(space, case["runs"]), case["y"], spec, fixed=fixed)
    new, left_out = fgp.predict(model, fgp.Runs(space, case["new_runs"])), fgp.leave_one_out(model)
    ours = {"log_likelihood": model.log_likelihood, "mean": new.mean, "std": new.std}
    for name, values in (ours | {"loo_mean": left_out.mean, "loo_std": left_out.std}).items():
        np.testing.assert_allclose(values, case["expected"][name], rtol=0, atol=1e-6, err_msg=name)
    assert model.status.evaluations == 0
    estimates = [case["expected"][name] for name in ("mu", "sigma2")]
    np.testing.assert_allclose([*model.mean_coefficients, model.variance], estimates, rtol=1e-8)
    alone = fgp.log_likelihood(spec, fixed, model.runs, case["y"])
    np.testing.assert_allclose(alone, case["expected"]["log_likelihood"], rtol=0, atol=1e-8)


def test_interpolates_its_runs(model, weighted):
    for fitted in (model, weighted):
        prediction = fgp.predict(fitted, RUNS)
        np.testing.assert_allclose(prediction.mean, Y, atol=1e-6)
        assert prediction.std.max() < 1e-4
        assert fitted.status.ok and fitted.status.converged and score(fitted, NEW) < 0.2


def test_scipy_finds_no_better_ranges(model):
    def loss(logs):
        fixed = {"ranges": dict(zip(SPACE.names, np.exp(logs), strict=True))}
        return -float(fgp.fit(KEY, RUNS, Y, PAPER, fixed=fixed).log_likelihood)

    best = optimize.minimize(loss, np.zeros(4), method="Powell", bounds=[(-3, 6)] * 4)
    assert model.log_likelihood > -best.fun - 1e-3


def test_leave_one_out_agrees_with_refitting():
    model = fgp.fit(KEY, RUNS, Y, PAPER, fixed=RANGES)
    closed = fgp.leave_one_out(model)
    for i in (0, 9, 27):
        rest = np.arange(len(Y)) != i
        refit = fgp.predict(fgp.fit(KEY, RUNS[rest], Y[rest], PAPER, fixed=RANGES), RUNS[i])
        np.testing.assert_allclose(closed.mean[i], refit.mean[0], rtol=1e-9)


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (-3e4, 1e9)])
def test_units_change_nothing(model, factor, offset):
    curve = fgp.Curve(5, 4, bounds=(-40, 250), domain=(3, 70))
    space = fgp.Space({"a": (1e-6, 3e-6), "b": (1e5, 2e5)}, {"f": curve, "g": curve})
    other = fgp.fit(KEY, draw(space=space), factor * Y + offset, PAPER)
    ours, theirs = fgp.predict(model, NEW), fgp.predict(other, draw(50, 1, space))
    np.testing.assert_allclose((theirs.mean - offset) / factor, ours.mean, atol=1e-4)
    np.testing.assert_allclose(theirs.std / abs(factor), ours.std, rtol=1e-2)
    expected = model.log_likelihood - len(Y) * np.log(abs(factor))
    np.testing.assert_allclose(other.log_likelihood, expected, atol=1e-3)


def test_beta_weights_enter_as_the_paper_says():
    basis = SPACE.curve("f").basis
    sites = np.r_[basis.centroids[0], basis.peaks[1:-1], basis.centroids[-1]]
    omega = {"f": (3.0, 0.7), "g": (1.0, 1.0)}
    weights = {
        k: stats.beta(*w).pdf(sites) / stats.beta(*w).pdf(sites).sum() for k, w in omega.items()
    }
    model = fgp.fit(KEY, RUNS, Y, WEIGHTED, fixed=RANGES | {"omega": omega})
    expected = kriging(correlation(RUNS, RUNS, RANGES["ranges"], weights), Y)
    np.testing.assert_allclose(model.log_likelihood, expected, rtol=1e-9)
    np.testing.assert_allclose(fgp.basis_weights(model, "f"), weights["f"])
    np.testing.assert_allclose(fgp.weight_curve(model, "f", [0, 1]), weights["f"][[0, -1]])
    # Flat weights shrink the distance between 0 and 1 to 1/5.
    np.testing.assert_allclose(fgp.importance(model)["g"], 1 - matern(0.2 / 2.0))
    np.testing.assert_allclose(fgp.importance(model, method="literal")["g"], 1 - matern(1 / 2.0))


def test_finds_which_input_matters_and_when(model, weighted):
    importance = fgp.importance(model)
    assert max(importance, key=importance.get) == "a" and min(importance, key=importance.get) == "g"
    np.testing.assert_allclose(importance["f"], 1 - matern(1 / model.ranges["f"]))
    early, late = fgp.weight_curve(weighted, "f", [0.15, 0.85])
    assert late > 3 * early
    text = fgp.describe(weighted, details=True)
    assert all(word in text for word in ("28 runs", "Matern52", "omega", "converged"))


def test_some_parameters_fixed_and_a_cap():
    capped = dataclasses.replace(PAPER, max_range=2.0, nugget="estimate")
    runs = RUNS[np.arange(28) % 20]  # repeats tell noise from signal
    noisy = simulate(runs) + 0.2 * np.random.default_rng(0).normal(size=len(Y))
    model = fgp.fit(KEY, runs, noisy, capped, fixed={"ranges": {"a": 0.5}})
    np.testing.assert_allclose([model.ranges["a"], model.ranges["g"]], [0.5, 2.0])
    matrix = correlation(runs, runs, model.ranges) + model.parameters["nugget"] * np.eye(len(Y))
    np.testing.assert_allclose(model.log_likelihood, kriging(matrix, noisy))
    assert model.parameters["nugget"] > 1e-3


def test_curves_in_another_basis_are_predicted_exactly():
    model = fgp.fit(KEY, RUNS, Y, PAPER, fixed=RANGES)
    new = draw(9, 2, fgp.Space(SPACE.scalars, {"f": fgp.Curve(7, 1), "g": fgp.Curve(6, 5)}))
    ranges = RANGES["ranges"]
    expected = kriging(correlation(RUNS, RUNS, ranges), Y, correlation(new, RUNS, ranges))
    np.testing.assert_allclose(fgp.predict(model, new).mean, expected, rtol=1e-8)


def test_chunks_do_not_change_predictions(model):
    many = draw(2100, seed=3)
    whole, traced = fgp.predict(model, many), jax.jit(fgp.predict)(model, many)
    np.testing.assert_allclose(whole.mean[-50:], fgp.predict(model, many[-50:]).mean, rtol=1e-8)
    np.testing.assert_allclose(traced.std, whole.std, rtol=1e-4)
    assert fgp.predict(model, many[:0]).mean.shape == (0,)


def test_a_singular_matrix_gets_the_least_jitter_and_says_so():
    assert fgp.fit(KEY, RUNS, Y, PAPER, fixed=RANGES).status.jitter == 0
    twin = fgp.Runs.from_matrix(SPACE, RUNS.matrix[:1] + 0.01 * np.eye(12)[1])
    blind_to_b = {"ranges": RANGES["ranges"] | {"b": 1e8}}
    model = fgp.fit(KEY, RUNS.append(twin), np.r_[Y, Y[0]], PAPER, fixed=blind_to_b)
    assert model.status.jitter == 1e-12 and "jitter of 1e-12" in str(model.status)
    np.testing.assert_allclose(fgp.predict(model, RUNS).mean, Y, atol=1e-6)


def test_extrapolation_is_predicted_with_a_warning(model):
    matrix = np.repeat(RUNS.matrix[:1], 2, axis=0)
    matrix[:, 1] = [1.5, 2.0]
    with pytest.warns(fgp.ExtrapolationWarning, match="'b' leaves .* in 2 of 2 runs"):
        near, far = fgp.predict(model, fgp.Runs.from_matrix(SPACE, matrix)).mean
    assert far > near


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgp.fit(KEY, RUNS, np.r_[Y[:-1], np.nan]), "y has NaN at index 27"),
        (lambda: fgp.fit(KEY, RUNS, Y[:, None]), r"y must have shape \(28,\)"),
        (lambda: fgp.fit(KEY, RUNS[:2], Y[:2]), "too few runs"),
        (lambda: fgp.fit(KEY, draw(10**6 + 1), np.zeros(10**6 + 1)), "limit of 1,000,000"),
        (lambda: fgp.fit(0, RUNS, Y), "key must be"),
        (lambda: fgp.fit(KEY, RUNS.matrix, Y), "must be fgp.Runs"),
        (lambda: fgp.fit(KEY, RUNS, Y, "paper"), "must be a ModelSpec"),
        (lambda: fgp.fit(KEY, RUNS, Y, fixed={"range": {}}), "did you mean 'ranges'"),
        (lambda: fgp.fit(KEY, RUNS, Y, fixed={"ranges": {"z": 1}}), "unknown input .* 'z'"),
        (lambda: fgp.fit(KEY, RUNS, Y, fixed={"ranges": {"a": -1}}), "'a' must be positive"),
        (lambda: fgp.fit(KEY, RUNS, Y, noise_variance=-1.0), "negative"),
        (lambda: fgp.paper_model("matern"), "unknown kernel"),
        (lambda: fgp.paper_model(max_range=0), "max_range must be"),
        (lambda: fgp.paper_model(nugget=-1), "nugget must be"),
        (lambda: fgp.predict(RUNS, RUNS), "expected a model"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(fgp.InputError, match=message):
        call()
