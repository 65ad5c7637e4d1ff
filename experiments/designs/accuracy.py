"""Prediction error by kind of design: `python -m experiments.designs.accuracy [PROBLEM]...`.

Each figure is the test RMSE over that of a random Latin hypercube, as a ratio of geometric means
over the seeds. Test runs are uniform within the bounds.
"""

import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike

import fgp_jax as fgp
from fgp_jax import simulators

RESULTS = Path(__file__).parents[1] / "results" / "design_accuracy.json"
RUNS, TEST_RUNS, SEEDS = 40, 1000, 30
BASELINE = "random hypercube"
DESIGNS: dict[str, Callable[..., fgp.Runs]] = {
    BASELINE: functools.partial(fgp.design, effort=0),
    "random runs": fgp.random_runs,
    "phi_q": fgp.design,
    "maximin": functools.partial(fgp.design, criterion="maximin"),
    "maxpro": functools.partial(fgp.design, criterion="maxpro"),
    "no hypercube": fgp.unconstrained_design,
}
BOREHOLE = fgp.Space(
    {
        "radius": (0.05, 0.15),
        "influence": (100, 50_000),
        "upper_flow": (63_070, 115_600),
        "upper_head": (990, 1110),
        "lower_flow": (63.1, 116),
        "lower_head": (700, 820),
        "length": (1120, 1680),
        "conductivity": (9855, 12_045),
    }
)


def borehole(runs: fgp.Runs) -> np.ndarray:
    """The flow of water through a borehole, a standard test in which few inputs matter."""
    radius, influence, upper, high, lower, low, length, conductivity = np.asarray(runs.matrix).T
    log = np.log(influence / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (high - low) / (log * resistance)


Simulator = Callable[[fgp.Runs], ArrayLike]
PROBLEMS: dict[str, tuple[fgp.Space, Simulator]] = {
    "example1": (simulators.example1_space(), simulators.example1),
    "example2": (simulators.example2_space(), simulators.example2),
    "springback": (simulators.springback_space(), simulators.springback),
    "borehole": (BOREHOLE, borehole),
}


def errors(space: fgp.Space, simulator: Simulator) -> dict[str, dict[str, list[float]]]:
    """RMSE/sd for each model, kind of design and seed."""
    models = {"automatic": fgp.auto_model(quick=True), "paper": fgp.paper_model()}
    test = fgp.random_runs(jax.random.key(SEEDS), space, TEST_RUNS)
    truth = np.asarray(simulator(test))
    found: dict[str, dict[str, list[float]]] = {m: {kind: [] for kind in DESIGNS} for m in models}
    for kind, make in DESIGNS.items():
        for seed in range(SEEDS):
            design_key, fit_key = jax.random.split(jax.random.key(seed))
            runs = make(design_key, space, RUNS)
            y = simulator(runs)
            for name, spec in models.items():
                mean = np.asarray(fgp.predict(fgp.fit(fit_key, runs, y, spec), test).mean)
                error = np.sqrt(np.mean((mean - truth) ** 2)) / truth.std()
                found[name][kind].append(float(f"{error:.3g}"))
    return found


def ratios(by_kind: dict[str, list[float]]) -> str:
    """Each kind over the baseline, with a 95% interval."""
    base = np.log(by_kind[BASELINE])
    lines = [f"  {BASELINE}: RMSE/sd {np.exp(base.mean()):.3g}"]
    for kind in list(DESIGNS)[1:]:
        logs = np.log(by_kind[kind])
        margin = 2 * np.sqrt((logs.var(ddof=1) + base.var(ddof=1)) / len(base))
        low, ratio, high = np.exp(logs.mean() - base.mean() + np.array([-margin, 0, margin]))
        lines.append(f"  {kind:>16}: {ratio:.2f} ({low:.2f} to {high:.2f})")
    return "\n".join(lines)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PROBLEMS):
        sys.exit(f"unknown problem {unknown.pop()!r}; use {', '.join(PROBLEMS)}")
    fgp.setup()
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in names or PROBLEMS:
        stored[name] = errors(*PROBLEMS[name])
        RESULTS.write_text(json.dumps(stored) + "\n")
        for model, by_kind in stored[name].items():
            print(f"{name}, {model} model\n{ratios(by_kind)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
