"""Few long runs. With a folder, the public records in it; with numbers, records of so many steps.

Run nothing else meanwhile, and one length at a time for its peak memory.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage, signal

import fgp_jax as fgp

PUBLIC = ("cascaded_tanks", "silverbox", "seismic_duffing", "rve_plastic")


def runs_of(u: np.ndarray, step: float) -> fgp.Runs:
    """From samples of the shape (runs, curves, steps)."""
    curves = {f"u{i}": each for i, each in enumerate(u.swapaxes(0, 1))}
    return fgp.read_arrays(curves, dict.fromkeys(curves, step * np.arange(u.shape[2]))).runs


def print_row(name: str, data: dict) -> None:
    step, skip, start = float(data["dt"]), int(data["skip"]), time.perf_counter()
    y = fgp.OutputCurve(step * np.arange(data["y_train"].shape[1]), data["y_train"])
    model = fgp.fit(jax.random.key(0), runs_of(data["u_train"], step), y)
    seconds, true = time.perf_counter() - start, data["y_test"]
    found = fgp.predict(model, runs_of(data["u_test"], step), observation=True)
    lower, upper = found.interval(0.9)
    error = np.sqrt(np.mean((np.asarray(found.mean) - true)[:, skip:] ** 2))
    covered = np.mean(((lower <= true) & (true <= upper))[:, skip:])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"| {name} | {error:.3g} | {covered:.0%} | {seconds:.0f} s | {memory:.1f} GB |", flush=True
    )


def made_up(steps: int) -> dict:
    """A resonance behind a saturation and a delay, with a standard deviation of about 1."""
    u = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(1, 1, 2 * steps)), 1.5)
    y = signal.lfilter([0, 0, 0, 0.3], [1, -1.5, 0.7], np.tanh(2 * u[:, 0]))
    halves = zip(("train", "test"), np.split(u, 2, axis=2), np.split(y, 2, axis=1), strict=True)
    found = {f"{k}_{part}": v for part, *both in halves for k, v in zip("uy", both, strict=True)}
    return found | {"dt": 1.0, "skip": 100}


if __name__ == "__main__":
    fgp.setup()
    warnings.simplefilter("ignore", fgp.ExtrapolationWarning)
    print("| Data | RMSE | Coverage | The fit | Peak memory |\n" + "|---" * 5 + "|")
    for word in sys.argv[1:]:
        if word.isdigit():
            print_row(f"{int(word):,} steps", made_up(int(word)))
        for name in () if word.isdigit() else PUBLIC:
            print_row(name, dict(np.load(Path(word, f"{name}.npz"))))
