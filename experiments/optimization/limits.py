"""Searches within a limit, and for a front: `python -m experiments.optimization.limits [part]`.

The parts are `constrained` and `fronts`. BoTorch's results are stored by `botorch_peer`.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import fgp_jax as fgp
from experiments.optimization.engineering import hypervolume, optimum, tasks, true_front

SEEDS, INITIAL, BUDGET = 10, 13, 40
PEER = Path(__file__).parents[1] / "results" / "optimization_botorch.json"


def initial_design(name: str, seed: int) -> fgp.Runs:
    """The runs that both methods start from."""
    return fgp.design(jax.random.key(seed), tasks()[name].space, INITIAL)


def searched(name: str, seed: int, limited: str) -> fgp.History:
    """Our search, with the limit on the burden or on the peak of the history."""
    space, simulator, limit = tasks()[name]

    def outputs(run: fgp.Runs) -> dict:
        found = simulator(run)
        if (values := found.pop("history", None)) is not None:
            found["history"] = fgp.OutputCurve(np.arange(values.shape[1]), values)
        return found

    start, key = initial_design(name, seed), jax.random.key(seed)
    question = {"objective": "loss", "subject_to": {limited: (None, limit)}}
    return fgp.minimize(key, outputs, space, BUDGET, initial=start, **question)


def constrained() -> None:
    peer = json.loads(PEER.read_text()) if PEER.exists() else {}
    for name, task in tasks().items():
        least = optimum(name, task.limit)[0]
        print(f"{name}: SLSQP finds {least:.5g}")
        ways = ["burden"] + ["max(history)"] * (
            "history" in task.simulator(initial_design(name, 0))
        )
        ours = {way: [searched(name, seed, way).best_y for seed in range(SEEDS)] for way in ways}
        for method, found in (ours | {"BoTorch": peer.get(name)}).items():
            if found:
                gaps = (np.array(found) - least) / abs(least)
                print(
                    f"  {method}: above it by {np.median(gaps):.3%}, at worst {gaps.max():.3%}; "
                    f"within 1% in {np.sum(gaps < 0.01)} of {len(gaps)}; "
                    f"ahead of BoTorch in {sum(map(np.less, found, peer.get(name, ())))}",
                    flush=True,
                )


def fronts() -> None:
    for name in ("reactor", "charging"):
        (space, simulator, _), front = tasks()[name], true_front(name)
        reference, shares = front.max(axis=0) + 0.1 * np.ptp(front, axis=0), []

        def outputs(run: fgp.Runs, simulator: Callable = simulator) -> dict:
            return {name: y for name, y in simulator(run).items() if name != "history"}

        for seed in range(SEEDS):
            key = jax.random.key(seed)
            history = fgp.minimize(key, outputs, space, 60, objective=["loss", "burden"])
            shares.append(hypervolume(history.y, reference) / hypervolume(front, reference))
        print(f"{name}: {np.median(shares):.1%} of the hypervolume, at least {min(shares):.1%}")


if __name__ == "__main__":
    fgp.setup()
    for part in sys.argv[1:] or ("constrained", "fronts"):
        {"constrained": constrained, "fronts": fronts}[part]()
