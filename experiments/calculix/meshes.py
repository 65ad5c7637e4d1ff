"""Two meshes: what runs of a coarse one add to a few of the usual one, for the same solver time.

With --solve, make the coarse runs first, and time both meshes.
"""

import json
import time
import warnings

import click
import jax
import numpy as np

import fgp_jax as fgp
from experiments.calculix.__main__ import ROOT, SPACE, STORED, command, solve

COARSE_RUNS, TIMED_RUNS, FINE_RUNS, SPLITS = 30, 2, 8, 10
SECONDS = STORED / "seconds.json"


def solve_coarse() -> None:
    (work := ROOT / "build" / "calculix").mkdir(parents=True, exist_ok=True)
    seconds = {}
    for name, count, options in (
        ("timed", TIMED_RUNS, ""),
        ("coarse", COARSE_RUNS, "--refinement 0.5"),
    ):
        command(
            "design", SPACE, "-n", count, "--seed", 1, "-o", design := work / f"{name}_design.csv"
        )
        start = time.perf_counter()
        solve(design, f"{name}.csv", 1, options)
        seconds[name] = round((time.perf_counter() - start) / count, 2)
    (STORED / "timed.csv").unlink()
    SECONDS.write_text(json.dumps({"fine": seconds["timed"], "coarse": seconds["coarse"]}) + "\n")


@click.command(help=__doc__)
@click.option("--solve", "afresh", is_flag=True, help="Solve the coarse runs with ccx.")
def main(afresh: bool) -> None:
    fgp.setup()
    warnings.simplefilter("ignore", fgp.ExtrapolationWarning)
    if afresh:
        solve_coarse()
    space, key, spec = fgp.read_space(SPACE), jax.random.key(0), fgp.auto_model(quick=True)
    fine, rough = (
        fgp.read_table(STORED / name, output="angle", space=space)
        for name in ("results.csv", "coarse.csv")
    )
    seconds, y, errors = json.loads(SECONDS.read_text()), np.asarray(fine.y), []
    equal = FINE_RUNS + round(COARSE_RUNS * seconds["coarse"] / seconds["fine"])
    coarse = fgp.fit(key, rough.runs, np.asarray(rough.y), spec)
    for split in range(SPLITS):
        order = np.random.default_rng(split).permutation(len(y))
        few, more, test = order[:FINE_RUNS], order[:equal], order[equal:]
        both = fgp.fit(key, fine.runs[few], y[few], spec, low_fidelity=coarse)
        models = (
            fgp.fit(key, fine.runs[few], y[few], spec),
            both,
            fgp.fit(key, fine.runs[more], y[more], spec),
        )
        errors.append(
            [np.mean((fgp.predict(m, fine.runs[test]).mean - y[test]) ** 2) for m in models]
        )
    labels = (
        f"{FINE_RUNS} fine runs",
        f"those and {COARSE_RUNS} coarse ones",
        f"{equal} fine runs",
    )
    click.echo(f"Seconds for a run: {seconds}. The angle's standard deviation is {y.std():.2f}.")
    for label, error in zip(labels, np.sqrt(np.mean(errors, axis=0)), strict=True):
        click.echo(f"{label}: RMSE {error:.2f}")


if __name__ == "__main__":
    main()
