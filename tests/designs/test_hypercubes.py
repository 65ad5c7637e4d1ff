import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import stats
from scipy.spatial.distance import pdist

import fgp_jax as fgp
from fgp_jax.designs import unconstrained_design

KEY, N = jax.random.key(0), 20
CURVES = {"f": fgp.Curve(bounds=(-0.3, 250.1), domain=(0, 70)), "g": fgp.Curve()}
SPACE = fgp.Space({"x": (0.8, 1.6), "z": (-5, 10)}, CURVES)


@pytest.fixture(scope="module")
def runs():
    return fgp.design(KEY, SPACE, N)


def as_set(rows):
    return sorted(map(tuple, np.round(rows, 9)))


@pytest.mark.parametrize("options", [{}, {"effort": 0}, {"shared_candidates": False}])
def test_every_column_is_a_permutation_of_its_levels(options):
    for seed in range(5):
        runs = fgp.design(jax.random.key(seed), SPACE, N, **options)
        expected = np.tile(np.linspace(0, 1, N)[:, None], SPACE.width)
        np.testing.assert_allclose(np.sort(runs.unit, axis=0), expected, atol=1e-12)
        assert (runs.matrix >= SPACE.lower).all() and (runs.matrix <= SPACE.upper).all()
        values = runs.curve("f", np.linspace(0, 70, 200))
        assert values.min() >= -0.3 - 1e-9 and values.max() <= 250.1 + 1e-9
        f, g = (as_set(runs.unit[:, SPACE.columns(name)]) for name in "fg")
        assert (f == g) == options.get("shared_candidates", True)


def test_both_stages_beat_every_random_hypercube(runs):
    plain = [fgp.design(key, SPACE, N, effort=0) for key in jax.random.split(KEY, 30)]
    for name in (None, "f"):
        assert fgp.phi_q(runs, name=name) < min(fgp.phi_q(each, name=name) for each in plain)


def test_units_do_not_change_the_design(runs):
    plain = fgp.Space({"x": (0, 1), "z": (0, 1)}, {"f": fgp.Curve(), "g": fgp.Curve()})
    np.testing.assert_allclose(fgp.design(KEY, plain, N).unit, runs.unit, atol=1e-12)


def test_the_second_stage_uses_each_candidate_once():
    sets = {name: fgp.candidate_set(KEY, curve, N) for name, curve in CURVES.items()}
    sets["x"] = np.geomspace(0.8, 1.6, N)
    combined = fgp.generalized_hypercube(KEY, SPACE, N, sets)
    for name, given in sets.items():
        assert as_set(combined[name].reshape(N, -1)) == as_set(given.reshape(N, -1))
    unsearched = fgp.generalized_hypercube(KEY, SPACE, N, sets, effort=0)
    assert fgp.phi_q(combined) < 0.9 * fgp.phi_q(unsearched)
    shared = fgp.generalized_hypercube(KEY, SPACE, N, sets["g"])
    assert as_set(shared["f"]) == as_set(shared["g"])


@pytest.mark.slow
def test_a_design_is_the_same_on_one_device_and_under_the_callers_transformations(compilations):
    keys, split = jax.random.split(KEY, 4), PartitionSpec("replicates")
    mesh = Mesh(np.array(jax.devices()), ("replicates",))
    batch = jax.vmap(lambda key: fgp.design(key, SPACE, N, chains=2))
    spread = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split))
    expected = [fgp.design(key, SPACE, N, chains=2).matrix for key in keys]
    np.testing.assert_allclose(spread(keys).matrix, expected, atol=1e-12)
    with compilations() as seen:
        fgp.design(jax.random.key(7), SPACE, N, effort=0.5, chains=2)
    assert not seen


@pytest.mark.parametrize(
    "space",
    [fgp.Space({"x": (0, 1)}), fgp.Space(curves={"f": fgp.Curve(2, 2), "g": fgp.Curve(1, 1)})],
)
def test_the_smallest_designs(space):
    unit = fgp.design(jax.random.PRNGKey(0), space, 2).unit
    np.testing.assert_array_equal(np.sort(unit, axis=0), [[0] * space.width, [1] * space.width])


def test_free_coefficients_gather_at_the_bounds(runs):
    free = unconstrained_design(KEY, SPACE, N)
    assert fgp.phi_q(free) < fgp.phi_q(runs)
    assert np.mean(np.abs(free["g"] - 0.5) > 0.45) > 0.7
    np.testing.assert_allclose(np.sort(free["z"]), np.linspace(-5, 10, N), atol=1e-12)


def test_random_runs_are_uniform_and_independent():
    unit = fgp.random_runs(KEY, SPACE, 4000).unit
    assert stats.kstest(unit, "uniform").pvalue.min() > 1e-4
    assert np.abs(np.corrcoef(unit.T) - np.eye(SPACE.width)).max() < 0.08


def test_phi_q_is_its_formula():
    points = np.random.default_rng(0).random((N, 2))
    given = fgp.Runs.from_unit(fgp.Space(SPACE.scalars), points)
    assert fgp.phi_q(given) == pytest.approx(np.sum(pdist(points) ** -5.0) ** 0.2)
    for q in (1e4, np.inf):
        assert fgp.phi_q(given, q=q) == pytest.approx(1 / pdist(points).min())
    assert fgp.phi_q(given[[0, *range(N - 1)]]) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgp.design(0, SPACE, N), "key must be one JAX key"),
        (lambda: fgp.design(KEY, {"x": (0, 1)}, N), "space must be a fgp.Space"),
        (lambda: fgp.design(KEY, SPACE, 1), "number of runs, must be .* at least 2"),
        (lambda: fgp.design(KEY, SPACE, 2.5), "whole number"),
        (lambda: fgp.design(KEY, SPACE, 10**6), "too many to anneal"),
        (lambda: fgp.design(KEY, SPACE, N, effort=np.nan), "effort"),
        (lambda: fgp.design(KEY, SPACE, N, chains=0), "chains"),
        (lambda: fgp.design(KEY, SPACE, N, criterion="maxmin"), "did you mean 'maximin'"),
        (lambda: fgp.candidate_set(KEY, SPACE, N), "must be a fgp.Curve"),
        (lambda: fgp.generalized_hypercube(KEY, SPACE, N), "'f' has no candidates"),
        (lambda: fgp.generalized_hypercube(KEY, SPACE, N, np.ones((3, 7))), "'f' has 3 runs"),
        (lambda: fgp.generalized_hypercube(KEY, SPACE, N, np.full((N, 7), 2)), "'g' are outside"),
        (lambda: fgp.random_runs(KEY, SPACE, 0), "at least 1"),
        (lambda: fgp.phi_q(fgp.random_runs(KEY, SPACE, 1)), "at least 2 runs"),
        (lambda: fgp.phi_q(fgp.random_runs(KEY, SPACE, 2), q=0), "q must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fgp.InputError, match=message):
        call()
