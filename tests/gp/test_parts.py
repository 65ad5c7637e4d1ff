import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson
from scipy.interpolate import BSpline

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.gp.parts.pairs import curve_moments
from fgp_jax.inputs.forms import Form
from fgp_jax.splines import gram
from tests.gp.problems import KEY, RANGES, SPACE, draw, simulate
from tests.gp.test_paper_model import correlation, kriging, matern

BASIS, T = fgp.Basis(6, 4), np.linspace(0, 1, 601)
SPLINE = BSpline(BASIS.knot_vector, np.eye(6), 3)
RUNS, NEW = draw(), draw(9, seed=1)
Y = simulate(RUNS)


def matrix(norm, weighting=None, **values):
    values = {name: jnp.asarray(value) for name, value in values.items()}
    return norm.matrix(parts.CurveGrid(BASIS, np.eye(6), weighting, values), values)


def integrated(functions):
    return simpson(functions[:, :, None] * functions[:, None], x=T, axis=0)


def test_sobolev_adds_each_derivative_by_its_share():
    terms = [integrated(SPLINE(T, nu=derivative)) for derivative in range(3)]
    shares = zip((1, 0.5, 2), terms, strict=True)
    expected = sum(share * term * terms[0].trace() / term.trace() for share, term in shares)
    np.testing.assert_allclose(
        matrix(parts.Sobolev(), derivative_mix=[0.5, 2]), expected, atol=1e-7
    )


def test_smoothed_norm_is_the_double_integral():
    weighted = SPLINE(T) * simpson(np.eye(len(T)), x=T)[:, None]
    expected = weighted.T @ np.exp(-0.5 * np.subtract.outer(T, T) ** 2 / 0.2**2) @ weighted
    found = matrix(parts.Smoothed(), time_scale=0.2)
    np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-8)


def test_continuous_weights_are_integrated():
    expected = integrated(SPLINE(T) * stats.beta(3, 2).pdf(T)[:, None])
    found = matrix(parts.L2(), parts.BetaWeights(continuous=True), omega=[3.0, 2.0])
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_moments_are_integrals_of_the_scaled_curve():
    x = np.random.default_rng(0).normal(size=(3, 1, 6))
    z = x[:, 0] @ SPLINE(T).T / np.sqrt(gram(BASIS).trace())
    swing = simpson((z - simpson(z, x=T)[:, None]) ** 2, x=T)
    expected = np.c_[swing, simpson((2 * T - 1) * z**2, x=T), simpson(z**3, x=T) / 6]
    np.testing.assert_allclose(
        curve_moments(Form(BASIS), np.eye(6)[None], x)[:, 0], expected, atol=1e-6
    )


def test_free_weights_find_two_windows():
    space = fgp.Space(curves={"f": fgp.Curve(12)})
    runs = draw(40, space=space)
    y = np.prod(runs.curve("f", np.array([0.2, 0.8])), axis=1)
    spec = fgp.ModelSpec(weighting=parts.FreeWeights(), prior=True, starts=1, presamples=1)
    early, middle, late = fgp.weight_curve(fgp.fit(KEY, runs, y, spec), "f", [0.2, 0.5, 0.8])
    assert min(early, late) > 5 * middle


def test_combined_kernels_follow_their_formula():
    kernel = parts.Radial() * parts.Linear() + parts.Linear()
    slopes = {"linear_variance": {"f": 2.0, "g": 0.1}, "linear_variance_2": {"f": 0.3, "g": 5.0}}
    model = fgp.fit(KEY, RUNS, Y, fgp.ModelSpec(kernel=kernel), fixed=RANGES | slopes)
    centred = {name: RUNS[name] - RUNS[name].mean(axis=0) for name in "fg"}
    inner = {name: c @ gram(SPACE.curve(name).basis) @ c.T for name, c in centred.items()}
    first, second = (1 + sum(a[name] * inner[name] for name in a) for a in slopes.values())
    scaled = [fgp.distances(RUNS, name=name) / each for name, each in RANGES["ranges"].items()]
    expected = kriging(matern(np.linalg.norm(scaled, axis=0)) * first + second, Y)
    np.testing.assert_allclose(model.log_likelihood, expected)


