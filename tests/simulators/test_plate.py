import jax
import numpy as np

import fgp_jax as fgp
from fgp_jax.simulators import plate, plate_space


def test_an_even_plate_bends_as_timoshenko_tabulates():
    runs = fgp.Runs(plate_space(), {"thickness": np.full((1, 5, 5), 4.0)})
    rigidity = 210_000 * 4**3 / (12 * (1 - 0.3**2))
    np.testing.assert_allclose(plate(runs), 0.00772 * 1e-3 * 400**4 / rigidity, rtol=1e-3)


def test_it_is_the_same_when_mirrored_and_under_jit():
    maps = np.random.default_rng(0).uniform(3, 6, (2, 5, 5))
    runs, mirrored = (fgp.Runs(plate_space(), {"thickness": m}) for m in (maps, maps[:, ::-1]))
    np.testing.assert_allclose(jax.jit(plate)(runs), plate(mirrored))
