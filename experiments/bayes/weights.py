"""Example 2's weight curves with credible bands, from 20 and from 80 runs."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import fgp_jax as fgp

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "bayes_weights.png"
TRUTHS = {"f1": "acts through ∫(1 − t) f1", "f2": "acts through ∫t f2", "f3": "has no effect"}


def draw() -> Figure:
    """One row for each number of runs, and one column for each curve."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    design_key, sampler_key = jax.random.split(jax.random.key(0))
    for n, row in zip((20, 80), figure.subplots(2, 3, sharex=True), strict=True):
        runs = fgp.design(design_key, fgp.simulators.example2_space(), n)
        y, spec = fgp.simulators.example2(runs), fgp.paper_model(weighted=True)
        posterior = fgp.sample_posterior(sampler_key, runs, y, spec, draws=500, keep=1000)
        print(posterior)
        for ax, (name, truth) in zip(row, TRUTHS.items(), strict=True):
            fgp.plots.weight_curve(posterior, name, ax=ax)
            ax.set_title(f"{n} runs: {name} {truth}", fontsize="medium")
    for ax in figure.axes[1:]:
        ax.legend().remove()
    top = max(ax.get_ylim()[1] for ax in figure.axes)
    for ax in figure.axes:
        ax.set_ylim(0, top)
    return figure


if __name__ == "__main__":
    fgp.setup()
    draw().savefig(PICTURE, dpi=90)
