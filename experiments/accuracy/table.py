"""The automatic model's error and coverage on simulators, and on public data through the command.

Name sections (peers, dynamics, others, unseen) to run only those, and a folder that holds the files
in `PUBLIC` to include them.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import fgp_jax as fgp
from experiments.accuracy import cases, dynamics, systems
from experiments.accuracy.more_cases import MORE_CASES

# File, output, other columns, and the test rows of each split.
PUBLIC = {
    "tecator": ("fat", ["water", "protein"], [range(172, 215)]),
    "gasoline": ("octane", [], [range(50, 60)]),
    "canadian_weather": ("log10_annual_precip", [], [range(fold, 35, 5) for fold in range(5)]),
    "flood_depth": ("depth", [], [range(471, 673)]),
}
UNSEEN_SYSTEMS = 45


def as_runs(drawn: cases.Runs) -> fgp.Runs:
    n, curves, size = drawn.coefficients.shape
    space = fgp.Space(
        {f"x{i}": (0, 1) for i in range(drawn.x.shape[1])},
        {f"f{i}": fgp.Curve(size, cases.ORDER) for i in range(curves)},
    )
    return fgp.Runs.from_matrix(space, np.c_[drawn.x, drawn.coefficients.reshape(n, -1)])


def judged(train: cases.Runs, test: cases.Runs, spec: fgp.ModelSpec | None = None) -> np.ndarray:
    """The score, and the coverage of 90% intervals."""
    model = fgp.fit(jax.random.key(0), as_runs(train), train.y, spec)
    prediction = fgp.predict(model, as_runs(test))
    lower, upper = prediction.interval(0.9)
    covered = np.mean((lower <= test.y) & (test.y <= upper))
    return np.array([cases.score(np.asarray(prediction.mean), test), covered])


def simulated(case: cases.Case, count: int, spec: fgp.ModelSpec | None = None) -> np.ndarray:
    """Their medians over so many data sets."""
    return np.median([judged(*cases.draw(case, i), spec) for i in range(count)], axis=0)


def measured(folder: Path, name: str) -> tuple[float, float]:
    """The RMSE and coverage of `fgp fit` and `fgp predict --observation`, over the splits."""
    output, ignored, splits = PUBLIC[name]
    table, parts = pd.read_csv(folder / f"{name}.csv"), []
    flags = [word for column in ignored for word in ("--ignore", column)]
    for rows in splits:
        with tempfile.TemporaryDirectory() as work:
            table.drop(index=rows).to_csv(Path(work, "train.csv"), index=False)
            table.loc[rows].drop(columns=output).to_csv(Path(work, "test.csv"), index=False)
            for words in (
                ["fit", "train.csv", "--output", output, *flags, "-o", "model.fgp"],
                ["predict", "model.fgp", "test.csv", "--observation", "-o", "out.csv"],
            ):
                command = [sys.executable, "-m", "fgp_jax", *words]
                subprocess.run(command, cwd=work, check=True, capture_output=True)
            parts.append(pd.read_csv(Path(work, "out.csv")).assign(y=table[output][rows].values))
    every = pd.concat(parts)
    covered = every.y.between(every.lower, every.upper).mean()
    return np.sqrt(np.mean((every["mean"] - every.y) ** 2)), covered


def compare(against: str, rows: Iterable[tuple[str, np.ndarray, float]]) -> None:
    """Print each case's score and coverage beside another's score, then the figure."""
    print(f"\n| case | our error | 90% coverage | {against} | ratio |\n" + "|---" * 5 + "|")
    ratios, coverages = [], []
    for name, (score, covered), theirs in rows:
        ratios.append(score / theirs)
        coverages.append(covered)
        row = f"{score:.4f} | {covered:.0%} | {theirs:.4f} | {ratios[-1]:.2f}"
        print(f"| {name} | {row} |", flush=True)
    figure = np.exp(np.mean(np.log(np.maximum(ratios, 0.1))))
    print(f"\nFigure {figure:.3f}, worst {max(ratios):.2f}, mean coverage {np.mean(coverages):.1%}")


def peers() -> None:
    best = pd.read_csv(Path(__file__).with_name("peers.csv")).groupby("case").score.min()
    each = cases.CASES.items()
    compare("best peer", ((k, simulated(case, cases.REPLICATES), best[k]) for k, case in each))


def best_peer(output: str) -> pd.Series:
    """For each system that steps through time, the least stored error of another package."""
    table = pd.read_csv(Path(__file__).with_name("dynamics_peers.csv"))
    return table[table.output == output].groupby("case").score.min()


def in_time() -> None:
    best = best_peer("number")
    compare("best peer", ((k, simulated(c, 5), best[k]) for k, c in dynamics.CASES.items()))


def others() -> None:
    count, paper = cases.REPLICATES, fgp.paper_model()
    each = MORE_CASES.items()
    compare(
        "paper_model()", ((k, simulated(c, count), simulated(c, count, paper)[0]) for k, c in each)
    )


def unseen() -> None:
    drawn = map(systems.draw, range(systems.UNTOUCHED, systems.UNTOUCHED + UNSEEN_SYSTEMS))
    quick = fgp.auto_model(quick=True)
    compare("quick model", ((k, judged(*runs), judged(*runs, quick)[0]) for k, *runs in drawn))


def public(folder: Path) -> None:
    print("\n| data | our RMSE | 90% coverage |\n|---|---|---|")
    for name in PUBLIC:
        error, covered = measured(folder, name)
        print(f"| {name} | {error:.4g} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    fgp.setup()
    sections = {"peers": peers, "dynamics": in_time, "others": others, "unseen": unseen}
    named = [word for word in sys.argv[1:] if word in sections]
    for name in named or sections:
        sections[name]()
    for folder in set(sys.argv[1:]) - set(named):
        public(Path(folder).resolve())
