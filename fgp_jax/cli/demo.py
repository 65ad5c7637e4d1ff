"""`fgp demo`: the paper's second example from design to report."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.atomic import atomic_path
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar

RUNS, TEST_RUNS = 40, 300


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="fgp-demo",
    show_default=True,
    help="The folder for the plots and the report.",
)
def demo(out: Path) -> None:
    """Design, simulate, fit and plot the paper's second example."""
    import jax
    import numpy as np

    out.mkdir(parents=True, exist_ok=True)
    fgp.setup()
    design_key, fit_key, test_key = jax.random.split(jax.random.key(0), 3)
    space, simulate = fgp.simulators.example2_space(), fgp.simulators.example2
    show("The simulator has scalars x1, x2, x3 and curves f1, f2, f3; x3 and f3 have no effect.")
    with progress_bar(f"Designing {RUNS} runs"):
        runs = jax.block_until_ready(fgp.design(design_key, space, n=RUNS))
    show(f"Designed and simulated {RUNS} runs.")
    with progress_bar("Fitting"):
        model = fgp.fit(fit_key, runs, simulate(runs), fgp.paper_model(weighted=True))
        test = fgp.random_runs(test_key, space, TEST_RUNS)
        prediction, y = fgp.predict(model, test), simulate(test)
        rmse = np.sqrt(np.mean((np.asarray(prediction.mean) - y) ** 2))
    show("Fitted the paper's weighted Gaussian process.\n")
    show(f"Test RMSE on {TEST_RUNS} new runs: {rmse:.3g} (standard deviation: {y.std():.3g})\n")
    # The paper's index 1 − g(1; θ) is near 0 for an input that acts linearly, as f1 and f2 do.
    importance = fgp.importance(model, method="variance")
    show("Inputs by importance (total Sobol index):")
    for name, value in sorted(importance.items(), key=lambda item: -float(item[1])):
        show(f"  {name}  {float(value):.3f}")
    plots = {
        "basis": (fgp.plots.basis, space.curve("f1")),
        "design": (fgp.plots.design, runs),
        "importance": (fgp.plots.importance, importance),
        "weight_f1": (fgp.plots.weight_curve, model, "f1"),
        "weight_f2": (fgp.plots.weight_curve, model, "f2"),
        "predicted": (fgp.plots.predicted, prediction, y),
        "leave_one_out": (fgp.plots.leave_one_out, model),
    }
    with progress_bar("Plotting", len(plots)) as advance:
        for name, (plot, *arguments) in plots.items():
            _save_plot(out / f"{name}.png", plot, *arguments)
            advance()
    with progress_bar("Writing the report"):
        fgp.write_report(model, out / "report.html", title="Example 2 of the paper")
    show(f"\nWrote {len(plots)} plots and report.html to {out}")


def _save_plot(path: Path, plot: Any, *arguments: Any) -> None:
    # A figure made without pyplot needs no screen, whatever backend the user has set.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    plot(*arguments, ax=figure.add_subplot())
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150, bbox_inches="tight")
