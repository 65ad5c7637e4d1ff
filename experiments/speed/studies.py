"""Measure `fgp.study`: Table 1 with compilation, and how a study scales with keys and devices.

Each measurement has a process of its own, since a process's devices and peak memory are fixed.
"""

import functools
import json
import resource
import subprocess
import sys
import time

import click
import jax

import fgp_jax as fgp
from experiments.paper import orders
from experiments.paper.protocol import FULL, WEIGHTINGS

FEW, MANY = 50, 500


def table_1(weighting: str) -> dict[str, float]:
    """500 designs, 500 fits and 1.5 million predictions, with no compilation cache."""
    fgp.setup(devices=2, cache=False)
    orders.compute(FULL, {weighting: WEIGHTINGS[weighting]})
    return {}


def scaling(devices: int, count: int) -> dict[str, float]:
    """One order of Table 1. Tracing and loading its code are timed apart, by a tiny study."""
    fgp.setup(devices=devices)
    tests = orders.draw_test_sets(jax.random.key(0), FULL.orders)
    one = functools.partial(orders.replicate, order=4, tests=tests, weightings={"plain": False})
    seconds = []
    for n in (2, 2, count):
        started = time.perf_counter()
        fgp.study(one, jax.random.split(jax.random.key(1), n))
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds[2],
        "replicates per second": (count - 2) / (seconds[2] - seconds[1]),
        "peak MB": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def in_child(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "experiments.speed.studies", "--child", json.dumps(arguments)]
    started = time.perf_counter()
    measured = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    measured = measured or {"seconds for the whole process": time.perf_counter() - started}
    print(*arguments, "-", ", ".join(f"{value:.1f} {name}" for name, value in measured.items()))
    return measured


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice([*WEIGHTINGS, "scaling"]))
@click.option("--child", hidden=True)
def main(parts: tuple[str, ...], child: str | None) -> None:
    if child:
        name, *arguments = json.loads(child)
        print(json.dumps(table_1(*arguments) if name == "table_1" else scaling(*arguments)))
        return
    for part in parts or (*WEIGHTINGS, "scaling"):
        if part in WEIGHTINGS:
            in_child("table_1", part)
            continue
        in_child("scaling", 2, 4)  # fills the cache, or compiling would set the first peak
        few, many, alone = (
            in_child("scaling", *run) for run in ((2, FEW), (2, MANY), (1, 3 * FEW))
        )
        for name in ("seconds", "peak MB"):
            print(
                f"{MANY // FEW} times the replicates: {many[name] / few[name]:.2f} times the {name}"
            )
        gain = many["replicates per second"] / alone["replicates per second"]
        print(f"two devices: {gain:.2f} times one device's throughput")


if __name__ == "__main__":
    main()
