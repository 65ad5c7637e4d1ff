"""Effective draws per second on example 2 with 40 runs, against a plain NumPyro model.

The plain model has the same priors on θ and ω, samples μ and σ under nearly flat priors, and
leaves the gradient of its `MultivariateNormal` to JAX. Both share four chains among two devices.
"""

import json
import time
from collections.abc import Callable
from pathlib import Path

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.infer import MCMC, NUTS, init_to_median

import fgp_jax as fgp
from experiments.bayes.reference import Reference

RESULTS = Path(__file__).parents[1] / "results"
DEVICES, CHAINS, WARMUP, DRAWS = 2, 4, 400, 1000


def figures(draws: dict, diverging: Array, steps: Array, cold: float, warm: float) -> dict:
    """The worst diagnostics over θ and ω, by ArviZ, and the times with and without compilation."""
    data = arviz.convert_to_dataset({name: np.asarray(draws[name]) for name in ("ranges", "omega")})
    ess = min(float(each.min()) for each in arviz.ess(data).values())
    return {
        "r_hat": round(max(float(each.max()) for each in arviz.rhat(data).values()), 4),
        "bulk_ess": round(ess),
        "divergences": int(np.sum(diverging)),
        "gradients_per_draw": round(float(np.mean(steps)), 1),
        "seconds_cold": round(cold, 2),
        "seconds_warm": round(warm, 2),
        "ess_per_second_cold": round(ess / cold, 1),
        "ess_per_second_warm": round(ess / warm, 1),
    }


def timed(call: Callable) -> tuple:
    """What a call returns, and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def ours(key: Array, runs: fgp.Runs, y: Array) -> dict:
    """`sample_posterior` with its defaults."""
    spec = fgp.paper_model(weighted=True)
    (_, cold), (posterior, warm) = (
        timed(lambda: fgp.sample_posterior(key, runs, y, spec)) for _ in range(2)
    )
    data = posterior.to_arviz()
    record = data.sample_stats
    return figures(data.posterior, record.diverging.values, record.n_steps.values, cold, warm)


def plain(key: Array, runs: fgp.Runs, y: Array, dense_mass: bool) -> dict:
    """NumPyro's NUTS on the model as one would write it down."""
    reference, scaled = Reference(runs), (y - y.mean()) / y.std()
    range_prior, omega_prior = reference.log_priors()

    def model() -> None:
        ranges = jnp.exp(numpyro.sample("ranges", range_prior))
        omega = jnp.exp(numpyro.sample("omega", omega_prior))
        mean = numpyro.sample("mean", dist.Normal(0, 100))
        scale = numpyro.sample("scale", dist.LogNormal(0, 10))
        covariance = scale**2 * reference.correlation(ranges, omega)
        numpyro.sample("y", dist.MultivariateNormal(jnp.full(len(y), mean), covariance), obs=scaled)

    def chain(key: Array) -> tuple[dict, dict]:
        kernel = NUTS(model, dense_mass=dense_mass, init_strategy=start)
        sampler = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, extra_fields=("diverging", "num_steps"))
        return sampler.get_samples(), sampler.get_extra_fields()

    start = init_to_median()
    keys = jax.random.split(key, (DEVICES, CHAINS // DEVICES))
    program = jax.pmap(lambda own: jax.lax.map(chain, own))
    compiled, compilation = timed(lambda: program.lower(keys).compile())
    result, warm = timed(lambda: compiled(keys))
    draws, record = jax.tree.map(lambda a: np.concatenate(np.asarray(a)), result)
    return figures(draws, record["diverging"], record["num_steps"], compilation + warm, warm)


if __name__ == "__main__":
    fgp.setup(devices=DEVICES, cache=False)
    design_key, sampler_key = jax.random.split(jax.random.key(0))
    design = fgp.design(design_key, fgp.simulators.example2_space(), 40)
    problem = (sampler_key, design, fgp.simulators.example2(design))
    rows = {"sample_posterior": ours(*problem)}
    for label, dense in (("plain NumPyro", False), ("plain NumPyro, dense mass", True)):
        print(rows, flush=True)
        rows[label] = plain(*problem, dense)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "bayes_speed.json").write_text(json.dumps(rows, indent=1) + "\n")
    print(json.dumps(rows, indent=1))
