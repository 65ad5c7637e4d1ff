"""Maximin designs beside SMT and a catalogue: `python -m experiments.designs.speed [PART]...`.

The parts are smt, catalogue and scaling; all run by default. Every time is for a warm call.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import pdist

import fgp_jax as fgp
from experiments.speed.timing import best_seconds, print_machine

HERE = Path(__file__).parent
SEEDS = 5
SMT_SIZES = [(10, 2), (100, 2), (100, 3), (20, 7), (40, 7), (50, 5), (100, 10)]
# One seed of the R package SLHD 2.1-1 with its defaults, measured once outside this benchmark.
SLHD = {(20, 7): 306, (40, 7): 942, (50, 5): 560, (100, 10): 8251}


def maximin(n: int, columns: int, seed: int, effort: float = 1.0) -> np.ndarray:
    """Our design, on levels 1..n."""
    space = fgp.Space({f"x{column}": (1, n) for column in range(columns)})
    runs = fgp.design(jax.random.key(seed), space, n, criterion="maximin", effort=effort)
    return np.asarray(runs.matrix)


def ese(n: int, columns: int, seed: int) -> np.ndarray:
    """SMT's design with its defaults, in cells of width 1."""
    from smt.sampling_methods import LHS

    return LHS(xlimits=np.tile([0.0, n], (columns, 1)), criterion="ese", seed=seed)(n)


def d2(points: np.ndarray) -> float:
    """The smallest squared distance. Points off the levels count as their ranks if that is more."""
    ranks = points.argsort(axis=0).argsort(axis=0)
    return max(round(float(pdist(each, "sqeuclidean").min()), 6) for each in (points, ranks))


def timed(make: Callable[..., np.ndarray], *arguments: Any) -> tuple[float, float]:
    """The d2 of one design, and the seconds that it took."""
    start = time.perf_counter()
    points = make(*arguments)
    seconds = time.perf_counter() - start
    return d2(points), seconds


def beside_smt() -> None:
    """The default effort against SMT's ESE hypercube: medians over the seeds, taken in turn."""
    ese(5, 2, 0)
    print("  n   k   d2 ours      SMT    SLHD   ms ours     SMT   time ratio")
    for n, k in SMT_SIZES:
        maximin(n, k, 0)
        pairs = [[timed(make, n, k, seed) for make in (maximin, ese)] for seed in range(SEEDS)]
        (ours, our_time), (theirs, their_time) = np.median(pairs, axis=0).round(4).tolist()
        print(
            f"{n:3} {k:3} {ours:9.0f} {theirs:8.1f} {SLHD.get((n, k), '-'):>7} "
            f"{1e3 * our_time:9.1f} {1e3 * their_time:7.0f} {our_time / their_time:12.3f}"
        )


def beside_catalogue() -> None:
    """Effort 10, one seed, as a share of the catalogue's d2."""
    shares, longest = [], 0.0
    lines = (HERE / "catalogue.csv").read_text().splitlines()
    table = [line for line in lines if not line.startswith("#")][1:]
    for k, n, best in np.loadtxt(table, delimiter=",", dtype=int).tolist():
        maximin(n, k, 0, effort=0.01)
        ours, seconds = timed(maximin, n, k, 0, 10.0)
        shares.append(ours / best)
        longest = max(longest, seconds)
        print(
            f"n = {n:3}, k = {k:2}: {ours:5.0f} / {best:5} = {ours / best:.3f} in {seconds:.1f} s"
        )
    print(f"mean share {np.mean(shares):.4f}, least {min(shares):.3f}, longest {longest:.1f} s")


def scaling() -> None:
    """The cost of a proposal at 100 and 1,000 runs, and a whole design with 3 + 3 inputs."""
    figures = {}
    for n, effort in ((100, 2.0), (1000, 0.5)):
        seconds = best_seconds(lambda n=n, effort=effort: maximin(n, 10, 0, effort), repeats=2)  # type: ignore[misc]
        proposals = 30 * effort**2 * 10 * (n + 20)  # as the manual states, for 10 inputs
        block = max(512, 16 * n)
        proposals = block * np.ceil(proposals / block)
        figures[f"microseconds per proposal, {n} runs"] = round(1e6 * seconds / proposals, 2)
    space = fgp.Space(dict.fromkeys("xyz", (0, 1)), {name: fgp.Curve() for name in "fgh"})
    fgp.design(jax.random.key(0), space, 1000, effort=0.01)
    start = time.perf_counter()
    fgp.design(jax.random.key(0), space, 1000)
    figures["seconds for 1000 runs, 3 + 3 inputs"] = round(time.perf_counter() - start, 1)
    for name, value in figures.items():
        print(f"{name}: {value}")


PARTS: dict[str, Callable[[], None]] = {
    "smt": beside_smt,
    "catalogue": beside_catalogue,
    "scaling": scaling,
}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}; use {', '.join(PARTS)}")
    fgp.setup()
    print_machine("jax", "smt")
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
