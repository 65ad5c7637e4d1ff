"""Stacking and calibration, on candidates whose right weights and variances are known."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from fgp_jax.validation.calibration import allowance, calibrate
from fgp_jax.validation.stacking import HeldOut, stack


def held_out(errors, counts=None):
    y = np.zeros(errors.shape[1:])
    return HeldOut(y, errors, np.ones_like(errors), np.ones_like(y) if counts is None else counts)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def test_independent_errors_are_weighed_by_their_precisions():
    stds = np.array([1.0, 2.0, 3.0])
    weights = stack(held_out(stds[:, None] * normal(0, 3, 20_000)))
    np.testing.assert_allclose(weights, stds**-2 / np.sum(stds**-2), atol=0.01)


def test_many_runs_give_the_least_squares_blend_that_scipy_finds():
    errors = normal(1, 4, 4) @ normal(2, 4, 5000) + 2 * normal(3, 5000)
    best = optimize.minimize(
        lambda w: np.mean((w @ errors) ** 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert np.mean((stack(held_out(errors)) @ errors) ** 2) == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize("worse", [10, 1e3, 1e9])
def test_a_candidate_that_is_far_off_does_no_harm(worse):
    errors = np.array([1, worse])[:, None, None] * normal(4, 2, 30, 20)
    blend = np.tensordot(stack(held_out(errors)), errors, 1)
    assert blend.std() < 1.03 * errors[0].std()


def test_a_failed_candidate_gets_no_weight_and_gaps_do_not_count():
    errors, counts = normal(5, 3, 40, 5), np.ones((40, 5))
    errors[0, 7, 2] = errors[1, 3, 1] = np.nan
    counts[3, 1] = 0
    weights = stack(held_out(errors, counts))
    assert weights[0] == 0 and weights[1:] == pytest.approx(0.5, abs=0.15)


def test_few_runs_stay_near_the_prior_and_many_overrule_it():
    prior, stds = np.array([0.9, 0.1]), np.array([[1.3], [1.0]])
    few, many = (stack(held_out(stds * normal(6, 2, n)), prior) for n in (5, 5000))
    assert few[0] > 0.8 and many[0] == pytest.approx(1 / (1 + 1.3**2), abs=0.03)


@pytest.mark.parametrize("distribution", [stats.norm, stats.laplace, stats.t(3)])
def test_intervals_hold_nine_in_ten_whatever_the_tails(distribution):
    own = np.exp(normal(7, 4000))
    errors = 5 * np.sqrt(own) * distribution.rvs(size=4000, random_state=8)
    (factor,) = calibrate(errors, own[None], np.ones(4000))
    assert 2 * distribution.cdf(1.645 * factor**0.5 / 5) - 1 == pytest.approx(0.9, abs=0.015)


def test_errors_that_grow_with_the_output_are_told_from_constant_ones_and_from_noise():
    level = np.random.default_rng(9).uniform(0, 10, (400, 50))
    errors = np.sqrt(0.5 + 0.3 + 0.04 * level**2) * normal(10, 400, 50)
    factors = calibrate(errors, np.stack([level**0, level**2]), level**0, known=0.3)
    np.testing.assert_allclose(factors, [0.5, 0.04], rtol=0.25)


def test_the_allowance_makes_up_for_choosing_on_the_same_runs():
    plain, allowed = [], []
    for seed in range(150):
        held = held_out(normal(seed, 20, 25))
        weights = np.eye(20)[np.argmin(np.mean(held.errors**2, axis=1))]
        errors, variances = held.blend(weights)
        for found, more in ((plain, 1.0), (allowed, allowance(weights, 20, 25))):
            (factor,) = calibrate(errors, variances[None], held.counts, more)
            found.append(2 * stats.norm.cdf(1.645 * factor**0.5) - 1)
    assert np.mean(plain) < 0.8 and 0.85 < np.mean(allowed) < 0.93


def test_it_is_the_same_under_jit_and_has_the_derivative_of_differences():
    def width(errors):
        held = HeldOut(np.zeros(30), errors, np.ones((3, 30)), np.ones(30))
        blend, variances = held.blend(stack(held, np.array([0.5, 0.3, 0.2])))
        return calibrate(blend, variances[None], held.counts)[0]

    errors, step = normal(11, 3, 30), 1e-5 * normal(12, 3, 30)
    value, slopes = jax.jit(jax.value_and_grad(width))(errors)
    assert value == pytest.approx(width(errors), rel=1e-9)
    change = (width(errors + step) - width(errors - step)) / 2
    assert np.sum(np.asarray(slopes) * step) == pytest.approx(change, rel=1e-4)
