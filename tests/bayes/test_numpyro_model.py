import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats

import fgp_jax as fgp
from fgp_jax.bayes.chains import checked_target, potential


def test_the_sampler_and_the_public_model_have_one_density(problem):
    runs, y, _ = problem
    spec = fgp.paper_model(weighted=True, nugget="estimate", max_range=2.0)
    options = {
        "priors": {"omega": dist.Gamma(2.0, 1.0), "variance": dist.Uniform(0.1, 9.0)},
        "fixed": {"ranges": {"a": 0.5}},
        "noise_variance": 0.01,
    }
    noise = np.full(len(y), 0.01)
    target = checked_target(runs, y, noise, spec, options["priors"], options["fixed"])
    priors, structure = target.priors, target.training.structure

    def sites(position):
        values = structure.unpack(priors.constrain(target.declared, position)[0])
        named = {"ranges[f]": values["ranges"][1], "omega[f]": values["omega"][0]}
        return named | {name: values[name] for name in ("nugget", "variance")}

    @jax.jit
    def both(position):
        public = log_density(fgp.numpyro_model, (runs, y, spec), options, sites(position))[0]
        slopes = jnp.vstack(jax.tree.leaves(jax.jacfwd(sites)(position)))
        return public + jnp.linalg.slogdet(slopes)[1], -potential(target, position)

    public, ours = np.transpose([both(p) for p in np.random.default_rng(0).normal(0, 2, (5, 5))])
    assert np.ptp(ours) > 1
    assert np.ptp(public - ours) < 1e-8


def test_a_larger_model_gets_the_density_of_its_outputs():
    """A huge normal prior on the mean is flat, and with known noise σ² is a parameter."""
    x = np.linspace(0, 1, 7)
    runs, spec = fgp.Runs(fgp.Space({"a": (0, 1)}), {"a": x}), fgp.paper_model("gaussian")

    def ours(y):
        def larger():
            factor = numpyro.sample("factor", dist.ImproperUniform(dist.constraints.real, (), ()))
            fixed = {"ranges": {"a": 0.3}, "variance": 2.0}
            fgp.numpyro_model(runs, factor * y, spec, fixed=fixed, noise_variance=0.1)

        return log_density(larger, (), {}, {"factor": 3.0})[0]

    def exact(y):
        kernel = 2 * y.var() * np.exp(-0.5 * (x[:, None] - x) ** 2 / 0.3**2) + 0.1 * np.eye(7)
        return stats.multivariate_normal(cov=kernel + 1e7).logpdf(y)

    gaps = [float(jax.jit(ours)(y)) - exact(3 * y) for y in (np.sin(4 * x), 5 * x**2)]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.mark.slow
def test_variational_inference_finds_the_posterior(problem, posterior):
    guide = autoguide.AutoMultivariateNormal(fgp.numpyro_model)
    runs, y, spec = problem
    svi = SVI(
        fgp.numpyro_model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(), runs=runs, spec=spec
    )

    @jax.jit
    def median(key):
        return guide.median(svi.run(key, 2000, y=y, progress_bar=False).params)

    with jax.numpy_rank_promotion("allow"):  # NumPyro's own TruncatedNormal needs it
        found = median(jax.random.key(0))
    for name, draws in posterior.draws["ranges"].items():
        assert 0.15 < np.mean(draws < found[f"ranges[{name}]"]) < 0.85
