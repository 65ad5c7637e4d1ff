import itertools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.interpolate import BSpline
from scipy.optimize import linprog

import fgp_jax as fgp
from fgp_jax.inputs.constraints import constraints_of, feasible

BOUNDS, DOMAIN = (-50.0, 250.0), (10.0, 80.0)
BASES = [
    {"size": 7, "order": 4},
    {"size": 3, "order": 2},
    {"size": 12, "order": 6},
    {"size": 7, "order": 3, "knots": (12, 30, 30, 75)},
]
CONSTRAINTS = [
    {"monotone": monotone, "start": start, "end": end, "max_slope": slope}
    for monotone, values in [(None, (0, 90)), ("increasing", (0, 90)), ("decreasing", (250, 150))]
    for start, end, slope in itertools.product(
        (None, values[0]), (None, values[1]), (None, 1.5, 40)
    )
]


def space_of(**options):
    return fgp.Space({"x": (0, 1)}, {"f": fgp.Curve(bounds=BOUNDS, domain=DOMAIN, **options)})


def spline(curve, coefficients):
    knots = DOMAIN[0] + (DOMAIN[1] - DOMAIN[0]) * curve.basis.knot_vector
    return BSpline(knots, coefficients.T, curve.order - 1)


@pytest.mark.parametrize("basis", BASES)
def test_constraints_hold_at_every_t(basis):
    rng, t = np.random.default_rng(0), np.linspace(*DOMAIN, 500)
    for constraints in CONSTRAINTS:
        space = space_of(**basis, **constraints)
        box = np.clip(rng.uniform(-0.5, 1.5, (100, space.width)), 0, 1)
        runs, curve = fgp.Runs.from_unit(space, feasible(space, box)), space.curve("f")
        values, slopes = spline(curve, runs["f"])(t), spline(curve, runs["f"])(t, 1)
        np.testing.assert_array_equal(runs["x"], box[:, 0])
        assert BOUNDS[0] - 1e-9 <= values.min() and values.max() <= BOUNDS[1] + 1e-9
        assert np.abs(slopes).max() <= (curve.max_slope or np.inf) + 1e-9
        assert (slopes * {"increasing": 1, "decreasing": -1, None: 0}[curve.monotone]).min() > -1e-9
        for value, row in ((curve.start, values[0]), (curve.end, values[-1])):
            assert value is None or np.abs(row - value).max() < 1e-9


def test_the_corners_of_the_box_reach_the_optimum_of_a_linear_program():
    rng = np.random.default_rng(0)
    for constraints in CONSTRAINTS:
        space = space_of(size=5, order=3, **constraints)
        curve = space.curve("f")
        # The derivative is piecewise linear, so its extremes are at the knots.
        slopes = spline(curve, np.eye(5))(np.linspace(*DOMAIN, 4), 1)
        limit = curve.max_slope or 1e6
        limits = [limit * (curve.monotone != way) for way in ("decreasing", "increasing")]
        bounds = [BOUNDS if v is None else (v, v) for v in (curve.start, *[None] * 3, curve.end)]
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=space.width)))
        reached = fgp.Runs.from_unit(space, feasible(space, corners))["f"]
        for cost in (np.ones(5), -np.ones(5), *np.diag(rng.choice([-1, 1], 5))):
            best = linprog(cost, np.vstack([slopes, -slopes]), np.repeat(limits, 4), bounds=bounds)
            assert (reached @ cost).min() == pytest.approx(best.fun, abs=1e-6)


def test_box_coordinates_undo_the_map():
    box = np.random.default_rng(0).random((20, 8))
    for constraints in CONSTRAINTS:
        space = space_of(**constraints)
        unit = feasible(space, box)
        np.testing.assert_allclose(
            feasible(space, constraints_of(space).box_coordinates(unit)), unit, atol=1e-9
        )


def test_the_map_works_under_jit_and_grad():
    space = space_of(monotone="increasing", start=0, max_slope=4)
    box = np.random.default_rng(0).random((3, space.width))
    mapped = jax.jit(lambda box: feasible(space, box))
    np.testing.assert_allclose(mapped(box), feasible(space, box))
    check_grads(mapped, (box,), order=1, modes=["rev"], eps=1e-6)
    for corner in (np.zeros_like(box), np.ones_like(box)):
        assert np.isfinite(jax.grad(lambda box: mapped(box).sum())(corner)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": "increase"}, "did you mean 'increasing'"),
        ({"monotone": True}, "monotone"),
        ({"start": 300}, "start = 300 is outside the bounds"),
        ({"end": np.nan}, "end must be a finite number"),
        ({"max_slope": 0}, "max_slope must be a positive number"),
        ({"max_slope": 1, "order": 1}, "max_slope needs an order"),
        ({"start": 9, "end": 0, "monotone": "increasing"}, "start = 9 and end = 0 .* monotone"),
        ({"start": 0, "end": 140, "max_slope": 1}, "max_slope = 1; they need 2"),
        ({"start": 0, "end": 1, "size": 1, "order": 1}, "size = 1"),
        ({"start": 0, "end": 140, "max_slope": 2}, "only one curve"),
        ({"start": 250, "monotone": "increasing"}, "only one curve .* start = 250"),
    ],
)
def test_impossible_constraints_are_refused_by_name(options, message):
    with pytest.raises(fgp.InputError, match=message):
        space_of(**options)
