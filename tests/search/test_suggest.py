import dataclasses

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist, pdist

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.inputs.constraints import feasible
from fgp_jax.tables.writer import columns_of, write_columns

KEY = jax.random.key(0)
CURVE = fgp.Curve(4, 3, (0, 10), (0, 5), monotone="increasing", start=1, max_slope=3)
SPACE = fgp.Space({"x": (-1, 3)}, {"f": CURVE})
RANGES = {"ranges": {"x": 0.8, "f": 0.7}}


def simulate(runs):
    return 100 + 5 * np.sum((runs.unit - np.array([[0.3, 0.1, 0.2, 0.5, 0.6]])) ** 2, axis=1)


def fitted(n=12):
    runs = fgp.Runs.from_unit(SPACE, feasible(SPACE, jax.random.uniform(KEY, (12, 5))))[:n]
    return fgp.fit(KEY, runs, simulate(runs), fgp.paper_model(), fixed=RANGES)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def rivals():
    return fgp.random_runs(jax.random.key(1), SPACE, 4000)


@pytest.mark.parametrize("maximize", [False, True])
def test_expected_improvement_agrees_with_monte_carlo(model, rivals, maximize):
    found, sign = fgp.predict(model, rivals[:200]), -1 if maximize else 1
    draws = np.random.default_rng(0).normal(found.mean, found.std, (40_000, 200))
    gains = np.maximum(np.min(sign * model.y) - sign * draws, 0)
    value = np.asarray(fgp.expected_improvement(model, rivals, maximize=maximize))[:200]
    assert value.max() > 0.005
    assert (np.abs(value - gains.mean(axis=0)) < 5 * gains.std(axis=0) / 200 + 5e-5).all()


def test_its_logarithm_has_a_finite_gradient_at_the_runs_made(model):
    def total(runs):
        return fgp.expected_improvement(model, runs, log=True).sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(model.runs)
    assert np.isfinite(value) and np.isfinite(gradient.matrix).all()


@pytest.mark.parametrize("maximize", [False, True])
def test_a_suggestion_beats_thousands_of_random_runs(model, rivals, maximize):
    run = fgp.suggest(KEY, model, maximize=maximize)
    values = np.asarray(fgp.expected_improvement(model, run.append(rivals[1:]), maximize=maximize))
    assert values.argmax() == 0


def test_a_batch_is_distinct_and_meets_the_constraints_at_every_t(model):
    batch, t = fgp.suggest(KEY, model, 8), np.linspace(0, 5, 501)
    assert pdist(model.runs.append(batch).unit, "chebyshev").min() >= 1e-3
    assert ((batch.unit >= 0) & (batch.unit <= 1)).all()
    slopes = batch.curve("f", t, derivative=1)
    assert slopes.min() > -1e-9 and slopes.max() < 3 + 1e-9
    np.testing.assert_allclose(batch.curve("f", 0.0), 1)


def test_a_pending_run_counts_as_an_earlier_member_of_the_batch(model):
    batch = fgp.suggest(KEY, model, 2)
    second = fgp.suggest(KEY, model, pending=batch[0])
    np.testing.assert_allclose(second.unit, batch[1].unit, atol=0.02)
    assert np.abs(second.unit - batch[0].unit).max() > 0.05


def test_failed_runs_are_left_well_alone(model):
    failed = fgp.suggest(KEY, model)
    for _ in range(3):
        run = fgp.suggest(KEY, model, failed=failed)
        assert cdist(run.unit, failed.unit).min() > 0.05
        failed = failed.append(run)


@pytest.mark.slow
def test_the_variance_goal_lowers_the_variance_more_than_random_runs(model, rivals):
    def variance_left(run):
        joint = np.asarray(fgp.covariance(model, run.append(rivals[:1000])))
        return np.mean(np.diagonal(joint)[1:] - joint[0, 1:] ** 2 / joint[0, 0])

    chosen = variance_left(fgp.suggest(KEY, model, goal="variance"))
    assert chosen < np.quantile([variance_left(rivals[-i]) for i in range(1, 21)], 0.05)


