"""How often the 90% intervals of `match` hold the truth, over simulated trials of three systems.

Each trial draws both scalars, and measures the history and its number in three experiments with
known curves. The noise is 5% of the spread between runs, and in turn white, rough or smooth. A
number gives how many trials to make in place of 50.
"""

import sys
import warnings

import jax
import numpy as np

import fgp_jax as fgp
from experiments.accuracy import cases
from experiments.accuracy.dynamics import KEPT, SYSTEMS, histories
from experiments.accuracy.table import as_runs

KEY, TIMES, EXPERIMENTS, NOISE = jax.random.key(0), cases.T[KEPT], 3, 0.05
_GAPS = abs(TIMES[:, None] - TIMES[None])
CORRELATIONS = (np.eye(len(TIMES)), np.exp(-_GAPS / 0.2), np.exp(-((_GAPS / 0.2) ** 2)))


def trials(name: str, count: int) -> tuple[np.ndarray, np.ndarray, int]:
    """For each scalar the coverage and the median width, and how often it saw a misfit."""
    system, rng, rows, alarms = SYSTEMS[name], np.random.default_rng(0), [], 0
    train, test = cases.draw(system.case, 0)
    seen = histories(system, train)
    outputs = {"history": fgp.OutputCurve(TIMES, seen), "number": train.y}
    models, curves = fgp.fit(KEY, as_runs(train), outputs), as_runs(test)
    for trial in range(count):
        own, truth = np.arange(EXPERIMENTS) + EXPERIMENTS * trial, rng.random(2)
        true = system.history(np.tile(truth, (EXPERIMENTS, 1)), test.samples[own])
        noise = rng.multivariate_normal(0 * TIMES, CORRELATIONS[trial % 3], EXPERIMENTS)
        measured = {
            "history": true[:, KEPT] + NOISE * seen.var(axis=0).mean() ** 0.5 * noise,
            "number": system.number(true) + NOISE * train.y.std() * rng.normal(size=EXPERIMENTS),
        }
        known = {each: curves[own][each] for each in curves.space.curves}
        found = fgp.match(jax.random.key(trial), models, measured, known=known)
        lower, upper = np.transpose([found.interval(each) for each in ("x0", "x1")])
        rows.append([(lower <= truth) & (truth <= upper), upper - lower])
        alarms += any("No input explains" in each for each in found.notices)
    return np.mean(rows, axis=0)[0], np.median(rows, axis=0)[1], alarms


if __name__ == "__main__":
    fgp.setup()
    warnings.simplefilter("ignore", fgp.ExtrapolationWarning)
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 50)
    print(
        "| System | Coverage of each scalar | Median widths | False alarms |\n" + "|---" * 4 + "|"
    )
    for name in [word for word in sys.argv[1:] if word in SYSTEMS] or ("spring", "cure", "damper"):
        covered, widths, alarms = trials(name, count)
        cells = ", ".join(map("{:.0%}".format, covered)), ", ".join(map("{:.2f}".format, widths))
        print(f"| {name} | {cells[0]} | {cells[1]} | {alarms} |", flush=True)
