import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist, pdist

import fgp_jax as fgp
from fgp_jax import annealing, parts
from fgp_jax.cli import main

KEY, LEVELS = jax.random.key(0), np.linspace(0, 1, 7)
PLANE = fgp.Space({"a": (0, 1), "b": (0, 1)})
RAMP = fgp.Curve(4, 3, (0, 10), (0, 5), scale=5, monotone="increasing")
SPACE = fgp.Space({"x": (-1, 3)}, {"f": RAMP})


@dataclasses.dataclass(frozen=True)
class Slopes(parts.Norm):
    def parameters(self):
        return {"gain": parts.Parameter(1.0, 1.0, 1e-3, 1e3)}

    def matrix(self, grid, values):
        return values["gain"] * grid.gram(1)


def slope_distances(curve, coefficients):
    t = (np.arange(20_000) + 0.5) / 20_000
    slopes = BSpline(curve.basis.knot_vector, np.transpose(coefficients), curve.order - 1)(t, 1)
    return pdist(slopes.T) / len(t) ** 0.5


@pytest.mark.parametrize(
    "criterion",
    [lambda d: (d - 0.9) ** 2 - 1, lambda d: d.std() - d.min(), lambda d: (d - d.mean()) ** 4],
    ids=["terms", "one number", "terms that depend on each other"],
)
def test_a_design_is_the_best_of_all_permutations_by_ones_own_criterion(criterion):
    tables = (np.c_[LEVELS, order] for order in itertools.permutations(LEVELS))
    best = min(criterion(pdist(table)).sum() for table in tables)
    runs = fgp.design(KEY, PLANE, 7, criterion=criterion, effort=3)
    assert criterion(pdist(runs.unit)).sum() == pytest.approx(best)


def test_a_criterion_is_known_by_what_it_computes(compilations):
    aim = np.array(0.2)

    def design():
        return fgp.design(KEY, PLANE, 7, criterion=lambda d: -jnp.exp(-99 * (d - aim) ** 2)).unit

    near = design()
    with compilations() as seen:
        design()
    aim += 0.4
    hits = [np.sum(np.abs(pdist(unit) - 0.6) < 0.1) for unit in (near, design())]
    assert seen == [] and hits[0] < hits[1]


def test_an_extension_is_judged_by_the_pairs_with_a_new_run():
    old = fgp.Runs.from_unit(PLANE, [[0, 0], [0, 0], [1, 1], [1, 0]])
    new = fgp.extend_design(KEY, old, 1, criterion=lambda d: -d.min()).unit
    assert cdist(new, old.unit).min() > 0.75


def test_candidates_are_the_best_of_all_permutations_in_ones_own_norm():
    curve, levels = fgp.Curve(2, 2), LEVELS

    def cost(table):  # a straight line's slope is the difference of its coefficients
        return np.sum(1 / (0.1 + pdist(np.diff(table))))

    best = min(cost(np.c_[levels, order]) for order in itertools.permutations(levels))
    options = {"criterion": lambda d: 1 / (0.1 + d), "effort": 3}
    assert cost(fgp.candidate_set(KEY, curve, 7, norm=Slopes(), **options)) == pytest.approx(best)
    space = fgp.Space(curves={"f": curve, "g": curve})
    runs = fgp.design(KEY, space, 7, norm={"g": Slopes()}, **options)
    assert cost(runs["g"]) == pytest.approx(best) and cost(runs["f"]) > 1.05 * best


def test_chains_under_vmap_keep_their_true_criterion_and_their_constraints():
    options = {"criterion": "maximin", "norm": Slopes(), "norm_parameters": {"gain": {"f": 4.0}}}

    def chain(key):
        start = annealing.init(fgp.random_runs(key, SPACE, 9), **options)
        keys = jax.random.split(key, 600)
        return start, *jax.lax.scan(lambda state, k: annealing.step(k, state, 0.3), start, keys)

    def in_full(runs):
        curves = 2 * slope_distances(RAMP, runs["f"] / 5)
        return np.sum(np.hypot(pdist(runs["x"][:, None] / 4), curves) ** -32.0)

    starts, ends, info = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 3))
    assert ends.best_runs.matrix.shape == (3, 9, 5) and len(set(ends.value.tolist())) == 3
    assert (info.accepted & (info.change > 0)).any() and not info.accepted.all()
    for start, end, best, value, least in zip(
        *(state.matrix for state in (starts.runs, ends.runs, ends.best_runs)),
        ends.value.tolist(),
        ends.best_value.tolist(),
        strict=True,
    ):
        start, end, best = (fgp.Runs.from_matrix(SPACE, each) for each in (start, end, best))
        np.testing.assert_allclose([value, least], [in_full(end), in_full(best)], rtol=1e-5)
        np.testing.assert_allclose(np.sort(end["x"]), np.sort(start["x"]))
        assert least < in_full(start) / 100 and np.diff(end["f"]).min() >= 0


def test_a_cold_chain_never_rises_and_whole_curves_stay_whole():
    runs = fgp.random_runs(KEY, SPACE, 9)
    state = annealing.init(runs, whole_curves=True)
    values = [float(state.value)]
    for key in jax.random.split(KEY, 40):
        state, _ = annealing.step(key, state, 0.0)
        values.append(float(state.value))
    assert (np.diff(values) <= 0).all() and values[-1] < values[0]
    assert values[-1] ** 0.2 == pytest.approx(fgp.phi_q(state.runs))
    assert cdist(state.runs["f"], runs["f"]).min(axis=0).max() < 1e-12


def test_the_command_takes_a_norm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "space.toml").write_text("[curves.f]\nsize = 4\n")
    words = "design space.toml -n 7 --norm smoothed -o runs.csv"
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    space = fgp.read_space("space.toml")
    expected = fgp.design(KEY, space, 7, norm=parts.Smoothed())
    np.testing.assert_allclose(fgp.read_table("runs.csv", space=space).runs.unit, expected.unit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": lambda d: d[:2]}, "one number, or one for each of the 21"),
        ({"criterion": lambda d: np.exp(-d)}, "written with jax.numpy"),
        ({"norm": parts.Sobolev}, r"such as parts.Sobolev\(\)"),
        ({"norm": {"x": parts.L2()}}, "'x' is a scalar"),
        ({"norm": Slopes(), "norm_parameters": {"gian": 1}}, "did you mean 'gain'"),
        ({"norm": Slopes(), "norm_parameters": {"gain": 0}}, "not all zero"),
        ({"norm": Slopes(), "norm_parameters": {"gain": (1, 2)}}, "must have shape"),
    ],
)
def test_bad_parts_are_named(options, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.design(KEY, SPACE, 7, **options)


def test_a_criterion_that_is_nan_and_runs_that_break_constraints_are_refused():
    with pytest.raises(fgp.InputError, match="criterion is nan"):
        fgp.design(KEY, PLANE, 7, criterion=lambda d: jnp.log(d - 5))
    with pytest.raises(fgp.InputError, match="run 1 is outside"):
        annealing.init(fgp.Runs(SPACE, {"x": [0, 1], "f": [[0, 1, 2, 3], [3, 2, 1, 0]]}))
