"""The table of derivatives in the manual: each function in each argument, against differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgp_jax as fgp
from tests.gp.problems import KEY, draw

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

SPACE = fgp.Space({"a": (0, 1)}, {"f": fgp.Curve(4, 3)})
RUNS, NEW = draw(20, space=SPACE), draw(1, 1, SPACE)
RNG = np.random.default_rng(0)
Y = np.sin(4 * RUNS["a"]) + np.sin(3 * RUNS["f"][:, 1]) + 0.05 * RNG.normal(size=20)
BY_RUNS, BY_Y = RNG.normal(size=(20, 5)) / 20, RNG.normal(size=20) / 10
SPEC = dataclasses.replace(
    fgp.paper_model(weighted=True, starts=1), tolerance=1e-13, max_evaluations=2000
)


def arguments(steps):
    """One step each in the parameters, the runs, new runs, y, the mean, σ² and the noise."""
    omega = {"omega": {"f": jnp.array([2.0, 3.0]) + steps[0]}}
    runs = fgp.Runs.from_matrix(SPACE, RUNS.matrix + steps[1] * BY_RUNS)
    new = fgp.Runs.from_matrix(SPACE, NEW.matrix + steps[2] / 10)
    given = {"mean": 1 + steps[4], "variance": 2 + steps[5]}
    return omega, runs, new, Y + steps[3] * BY_Y, given, {"noise_variance": (1 + steps[6]) / 100}


def without_search(steps):
    omega, runs, new, y, given, noise = arguments(steps)
    parameters = omega | {"ranges": {"a": 0.5, "f": 0.1 + steps[0] / 20}}
    at = fgp.predict(fgp.condition(SPEC, parameters, runs, y, **given, **noise), new)
    return jnp.array(
        [
            fgp.gram(SPACE.bases[-1], SPEC.weighting, {"omega": omega["omega"]["f"]})[1, 2] * 100,
            fgp.to_unconstrained(SPEC, parameters)["ranges"]["f"],
            fgp.from_unconstrained(SPEC, parameters)["ranges"]["f"],
            fgp.initial_parameters(SPEC, runs)["ranges"]["a"],
            fgp.kernel_matrix(SPEC, parameters, runs, new)[3, 0],
            fgp.sample_prior(KEY, SPEC, parameters, runs, **given)[0, 3],
            fgp.log_likelihood(SPEC, parameters, runs, y, **given, **noise),
            fgp.objective(SPEC, parameters, runs, y, **given, **noise),
            at.mean[0],
            at.std[0],
        ]
    )


def through_fit(steps):
    omega, runs, new, y, given, noise = arguments(steps)
    model = fgp.fit(KEY, runs, y, SPEC, fixed=omega, **given, **noise)
    at = fgp.predict(model, new)
    return jnp.array([model.log_likelihood, model.ranges["f"], at.mean[0], at.std[0]])


@pytest.mark.parametrize("function", [without_search, through_fit])
def test_first_and_second_derivatives(function):
    @jax.jit
    def derivatives(steps):
        def slopes(steps):
            first, value = jax.jacrev(lambda steps: (function(steps),) * 2, has_aux=True)(steps)
            return first, (first, value)

        second, (first, value) = jax.jacfwd(slopes, has_aux=True)(steps)
        return value, first, second

    _, *found = derivatives(np.zeros(7))
    sides = [(derivatives(h), derivatives(-h)) for h in 1e-3 * np.eye(7)]
    for order, derivative in enumerate(found):
        expected = np.stack([np.subtract(up[order], down[order]) / 2e-3 for up, down in sides], -1)
        assert (np.abs(expected).reshape(-1, 7).max(axis=0) > 1e-2).all()
        np.testing.assert_allclose(derivative, expected, rtol=2e-3, atol=1e-4)
