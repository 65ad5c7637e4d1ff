import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fgp_jax as fgp
from fgp_jax import parts
from tests.gp.problems import KEY, draw

SPACE = fgp.Space({"a": (0, 1), "b": (0, 1), "idle": (0, 1)})
RUNS, NEW = draw(20, space=SPACE), draw(1, 1, SPACE)
Y = np.sin(4 * RUNS["a"]) + np.abs(RUNS["a"] - RUNS["b"])
SPEC = fgp.paper_model(starts=1, max_range=5.0)
VARIANTS = [parts.Variant(str(center), [parts.Prior("ranges", center, 0.5)]) for center in (0.3, 1)]
MIXED = dataclasses.replace(SPEC, prior=True, inflate=True, variants=VARIANTS)


@pytest.mark.parametrize("spec", [SPEC, MIXED], ids=["plain", "mixed"])
@pytest.mark.slow
def test_derivatives_in_the_outputs_the_runs_and_fixed_values(spec):
    rng, exact = np.random.default_rng(0), dataclasses.replace(spec, tolerance=1e-13)
    by_y, by_runs = rng.normal(size=20) / 10, rng.normal(size=(20, 3)) / 50

    def results(steps, spec):
        runs = fgp.Runs.from_matrix(SPACE, RUNS.matrix + steps[1] * by_runs)
        fixed = {"ranges": {"b": 0.8 + steps[2]}}
        model = fgp.fit(KEY, runs, Y + steps[0] * by_y, spec, fixed=fixed)
        at = fgp.predict(model, NEW)
        return jnp.array([model.log_likelihood, *model.ranges.values(), at.mean[0], at.std[0]])

    found = jax.jit(jax.jacrev(results), static_argnums=1)(np.zeros(3), spec)
    expected = [(results(h, exact) - results(-h, exact)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(found.T, expected, rtol=2e-3, atol=2e-4)
    if spec is SPEC:  # the idle input's range stays at its cap
        assert results(np.zeros(3), exact)[3] == pytest.approx(5) and not found[3].any()


@pytest.mark.slow
def test_the_second_derivative_of_a_profile_likelihood():
    exact = dataclasses.replace(SPEC, tolerance=1e-13)

    def profile(theta):
        return fgp.fit(KEY, RUNS, Y, exact, fixed={"ranges": {"b": theta}}).log_likelihood

    expected = (profile(0.81) - 2 * profile(0.8) + profile(0.79)) / 1e-4
    assert jax.jit(jax.hessian(profile))(0.8) == pytest.approx(float(expected), rel=2e-3)


@pytest.mark.slow
def test_a_fit_that_stops_where_the_objective_is_highest_has_no_derivative():
    @dataclasses.dataclass(frozen=True)
    class Stuck(parts.Kernel):
        """Either sign of `shift` would fit better, but at 0 the search has no slope to follow."""

        def parameters(self):
            return {"shift": parts.Parameter(0.0, 1.0, -3, 3, log=False)}

        def __call__(self, pairs, values):
            return parts.Matern52()(pairs.total_squared() / (1 + values["shift"] ** 2))

    spec, short = dataclasses.replace(SPEC, kernel=Stuck()), dict.fromkeys(SPACE.names, 0.2)
    with pytest.raises(fgp.InputError, match="no reliable derivative"):
        jax.grad(lambda y: fgp.fit(KEY, RUNS, y, spec, fixed={"ranges": short}).variance)(Y)


@pytest.mark.parametrize("optimizer", [lambda: optax.adam(0.05), optax.lbfgs])
def test_any_optax_optimizer_reaches_the_optimum_and_compiles_once(optimizer, compilations):
    spec = dataclasses.replace(SPEC, max_evaluations=1000)
    model = fgp.fit(KEY, RUNS, Y, spec, optimizer=optimizer())
    assert model.status.converged
    assert abs(model.log_likelihood - fgp.fit(KEY, RUNS, Y, SPEC).log_likelihood) < 1e-3
    with compilations() as seen:
        fgp.fit(KEY, RUNS, Y, spec, optimizer=optimizer())
    assert not seen


def test_an_optimizer_that_hardly_moves_has_not_converged():
    assert not fgp.fit(KEY, RUNS, Y, SPEC, optimizer=optax.adam(1e-12)).status.converged
