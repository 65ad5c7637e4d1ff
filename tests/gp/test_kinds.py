import functools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.inspection.learned import level_distances

KEY = jax.random.key(0)
SPACE = fgp.Space(
    {
        "plies": fgp.Scalar(2, 5, integer=True),
        "rate": fgp.Scalar(1e-6, 1, log=True),
        "wind": fgp.Scalar(0, 360, periodic=True),
        "alloy": fgp.Category(["A", "B", "C", "D"]),
    }
)


def loss(runs):
    """Least at 3 plies, a rate of 1e-5, a wind of 350° and the alloy A, which C resembles."""
    alloy = np.array([0.0, 2.0, 0.2, 1.7])[np.asarray(runs["alloy"]).astype(int)]
    bowl = (np.log10(runs["rate"]) + 5) ** 2 / 8 + (runs["plies"] - 3) ** 2 / 3
    return bowl + (1 + alloy) * (1.5 - np.cos(np.radians(runs["wind"] - 350)))


@functools.cache
def fitted():
    runs = fgp.design(KEY, SPACE, 40, effort=0)
    return fgp.fit(KEY, runs, loss(runs), fgp.paper_model("gaussian", starts=1))


def test_the_kernel_is_its_formula():
    curves = {
        "h": fgp.Field((2, 3)),
        "turn": fgp.Curve(12, bounds=(0, 360), angle=True),
        "year": fgp.Curve(4, periodic=True),
    }
    space, t = fgp.Space(SPACE.scalars, curves), np.linspace(0, 1, 401)
    drawn = fgp.random_runs(KEY, space, 5)
    turn = drawn["turn"][:, :1] + drawn["turn"][:, 1:2] * t[None]
    values = {name: drawn[name] for name in space.names} | {"turn": turn}
    runs = fgp.Runs.from_samples(space, values, {"turn": t})
    spec = fgp.paper_model("gaussian")
    parameters = {"ranges": dict.fromkeys(space.names, 1.0), "likeness": {"alloy": np.zeros(6)}}

    def gaps(values):
        return values[:, None] - values[None]

    def chord(degrees):
        return np.sin(np.radians(gaps(degrees)) / 2) / np.pi

    mean = functools.partial(integrate.simpson, x=t)
    squares = (gaps(runs["plies"]) / 3) ** 2 + (gaps(np.log10(runs["rate"])) / 6) ** 2
    squares += chord(runs["wind"]) ** 2 + (gaps(runs["alloy"]) != 0) + mean(chord(turn) ** 2)
    squares += mean(gaps(runs.curve("year", t)) ** 2) + mean(mean(gaps(runs.field("h", t, t)) ** 2))
    np.testing.assert_allclose(
        fgp.kernel_matrix(spec, parameters, runs), np.exp(-squares / 2), 1e-6
    )
    np.testing.assert_allclose(fgp.distances(runs) ** 2, squares, 1e-6)


def test_a_model_learns_every_kind_and_which_levels_are_alike(tmp_path):
    model, test = fitted(), fgp.random_runs(jax.random.key(1), SPACE, 60)
    predicted = fgp.predict(model, test).mean
    assert np.std(predicted - loss(test)) < 0.05 * np.std(loss(test))
    apart = np.asarray(level_distances(model, "alloy"))
    assert max(apart[0, 2], apart[1, 3]) < apart[[0, 0, 1, 2], [1, 3, 2, 3]].min() / 2
    fgp.save(model, tmp_path / "m.fgp")
    loaded = fgp.load(tmp_path / "m.fgp")
    assert loaded.space == SPACE
    np.testing.assert_allclose(fgp.predict(loaded, test).mean, predicted, atol=1e-5)


def test_a_turn_more_changes_nothing_and_an_unknown_level_is_refused():
    values = {"plies": [3] * 2, "rate": [0.1] * 2, "wind": [-1, 359], "alloy": ["B", "B"]}
    np.testing.assert_allclose(*fgp.predict(fitted(), fgp.Runs(SPACE, values)).mean, atol=1e-6)
    other = fgp.Space(SPACE.scalars | {"alloy": fgp.Category(["B", "Ti"])})
    with pytest.raises(fgp.InputError, match="'Ti'"):
        fgp.predict(fitted(), fgp.Runs(other, values | {"alloy": ["B", "Ti"]}))
    with pytest.warns(fgp.ExtrapolationWarning, match="'rate' leaves"):
        fgp.predict(fitted(), fgp.Runs(SPACE, values | {"rate": [1e-9, 0.1]}))


