"""Failure probabilities near 1% from 80 runs: `python -m experiments.optimization.failure`.

A design of 40 runs is followed by four batches of ten with `goal="threshold"` and the quick
model. The default model then gives the estimate.
The truth is plain Monte Carlo on the same 20,000 cases, which each seed draws anew.
"""

import jax
import numpy as np

import fgp_jax as fgp
from experiments.optimization.engineering import tasks

SEEDS, CASES = 10, 20_000


def peak_displacement(runs: fgp.Runs) -> np.ndarray:
    return fgp.simulators.spring(runs).values.max(axis=1)


def peak_warming(runs: fgp.Runs) -> np.ndarray:
    return np.asarray(tasks()["charging"].simulator(runs)["burden"])


def cases(space: fgp.Space, seed: int) -> fgp.Runs:
    return fgp.Runs.from_unit(space, np.random.default_rng(seed).beta(3, 3, (CASES, space.width)))


def main() -> None:
    fgp.setup()
    problems = {
        "charging": (tasks()["charging"].space, peak_warming),
        "spring": (fgp.simulators.spring_space(), peak_displacement),
    }
    for name, (space, simulator) in problems.items():
        limit, errors, holds = np.quantile(simulator(cases(space, SEEDS)), 0.99), [], 0
        for seed in range(SEEDS):
            key, sample = jax.random.key(seed), cases(space, seed)
            question = {"subject_to": (None, limit), "sample": sample}
            runs = fgp.design(key, space, 40)
            while len(runs) < 80:
                model = fgp.fit(key, runs, simulator(runs), fgp.auto_model(quick=True))
                runs = runs.append(fgp.suggest(key, model, 10, goal="threshold", **question))
            model = fgp.fit(key, runs, simulator(runs))
            risk = fgp.failure_probability(key, model, **question)
            truth, (lower, upper) = np.mean(simulator(sample) > limit), risk.interval()
            errors.append(abs(risk.probability / truth - 1))
            holds += lower <= truth <= upper
            print(f"  {truth:.3%}: {risk.probability:.3%}, {lower:.3%} to {upper:.3%}", flush=True)
        print(
            f"{name}: off by {np.median(errors):.1%} of the truth, at worst {max(errors):.1%}; "
            f"the 90% interval holds in {holds} of {SEEDS}"
        )


if __name__ == "__main__":
    main()
