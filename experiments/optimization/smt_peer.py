"""SMT's EGO on the coefficients of the benchmark: `python -m experiments.optimization.smt_peer`.

It is slow, so each finished search is stored, and skipped the next time with the same settings.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import smt
from smt.applications import EGO
from smt.design_space import DesignSpace
from smt.surrogate_models import KRG
from threadpoolctl import threadpool_limits

import fgp_jax as fgp
from experiments.optimization.problems import BUDGET, INITIAL, Problem, initial_design, problems

RESULTS = Path(__file__).parents[1] / "results" / "optimization_smt.json"
SEEDS = 5
# Starts for the likelihood and for the expected improvement. SMT's defaults are slow.
STARTS, DEFAULT_STARTS = [2, 8], [10, 20]


def search(problem: Problem, seed: int, starts: list[int]) -> list[float]:
    """The outputs of one search."""

    def simulate(unit: np.ndarray) -> np.ndarray:
        return np.asarray(problem.simulator(fgp.Runs.from_unit(problem.space, unit)))[:, None]

    box = DesignSpace(np.tile([0.0, 1.0], (problem.space.width, 1)))
    ego = EGO(
        n_iter=BUDGET - INITIAL,
        xdoe=np.asarray(initial_design(problem, seed).unit),
        surrogate=KRG(design_space=box, n_start=starts[0], print_global=False),
        n_start=starts[1],
        seed=seed,
    )
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return ego.optimize(fun=simulate)[4][:, 0].tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--defaults", action="store_true", help="use SMT's numbers of starts")
    starts = DEFAULT_STARTS if parser.parse_args().defaults else STARTS
    fgp.setup()
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    settings = {"version": smt.__version__, "starts": starts}
    if stored.get("settings") != settings:
        stored = {"settings": settings}
    for seed in range(SEEDS):
        for name, problem in problems().items():
            if len(stored.setdefault(name, [])) > seed:
                continue
            start = time.process_time()
            y = search(problem, seed, starts)
            seconds = round(time.process_time() - start, 1)
            stored[name].append({"y": y, "cpu_seconds": seconds})
            RESULTS.write_text(json.dumps(stored) + "\n")
            print(f"{name}, seed {seed}: {min(y):.6g} in {seconds} s", flush=True)


if __name__ == "__main__":
    main()
