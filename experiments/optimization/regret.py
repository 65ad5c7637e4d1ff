"""The regret of `fgp.minimize` beside SMT's EGO: `python -m experiments.optimization.regret`.

Each finished search is stored and skipped the next time; `--fresh` starts again. SMT's searches
come from `python -m experiments.optimization.smt_peer`.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import fgp_jax as fgp
from experiments.optimization.problems import BUDGET, INITIAL, initial_design, optimum, problems
from experiments.speed.timing import best_seconds
from fgp_jax.plots import Colour, styled_axes

RESULTS = Path(__file__).parents[1] / "results"
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "optimization.png"
# Smaller regrets are drawn and compared as this: the direct search is no more exact.
LEAST_REGRET = 1e-8


def search(stored: dict[str, Any], names: list[str], seeds: int) -> None:
    """Add the missing searches to `stored`, and save it after each."""
    for seed in range(seeds):
        for name in names:
            problem = problems()[name]
            if name not in stored:
                stored[name] = {"optimum": optimum(problem), "y": []}
            if len(stored[name]["y"]) > seed:
                continue
            key, initial = jax.random.key(seed), initial_design(problem, seed)
            history = fgp.minimize(key, problem.simulator, problem.space, BUDGET, initial=initial)
            if history.stopped or history.errors:
                raise RuntimeError(f"{name}, seed {seed}: {history}")
            stored[name]["y"].append([float(f"{y:.10g}") for y in history.y])
            (RESULTS / "optimization.json").write_text(json.dumps(stored) + "\n")
            print(f"{name}, seed {seed}: {history.best_y:.6g}", flush=True)


def regrets(outputs: list[list[float]], least: float) -> np.ndarray:
    """For each search, the best output after each run, less the optimum."""
    return np.maximum(np.minimum.accumulate(outputs, axis=1) - least, LEAST_REGRET)


def report(stored: dict[str, Any]) -> None:
    """Print the median regrets, and draw them with their quartiles."""
    if not (path := RESULTS / "optimization_smt.json").exists():
        raise SystemExit(
            "for the comparison, first run python -m experiments.optimization.smt_peer"
        )
    peers = json.loads(path.read_text())
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    print("| Problem | Optimum | Initial | fgp (seeds) | SMT (seeds) | fgp / initial | fgp / SMT |")
    for ax, (name, problem) in zip(figure.subplots(1, 3), problems().items(), strict=True):
        if name not in stored or not peers.get(name):
            continue
        least = stored[name]["optimum"]
        ours = regrets(stored[name]["y"], least)
        theirs = regrets([each["y"] for each in peers[name]], least)
        first, last, peer = map(np.median, (ours[:, INITIAL - 1], ours[:, -1], theirs[:, -1]))
        print(
            f"| {problem.title} | {least:.6g} | {first:.2g} | {last:.2g} ({len(ours)}) "
            f"| {peer:.2g} ({len(theirs)}) | {last / first:.2g} | {last / peer:.2g} |"
        )
        styled_axes(ax).set(title=problem.title, yscale="log")
        count = np.arange(INITIAL, BUDGET + 1)
        for label, colour, regret in (
            ("fgp.minimize", Colour.BLUE, ours),
            ("SMT", Colour.VERMILION, theirs),
        ):
            low, median, high = np.quantile(regret[:, INITIAL - 1 :], [0.25, 0.5, 0.75], axis=0)
            ax.plot(count, median, color=colour, label=f"{label}, {len(regret)} seeds")
            ax.fill_between(count, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.axhline(first / 10, color=Colour.GREY, linestyle=":", label="a tenth of the initial")
        ax.legend(frameon=False, fontsize="small", loc="lower left")
        ax.set(xlabel="runs", ylabel="regret")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)


def time_step() -> None:
    """Print the time of one warm fit and suggestion on a full budget of runs."""
    key, problem = jax.random.key(0), problems()["tracking"]
    runs = fgp.random_runs(key, problem.space, BUDGET)
    y = np.asarray(problem.simulator(runs))
    seconds = best_seconds(
        lambda: fgp.suggest(key, fgp.fit(key, runs, y, fgp.auto_model(quick=True)))
    )
    print(f"fit and suggest at {BUDGET} runs: {seconds:.3f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", action="append", help="only this one; may be repeated")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--fresh", action="store_true", help="discard our stored searches")
    parser.add_argument("--time", action="store_true", help="only time one step")
    arguments = parser.parse_args()
    fgp.setup()
    if arguments.time:
        return time_step()
    path = RESULTS / "optimization.json"
    stored = json.loads(path.read_text()) if path.exists() and not arguments.fresh else {}
    search(stored, arguments.problem or list(problems()), arguments.seeds)
    report(stored)


if __name__ == "__main__":
    main()
