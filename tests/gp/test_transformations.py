import subprocess
import sys

import jax
import numpy as np
import pytest

import fgp_jax as fgp
from tests.gp.problems import KEY, PAPER, SPACE, draw, simulate

BATCHED_FITS = """
import jax, numpy as np, fgp_jax as fgp
fgp.setup()
space = fgp.Space({f"x{i}": (0, 1) for i in range(3)}, {f"f{i}": fgp.Curve() for i in range(3)})
unit = np.random.default_rng(0).random((64, 40, space.width))
y = np.sin(3 * unit[..., 0]) + unit[..., 3:10].mean(axis=-1) ** 2
y[5, 0] = np.nan
keys = jax.random.split(jax.random.key(0), 64)

def replicate(key, unit, y):
    runs = fgp.Runs.from_unit(space, unit)
    model = fgp.fit(key, runs, y, fgp.paper_model(starts=2, max_range=20.0))
    return model, fgp.predict(model, runs).mean

models, means = jax.jit(jax.vmap(replicate))(keys, unit, y)
good = np.arange(64) != 5
np.testing.assert_array_equal(models.status.ok, good)
np.testing.assert_allclose(means[good], y[good], atol=1e-5)
alone, _ = replicate(keys[9], unit[9], y[9])
np.testing.assert_allclose(models.log_likelihood[9], alone.log_likelihood, atol=1e-3)
np.testing.assert_allclose(models.ranges["x0"][9], alone.ranges["x0"], rtol=1e-2)
"""


@pytest.mark.slow
def test_vmapped_fits_finish_and_a_bad_one_spoils_no_other():
    # A deadlock cannot be interrupted from inside its process.
    subprocess.run([sys.executable, "-c", BATCHED_FITS], check=True, timeout=300)


def test_new_data_names_and_bounds_compile_nothing(compilations):
    def use(runs):
        model = fgp.fit(KEY, runs, simulate(runs), PAPER)
        return fgp.predict(model, runs), fgp.leave_one_out(model), fgp.importance(model)

    with compilations() as seen:
        jax.jit(lambda x: x + 1)(np.zeros(1))
    assert seen
    use(draw())
    curves = dict.fromkeys("rs", fgp.Curve(5, 4, bounds=(2, 9)))
    with compilations() as seen:
        use(draw(seed=1, space=SPACE))
        use(draw(23, space=fgp.Space({"p": (1, 2), "q": (3, 4)}, curves)))
    assert not seen


def test_importing_changes_no_setting():
    check = "import jax, fgp_jax; fgp_jax.fit; assert not jax.config.jax_enable_x64"
    subprocess.run([sys.executable, "-c", check], check=True, timeout=300)
