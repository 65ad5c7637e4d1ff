import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

RNG, T = np.random.default_rng(0), np.arange(150)


def read(values):
    table = pd.DataFrame(values, columns=[f"rain@{t}" for t in T]).assign(y=values.sum(axis=1))
    return fgp.read_table(table, output="y").runs


def test_for_a_number_bursts_keep_every_sample_and_noise_does_not():
    bursts = RNG.exponential(size=(20, 150)) * (RNG.random((20, 150)) < 0.1)
    np.testing.assert_allclose(read(bursts).curve("rain", T), bursts, atol=1e-9)
    with pytest.warns(fgp.TableWarning, match="lost"):
        assert read(RNG.normal(size=(20, 150))).space.curve("rain").size == 64


def test_one_more_run_on_its_own_grid_seldom_changes_the_basis(tmp_path):
    grids = [3.3 * np.r_[0, np.sort(RNG.random(30)), 1] ** 3 for _ in range(60)]
    long = pd.concat(
        pd.DataFrame({"run": i, "t": t, "f": np.sin(i + t)}) for i, t in enumerate(grids)
    )
    bases = set()
    for n in range(40, 60):
        long[long.run < n].to_csv(tmp_path / "long.csv", index=False)
        bases.add(fgp.read_table(tmp_path / "long.csv", sizes={"f": 6}).runs.space.bases)
    assert len(bases) <= 4
