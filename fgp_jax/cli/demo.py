"""`fgp demo`: the paper's second example from design to report."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.atomic import atomic_path
from fgp_jax.cli.terminal import show
from fgp_jax.progress import progress_bar

RUNS, TEST_RUNS, HISTORY_RUNS = 40, 300, 20


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="fgp-demo",
    show_default=True,
    help="The folder for the plots and the report.",
)
def demo(out: Path) -> None:
    """Design, simulate, fit and plot the paper's second example, and predict a history."""
    import jax
    import numpy as np

    out.mkdir(parents=True, exist_ok=True)
    fgp.setup()
    design_key, fit_key, test_key = jax.random.split(jax.random.key(0), 3)
    space, simulate = fgp.simulators.example2_space(), fgp.simulators.example2
    show("The simulator has scalars x1, x2, x3 and curves f1, f2, f3; x3 and f3 have no effect.")
    runs = fgp.design(design_key, space, n=RUNS)
    show(f"Designed and simulated {RUNS} runs.")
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
        show(f"  {name}  {float(value):.2f}")
    plots: dict[str, tuple[Any, ...]] = {
        "basis": (fgp.plots.basis, space.curve("f1")),
        "design": (fgp.plots.design, runs),
        "importance": (fgp.plots.importance, importance),
        "weight_f1": (fgp.plots.weight_curve, model, "f1"),
        "weight_f2": (fgp.plots.weight_curve, model, "f2"),
        "predicted": (fgp.plots.predicted, prediction, y),
        "leave_one_out": (fgp.plots.leave_one_out, model),
    }
    with progress_bar("Learning a whole history"):
        *history, error = _history(design_key, fit_key, test_key)
    show(
        f"\nFrom {HISTORY_RUNS} runs of a spring under a load, its whole motion in new runs is "
        f"predicted to {error:.2%} of their spread: see history.png."
    )
    plots["history"] = (fgp.plots.histories, *history)
    with progress_bar("Plotting", len(plots)) as advance:
        for name, (plot, *arguments) in plots.items():
            _save_plot(out / f"{name}.png", plot, *arguments)
            advance()
    fgp.write_report(model, out / "report.html", title="Example 2 of the paper")
    show(f"\nWrote {len(plots)} plots and report.html to {out}")


def _history(design_key: Any, fit_key: Any, test_key: Any) -> tuple[Any, Any, float]:
    """The predicted and the true motion of a spring in new runs, and the relative error."""
    import numpy as np

    space = fgp.simulators.spring_space()
    runs = fgp.random_runs(design_key, space, HISTORY_RUNS)
    # The route that is made for springs. Trying all of them would take longer.
    model = fgp.fit(fit_key, runs, fgp.simulators.spring(runs), routes=["inertia"])
    test = fgp.random_runs(test_key, space, 64)
    prediction, y = fgp.predict(model, test), fgp.simulators.spring(test)
    squares = np.mean((np.asarray(prediction.mean) - y.values) ** 2)
    return prediction, y, np.sqrt(squares / y.values.var(axis=0).mean())


def _save_plot(path: Path, plot: Any, *arguments: Any) -> None:
    # A figure made without pyplot needs no screen, whatever backend the user has set.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    plot(*arguments, ax=figure.add_subplot())
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150, bbox_inches="tight")
