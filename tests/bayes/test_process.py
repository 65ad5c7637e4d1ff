import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import fgp_jax as fgp

X = np.linspace(0, 1, 7)
RUNS, Y = fgp.Runs(fgp.Space({"a": (0, 1)}), {"a": X}), np.sin(5 * X)
SPEC = fgp.paper_model("gaussian", nugget=0.1)


def kernel(theta, at=X):
    return np.exp(-0.5 * (at[:, None] - X) ** 2 / theta**2)


def users_model(y=None):
    theta = numpyro.sample("ranges[a]", dist.LogNormal(-1, 1))
    given = {"mean": 2.0, "variance": 3.0, "noise_variance": 0.5}
    numpyro.sample("y", fgp.numpyro_process(SPEC, {"ranges": {"a": theta}}, RUNS, **given), obs=y)


def test_a_users_model_observes_the_process_and_draws_from_it():
    covariance = 3 * kernel(0.3) + 0.8 * np.eye(7)
    found = log_density(users_model, (Y,), {}, {"ranges[a]": 0.3})[0]
    expected = stats.multivariate_normal(np.full(7, 2.0), covariance).logpdf(Y)
    assert found == pytest.approx(expected + stats.lognorm(1, scale=np.exp(-1)).logpdf(0.3))
    draws = Predictive(users_model, {"ranges[a]": np.full(10_000, 0.3)})(jax.random.key(0))["y"]
    np.testing.assert_allclose(np.mean(np.asarray(draws), axis=0), 2, atol=0.08)
    np.testing.assert_allclose(np.cov(np.asarray(draws).T), covariance, atol=0.2)


def test_the_process_survives_pickling():
    given = {"mean": 2.0, "variance": 3.0, "noise_variance": 0.5}
    process = fgp.numpyro_process(SPEC, {"ranges": {"a": 0.3}}, RUNS, **given)
    expected = stats.multivariate_normal(np.full(7, 2.0), 3 * kernel(0.3) + 0.8 * np.eye(7))
    assert pickle.loads(pickle.dumps(process)).log_prob(Y) == pytest.approx(expected.logpdf(Y))


def test_draws_become_the_mixture_of_their_processes(tmp_path):
    theta, mean, variance = np.array([[0.2, 0.3, 0.5], [0, 1, -1], [1, 2, 3]])
    at, draws = np.array([0.1, 0.95]), {"ranges[a]": theta, "another site": theta}
    model = fgp.model_from_draws(SPEC, draws, RUNS, Y, mean=mean, variance=variance)
    means, variances = [], []
    for each, mu, sigma2 in zip(theta, mean, variance, strict=True):
        weights = np.linalg.solve(kernel(each) + 0.1 * np.eye(7), kernel(each, at).T)
        means.append(mu + (Y - mu) @ weights)
        variances.append(sigma2 * (1 - np.sum(kernel(each, at).T * weights, axis=0)))
    fgp.save(model, tmp_path / "m.fgp")
    found = fgp.predict(fgp.load(tmp_path / "m.fgp"), fgp.Runs(RUNS.space, {"a": at}))
    np.testing.assert_allclose(found.mean, np.mean(means, axis=0))
    np.testing.assert_allclose(found.std**2, np.mean(variances, axis=0) + np.var(means, axis=0))
    with pytest.raises(fgp.InputError, match=r"the draws lack ranges\[a\]"):
        fgp.model_from_draws(SPEC, {}, RUNS, Y)


def test_with_known_noise_a_site_named_variance_is_not_read_in_silence():
    draws, data = {"ranges[a]": np.array([0.2, 0.3, 0.5]), "variance": np.full(3, 3.0)}, (RUNS, Y)
    with pytest.warns(UserWarning, match="over the variance of y"):
        relative = fgp.model_from_draws(SPEC, draws, *data, noise_variance=0.5)
    told = fgp.model_from_draws(SPEC, draws, *data, variance=draws["variance"], noise_variance=0.5)
    np.testing.assert_allclose([relative.variance, told.variance], [3 * Y.var(), 3])


def test_outputs_may_depend_on_a_site_at_any_size():
    x = np.linspace(0, 1, 501)
    runs = fgp.Runs(RUNS.space, {"a": x})

    def larger():
        factor = numpyro.sample("factor", dist.ImproperUniform(dist.constraints.real, (), ()))
        fgp.numpyro_model(runs, factor * np.sin(5 * x), SPEC, fixed={"ranges": {"a": 0.3}})

    # With σ² integrated out, the density is that of the outputs over the factor to the n − 1.
    slope = jax.jit(jax.grad(lambda factor: log_density(larger, (), {}, {"factor": factor})[0]))
    assert slope(2.0) == pytest.approx(-500 / 2)
