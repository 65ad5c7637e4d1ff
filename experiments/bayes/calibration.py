"""Simulation-based calibration (Talts et al., 2018) of the posterior of θ and ω.

Each data set has parameters from the default priors and outputs from the reference model. If the
sampler is right, the rank of each true value among the draws is uniform. The prior of μ and σ² is
improper, but the posterior of θ and ω ignores the outputs' location and scale, so any values do.
"""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fgp_jax as fgp
from experiments.bayes.reference import Reference
from fgp_jax.plots import Colour

RESULTS = Path(__file__).parents[1] / "results"
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "bayes_calibration.png"
DATA_SETS, RUNS, BINS = 200, 20, 10
SPACE = fgp.Space({"x1": (0, 1), "x2": (0, 1)}, {"f1": fgp.Curve(), "f2": fgp.Curve()})
# Every third draw is close to independent of the last, and 99 of them give 100 possible ranks.
CHAINS, DRAWS, THINNING, RANKED = 2, 150, 3, 99


def calibrate() -> dict:
    """Each parameter's rank in each data set, and how much the data told about it."""
    runs = fgp.design(jax.random.key(0), SPACE, RUNS)
    reference, spec = Reference(runs), fgp.paper_model(weighted=True)
    range_prior, omega_prior = reference.log_priors()

    @jax.jit
    def simulate(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        range_key, omega_key, output_key = jax.random.split(key, 3)
        ranges = jnp.exp(range_prior.sample(range_key))
        omega = jnp.exp(omega_prior.sample(omega_key))
        factor = jnp.linalg.cholesky(reference.correlation(ranges, omega))
        return ranges, omega, 3 + 2 * factor @ jax.random.normal(output_key, (RUNS,))

    labels = [f"θ {name}" for name in runs.space.names]
    labels += [f"ω{i} {name}" for name in runs.space.curves for i in (1, 2)]
    truths, medians, ranks, divergences = [], [], [], 0
    for key in jax.random.split(jax.random.key(1), DATA_SETS):
        data_key, sampler_key = jax.random.split(key)
        ranges, omega, y = simulate(data_key)
        with warnings.catch_warnings(action="ignore", category=fgp.SamplingWarning):
            posterior = fgp.sample_posterior(
                sampler_key, runs, y, spec, chains=CHAINS, warmup=150, draws=DRAWS, keep=1
            )
        named = posterior.draws
        columns = [each for name in ("ranges", "omega") for each in named[name].values()]
        draws = np.concatenate(np.dstack(columns))[::THINNING][:RANKED]
        truth = np.append(ranges, omega)
        ranks.append((draws < truth).sum(axis=0))
        truths.append(np.log(truth))
        medians.append(np.log(np.median(draws, axis=0)))
        divergences += posterior.diagnostics.divergences
    # Draws from the prior would have uniform ranks too, but would not follow the truth.
    follows = stats.pearsonr(truths, medians, axis=0).statistic
    parameters = {}
    for label, own, correlation in zip(labels, np.transpose(ranks), follows, strict=True):
        counts = np.bincount(own * BINS // (RANKED + 1), minlength=BINS)
        parameters[label] = {
            "counts": counts.tolist(),
            "p_value": round(float(stats.chisquare(counts).pvalue), 4),
            "correlation_with_truth": round(float(correlation), 3),
        }
    share = divergences / (DATA_SETS * CHAINS * DRAWS)
    return {"data_sets": DATA_SETS, "diverging": round(share, 5), "parameters": parameters}


def draw(result: dict) -> Figure:
    """One histogram of ranks for each parameter, over the band that holds 99% of uniform counts."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    band = stats.binom.interval(0.99, result["data_sets"], 1 / BINS)
    axes = figure.subplots(2, 4, sharex=True, sharey=True).ravel()
    for ax, (label, each) in zip(axes, result["parameters"].items(), strict=True):
        ax.axhspan(*band, color=Colour.LIGHT_GREY, zorder=0)
        ax.stairs(
            each["counts"], np.linspace(0, RANKED + 1, BINS + 1), color=Colour.BLUE, linewidth=1.6
        )
        ax.set_title(f"{label}, p = {each['p_value']:.2f}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(f"rank of the true value among {RANKED} draws", fontsize="medium")
    figure.supylabel("data sets", fontsize="medium")
    return figure


if __name__ == "__main__":
    fgp.setup()
    outcome = calibrate()
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "bayes_calibration.json").write_text(json.dumps(outcome) + "\n")
    draw(outcome).savefig(PICTURE, dpi=90)
    print(json.dumps(outcome, ensure_ascii=False))
