import dataclasses
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import fgp_jax as fgp
from fgp_jax.bayes.diagnostics import diagnose, mixing_of, rank_probabilities
from fgp_jax.model_files.archive import write_archive

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

KEY = jax.random.key(1)
T = np.linspace(0, 1, 11)


def test_new_data_of_the_same_shape_compile_nothing(problem, posterior, compilations, terminal):
    runs, y, spec = problem
    with compilations() as seen, terminal() as screen:
        other = fgp.sample_posterior(KEY, runs[:15], y[:15] ** 2, spec)
    assert seen == []
    assert other.ranges != posterior.ranges
    assert "1400/1400" in screen.getvalue()


def test_chains_differ_and_converge(posterior):
    assert posterior.draws["omega"]["f"].shape == (4, 1000, 2)
    assert len(np.unique(posterior.draws["ranges"]["a"][:, 0])) == 4
    assert posterior.status.converged and posterior.diagnostics.problems == []
    median = np.median(posterior.draws["ranges"]["a"])
    assert posterior.ranges["a"] == pytest.approx(median, rel=1e-5)


def test_short_chains_warn_with_advice(problem):
    with pytest.warns(fgp.SamplingWarning, match="effective sample size is .* Raise draws"):
        short = fgp.sample_posterior(KEY, *problem, draws=20)
    assert not short.status.converged and "not converged" in str(short.status)
    assert short.notices == short.diagnostics.problems != []


def test_diagnostics_agree_with_arviz(posterior):
    data, ours = posterior.to_arviz(), posterior.diagnostics
    # Two draws are equally far from the median, and rounding ranks them: that moves R-hat by 1e-5.
    for found, theirs, tolerance in (
        (ours.r_hat, arviz.rhat(np.log(getattr(data.posterior, "dataset", data.posterior))), 1e-4),
        (ours.ess_bulk, arviz.ess(data, method="bulk"), 0.03),
        (ours.ess_tail, arviz.ess(data, method="tail", prob=(0.05, 0.95)), 0.03),
    ):
        expected = [*theirs["ranges"].sel(input=["a", "f"]), *theirs["omega"].sel(curve="f")]
        assert list(found) == ["ranges[a]", "ranges[f]", "omega[f][0]", "omega[f][1]"]
        np.testing.assert_allclose(list(found.values()), np.array(expected), rtol=tolerance)
    assert data.sample_stats["diverging"].sum() == ours.divergences
    energy = np.asarray(data.sample_stats["energy"])
    assert (np.mean(np.diff(energy) ** 2, axis=1) > 0.3 * energy.var(axis=1)).all()


def test_each_kind_of_bad_chain_is_named():
    draws = np.random.default_rng(0).normal(size=(4, 500, 4))
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 3
    draws[..., 3] = 0.7
    diverging = np.arange(2000).reshape(4, 500) < 30
    found = diagnose(["good", "shifted", "wider", "stuck"], jax.jit(mixing_of)(draws), diverging)
    assert [label for label, value in found.r_hat.items() if value < 1.01] == ["good"]
    assert found.ess_bulk["good"] > 1500 and found.ess_bulk["stuck"] < 10
    cures = ("Raise warmup", "Raise draws", "Raise target_acceptance")
    assert all(cure in problem for cure, problem in zip(cures, found.problems, strict=True))


def test_importance_intervals_match_the_formula_on_all_draws(posterior):
    r = 5**0.5 / posterior.draws["ranges"]["a"]
    exact = 1 - (1 + r + r**2 / 3) * np.exp(-r)
    lower, upper = posterior.importance_intervals(0.8)["a"]
    assert [(exact < lower).mean(), (exact < upper).mean()] == pytest.approx([0.1, 0.9], abs=0.06)
    assert fgp.importance(posterior)["a"] == pytest.approx(exact.mean(), abs=exact.std() / 4)
    ranks = posterior.rank_probabilities()
    assert ranks["a"][0] > 0.95 and ranks["f"][1] == ranks["a"][0]
    with pytest.raises(fgp.InputError, match="level must lie between 0 and 1"):
        posterior.importance_intervals(90)


