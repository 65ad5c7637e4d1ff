import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, interpolate

import fgp_jax as fgp

SPACE = fgp.Space(
    {
        "plies": fgp.Scalar(2, 9, integer=True),
        "rate": fgp.Scalar(1e-6, 1, log=True),
        "wind": fgp.Scalar(0, 360, periodic=True),
        "alloy": fgp.Category(["DP600", "DC04", "6016"]),
    }
)
GIVEN = {"plies": [2, 9], "rate": [1e-3, 1], "wind": [359, 1], "alloy": ["6016", "DP600"]}
RANDOM = np.random.default_rng(0)


def test_runs_hold_indices_and_give_names():
    runs = fgp.Runs(SPACE, GIVEN)
    assert runs["alloy"].tolist() == [2, 0] and runs.levels("alloy").tolist() == GIVEN["alloy"]
    np.testing.assert_allclose(runs.unit[0], [0, 0.5, 359 / 360, 1])
    np.testing.assert_allclose(fgp.Runs.from_unit(SPACE, runs.unit).matrix, runs.matrix)
    traced = jax.jit(lambda unit: fgp.Runs.from_unit(SPACE, unit))(runs.unit)
    np.testing.assert_allclose(traced.matrix, runs.matrix)


def test_a_space_survives_being_rebuilt():
    space = fgp.Space(SPACE.scalars | {"a": (0, 1)}, {"f": fgp.Field()}, constraints="a <= 0.5")
    assert pickle.loads(pickle.dumps(space)) == space != fgp.Space(space.scalars, space.curves)
    assert fgp.Space({"a": fgp.Scalar(0, 1)}) == fgp.Space({"a": (0, 1)})


def test_levels_are_matched_by_name():
    other = fgp.Space(SPACE.scalars | {"alloy": fgp.Category(["6016", "Ti", "DP600"])})
    runs = fgp.Runs(other, GIVEN)
    assert runs.in_space(SPACE).levels("alloy").tolist() == GIVEN["alloy"]
    with pytest.raises(fgp.InputError, match="level of 'alloy', 'Ti'"):
        fgp.Runs(other, GIVEN | {"alloy": ["Ti", "Ti"]}).in_space(SPACE)
    with pytest.raises(fgp.InputError, match="category in one space"):
        runs.in_space(fgp.Space(SPACE.scalars | {"alloy": (0, 2)}))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"plies": [2.5, 3]}, "integer, so it cannot be 2.5"),
        ({"rate": [0, 1]}, "log scale, so it cannot be 0"),
        ({"alloy": ["DP60", "DC04"]}, "did you mean 'DP600'"),
        ({"alloy": [0.0, 3.0]}, "no level with the index 3"),
        ({"alloy": [0, 1]}, "names or indices"),
    ],
)
def test_impossible_values_are_refused(change, cause):
    with pytest.raises(fgp.InputError, match=cause):
        fgp.Runs(SPACE, GIVEN | change)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fgp.Scalar(0, 1, log=True), "above 0"),
        (lambda: fgp.Scalar(0.5, 4, integer=True), "whole bounds"),
        (lambda: fgp.Scalar(1, 2, log="no"), "True or False"),
        (lambda: fgp.Category("abc"), "a list"),
        (lambda: fgp.Category(["a", "b", "a"]), "twice"),
        (lambda: fgp.Field(size=5), "fgp.Curve"),
        (lambda: fgp.Field((4, 4), domain=[(0, 1)] * 3), "all 2 variables"),
        (lambda: fgp.Curve(periodic=True, monotone="increasing"), "periodic curve takes no"),
        (lambda: fgp.Space({"alloy": ["DP600", "DC04"]}), "fgp.Category"),
    ],
)
def test_bad_declarations_are_refused(make, cause):
    with pytest.raises(fgp.InputError, match=cause):
        make()


def test_each_kind_has_its_distance():
    runs = fgp.Runs(SPACE, GIVEN)
    found = [fgp.distances(runs, name=name)[0, 1] for name in SPACE.names]
    np.testing.assert_allclose(found, [1, 0.5, np.sin(np.radians(1)) / np.pi, 1])


