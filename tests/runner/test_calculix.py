import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fgp_jax as fgp

EXPERIMENTS = Path(__file__).parents[2] / "experiments"

pytestmark = pytest.mark.skipif(not shutil.which("ccx"), reason="needs Debian's calculix-ccx")


@pytest.mark.slow
def test_the_deck_solves_and_gives_the_stored_angle(tmp_path):
    folder = EXPERIMENTS / "calculix"
    space = fgp.read_space(folder / "space.toml")
    stored = fgp.read_table(
        EXPERIMENTS / "results/calculix/results.csv", output="angle", space=space
    )
    command = [sys.executable, folder / "solver.py", "{input}"]
    found = fgp.run(stored.runs[0], command, tmp_path / "out.csv", templates=folder / "channel.inp")
    assert found.status == ("ok",), found.reasons
    # Another build of ccx may cut its increments elsewhere.
    assert found.y["angle"][0] == pytest.approx(stored.y[0], abs=0.1)
    # At 12.5 mm the die's reaction, less the blankholder's force, is 126.3 N on the half slice.
    punch = np.interp([0, 12.5], *found.y["punch"].of_run(0))
    assert punch == pytest.approx([0, 126.3 * 70 / 1000], abs=0.4)


def test_a_unit_cube_expands_by_its_small_coefficient(tmp_path):
    alpha = np.random.default_rng(0).uniform(1e-5, 2e-5, 8)
    assert {len(repr(each)) for each in alpha.tolist()} >= {21, 22}
    runs = fgp.Runs(fgp.Space({"alpha": (1e-5, 2e-5)}), {"alpha": alpha})
    command = ["sh", "-c", "ccx expansion && awk 'NF == 4 {print $2}' expansion.dat"]
    deck = Path(__file__).with_name("expansion.inp")
    found = fgp.run(runs, command, tmp_path / "out.csv", templates=deck)
    np.testing.assert_allclose(found.y, alpha, rtol=1e-6)
