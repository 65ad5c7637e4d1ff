import jax
import numpyro.distributions as dist
import pytest

import fgp_jax as fgp

EVERYTHING = {"ranges": {"a": 1.0, "f": 1.0}, "omega": {"f": (1.0, 1.0)}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": dist.Gamma(2, 1)}, "priors must be a dict"),
        ({"priors": {"range": dist.Gamma(2, 1)}}, "did you mean 'ranges'"),
        ({"priors": {"omega": {"a": dist.Gamma(2, 1)}}}, "unknown input in the priors of omega"),
        ({"priors": {"ranges": 0.5}}, "to set a value, use fixed="),
        ({"priors": {"ranges": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"ranges": dist.Normal(1, 1)}}, r"ranges\[a\] must allow only positive"),
        ({"priors": {"ranges": dist.Uniform(-1, 1)}}, "only positive"),
        ({"priors": {"ranges": dist.Gamma(2, 1).expand([2])}}, "use a dict by input name"),
        ({"priors": {"omega": dist.Dirichlet(jax.numpy.ones(2))}}, "density in each"),
        ({"priors": {"ranges": {"a": dist.Gamma(2, 1)}}, "fixed": EVERYTHING}, "both fixed and"),
        ({"fixed": EVERYTHING}, "nothing to sample"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"warmup": 0}, "warmup must be a whole number"),
        ({"keep": 0}, "keep must be a whole number"),
        ({"target_acceptance": 90}, "between 0 and 1"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.sample_posterior(jax.random.key(0), *problem, **options)


def test_runs_too_few_for_a_variance_are_refused(problem):
    runs, y, spec = problem
    with pytest.raises(fgp.InputError, match="fewer than 5"):
        fgp.sample_posterior(jax.random.key(0), runs[:4], y[:4], spec)
