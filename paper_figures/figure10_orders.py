"""Figure 10: the importance of each input of example 2 over all designs, for each order."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.paper.example2 import SPACE
from experiments.paper.storage import load
from fgp_jax.plots import Colour, styled_axes
from paper_figures.canvas import INDEX_LABELS, page, run_scripts


def draw(results: Path) -> Figure:
    stored = load(results, "orders")
    figure, axes = page(2, 1, 5.2, sharex=True)
    places, count = np.arange(len(SPACE.names)), len(stored["orders"])
    panels = {"unweighted": ("(a) Unweighted", "literal"), "weighted": ("(b) Weighted", "range")}
    for ax, (name, (title, method)) in zip(axes, panels.items(), strict=True):
        styled_axes(ax).grid(False, axis="x")
        for i, (order, values) in enumerate(
            zip(stored["orders"], stored[name]["range"], strict=True)
        ):
            ax.boxplot(
                values,
                positions=places + 0.16 * (i - (count - 1) / 2),
                widths=0.12,
                patch_artist=True,
                manage_ticks=False,
                label=f"m = {order:g}",
                boxprops={"facecolor": list(Colour)[i], "linewidth": 0.6},
                medianprops={"color": "black"},
                whiskerprops={"linewidth": 0.6},
                capprops={"linewidth": 0.6},
                flierprops={"marker": ".", "markersize": 2, "markeredgecolor": Colour.GREY},
            )
        ax.set(title=title, ylabel=INDEX_LABELS[method], ylim=(-0.02, 1.02))
    ax.set(xticks=places, xticklabels=SPACE.names, xlabel="input")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=count, frameon=False
    )
    return figure


if __name__ == "__main__":
    run_scripts(draw)
