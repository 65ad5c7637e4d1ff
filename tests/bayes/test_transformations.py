import subprocess
import sys

import pytest

BATCH = """
import jax, numpy as np, fgp_jax as fgp
fgp.setup(devices=2)
x = np.linspace(0, 1, 18)
runs = fgp.Runs(fgp.Space({"a": (0, 1)}), {"a": x})
y = np.sin(4 * x) + 0.1 * np.random.default_rng(0).normal(size=18)

def replicate(y):
    spec, key = fgp.paper_model(), jax.random.key(0)
    options = {"chains": 2, "warmup": 100, "draws": 100, "keep": 50}
    posterior = fgp.sample_posterior(key, runs, y, spec, noise_variance=0.01, **options)
    return posterior.status.ok, fgp.leave_one_out(posterior)

ok, left_out = jax.jit(jax.vmap(replicate))(np.stack([y, y * np.nan, -y]))
assert ok.tolist() == [True, False, True]
for sign, row in ((1, 0), (-1, 2)):
    assert np.std(left_out.mean[row] - sign * np.sin(4 * x)) < 0.1
    assert 0.1 < np.median(left_out.std[row]) < 0.15
"""


@pytest.mark.slow
def test_a_batch_of_posteriors_neither_hangs_nor_shares_a_failure():
    subprocess.run([sys.executable, "-W", "error", "-c", BATCH], check=True, timeout=600)