def test_more_runs_and_other_options_compile_nothing(model, compilations):
    smaller, batch = fitted(9), fgp.suggest(KEY, model, 2)
    with compilations() as seen:
        fgp.suggest(KEY, smaller, 5, maximize=True, pending=batch, failed=model.runs[9:])
    assert seen == []


@pytest.mark.slow
def test_jit_gives_the_same_batch(model):
    batch = jax.jit(lambda model, pending: fgp.suggest(KEY, model, 2, pending=pending))
    pending = fgp.suggest(KEY, model)
    expected = fgp.suggest(KEY, model, 2, pending=pending)
    np.testing.assert_allclose(batch(model, pending).unit, expected.unit, atol=1e-4)


def test_many_components_without_states_are_thinned_by_weight(model, rivals):
    other = fgp.fit(KEY, model.runs, model.y, model.spec, fixed={"ranges": {"x": 0.2, "f": 0.3}})
    vectors = np.repeat([model._process.vectors[0], other._process.vectors[0]], 50, axis=0)
    weights = np.repeat([0.75, 0.25], 50) / 50
    mixture = model._process.replace(vectors=vectors, weights=weights, solutions=None)
    mixed = fgp.expected_improvement(dataclasses.replace(model, _process=mixture), rivals)
    first, second = (np.asarray(fgp.expected_improvement(m, rivals)) for m in (model, other))
    np.testing.assert_allclose(mixed, 0.75 * first + 0.25 * second, rtol=1e-6, atol=1e-12)


def test_noise_does_not_lure_the_search_to_a_lucky_run_and_space_narrows_it():
    space, x = fgp.Space(curves={"f": fgp.Curve(1, 1)}), np.linspace(0, 1, 20)
    y, noise = (x - 0.7) ** 2, np.full(20, 1e-4)
    y[3], noise[3] = -0.5, 1.0
    fixed = {"ranges": {"f": 1.0}, "variance": 10.0}
    runs = fgp.Runs(space, {"f": x[:, None]})
    model = fgp.fit(KEY, runs, y, fgp.paper_model(), fixed=fixed, noise_variance=noise)
    assert fgp.suggest(KEY, model)["f"].item() == pytest.approx(0.7, abs=0.07)
    narrow = fgp.Space(curves={"f": fgp.Curve(1, 1, bounds=(0.1, 0.4))})
    assert fgp.suggest(KEY, model, space=narrow)["f"].item() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 0}, "number of runs"),
        ({"n": 10**9}, "exceed the limit"),
        ({"goal": "varience"}, "did you mean 'variance'"),
        ({"pending": np.zeros((1, 5))}, "pending must be"),
        ({"failed": fgp.Runs(fgp.Space({"x": (0, 1)}), {"x": [0.5]})}, "failed runs: .*'f'"),
        ({"space": fgp.Space({"x": (0, 1)})}, "the model's scalars"),
        ({"space": fgp.Space({"x": (0, 1)}, {"f": fgp.Curve()})}, "'f' must keep"),
    ],
)
def test_bad_arguments_are_refused_by_name(model, options, cause):
    with pytest.raises(fgp.InputError, match=cause):
        fgp.suggest(KEY, model, **options)


@pytest.mark.slow
def test_the_command_writes_what_the_library_suggests(model, rivals, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fgp.save(model, "model.fgp")
    pending, failed = rivals[:2], fgp.suggest(KEY, model, maximize=True)
    write_columns(columns_of(pending), "pending.csv")
    write_columns(columns_of(failed), "failed.csv")
    words = "suggest model.fgp -n 3 --maximize --pending pending.csv --failed failed.csv -o new.csv"
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    expected = fgp.suggest(KEY, model, 3, maximize=True, pending=pending, failed=failed)
    written = fgp.read_table("new.csv", space=SPACE).runs
    np.testing.assert_allclose(written.unit, expected.unit, atol=1e-3)
