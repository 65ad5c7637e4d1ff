import shutil
import sys

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import fgp_jax as fgp
from experiments.paper import orders, tables
from experiments.paper.__main__ import main as compute
from experiments.paper.storage import RESULTS, load
from paper_figures.__main__ import draw_all


def run(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_every_experiment_figure_and_table_at_a_reduced_size(tmp_path, monkeypatch):
    results, out = tmp_path / "results", tmp_path / "figures"
    run(compute, "--reduced", "--out", results)
    monkeypatch.setattr(sys, "argv", ["figures", f"--results={results}", f"--out={out}", "--pdf"])
    with pytest.raises(SystemExit, match="0"):
        draw_all()
    assert len(list(out.glob("*.pdf"))) == 10
    assert [imread(path).std() > 0.01 for path in out.glob("*.png")] == [True] * 10
    for page in tables.PAGES:
        shutil.copy(tables.DOCS / page, tmp_path)
    run(tables.main, "--results", results, "--docs", tmp_path)
    assert "| paper | 37.07 |" in (tmp_path / "reproduction.md").read_text(encoding="utf-8")
    weighted = load(results, "example2")["capped"]["weighted"]
    assert tables.centre(weighted, "f1").mean() < 0.5 < tables.centre(weighted, "f2").mean()


def test_the_docs_hold_the_stored_results():
    for page, makers in tables.PAGES.items():
        text = (tables.DOCS / page).read_text(encoding="utf-8")
        assert [m.__name__ for m in makers if tables.markdown(m(RESULTS)) not in text] == []


def test_joining_the_test_sets_changes_no_curve():
    key, t = jax.random.key(0), np.random.default_rng(0).random(500)
    joined = orders.draw_test_sets(key, (1, 2, 3, 4, 5)).runs.curve("f2", t).reshape(5, 600, -1)
    for m, curves in enumerate(joined, 1):
        space = fgp.simulators.example2_space(order=m)
        own = fgp.random_runs(jax.random.fold_in(key, m), space, 600)
        np.testing.assert_allclose(curves, own.curve("f2", t), atol=1e-10)


def test_a_tie_does_not_count_as_ranking_last():
    values = np.array([[3, 3, 1, 2, 2, 1], [3, 1, 1, 2, 2, 0], [3, 3, 2, 2, 1, 0]])
    assert list(tables.ranks_last(values, slice(6))) == [True, False, False]
    assert list(tables.ranks_last(values, slice(3))) == [True, False, True]
