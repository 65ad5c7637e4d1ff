import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import fgp_jax as fgp

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)}, {"f": fgp.Curve(2, 2)})
RUNS = fgp.Runs.from_unit(SPACE, stats.qmc.Halton(4, seed=0).random(30))
T = np.linspace(0, 1, 11)


def history(runs, t=T):
    """It shows a² and f, but nothing of b."""
    return fgp.OutputCurve(t, runs["a"][:, None] ** 2 * np.sin(np.pi * t) + runs.curve("f", t))


@pytest.fixture(scope="module")
def model():
    y = {"force": history(RUNS), "mass": RUNS["a"] + RUNS["b"]}
    spec = fgp.paper_model("gaussian", starts=1, max_range=30)
    return fgp.fit(KEY, RUNS, y, spec, routes=["components"])


TRUTH = fgp.Runs(SPACE, {"a": [0.6], "b": [1.0], "f": [[0.3, 0.7]]})


@pytest.mark.slow
def test_what_the_target_fixes_is_found_and_what_it_leaves_open_shows_in_the_ranges(model):
    found = fgp.match(
        KEY, model, history(TRUTH, np.linspace(0, 1, 6)), output="force", tolerance=0.01
    )
    assert abs(found.best["a"][0]) == pytest.approx(0.6, abs=0.02)
    np.testing.assert_allclose(found.best["f"], TRUTH["f"], atol=0.02)
    (least, most), a = found.ranges["b"], found.alike["a"]
    assert least < 0.3 and most > 3.7
    assert (
        a.min() < 0 < a.max() and abs(abs(a) - 0.6).max() < 0.06
    )  # both roots, and nothing between
    misfits = (
        np.asarray(fgp.predict(model["force"], found.alike).mean)[:, ::2]
        - history(TRUTH).values[:, ::2]
    )
    assert np.sqrt(np.mean(misfits**2, axis=1)).max() <= np.hypot(found.misfit, 0.01) + 1e-9
    assert fgp.plots.matching(found, "f", ax=Figure().add_subplot()).lines


@pytest.mark.slow
def test_known_inputs_and_limits_narrow_a_match(model):
    known = {"b": 1.0, "f": [0.3, 0.7]}
    found = fgp.match(
        KEY, model, history(TRUTH), output="force", known=known, subject_to="mass <= 1"
    )
    np.testing.assert_allclose(
        found.alike.matrix[:, 1:], np.tile([1, 0.3, 0.7], (len(found.alike), 1))
    )
    assert found.ranges["a"][0] <= -0.6 <= found.ranges["a"][1] < 0


def test_a_number_is_matched_too(model):
    known = TRUTH.in_space(fgp.Space({"b": (0, 9)}))
    found = fgp.match(KEY, model["mass"], 1.25, known=known)
    assert found.best["a"][0] == pytest.approx(0.25, abs=0.01) and "from" in str(found)


def test_bad_targets_are_refused(model):
    causes = [
        (fgp.OutputCurve(1000 * T, np.ones((1, 11))), "beyond the model's times"),
        (np.ones(7), "11 values at model.t"),
        (np.full(11, np.nan), "one run"),
    ]
    for target, cause in causes:
        with pytest.raises(fgp.InputError, match=cause):
            fgp.match(KEY, model["force"], target)
    with pytest.raises(fgp.InputError, match="one finite number"):
        fgp.match(KEY, model["mass"], history(TRUTH))