@pytest.mark.slow
def test_suggestions_are_valid_new_and_near_the_optimum():
    found = fgp.suggest(KEY, fitted(), 6, robust=False)
    every = fitted().runs.append(found).matrix
    assert len(np.unique(every, axis=0)) == 46 and np.isin(found["plies"], range(2, 6)).all()
    assert loss(found).min() < 0.55 < fitted().y.min()


def test_a_fields_weights_find_where_it_matters():
    space, t = fgp.Space(curves={"h": fgp.Field((5, 5), 2)}), np.linspace(0, 1, 21)
    runs = fgp.random_runs(KEY, space, 40)
    spot = np.exp(-((t[:, None] - 0.25) ** 2 + (t[None] - 0.75) ** 2) / 0.03)
    y = np.sin(3 * np.tensordot(runs.field("h", t, t), spot / spot.sum()))
    spec = fgp.ModelSpec(weighting=parts.BetaWeights(), starts=1, presamples=1)
    model = fgp.fit(KEY, runs, y, spec)
    weights = np.asarray(fgp.weight_curve(model, "h", (t, t)))
    np.testing.assert_allclose(
        t[list(np.unravel_index(weights.argmax(), spot.shape))], [0.25, 0.75], atol=0.11
    )
    np.testing.assert_allclose(integrate.trapezoid(integrate.trapezoid(weights, t), t), 1, 0.05)


@pytest.mark.slow
def test_sensitivities_of_a_periodic_curve_a_field_and_tied_scalars():
    curves = {"year": fgp.Curve(4, 1, periodic=True), "h": fgp.Field((2, 2), domain=(0, 2))}
    space = fgp.Space({"a": (0, 1), "b": (0, 1)}, curves, constraints=["a + b <= 1"])
    runs = fgp.random_runs(KEY, space, 40)
    y = 3 * runs["a"] + 2 * runs["year"][:, 3] + 4 * runs["h"].mean(axis=1)
    ranges = {"ranges": dict.fromkeys(space.names, 20.0)}
    model = fgp.condition(fgp.paper_model("gaussian"), ranges, runs, y)
    # The variance of a is 1/18 on the triangle, and that of a coefficient 1/12.
    exact = np.array([9 / 18, 9 / 18, 4 / 12, 4 / 12]) / (9 / 18 + 8 / 12)
    found = fgp.sobol_indices(KEY, model, points=2048)
    np.testing.assert_allclose([found.total[name] for name in space.names], exact, atol=0.03)
    shares = fgp.variance_shares(KEY, model, "year", 4, points=2048).shares
    np.testing.assert_allclose(shares, [0, 0, 0, exact[2]], atol=0.03)
    slope = fgp.mean_derivative(KEY, model, "h", ([0, 1, 2], [0.5, 2]))
    np.testing.assert_allclose(slope.mean, np.ones((3, 2)), atol=0.05)
    assert fgp.plots.mean_derivative(slope, ax=Figure().add_subplot()).get_xlabel() == "u"


def test_models_of_output_curves_read_angles_levels_and_decades():
    space = fgp.Space(SPACE.scalars, {"dir": fgp.Curve(4, bounds=(0, 360), angle=True)})
    runs, nodes = fgp.random_runs(KEY, space, 20), np.linspace(0, 1, 5)
    sampler = fgp.routes.sampler_of(runs, nodes)
    turned = runs.matrix + 360 * np.isin(np.arange(space.width), [2, 4, 5, 6, 7])[None]
    seen = jax.tree.leaves(jax.jit(lambda each: sampler(each))(runs))
    again = jax.tree.leaves(sampler(fgp.Runs.from_matrix(space, turned)))
    for one, other in zip(seen, again, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)
    assert seen[0].shape == (20, 1 + 1 + 2 + 3) and seen[1].shape == (5, 20, 2)
    np.testing.assert_allclose(abs(np.corrcoef(seen[0][:, 1], np.log(runs["rate"]))[0, 1]), 1)
