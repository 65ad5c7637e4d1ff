import jax
import numpy as np
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main

KEY, SPEC = jax.random.key(0), fgp.paper_model(starts=1)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)})
RUNS = fgp.Runs.from_unit(SPACE, np.mgrid[0:1:5j, 0:1:4j].reshape(2, -1).T)


def bowl(runs):
    return (runs["a"] - 0.3) ** 2 + 0.2 * (runs["b"] - 1) ** 2


def penalized(runs, penalty=1e3):
    return np.where(runs["b"] - runs["a"] > 2.9, penalty, bowl(runs))


def suggestion(y, runs=RUNS, **options):
    told = []
    return fgp.suggest(KEY, fgp.fit(KEY, runs, y, SPEC), tell=told.append, **options), told


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("penalty", [30, 1e3, 1e30, 1e300])
def test_a_penalty_of_any_size_counts_as_a_failure(sign, penalty):
    y = penalized(RUNS, penalty)
    run, (notice,) = suggestion(sign * y, maximize=sign < 0)
    good = y < penalty
    expected, _ = suggestion(sign * y[good], RUNS[good], maximize=sign < 0, failed=RUNS[~good])
    assert f"({np.sum(~good)} of 20) look like penalties" in notice
    np.testing.assert_allclose(run.unit, expected.unit, atol=0.01)
    assert bowl(run) < y.min() / 10


@pytest.mark.parametrize(
    ("steep", "maximize"),
    [(lambda y: np.expm1(6 * y), False), (lambda y: 7 - np.exp(6 * y), True)],
)
def test_a_heavy_tail_does_not_hide_the_optimum(steep, maximize):
    run, (notice,) = suggestion(steep(bowl(RUNS)), maximize=maximize)
    assert "heavy tail" in notice and bowl(run) < bowl(RUNS).min() / 2


def test_ordinary_outputs_are_left_alone_even_when_most_runs_crowd_the_optimum():
    crowd = np.random.default_rng(0).normal([0.65, 0.25], 0.01, (10, 2))
    for runs in (RUNS, RUNS[::2].append(fgp.Runs.from_unit(SPACE, crowd))):
        run, told = suggestion(bowl(runs), runs)
        assert told == []
        np.testing.assert_array_equal(run.unit, suggestion(bowl(runs), runs, robust=False)[0].unit)


def test_a_search_finds_the_optimum_and_says_what_it_did(caplog):
    history = fgp.minimize(KEY, penalized, SPACE, 20, initial=RUNS[::2], spec=SPEC)
    assert history.best_y < 1e-3 and history.y.max() == history.model.y.max() == 1e3
    assert "penalties" in str(history) and caplog.text.count("penalties") == 1


@pytest.mark.slow
def test_the_command_says_so_and_can_be_told_not_to(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fgp.save(fgp.fit(KEY, RUNS, penalized(RUNS), SPEC), "model.fgp")
    guarded, plain = (
        CliRunner().invoke(main, f"suggest model.fgp {flag}", catch_exceptions=False)
        for flag in ("", "--no-robust")
    )
    assert "Outputs of 1000 or more" in guarded.stderr and plain.stderr == ""
    assert guarded.stdout != plain.stdout
