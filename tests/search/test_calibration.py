"""Unknown inputs from measurements of several outputs and experiments."""

import jax
import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp
from fgp_jax.cli import main

KEY, T = jax.random.key(0), np.linspace(0, 1, 25)
SPACE = fgp.Space({"k": (0, 1), "c": (0, 1), "load": (0, 1)})
LOADS = np.array([0.2, 0.5, 0.9])


def outputs(k, c, load):
    """Linear in the unknowns, so that the posterior has a closed form."""
    sway = k[:, None] * T[None] + (c * (1 + load))[:, None] * np.sin(3 * T)[None]
    return {"sway": fgp.OutputCurve(T, sway), "end": k + c * load, "sum": k + c + load}


def measured(k, c):
    return outputs(np.full(3, k), np.full(3, c), LOADS)


@pytest.fixture(scope="module")
def model():
    runs = fgp.random_runs(KEY, SPACE, 40)
    return fgp.fit(KEY, runs, outputs(*runs.matrix.T), fgp.auto_model(quick=True))


def test_intervals_are_those_of_least_squares(model):
    y = measured(0.5, 0.4)["end"] + np.array([0.01, -0.02, 0.015])
    found = fgp.match(KEY, model, {"end": y}, known={"load": LOADS}, noise=0.02)
    design = np.column_stack([np.ones(3), LOADS])
    stds = 0.02 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    for name, mean, std in zip("kc", np.linalg.lstsq(design, y)[0], stds, strict=True):
        assert found.interval(name) == pytest.approx(
            mean + 1.645 * std * np.array([-1, 1]), abs=0.3 * std
        )
    assert "k: " in str(found)


def test_correlated_errors_widen_the_intervals(model):
    rng, true = np.random.default_rng(0), measured(0.5, 0.4)["sway"].values
    factor = np.linalg.cholesky(np.exp(-abs(T[:, None] - T[None]) / 0.3))
    widths = []
    for noise in (white := rng.normal(size=true.shape), white @ factor.T):
        found = fgp.match(KEY, model, {"sway": true + 0.02 * noise}, known={"load": LOADS})
        widths.append(np.ptp(found.interval("k")))
        assert found.fits["sway"].noise == pytest.approx(0.02, rel=0.5)
        assert not found.notices
    design = np.column_stack([np.tile(T, 3), np.outer(1 + LOADS, np.sin(3 * T)).ravel()])
    whitened = np.linalg.solve(np.kron(np.eye(3), factor), design)
    for width, own in zip(widths, (design, whitened), strict=True):
        assert width == pytest.approx(
            3.29 * 0.02 * np.linalg.inv(own.T @ own)[0, 0] ** 0.5, rel=0.4
        )


def test_what_the_data_cannot_tell_is_said(model):
    y, known = measured(0.5, 0.4), {"load": LOADS}
    assert "cannot tell 'k' and 'c' apart" in str(
        fgp.match(KEY, model, {"sum": y["sum"]}, known=known)
    )
    wrong = y["sway"].values + 0.3 * np.cos(9 * T)[None]
    assert "No input explains 'sway'" in str(fgp.match(KEY, model, {"sway": wrong}, known=known))
    with pytest.raises(fgp.InputError, match="one for each of the 3 experiments, got 2"):
        fgp.match(KEY, model, y, known={"load": LOADS[:2]})


def test_a_table_of_experiments_from_the_shell(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fgp.save(model, "model.fgp")
    y = measured(0.7, 0.2)
    sway = {f"sway@{t}": column for t, column in zip(T, y["sway"].values.T, strict=True)}
    pd.DataFrame({"load": LOADS, "end": y["end"]} | sway).to_csv("tests.csv", index=False)
    unknown = ["--unknown", "k", "--unknown", "c", "--output", "sway", "--output", "end"]
    main(
        ["match", "model.fgp", "tests.csv", *unknown, "--plot", "fit.png", "-o", "draws.csv"],
        standalone_mode=False,
    )
    assert pd.read_csv("draws.csv")[["k", "c"]].mean().tolist() == pytest.approx(
        [0.7, 0.2], abs=0.01
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
