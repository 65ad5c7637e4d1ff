from pathlib import Path

import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.runner.placeholders import formatted

ALPHA = 1.5641234567890123e-05
SPACE = fgp.Space({"alpha": (1e-5, 2e-5)}, {"f": fgp.Curve(2, 2, (-1e-4, 0), (0, 1e-3))})
RUNS = fgp.Runs(SPACE, {"alpha": [ALPHA], "f": [[-ALPHA, -ALPHA / 7]]})


def filled(deck):
    Path("deck").write_text(deck)
    return (fgp.run(RUNS, "echo 1", "o.csv", templates="deck").folders[0] / "deck").read_text()


@pytest.mark.parametrize(("spec", "width"), [("", 20), ("20", 20), ("16", 16), ("<10", 10)])
def test_a_number_fits_its_field_and_no_general_format_that_fits_is_nearer(spec, width):
    random = np.random.default_rng(0)
    exponents = np.concatenate([random.integers(-8, 19, 500), random.integers(-150, 150, 100)])
    for value in (random.normal(size=600) * 10.0**exponents).tolist():
        text = formatted(value, spec, 20)
        assert len(text) == width if spec else len(text) <= width
        others = [f"{value:#.{digits}g}" for digits in range(1, 18)]
        nearest = min(abs(float(other) - value) for other in others if len(other) <= width)
        assert abs(float(text) - value) <= nearest


def test_every_number_in_a_deck_fits_with_the_templates_own_sign_and_exponent(bench, capsys):
    numbers = filled("{{alpha}} -{{alpha}} {{f[0]}} {{f@0.0003}} {{f}}").replace(",", "").split()
    assert max(map(len, numbers)) == 20
    t = np.linspace(0, 1e-3, 101)
    f = -ALPHA * (1 - t * 6e3 / 7)
    expected = [ALPHA, -ALPHA, -ALPHA, f[30], *np.column_stack([t, f]).ravel()]
    np.testing.assert_allclose(np.array(numbers, float), expected, rtol=1e-13)
    assert "Nastran's 8), give the width, as in {{alpha:10}}." in capsys.readouterr().err


def test_a_template_may_add_an_exponent(bench):
    Path("deck").write_text("{{x}}e-10")
    runs = fgp.Runs(fgp.Space({"x": (0, 1)}), {"x": [1 / 3, 2.5e-6]})
    y = fgp.run(runs, "cat deck", "o.csv", templates="deck").y
    np.testing.assert_allclose(y, runs["x"] * 1e-10, rtol=1e-13)
    assert len(Path("o.runs/0001/deck").read_text()) == 20


@pytest.mark.parametrize(
    ("deck", "notice"),
    [
        ("{{alpha:.16e}}", "some solvers read only 20 characters"),
        ("{{alpha:.4f}}", "writes 0.0000 for 1.56412e-05"),
        ("{{f:.3f}}", "the table is not what the solver gets"),
        ("{{alpha:.6g}} {{alpha:10}} {{f:8}} {{run}}", None),
    ],
)
def test_a_format_that_may_mislead_the_solver_is_named(bench, capsys, deck, notice):
    filled(deck)
    said = capsys.readouterr().err
    assert notice in said if notice else "In deck" not in said


def test_finished_runs_whose_decks_overran_a_field_are_named(bench, capsys):
    for _ in range(2):
        filled("{{alpha}}")
    assert "misread" not in capsys.readouterr().err
    Path("o.runs/0001/deck").write_text(repr(ALPHA))  # as release 1.0.0 wrote it
    filled("{{alpha}}")
    assert "1 run had numbers of over 20 characters in deck" in capsys.readouterr().err