def test_a_field_is_scipys_spline_and_its_distance_the_integral():
    field = fgp.Field((4, 5), (3, 4), domain=((0, 2), (10, 13)))
    coefficients = RANDOM.random((2, 4, 5))
    runs = fgp.Runs(fgp.Space(curves={"h": field}), {"h": coefficients})
    u, v = np.linspace(0, 2, 201), np.linspace(10, 13, 161)
    knots = (np.array([0, 0, 0, 1, 2, 2, 2.0]), np.array([10] * 4 + [11.5] + [13] * 4))
    points = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1)
    maps = np.array([interpolate.NdBSpline(knots, c, (2, 3))(points) for c in coefficients])
    np.testing.assert_allclose(runs.field("h", u, v), maps, atol=1e-12)
    mean_square = integrate.simpson(integrate.simpson((maps[0] - maps[1]) ** 2, x=v), x=u) / 6
    np.testing.assert_allclose(fgp.distances(runs)[0, 1] ** 2, mean_square, rtol=1e-6)
    again = fgp.Runs.from_samples(runs.space, {"h": maps}, {"h": (u, v)})
    np.testing.assert_allclose(again.matrix, runs.matrix, atol=1e-10)


def test_a_field_may_have_three_variables():
    space, axes = fgp.Space(curves={"h": fgp.Field((2, 3, 4))}), [np.linspace(0, 1, 5)] * 3
    u, v, w = np.meshgrid(*axes, indexing="ij")
    runs = fgp.Runs.from_samples(space, {"h": [u * v**2 * w**3, 0 * u]}, {"h": axes})
    np.testing.assert_allclose(fgp.distances(runs)[0, 1] ** 2, 1 / (3 * 5 * 7))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_periodic_curve_is_scipys_periodic_spline(order):
    curve, t = fgp.Curve(6, order, domain=(0, 12), periodic=True), np.linspace(-5, 20, 77) + 0.01
    runs = fgp.Runs(fgp.Space(curves={"f": curve}), {"f": RANDOM.random((1, 6))})
    wrapped = runs["f"][0, (np.arange(6 + order - 1) + 1 - order + order // 2) % 6]
    spline = interpolate.BSpline(
        2.0 * np.arange(1 - order, 6 + order), wrapped, order - 1, "periodic"
    )
    for derivative in range(min(order, 2)):
        np.testing.assert_allclose(
            runs.curve("f", t, derivative)[0], spline(t, derivative), atol=1e-12
        )
    square = integrate.quad(lambda t: spline(t) ** 2, 0, 12, points=range(2, 12, 2))[0] / 12
    np.testing.assert_allclose(
        runs["f"][0] @ np.asarray(fgp.gram(curve.basis)) @ runs["f"][0], square
    )


def test_an_angle_that_passes_north_is_read_as_smooth():
    space, t = (
        fgp.Space(curves={"f": fgp.Curve(4, bounds=(0, 360), angle=True)}),
        np.linspace(0, 1, 9),
    )
    samples = np.array([350 + 30 * t, 0 * t + 359, 0 * t + 1]) % 360
    runs = fgp.Runs.from_samples(space, {"f": samples}, {"f": t})
    np.testing.assert_allclose(runs.curve("f", t)[0], 350 + 30 * t)
    np.testing.assert_allclose(fgp.distances(runs)[1, 2], np.sin(np.radians(1)) / np.pi)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a + b", "needs <="),
        ("a != 1", "cannot read '!'"),
        ("a * b == 1", "linear"),
        ("a + bb <= 1", "did you mean 'b'"),
        ("a + <= 1", "missing"),
        ("a 2 <= 1", "cannot stand"),
        ("a / 0 <= 1", "finite"),
        ("a + b >= 3", "no values"),
        ("a + b >= 2", "only one value"),
        ("a + wind <= 3", "'wind' cannot stand"),
        ("2 plies + 3 m == 17", "no whole number"),
    ],
)
def test_bad_constraints_are_refused(text, cause):
    scalars = SPACE.scalars | {"a": (0, 1), "b": (0, 1), "m": fgp.Scalar(0, 5, integer=True)}
    with pytest.raises(fgp.InputError, match=cause):
        fgp.Space(scalars, constraints=[text])
