import re

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from fgp_jax.cli import main


@pytest.mark.slow
def test_demo_predicts_well_ranks_the_inputs_and_writes_its_plots(tmp_path):
    folder = tmp_path / "new" / "plots"
    result = CliRunner().invoke(main, ["demo", "--out", str(folder)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    rmse, spread = re.search(
        r"new runs: (\S+) \(standard deviation: (\S+)\)", result.stdout
    ).groups()
    assert float(rmse) < 0.25 * float(spread)
    ranking = re.findall(r"^  ([xf]\d) ", result.stdout, re.MULTILINE)
    assert len(ranking) == 6 and set(ranking[-2:]) == {"x3", "f3"}
    assert float(re.search(r"predicted to (\S+)%", result.stdout)[1]) < 5
    pictures = list(folder.glob("*.png"))
    assert len(pictures) == 8 and all(imread(path).std() > 0.01 for path in pictures)
    assert "You can trust" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_folder_that_cannot_be_made_is_one_line(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path / "file" / "plots")])
    assert result.exit_code != 0 and not result.stdout
    assert len(result.stderr.splitlines()) == 1 and "plots" in result.stderr
