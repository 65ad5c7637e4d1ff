"""Timing for the benchmarks."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax

# OpenBLAS's threads spin for a while after their work, which would slow the next call down.
_SETTLING_SECONDS = 0.2


def best_seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some warm calls."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def seconds_in_turn(*calls: Callable[[], object], rounds: int) -> list[float]:
    """The median time of each call. They take turns, so that a drift in speed touches all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            time.sleep(_SETTLING_SECONDS)
            start = time.perf_counter()
            jax.block_until_ready(call())
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def print_machine(*packages: str) -> None:
    """Say what the figures were measured on."""
    processor, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}")
