"""What the figures share: the page, the panels that recur, and how a script is run."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fgp_jax as fgp
from experiments.paper.storage import RESULTS
from fgp_jax.plots import Colour, drawing_grid, styled_axes

FOLDER = Path(__file__).parent
TEXT_WIDTH = 6.5
INDEX_LABELS = {"range": "1 − g(h; θ)", "literal": "1 − g(1; θ)"}
_JOURNAL = {"font.size": 9, "axes.titlesize": 9, "axes.titlelocation": "left", "pdf.fonttype": 42}

Draw = Callable[[Path], Figure]


def page(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(TEXT_WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def sensitivity_panel(
    ax: Axes, space: fgp.Space, model: dict[str, Any], method: str, title: str
) -> None:
    """The first replicate's bars."""
    fgp.plots.importance(dict(zip(space.names, model[method][0], strict=True)), ax=ax)
    ax.set(title=title, xlabel=INDEX_LABELS[method], xlim=(0, 1.18), xticks=np.linspace(0, 1, 5))


def weight_panels(
    axes: Sequence[Axes], space: fgp.Space, model: dict[str, Any], names: Sequence[str]
) -> None:
    """The first replicate's weight curves, over the spread of all replicates."""
    for ax, name in zip(axes, names, strict=True):
        curve = space.curve(name)
        t = drawing_grid(curve)
        weights = model["weights"][name] @ curve.basis.evaluate(curve.unit_time(t)).T
        low, high = np.quantile(weights, [0.1, 0.9], axis=0)
        spread = f"middle 80% of {len(weights)} designs"
        styled_axes(ax).plot(t, weights[0], color=Colour.BLUE, linewidth=1.8, label="first design")
        ax.fill_between(t, low, high, color=Colour.GREY, alpha=0.2, linewidth=0, label=spread)
        ax.set(xlim=curve.domain, xlabel="t", ylabel=f"weight of {name}")
    ax.set_ylim(bottom=0)
    entries = ax.get_legend_handles_labels()
    ax.figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)


def run_scripts(*scripts: Draw) -> None:
    """The command line of one script, or of all. A picture is named after its script's file."""

    @click.command(help="Draw from the stored results of the paper's experiments.")
    @click.option("--results", type=click.Path(exists=True, path_type=Path), default=RESULTS)
    @click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=FOLDER)
    @click.option("--pdf", is_flag=True, help="Write a PDF beside each PNG.")
    def command(results: Path, out: Path, pdf: bool) -> None:
        fgp.setup()
        out.mkdir(parents=True, exist_ok=True)
        for draw in scripts:
            name = Path(str(sys.modules[draw.__module__].__file__)).stem
            with matplotlib.style.context(["default", _JOURNAL]):
                figure = draw(results)
                for suffix in (".png", ".pdf") if pdf else (".png",):
                    figure.savefig(out / (name + suffix), dpi=200)

    command()
