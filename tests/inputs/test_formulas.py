"""Formulas, nonlinear constraints and listed values."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

import fgp_jax as fgp
from fgp_jax.inputs.computed import of_inputs, vocabulary_of
from fgp_jax.inputs.constraints import feasible
from fgp_jax.inputs.formulas import parse

KEY = jax.random.key(0)
SQUARE = {"a": (0, 2), "b": (0, 2)}
DISC = fgp.Space(SQUARE, constraints=["(a - 1)^2 + (b - 1)^2 <= 0.25"])
ODD = fgp.Space(
    {
        "a": (1, 2),
        "a-b": (1, 2),
        "mass (kg)": (1, 2),
        "max": (1, 2),
        "kind": fgp.Category(["x", "y"]),
    },
    {"force": fgp.Curve(6, 4, (0, 9), (2, 5)), "far": fgp.Curve(4)},
)


def computed(text, runs):
    return parse(text, vocabulary_of(runs.space)).evaluate(of_inputs(runs.space, runs.matrix))


def test_formulas_agree_with_numpy():
    runs = fgp.random_runs(KEY, ODD, 5)
    a, odd, mass, top = (runs[name] for name in ODD.names[:4])
    force = runs.curve("force", t := np.linspace(2, 5, 20001))
    expected = {
        "-a^2 + 2^-a / 4 * 3": -(a**2) + 2**-a / 4 * 3,
        "2a − a-b ** 2 ** 0.5": 2 * a - odd ** (2**0.5),
        "max(max, mass (kg), 1.5) * sin(pi * a)": np.max([top, mass, 0 * a + 1.5], 0)
        * np.sin(np.pi * a),
        "integral(a * force^2)": a * integrate.simpson(force**2, x=t),
        "max(abs(force - 4)) - MEAN(force)": abs(force - 4).max(1)
        - integrate.simpson(force, x=t) / 3,
        "last(force) / first(force)": force[:, -1] / force[:, 0],
    }
    for text, values in expected.items():
        np.testing.assert_allclose(computed(text, runs), values, atol=2e-4, err_msg=text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * (1 + a <= 2", r"'<=' cannot stand there, at character 12"),
        ("a + * 2 <= 3", "a number or a name is missing, at character 5"),
        ("a + froce <= 3", "'froce'.*'force'.*at character 5"),
        ("force <= 3", "'force' is a curve"),
        ("mean(a) <= 3", "'a' is a number"),
        ("kind <= 1", "it is a category"),
        ("mean(force * far) <= 1", "one domain"),
        ("a * max == 2", "an equality must be linear"),
        ("__import__('os').system('ls') <= 1", "unknown function"),
        ("(" * 500 + "a" + ")" * 500 + " <= 1", "nested 40 deep"),
        ("-" * 3000 + "a <= 1", "nested 40 deep"),
        ("a + " * 2000 + "a <= 1", "4,000 characters"),
        ("a <= 9^9^9^9", "must be finite"),
    ],
)
def test_a_mistake_is_pointed_at(text, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.Space(ODD.scalars, ODD.curves, constraints=[text])


@pytest.mark.parametrize("radius", [0.5, 0.002])
def test_random_runs_are_uniform_in_a_disc(radius):
    space = fgp.Space(SQUARE, constraints=[f"(a - 1)^2 + (b - 1)^2 <= {radius}^2"])
    offsets = fgp.random_runs(KEY, space, 2000).matrix - 1
    for shares in ((offsets**2).sum(axis=1) / radius**2, np.arctan2(*offsets.T) / 2 / np.pi + 0.5):
        assert shares.max() <= 1
        assert stats.kstest(shares, "uniform").statistic < 0.045


def test_designs_fill_what_is_left():
    runs, test = fgp.design(KEY, DISC, 19), fgp.random_runs(KEY, DISC, 2000)
    more = fgp.extend_design(KEY, runs, 10)
    assert np.hypot(*(runs.append(more).matrix - 1).T).max() <= 0.5
    # The best packing of 19 points in a disc has a least distance of 0.518 radii (Fodor, 1999).
    assert pdist(runs.matrix).min() > 0.7 * 0.518 * 0.5
    assert cdist(test.matrix, runs.matrix).min(axis=1).max() < 0.2
    assert pdist(runs.append(more).matrix).min() > 0.1


def test_feasible_has_the_slopes_of_the_edge():
    box = np.array([[0.95, 0.6], [0.5, 0.55]])
    slopes = jax.jit(jax.jacobian(lambda box: feasible(DISC, box)))(box)
    unit = feasible(DISC, box)
    assert np.hypot(*(unit[0] - 0.5)) == pytest.approx(0.25)
    np.testing.assert_array_equal(unit[1], box[1])
    np.testing.assert_allclose((unit[0] - 0.5) @ slopes[0, :, 0], 0, atol=1e-6)
    assert abs(slopes[0, :, 0]).max() > 0.1


def test_all_kinds_of_constraint_hold_together(tmp_path):
    (tmp_path / "space.toml").write_text(
        'constraints = ["a + b <= 2", "a * sheet >= 1", "integral(force) <= 2.5 * b"]\n'
        "[scalars]\na = [0, 2]\nb = [0, 2]\nsheet = {values = [0.8, 1.0, 1.5, 2.0]}\n"
        '[curves.force]\nsize = 5\ndomain = [0, 4]\nmonotone = "increasing"\n'
    )
    space = fgp.read_space(tmp_path / "space.toml")
    runs = fgp.design(KEY, space, 12).append(fgp.random_runs(KEY, space, 50))
    force = runs.curve("force", t := np.linspace(0, 4, 401))
    assert set(runs["sheet"]) == {0.8, 1.0, 1.5, 2.0}
    assert (runs["a"] + runs["b"] <= 2 + 1e-9).all()
    assert (runs["a"] * runs["sheet"] >= 1).all()
    assert (integrate.simpson(force, x=t) <= 2.5 * runs["b"] + 1e-9).all()
    assert (np.diff(force) >= -1e-12).all()


def test_an_empty_region_is_named():
    with pytest.raises(fgp.InputError, match=r"'a \* b >= 5'.*empty, or too small to find"):
        fgp.design(KEY, fgp.Space(SQUARE, constraints=["a * b >= 5"]), 5)


def test_listed_values_are_used_equally_often():
    space = fgp.Space({"sheet": fgp.Scalar(0.5, 9, values=[0.8, 0.9, 1.0, 8.0]), "a": (0, 1)})
    runs = fgp.design(KEY, space, 12)
    for each, count in ((runs, 3), (runs.append(fgp.extend_design(KEY, runs, 4)), 4)):
        values, counts = np.unique(each["sheet"], return_counts=True)
        assert (values.tolist(), counts.tolist()) == ([0.8, 0.9, 1.0, 8.0], [count] * 4)
    with pytest.raises(fgp.InputError, match="within the bounds"):
        fgp.Scalar(0, 1, values=[0.5, 2])
