"""Nothing that comes from data may compile: a loop would gather programs until the process died."""

import jax
import numpy as np
import pytest

import fgp_jax as fgp

KEY = jax.random.key(0)


def space_at(step):
    """Other names, bounds, scales, domains and constraint values at each step."""
    curve = fgp.Curve(
        4,
        3,
        (-step, 10 + step),
        (step, 5 + 2 * step),
        scale=7 + step,
        monotone=("increasing", "decreasing")[step % 2],
        start=1 + step / 3,
        max_slope=3 - step / 5,
    )
    return fgp.Space({f"x{step}": (-1, 3 + step)}, {f"f{step}": curve})


def compiled_after_the_first(use, compilations):
    use(0)
    with compilations() as seen:
        for step in range(1, 5):
            use(step)
    return seen


@pytest.mark.slow
def test_designs_share_their_code(compilations):
    def use(step):
        space = space_at(step)
        runs = fgp.random_runs(KEY, space, 11 + step)
        fgp.design(KEY, space, 12)
        fgp.extend_design(KEY, runs, 2)
        fgp.phi_q(runs)
        fgp.distances(runs, runs[:step])
        state = fgp.annealing.init(runs[:9])
        assert fgp.annealing.step(KEY, state, 0.1)[0].runs.space == space

    assert compiled_after_the_first(use, compilations) == []


@pytest.mark.slow
def test_the_uses_of_a_model_share_their_code(compilations):
    def use(step):
        space, name = space_at(step), f"f{step}"
        runs = fgp.random_runs(KEY, space, 12 + step)
        ranges = {"ranges": dict.fromkeys(space.names, 0.8)}
        model = fgp.fit(KEY, runs, runs.unit.sum(axis=1), fgp.paper_model(), fixed=ranges)
        narrow = fgp.Space({f"x{step}": (0, 1 + step / 7)}, space.curves)
        run = fgp.suggest(KEY, model, 2 + step, space=narrow, pending=runs[:step], failed=runs[1:])
        assert run[f"x{step}"].max() <= 1 + step / 7
        np.testing.assert_allclose(run[name][:, 0], 1 + step / 3)
        fgp.expected_improvement(model, runs)
        t = np.linspace(*space.curve(name).domain, 5 + step)
        fgp.mean_derivative(KEY, model, name, t, sample=runs)
        fgp.variance_shares(KEY, model, name, 3 + step)
        fgp.sobol_indices(KEY, model, level=0.9 - step / 10, points=1024)

    assert compiled_after_the_first(use, compilations) == []


def test_the_springback_simulator_shares_its_code(compilations):
    def use(step):
        def curve(bounds):
            return fgp.Curve(6, 4, bounds, (0, 70 - step), knots=(20 + step, 40))

        curves = {"friction": curve((0.05, 0.2)), "force": curve((2.5, 25 - step))}
        fgp.simulators.springback(fgp.random_runs(KEY, fgp.Space(curves=curves), 1 + step))

    assert compiled_after_the_first(use, compilations) == []
