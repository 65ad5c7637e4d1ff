import pytest

import fgp_jax as fgp
from fgp_jax.cli.options import chosen_spec
from tests.gp.problems import KEY, draw, simulate


@pytest.mark.parametrize("kind", ["auto", "paper"])
@pytest.mark.parametrize(
    ("text", "nugget"), [("estimate", "estimate"), ("none", None), ("1e-3", 1e-3)]
)
def test_each_nugget_reaches_each_model(kind, text, nugget):
    assert (chosen_spec(kind, None, False, text) or fgp.auto_model()).nugget == nugget


@pytest.mark.parametrize("text", ["-1", "nan", "inf", "some"])
def test_what_is_no_nugget_is_refused(text):
    with pytest.raises(fgp.InputError, match="--nugget must be"):
        chosen_spec("auto", None, False, text)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_automatic_model_without_a_nugget_passes_through_its_runs():
    runs = draw()
    y = simulate(runs) + 0.1 * draw(seed=1)["a"]
    model = fgp.fit(KEY, runs, y, chosen_spec("auto", None, False, "none"))
    assert fgp.predict(model, runs).mean == pytest.approx(y, abs=1e-4)
    assert str(model).startswith("Automatic model")
