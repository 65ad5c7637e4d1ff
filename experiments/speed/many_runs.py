"""100,000 runs of 2 scalars and a curve: `python -m experiments.speed.many_runs [case ...]`.

Each fit is a process of its own with an empty cache, so its time includes compiling, and it
predicts 2,000 new runs. GPBoost, if installed, fits an anisotropic Matérn 5/2 to the columns by
Vecchia's approximation, with its defaults and at most `PEER_SECONDS`. As "sampled" it estimates
its parameters from 5,000 of the runs, and then predicts from all.

The word "million", in place of a case, goes from a fit to a suggestion with a million runs.
"""

import functools
import importlib.util
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fgp_jax as fgp
from experiments.speed.timing import print_machine

PEER_SECONDS = int(os.environ.get("PEER_SECONDS", 900))
CASES = {"peak": 0.0, "noisy peak": 0.1, "last": 0.0}


def data(case: str, n: int, seed: int) -> tuple[fgp.Runs, np.ndarray, np.ndarray]:
    """Runs of the hardening spring, its peak or last displacement, and that with noise."""
    space, rng = fgp.simulators.spring_space(), np.random.default_rng(seed)
    runs = fgp.Runs.from_unit(space, rng.random((n, space.width)))
    pieces = [fgp.simulators.spring(runs[i : i + 5000]).values for i in range(0, n, 5000)]
    truth = np.concatenate([each[:, -1] if case == "last" else each.max(axis=1) for each in pieces])
    return runs, truth, truth + CASES[case] * truth.std() * rng.normal(size=n)


def ours(runs: fgp.Runs, y: np.ndarray, new: fgp.Runs) -> tuple[np.ndarray, ...]:
    found = fgp.predict(fgp.fit(jax.random.key(0), runs, y), new, observation=True)
    return np.asarray(found.mean), *found.interval(0.9)


def gpboost(
    runs: fgp.Runs, y: np.ndarray, new: fgp.Runs, sample: int | None = None
) -> tuple[np.ndarray, ...]:
    from gpboost import GPModel

    settings = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
    model, centred, known = GPModel(gp_coords=runs.unit[:sample], **settings), y - y.mean(), {}
    model.fit(y=centred[:sample])
    if sample:
        known = {"y": centred, "cov_pars": np.asarray(model.get_cov_pars()).ravel()}
        model = GPModel(gp_coords=runs.unit, **settings)
    found = model.predict(gp_coords_pred=new.unit, predict_var=True, predict_response=True, **known)
    mean, reach = found["mu"] + y.mean(), 1.645 * np.sqrt(found["var"])
    return mean, mean - reach, mean + reach


def measure(case: str, method: str, n: int) -> None:
    (runs, _, y), (new, truth, seen) = data(case, n, 0), data(case, 2000, 1)
    start = time.perf_counter()
    methods = {"ours": ours, "gpboost": gpboost, "sampled": functools.partial(gpboost, sample=5000)}
    mean, lower, upper = methods[method](runs, y, new)
    taken, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{case}, {method}, {n:,} runs: {taken:.0f} s, {peak * 1024 / 1e9:.1f} GB, "
        f"error {np.sqrt(np.mean((mean - truth) ** 2)) / truth.std():.4f}, "
        f"coverage {np.mean((lower <= seen) & (seen <= upper)):.1%}"
    )


def million() -> None:
    """Every step that a user takes with a million runs, in one process."""
    (runs, _, y), (new, truth, _) = data("peak", 10**6, 0), data("peak", 2000, 1)
    key = jax.random.key(0)

    def timed(label: str, call: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        found = jax.block_until_ready(call())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{label}: {time.perf_counter() - start:.0f} s, {peak:.1f} GB so far", flush=True)
        return found

    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "model.fgp")
        model = timed("fit", lambda: fgp.fit(key, runs, y))
        timed("save", lambda: fgp.save(model, path))
        loaded, size = timed("load", lambda: fgp.load(path)), os.path.getsize(path)
    found = timed("predict", lambda: fgp.predict(loaded, new))
    timed("suggest", lambda: fgp.suggest(key, loaded))
    lower, upper = found.interval(0.9)
    print(
        f"error {np.sqrt(np.mean((found.mean - truth) ** 2)) / truth.std():.4f}, "
        f"coverage {np.mean((lower <= truth) & (truth <= upper)):.1%}, file {size / 1e6:.0f} MB"
    )


def main() -> None:
    if sys.argv[1:] == ["million"]:
        fgp.setup(cache=False)
        return million()
    if sys.argv[1:2] == ["--here"]:
        fgp.setup()
        return measure(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    print_machine("jax")
    fits = [("ours", 2000), ("ours", 10_000), ("ours", 100_000)]
    fits += [("gpboost", 100_000), ("sampled", 100_000)] * bool(importlib.util.find_spec("gpboost"))
    for case in sys.argv[1:] or CASES:
        for method, n in fits:
            with tempfile.TemporaryDirectory() as folder:
                words = [sys.executable, "-m", __spec__.name, "--here", case, method, str(n)]
                try:
                    sys.stdout.flush()
                    subprocess.run(
                        words,
                        env=os.environ | {"FGP_CACHE_DIR": folder},
                        check=True,
                        timeout=PEER_SECONDS,
                    )
                except subprocess.TimeoutExpired:
                    print(f"{case}, {method}, {n:,} runs: stopped after {PEER_SECONDS} s")


if __name__ == "__main__":
    main()
