"""The pictures and figures of the tutorial and of the pages on optimisation and on sensitivity.

`python -m experiments.optimization.figures [tutorial] [limits] [sensitivity]`
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import fgp_jax as fgp
from fgp_jax.plots import Colour, styled_axes

DOCS = Path(__file__).parents[2] / "docs"


def run_page(name: str, blocks: int | None = None) -> dict[str, Any]:
    """Run a page's first code blocks in an empty folder, and return their variables."""
    text, variables = (DOCS / name).read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:blocks]:
            exec(block, variables)
    return variables


def tutorial() -> None:
    """Draw the tutorial's search, and compare its result with a direct one."""
    page = run_page("tutorial.md")
    space, runs, angles = page["space"], page["runs"], page["angles"]

    def increasing(unit: np.ndarray) -> fgp.Runs:
        return fgp.Runs.from_unit(space, np.vstack([unit[:6], np.sort(unit[6:], axis=0)]).T)

    direct = optimize.differential_evolution(
        lambda unit: page["springback"](increasing(unit.reshape(space.width, -1))).squeeze()[()],
        [(0, 1)] * space.width,
        popsize=8,
        maxiter=150,
        tol=1e-4,
        rng=0,
        vectorized=True,
        updating="deferred",
    )
    print(f"direct search: {direct.fun:.2f} degrees in {direct.nit} generations")
    left, right = (figure := Figure(figsize=(9, 3.6), layout="constrained")).subplots(1, 2)
    fgp.plots.leave_one_out(page["model"], ax=left)
    fgp.plots.mean_derivative(page["slope"], ax=right)
    figure.savefig(DOCS / "images" / "tutorial_fit.png", dpi=100)
    figure, t = Figure(figsize=(12, 3.3), layout="constrained"), np.linspace(0, 70, 200)
    left, *below = figure.subplots(1, 3)
    fgp.plots.convergence(fgp.History(runs, angles, {}, len(page["design"])), ax=left)
    for ax, name, label in zip(below, space.names, ("friction", "force (kN)"), strict=True):
        styled_axes(ax).grid(False)
        ax.plot(t, runs.curve(name, t).T, color=Colour.LIGHT_GREY)
        ax.plot(t, page["best"].curve(name, t)[0], color=Colour.BLUE, linewidth=2, label="best run")
        found = increasing(direct.x[:, None]).curve(name, t)[0]
        ax.plot(t, found, "--", color=Colour.GREY, label="direct search")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
        ax.set(xlabel="punch travel (mm)", ylabel=label)
    figure.savefig(DOCS / "images" / "tutorial.png", dpi=100)


def limits() -> None:
    """Draw the search for the least springback within a margin, and the front between the two."""
    page = run_page("optimization.md")
    history, t = page["history"], page["travel"]
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    fgp.plots.convergence(history, ax=left)
    panels = {
        middle: ("force, kN", history.runs.curve("force", t)),
        right: ("margin against tearing", history.outputs["margin"].values),
    }
    for ax, (label, curves) in panels.items():
        styled_axes(ax).grid(False)
        ax.plot(t, curves.T, color=Colour.LIGHT_GREY)
        ax.plot(t, curves[history.best_index], color=Colour.BLUE, linewidth=2, label="best run")
        ax.set(xlabel="punch travel, mm", ylabel=label)
    right.axhline(0.55, color=Colour.VERMILION, linestyle="--", label="limit")
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    figure.savefig(DOCS / "images" / "limits.png", dpi=110)
    fgp.plots.pareto(page["front"]).figure.savefig(DOCS / "images" / "front.png", dpi=110)
    print(history)


def sensitivity() -> None:
    """Draw the page's three plots, and compare example 1 with its closed forms."""
    page, basis = run_page("sensitivity.md", blocks=1), fgp.Basis()
    indices, slope = page["indices"], page["slope"]
    late, whole = 4 * basis.integrals * basis.centroids, basis.integrals
    variances = np.array([1, 4, 0, late @ late, whole @ whole, 0])
    found = np.array([list(indices.first.values()), list(indices.total.values())])
    flat = fgp.mean_derivative(page["key"], page["model"], "f2")
    print(f"largest error of an index: {np.abs(found - variances / variances.sum()).max():.2g}")
    print(f"of the derivative 4t: {np.abs(slope.mean - 4 * slope.t).max():.2g}")
    print(f"of the derivative 1: {np.abs(flat.mean - 1).max():.2g}")
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    fgp.plots.sobol_indices(indices, ax=left)
    fgp.plots.variance_shares(page["shares"], ax=middle)
    fgp.plots.mean_derivative(slope, ax=right)
    figure.savefig(DOCS / "images" / "sensitivity.png", dpi=100)


if __name__ == "__main__":
    (DOCS / "images").mkdir(exist_ok=True)
    pages = {"tutorial": tutorial, "limits": limits, "sensitivity": sensitivity}
    for name in sys.argv[1:] or pages:
        pages[name]()
