import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import fgp_jax as fgp
from fgp_jax.simulators import springback, springback_space
from fgp_jax.simulators.u_channel import Strip

SPACE = springback_space()
RUNS = fgp.Runs.from_unit(SPACE, np.random.default_rng(0).random((8, SPACE.width)))
STEEL = Strip(fibres=400)
IDEAL = Strip(fibres=400, strength=350.0, exponent=0.0)
YIELD, MODULUS = 350 * 2 / 3**0.5, 210_000 / 0.91
RAMP = np.linspace(0, 1, 41)[1:]
release = jax.jit(Strip.springback, static_argnums=0)


def constant(friction, force):
    flat = np.ones((np.size(force), 6))
    return fgp.Runs(SPACE, {"friction": friction * flat, "force": np.c_[force] * flat})


@pytest.mark.parametrize("radius", [5.5, 30, 150, 1000])
def test_pure_bending_follows_gardiners_formula(radius):
    x = min(YIELD * radius / MODULUS, 0.5)  # at 1/2 the strip is still elastic
    lost = release(IDEAL, RAMP / radius, 0 * RAMP)
    assert lost * radius == pytest.approx(3 * x - 4 * x**3, rel=2e-4)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_tension_lowers_the_plastic_moment_by_its_square(share):
    lost = release(IDEAL, RAMP / 3, 0 * RAMP + share * YIELD)
    assert lost == pytest.approx(3 * YIELD / MODULUS * (1 - share**2), rel=2e-3)


def test_bending_and_unbending_with_hardening_agree_with_quadrature():
    def pulled(strain, plastic):
        """The stress and plastic strain of a fibre that is pulled from zero stress."""

        def excess(flow):
            return MODULUS * (strain - flow) - STEEL.flow_stress(plastic + flow)

        flow = brentq(excess, 0, strain) if excess(0) > 0 else 0.0
        return MODULUS * (strain - flow), flow

    def lost(stress):
        return 24 * quad(lambda z: z * stress(z / 5.5), 0, 0.5, limit=200)[0] / MODULUS

    def there_and_back(strain):
        flow = pulled(strain, 0)[1]
        return -pulled(flow, flow)[0]

    bent = release(STEEL, RAMP / 5.5, 0 * RAMP)
    assert bent == pytest.approx(lost(lambda strain: pulled(strain, 0)[0]), rel=1e-4)
    unbent = release(STEEL, (1 - np.abs(1 - 2 * RAMP)) / 5.5, 0 * RAMP)
    assert unbent == pytest.approx(lost(there_and_back), rel=1e-4)


def test_the_steel_has_the_grades_strengths():
    strain = np.linspace(0, 0.4, 4001)
    true_stress = STEEL.strength * (STEEL.prestrain + strain) ** STEEL.exponent
    assert true_stress[0] == pytest.approx(350, abs=0.5)
    assert np.max(true_stress * np.exp(-strain)) == pytest.approx(600, abs=0.5)
    assert STEEL.tearing_tension == pytest.approx(
        np.max(STEEL.flow_stress(strain) / np.exp(strain))
    )


def test_refining_fibres_and_steps_converges():
    sizes = [(8, 8), (24, 24), (72, 72)]
    coarse, default, fine = (springback(RUNS, fibres=f, steps=s) for f, s in sizes)
    assert np.abs(default - fine).max() < 0.01 * fine.mean()
    assert np.abs(default - fine).max() < np.abs(coarse - fine).max() / 3


def test_tension_lowers_springback_and_most_when_it_comes_last():
    assert (np.diff(springback(constant(0.2, np.linspace(2.5, 25, 9)))) < 0).all()
    pulses = 2.5 + 22.5 * np.array([[1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]])
    early, late = springback(fgp.Runs(SPACE, {"friction": np.full((2, 6), 0.2), "force": pulses}))
    assert late < early


def test_gradient_agrees_with_differences():
    direction, step = np.random.default_rng(1).normal(size=RUNS.matrix.shape) * SPACE.scale, 1e-4
    slopes = jax.jit(jax.grad(lambda runs: springback(runs).sum()))(RUNS).matrix
    up, down = (fgp.Runs.from_matrix(SPACE, RUNS.matrix + h * direction) for h in (step, -step))
    expected = (springback(up) - springback(down)) / (2 * step)
    np.testing.assert_allclose(
        (slopes * direction).sum(axis=1), expected, atol=0.01 * expected.std()
    )


@pytest.mark.parametrize("force", [60.0, -1.0])
def test_a_run_that_cannot_be_drawn_is_named(force):
    with pytest.raises(fgp.InputError, match="run 1 cannot be drawn"):
        springback(constant(0.2, [25.0, force]))


def test_the_margin_against_tearing_ends_where_the_strip_tears():
    space = fgp.simulators.springback_space()
    forces = np.linspace(25, 60, 8)
    runs = fgp.Runs(
        space, {"friction": np.full((8, 6), 0.2), "force": np.outer(forces, np.ones(6))}
    )
    holds = np.isfinite(jax.jit(fgp.simulators.springback)(runs))
    np.testing.assert_array_equal(fgp.simulators.tearing_margin(runs, [35.0])[:, 0] > 0, holds)
    assert holds[0] and not holds[-1]
