import jax
import numpy as np
from matplotlib.figure import Figure

import fgp_jax as fgp
from fgp_jax.report.pictures import effect
from tests.gp.problems import KEY, PAPER

SPACE = fgp.Space(curves={"f": fgp.Curve(14, 4)})
T = np.linspace(0, 1, 401)


def test_where_runs_hardly_vary_the_effect_does_not_ring():
    spread = np.where(np.abs(np.arange(14) - 6.5) < 3, 1.0, 1e-4)
    runs = fgp.Runs(SPACE, {"f": np.random.default_rng(0).random((28, 14)) * spread})
    y = np.trapezoid(runs.curve("f", T) * (1 + T), T)
    # Its heavy weights at both ends make this model's own derivative ring there.
    spec = fgp.ModelSpec(kernel=PAPER.kernel, weighting=fgp.parts.BetaWeights())
    fixed = {"ranges": {"f": 0.1}, "omega": {"f": (0.05, 0.05)}}
    model = fgp.fit(KEY, runs, y, spec, fixed=fixed)

    def slope(model, varied=True):
        return fgp.mean_derivative(KEY, model, "f", T, sample=runs, varied=varied)

    found = slope(model)
    assert np.abs(slope(model, False).interval()).max() > 20 > 3 > np.abs(found.interval()).max()
    np.testing.assert_allclose(found.mean[140:260], 1 + T[140:260], rtol=0.1)
    np.testing.assert_allclose(jax.jit(slope)(model).mean, found.mean, atol=1e-4)
    effect(model, found, ax=(ax := Figure().add_subplot()))
    assert list(np.isnan(ax.lines[-1].get_ydata()[[0, 200, 400]])) == [True, False, True]