def test_a_linear_mean_reproduces_a_linear_output():
    def line(runs):
        return 2 - 3 * runs["a"] + simpson(runs.curve("g", T), x=T)

    model = fgp.fit(KEY, RUNS, line(RUNS), fgp.ModelSpec(mean=parts.LinearMean()), fixed=RANGES)
    np.testing.assert_allclose(fgp.predict(model, NEW).mean, line(NEW), atol=1e-8)


def test_known_noise_enters_run_by_run():
    noise, fixed = np.linspace(1e-3, 0.1, len(Y)), RANGES | {"variance": 2.0}
    model = fgp.fit(KEY, RUNS, Y, fgp.paper_model(), fixed=fixed, noise_variance=noise)
    full = 2 * Y.var() * correlation(RUNS, RUNS, RANGES["ranges"]) + np.diag(noise)
    mu = np.linalg.solve(full, Y).sum() / np.linalg.inv(full).sum()
    expected = stats.multivariate_normal(np.full(len(Y), mu), full).logpdf(Y)
    np.testing.assert_allclose(model.log_likelihood, expected)
    latent, observed = (fgp.predict(model, NEW, observation=o).std for o in (False, True))
    np.testing.assert_allclose(observed**2 - latent**2, noise.mean())


def test_the_leave_one_out_objective_is_the_log_score_and_is_minimised():
    spec = fgp.ModelSpec(objective="leave_one_out", starts=1, presamples=1, max_range=10)
    scores = []
    for fixed in (RANGES, None):
        model = fgp.fit(KEY, RUNS, Y, spec, fixed=fixed)
        left_out = fgp.leave_one_out(model)
        scores.append(-stats.norm(left_out.mean, left_out.std).logpdf(Y).sum())
        if fixed:
            np.testing.assert_allclose(fgp.objective(spec, fixed, RUNS, Y), scores[0])
    assert scores[1] < scores[0] - 5


def test_a_norm_of_ones_own_gets_its_parameter_fitted():
    @dataclasses.dataclass(frozen=True)
    class WithEnd(parts.Norm):
        def parameters(self):
            return {"end": parts.Parameter(0.1, 2.0, 1e-6, 1e3)}

        def matrix(self, grid, values):
            end = grid.basis.evaluate(1.0)
            return grid.gram() + values["end"] * np.outer(end, end)

    spec = fgp.ModelSpec(norm=WithEnd(), starts=1, presamples=1)
    model = fgp.fit(KEY, RUNS, np.sin(4 * RUNS["f"][:, -1]), spec)
    assert model.parameters["end"]["f"] > 10


def test_a_part_of_the_wrong_kind_is_refused():
    with pytest.raises(fgp.InputError, match="norm must be an instance of parts.Norm"):
        fgp.ModelSpec(norm=parts.Sobolev)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("weighting", [None, parts.BetaWeights(), parts.BetaWeights(True)])
def test_a_fine_basis_has_the_gram_matrix_of_its_definition(weighting, periodic):
    basis = fgp.Curve(70, 3, periodic=periodic).basis
    grid = parts.CurveGrid(basis, np.eye(70), weighting, {"omega": np.array([2.0, 3.0])})
    coupling = np.exp(-(grid.gaps**2) / 0.02)
    weighted = np.asarray(grid.functions(1)) * grid.widths[:, None]
    for own, middle in ((None, np.diag(1 / grid.widths)), (coupling, coupling)):
        found = dataclasses.replace(grid, coupling=own).gram(1)
        np.testing.assert_allclose(found, weighted.T @ middle @ weighted, rtol=1e-9, atol=1e-10)
