import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import fgp_jax as fgp
from fgp_jax.designs.annealing import Annealer, ChainSetting, Swap, SwapOrShift
from fgp_jax.designs.criteria import InversePower, MaxProjection, squared_distances
from fgp_jax.designs.embedding import embed, factor_bands
from fgp_jax.inputs.constraints import constraints_of

SPACE = fgp.Space({"x": (0, 1)}, {"f": fgp.Curve(5, 3), "g": fgp.Curve(3, 1)})
N, SIZES = 9, (1, 5, 3)
TABLE = np.random.default_rng(0).random((N, SPACE.width))
SETTING = ChainSetting(factor_bands(SPACE), constraints_of(SPACE))


def pair_distances(table, name=None):
    matrix = fgp.distances(fgp.Runs.from_unit(SPACE, table), name=name)
    return np.asarray(matrix)[np.triu_indices(N, 1)]


def phi_sum(table):
    return np.sum(pair_distances(table) ** -5.0)


def projection_sum(table):
    return np.sum(1 / np.prod([np.e**3 * pair_distances(table, n) ** 2 for n in SPACE.names], 0))


@pytest.mark.parametrize("runs", [5, 100])
def test_both_ways_of_summing_squares_agree_with_numpy(runs):
    points = np.random.default_rng(0).random((3, runs))
    expected = np.linalg.norm(points.T - points[:, 0], axis=1) ** 2
    np.testing.assert_allclose(squared_distances(points, points[:, 0]), expected)


def test_embedded_points_have_the_combined_distance():
    np.testing.assert_allclose(pdist(embed(TABLE, SETTING.bands)), pair_distances(TABLE))


@pytest.mark.parametrize(
    ("annealer", "in_full"),
    [
        (Annealer(InversePower(5), Swap(SIZES)), phi_sum),
        (Annealer(InversePower(5), SwapOrShift((1,) * 9, swapped=1)), phi_sum),
        (Annealer(MaxProjection(SIZES), Swap(SIZES)), projection_sum),
    ],
)
def test_a_long_chain_keeps_the_full_criterion_and_the_best_design_seen(annealer, in_full):
    def step(state, proposal):
        state, _, _ = annealer.step(state._replace(temperature=0.02), proposal, SETTING)
        return state, state.total

    @jax.jit
    def chain(keys):
        blocks = jax.vmap(lambda key: annealer.proposals(key, N, 512, 0.0, SETTING))(keys)
        return jax.lax.scan(
            step, annealer.init(TABLE, SETTING), jax.tree.map(jax.numpy.ravel, blocks)
        )

    end, totals = chain(jax.random.split(jax.random.key(0), 100))
    assert np.count_nonzero(np.diff(totals)) > 1000
    np.testing.assert_allclose(end.total, in_full(end.table), rtol=1e-8)
    np.testing.assert_allclose(np.min(totals), in_full(end.best), rtol=1e-8)


@pytest.mark.parametrize(
    ("criterion", "cost"),
    [
        ("phi_q", lambda x: np.sum(pdist(x) ** -5.0)),
        ("maximin", lambda x: -pdist(x).min()),
        ("maxpro", lambda x: np.sum((pdist(x[:, :1]) * pdist(x[:, 1:])) ** -2.0)),
    ],
)
def test_a_small_design_is_the_best_of_all_permutations(criterion, cost):
    levels = np.linspace(0, 1, 7)
    best = min(cost(np.c_[levels, order]) for order in itertools.permutations(levels))
    space = fgp.Space({"a": (0, 1), "b": (0, 1)})
    runs = fgp.design(jax.random.key(0), space, 7, criterion=criterion, effort=3)
    assert cost(runs.unit) == pytest.approx(best)
