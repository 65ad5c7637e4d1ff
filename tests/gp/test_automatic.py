import jax
import numpy as np
import pytest

import fgp_jax as fgp
from tests.gp.problems import KEY, PAPER, SPACE, draw, score, simulate

RUNS, NEW = draw(30), draw(200, seed=1)
Y = simulate(RUNS)


@pytest.fixture(scope="module")
def model():
    return fgp.fit(KEY, RUNS, Y)


def changed(columns, values, runs=RUNS):
    matrix = runs.matrix.copy()
    matrix[:, columns] = values
    return fgp.Runs.from_matrix(SPACE, matrix)


def usable(runs, y, notice, new=NEW):
    model = fgp.fit(KEY, runs, y)
    prediction = fgp.predict(model, new)
    shown = [prediction, fgp.leave_one_out(model), fgp.importance(model), model.log_likelihood]
    assert model.status.ok and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(shown))
    assert notice in str(model) and "nan" not in str(model)
    return model


def test_beats_the_papers_model_and_covers_the_truth(model):
    assert score(model, NEW) < 0.5 * score(fgp.fit(KEY, RUNS, Y, PAPER), NEW)
    lower, upper = fgp.predict(model, NEW).interval(0.9)
    assert np.mean((lower < simulate(NEW)) & (simulate(NEW) < upper)) > 0.8


def test_importance_is_the_share_of_variance_and_weights_lean_the_right_way(model):
    unit, importance = RUNS.unit, fgp.importance(model)
    terms = {"a": np.sin(3 * unit[:, 0]), "b": 0.3 * unit[:, 1], "g": np.zeros(30)}
    terms["f"] = Y - sum(terms.values())
    total = sum(term.var() for term in terms.values())  # as if the inputs were independent
    for name, term in terms.items():
        assert importance[name] == pytest.approx(term.var() / total, abs=0.05)
    t = np.linspace(0, 1, 201)
    weights = np.asarray(fgp.weight_curve(model, "f", t))
    assert weights[100:].sum() > weights[:100].sum()
    assert "variants" in str(model) and "Automatic" in str(model)


@pytest.mark.slow
def test_its_quantiles_and_covariance_agree_with_its_paths(model):
    paths = np.asarray(fgp.sample_paths(KEY, model, NEW[:4], 20_000))
    prediction = fgp.predict(model, NEW[:4], quantiles=[0.1, 0.9])
    np.testing.assert_allclose(
        np.mean(paths < np.asarray(prediction.quantiles[1]), 0), 0.9, atol=0.01
    )
    np.testing.assert_allclose(np.diag(fgp.covariance(model, NEW[:4])) ** 0.5, prediction.std, 1e-4)


@pytest.mark.slow
def test_works_under_jit_and_vmap(model):
    both = jax.jit(jax.vmap(lambda y: fgp.predict(fgp.fit(KEY, RUNS, y), NEW).mean))(np.c_[Y, -Y].T)
    expected = np.asarray(fgp.predict(model, NEW).mean)
    np.testing.assert_allclose(both, [expected, -expected], atol=0.01)


@pytest.mark.parametrize(("gap", "notice"), [(0, "repeat another"), (1e-10, "almost repeat")])
@pytest.mark.slow
def test_repeated_runs(gap, notice):
    runs = fgp.Runs.from_matrix(SPACE, np.r_[RUNS.matrix[:24], RUNS.matrix[:6] + gap])
    assert score(usable(runs, simulate(runs), notice), NEW) < 0.1


@pytest.mark.slow
def test_repeats_whose_outputs_disagree():
    runs = RUNS[np.arange(30) % 22]
    y = simulate(runs) + 0.05 * np.random.default_rng(0).normal(size=30)
    model = usable(runs, y, "is treated as noise")
    latent, observed = (fgp.predict(model, runs, observation=o).std for o in (False, True))
    assert score(model, NEW) < 0.4
    assert 0.025 < np.sqrt(np.mean(observed**2 - latent**2)) < 0.1


@pytest.mark.parametrize(("name", "value"), [("b", 0.1), ("g", [0.1, 0.7, 0.3, 0.2, 0.9])])
@pytest.mark.slow
def test_a_constant_scalar_or_curve(name, value):
    runs = changed(SPACE.columns(name), value)
    new = changed(SPACE.columns(name), value, NEW)
    model = usable(runs, simulate(runs), f"{name!r} is constant", new)
    assert score(model, new) < 0.1
    assert fgp.importance(model)[name] == 0


def test_curves_that_differ_only_by_a_shift():
    runs = changed(SPACE.columns("g"), RUNS.matrix[:, -1:])
    assert score(usable(runs, simulate(runs), "Automatic"), NEW) < 0.3


def test_a_constant_output():
    prediction = fgp.predict(usable(RUNS, np.full(30, 0.1), "output is constant"), NEW)
    np.testing.assert_allclose(prediction.mean, 0.1)
    assert prediction.std.max() < 1e-9


def test_a_third_of_the_outputs_exactly_zero():
    floor = np.sort(Y)[9]
    model = usable(RUNS, np.maximum(Y - floor, 0), "10 of 30 outputs are exactly 0")
    truth = np.maximum(simulate(NEW) - floor, 0)
    assert np.std(fgp.predict(model, NEW).mean - truth) < 0.5 * truth.std()


@pytest.mark.parametrize(("factor", "offset"), [(1, 1e9), (1e9, 0), (1e-12, 0)])
@pytest.mark.slow
def test_huge_and_tiny_outputs(model, factor, offset):
    scaled = fgp.predict(usable(RUNS, factor * Y + offset, "Automatic"), NEW).mean
    np.testing.assert_allclose((scaled - offset) / factor, fgp.predict(model, NEW).mean, atol=0.01)


@pytest.mark.slow
def test_more_coefficients_than_runs():
    assert score(usable(RUNS[:11], Y[:11], "more coefficients (12) than runs (11)"), NEW) < 1


def test_basis_size_is_halved_only_where_detail_is_noise():
    space, rng = fgp.Space(curves={"f": fgp.Curve(16)}), np.random.default_rng(0)
    runs, t = draw(30, space=space), np.linspace(0, 1, 401)
    curves = runs.curve("f", t)
    broad = np.sin(15 * curves.mean(axis=1))
    assert fgp.choose_basis_sizes(KEY, runs, broad, PAPER)["f"] < 16
    wiggles = rng.normal(size=(30, 1)) * np.cos(np.pi * np.arange(16)) * np.hanning(16)
    detailed = fgp.Runs(space, {"f": 0.5 + 0.1 * wiggles + 0.02 * rng.normal(size=(30, 16))})
    assert fgp.choose_basis_sizes(KEY, detailed, wiggles[:, 8], PAPER) == {"f": 16}