def test_tied_inputs_share_their_ranks():
    found = rank_probabilities(np.array([[0.9, 0.0, 0.0], [0.1, 0.5, 0.2]]))
    np.testing.assert_allclose(found, [[0.5, 0, 0.5], [0.5, 0.25, 0.25], [0, 0.75, 0.25]])


def test_the_band_finds_where_the_curve_acts(posterior):
    (lower, upper), mean = posterior.weight_band("f", T), fgp.weight_curve(posterior, "f", T)
    assert lower[8] < mean[8] < upper[8] and upper[1] < lower[8]


def test_plots_show_the_intervals(posterior):
    bars, curve, plain = Figure().subplots(3)
    fgp.plots.importance(posterior, level=0.8, ax=bars)
    ends = [segment[:, 0] for segment in bars.collections[0].get_segments()]
    np.testing.assert_allclose(ends, list(posterior.importance_intervals(0.8).values()))
    assert "80% credible" in bars.get_xlabel()
    fgp.plots.weight_curve(posterior, "f", ax=curve)
    heights = curve.collections[0].get_paths()[0].vertices[:, 1]
    lower, upper = posterior.weight_band("f", curve.lines[0].get_xdata())
    assert (heights.min(), heights.max()) == pytest.approx((lower.min(), upper.max()))
    assert fgp.plots.weight_curve(posterior, "f", level=None, ax=plain).get_legend() is None


def test_draws_too_large_to_store_predict_the_same(problem, posterior):
    new = fgp.Runs.from_unit(posterior.space, problem[0].unit[::-1] ** 2)
    lean = dataclasses.replace(posterior, _process=posterior._process.replace(solutions=None))
    stored, recomputed = fgp.predict(posterior, new), fgp.predict(lean, new)
    np.testing.assert_allclose(
        [recomputed.mean, recomputed.std], [stored.mean, stored.std], rtol=1e-6
    )


def test_a_saved_posterior_is_the_same_posterior(posterior, tmp_path):
    fgp.save(posterior, tmp_path / "posterior.fgp")
    loaded = fgp.load(tmp_path / "posterior.fgp")
    assert jax.tree.structure(loaded) == jax.tree.structure(posterior)
    for found, expected in zip(*map(jax.tree.leaves, (loaded, posterior)), strict=True):
        assert found.dtype == expected.dtype
    np.testing.assert_equal(loaded.draws, posterior.draws)
    assert str(loaded) == str(posterior)
    assert all(word in str(loaded) for word in ("R-hat", "bulk ESS", "divergences"))
    assert "omega[f][1]" in fgp.describe(loaded, details=True)


def test_a_posterior_file_without_its_draws_is_refused(posterior, tmp_path, monkeypatch):
    def drop_draws(path, document, arrays):
        write_archive(path, document, arrays)
        damaged = arrays | {"chains/vectors": np.zeros((4, 1000, 3))}
        write_archive(tmp_path / "other.fgp", document, damaged)

    monkeypatch.setattr("fgp_jax.models.saving.write_archive", drop_draws)
    fgp.save(posterior, tmp_path / "posterior.fgp")
    with pytest.raises(fgp.InputError, match="damaged.*chains/vectors has shape"):
        fgp.load(tmp_path / "other.fgp")


WITHOUT_NUMPYRO = """
import sys
sys.modules["numpyro"] = sys.modules["arviz"] = None
import jax, fgp_jax as fgp
fgp.setup(devices=2)
posterior = fgp.load(sys.argv[1])
print(posterior.diagnostics.r_hat["ranges[a]"])
fgp.sample_posterior(jax.random.key(0), posterior.runs, posterior.y)
"""


def test_only_sampling_needs_numpyro(posterior, tmp_path):
    fgp.save(posterior, tmp_path / "posterior.fgp")
    command = [sys.executable, "-c", WITHOUT_NUMPYRO, tmp_path / "posterior.fgp"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert float(done.stdout) == posterior.diagnostics.r_hat["ranges[a]"]
    assert "pip install 'fgp_jax[bayes]'" in done.stderr.splitlines()[-1]
