"""Time and memory to read tables of up to 10 times Tecator's rows and columns, and to refuse one.

Run as `python -m experiments.speed.reading [seconds|megabytes]`.

The spectra are made up, with Tecator's shape and digits. Reading includes inferring the space and
projecting on a basis of 32 functions.
"""

import argparse
import csv
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fgp_jax as fgp

ROWS, POINTS = 215, 100
RESULTS = Path(__file__).parents[1] / "results"


def save(folder: Path, layout: str, rows: int, points: int) -> Callable[[], object]:
    """Write a table, and return the call that reads it."""
    random, t = np.random.default_rng(0), np.linspace(850, 1050, points).round(4)
    peaks = np.exp(-(((t[None] - np.linspace(860, 1040, 12)[:, None]) / 12) ** 2))
    spectra = (2 + random.random((rows, 12)) @ peaks).round(5)
    scalars = pd.DataFrame({"run": np.arange(rows), "fat": random.uniform(1, 50, rows).round(1)})
    path = folder / ("table.xlsx" if layout == "xlsx" else "table.csv")
    read = partial(fgp.read_table, path, output="fat", sizes={"a": 32})
    if layout == "long":
        long = {"run": np.repeat(np.arange(rows), points), "input": "a", "t": np.tile(t, rows)}
        fgp.write_table(pd.DataFrame(long | {"value": spectra.ravel()}), folder / "long.csv")
        fgp.write_table(scalars, path)
        return partial(read, curves=folder / "long.csv")
    fgp.write_table(scalars.join(pd.DataFrame(spectra, columns=[f"a@{at}" for at in t])), path)
    if layout == "semicolons":
        path.write_text(path.read_text().replace(",", ";").replace(".", ","))
    return read


def peak_megabytes(call: Callable[[], object]) -> float:
    """How far a call raises the peak resident memory of a fresh process, on Linux."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_growth, (call,))


def _peak_growth(call: Callable[[], object]) -> float:
    def peak() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6

    prepare()
    before = peak()
    call()
    return peak() - before


def prepare() -> None:
    """Import all that the reader needs."""
    fgp.setup()
    warnings.simplefilter("ignore", fgp.TableWarning)
    with tempfile.TemporaryDirectory() as name:
        save(Path(name), "xlsx", 3, POINTS)()


def seconds(call: Callable[[], object]) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def refuse(path: Path) -> None:
    """Read a table that is over a limit."""
    try:
        fgp.read_table(path)
    except fgp.InputError as error:
        if "over the limit" in str(error):
            return
    raise RuntimeError(f"{path} was not refused for its size")


def main(measure: str) -> None:
    prepare()
    cases = [("csv", rows, points) for rows in (1, 10) for points in (1, 10)]
    too_large = []
    if measure == "seconds":
        cases += [("semicolons", 10, 10)]
        cases += [(layout, rows, 1) for layout in ("long", "xlsx") for rows in (1, 10)]
        too_large = [(1, 200_000), (21_000, 1000)]
    table: list[list[object]] = [["layout", "rows", "points", measure]]
    with tempfile.TemporaryDirectory() as name:
        for layout, rows, points in cases:
            read = save(Path(name), layout, rows * ROWS, points * POINTS)
            table.append([layout, rows * ROWS, points * POINTS, f"{MEASURES[measure](read):.4g}"])
        for rows, points in too_large:
            path = Path(name, "large.csv")
            path.write_text("a," * points + "y\n" + ("1," * points + "1\n") * rows)
            table.append(
                ["refused", rows, points, f"{MEASURES[measure](partial(refuse, path)):.4g}"]
            )
    csv.writer(sys.stdout).writerows(table)
    with (RESULTS / f"reading_{measure}.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


MEASURES = {"seconds": seconds, "megabytes": peak_megabytes}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", nargs="?", choices=MEASURES, default="seconds")
    main(parser.parse_args().measure)
