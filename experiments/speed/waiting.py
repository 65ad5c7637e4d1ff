"""How long whole processes take, and how much memory the largest jobs need.

Name sections, the functions in `main`, to run only those. Each runs
in a process of its own, with an empty compilation cache. DATA, if set, is an absolute path.
"""

import functools
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import fgp_jax as fgp
from experiments.accuracy import cases, dynamics
from experiments.accuracy.table import as_runs
from experiments.speed.timing import print_machine, seconds_in_turn

FIT = ["-m", "fgp_jax", "fit", "data.csv", "--output", "y", "-o", "model.fgp"]
README = Path(__file__).parents[2] / "README.md"
QUICK = fgp.auto_model(quick=True)


def python(*words: str) -> None:
    subprocess.run([sys.executable, *words], check=True, capture_output=True)


def example(n: int, seed: int = 0) -> tuple[fgp.Runs, np.ndarray]:
    space = fgp.simulators.example2_space()
    runs = fgp.Runs.from_unit(space, np.random.default_rng(seed).random((n, space.width)))
    return runs, np.asarray(fgp.simulators.example2(runs))


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def startup() -> None:
    runs, y = example(40)
    fgp.to_frame(runs).assign(y=y).to_csv("data.csv", index=False)

    def first_time(words: list[str]) -> None:
        shutil.rmtree(os.environ["FGP_CACHE_DIR"], ignore_errors=True)
        python(*words)

    commands = {
        "import jax, optax": lambda: python("-c", "import jax, optax"),
        "fgp --help": lambda: python("-m", "fgp_jax", "--help"),
    }
    each = {
        "fit --model quick": [*FIT, "--model", "quick"],
        "fit": FIT,
        "predict": ["-m", "fgp_jax", "predict", "model.fgp", "data.csv"],
        "suggest": ["-m", "fgp_jax", "suggest", "model.fgp"],
        "report": ["-m", "fgp_jax", "report", "model.fgp", "-o", "report.html"],
    }
    for name, words in each.items():
        commands[f"fgp {name}, the first time"] = functools.partial(first_time, words)
        commands[f"fgp {name}, again"] = functools.partial(python, *words)
    times = seconds_in_turn(*commands.values(), rounds=int(os.environ.get("ROUNDS", 3)))
    for label, taken in zip(commands, times, strict=True):
        print(f"{label}: {taken:.2f} s, {taken / times[0]:.2f} times the import")


def automatic() -> None:
    """The default model, on 60 runs of 2 scalars and 2 curves."""
    (unit,) = seconds_in_turn(lambda: python("-c", "import jax, optax"), rounds=5)
    times = []
    for name in ("catchment", "seawall", "reservoir") * 2:
        train = cases.draw(dynamics.CASES[name], len(times))[0]
        start = time.perf_counter()
        jax.block_until_ready(fgp.fit(jax.random.key(0), as_runs(train), train.y))
        times.append(time.perf_counter() - start)
    print(
        f"automatic fit of 60 runs: {np.median(times[1:]):.2f} s; the first {times[0]:.0f} s, "
        f"{times[0] / unit:.1f} times the import's {unit:.2f} s"
    )


def histories(routes: list[str] | None = None) -> None:
    """The default model of 60 histories at 51 times."""
    (unit,) = seconds_in_turn(lambda: python("-c", "import jax, optax"), rounds=3)
    system, times = dynamics.SYSTEMS["catchment"], []
    for replicate in range(4):
        train = cases.draw(system.case, replicate)[0]
        y = fgp.OutputCurve(cases.T[dynamics.KEPT], dynamics.histories(system, train))
        start = time.perf_counter()
        jax.block_until_ready(fgp.fit(jax.random.key(0), as_runs(train), y, routes=routes))
        times.append(time.perf_counter() - start)
    print(
        f"60 histories by {routes or 'all routes'}: {np.median(times[1:]):.1f} s; the first "
        f"{times[0]:.0f} s, {times[0] / unit:.1f} times the import's {unit:.2f} s"
    )


def without_hidden_states() -> None:
    histories(["components", "level", "rate", "inertia"])


def readme() -> None:
    """The README's example in a fresh process: with an empty cache, and again."""
    code = re.findall(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)[0]
    calls = [functools.partial(python, "-c", each) for each in ("import jax, optax", code, code)]
    unit, first, again = seconds_in_turn(*calls, rounds=1)
    print(f"the README's example: {first:.0f} s, again {again:.0f} s; the import {unit:.2f} s")


def flood() -> None:
    """The first fit of the public flood data, and its report, if DATA names their folder."""
    if not (folder := os.environ.get("DATA")):
        return
    fit = [*FIT[:3], os.path.join(folder, "flood_depth.csv"), "--output", "depth", *FIT[-2:]]
    fit_and_report(fit, "the flood data")


def fit_and_report(fit: list[str], data: str) -> None:
    report = [*FIT[:2], "report", "model.fgp", "-o", "report.html"]
    (unit,) = seconds_in_turn(lambda: python("-c", "import jax, optax"), rounds=3)
    for words in (fit, report):
        (taken,) = seconds_in_turn(functools.partial(python, *words), rounds=1)
        print(f"fgp {words[2]} on {data}: {taken:.0f} s, {taken / unit:.0f} times the import")


def weather_table() -> None:
    """Write 324 runs that share 9 rough curves of 365 daily values, as a crop model's might."""
    import pandas as pd

    rng = np.random.default_rng(0)
    rain = np.repeat(rng.gamma(0.3, 8.0, (9, 365)), 36, axis=0)
    soil, sowing, nitrogen = rng.random((3, 324))
    season = np.exp(-0.5 * ((np.arange(365) - 150 - 60 * sowing[:, None]) / 40) ** 2)
    water = (rain * season).sum(axis=1) * (0.6 + 0.8 * soil) / 250
    columns = {"soil": soil, "sowing": sowing, "nitrogen": nitrogen}
    columns |= {f"rain@{day}": rain[:, day] for day in range(365)}
    y = np.tanh(water) * (1 - np.exp(-1 - 3 * nitrogen))
    pd.DataFrame(columns | {"y": y}).to_csv("data.csv", index=False)


def shared_curves() -> None:
    """The first fit of many runs that share a few rough curves, and its report."""
    weather_table()
    fit_and_report(FIT, "324 runs of 9 curves")


def growth() -> None:
    compiled = []

    def listen(event: str, duration: float, **details: object) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details["fun_name"])

    (runs, y), key = example(100), jax.random.key(0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    for n in range(20, 101):
        fgp.fit(key, runs[:n], y[:n], fgp.paper_model(starts=1))
    print(f"fitting 20, 21, ... 100 runs compiles {len(compiled)} functions")


def curves() -> None:
    import pandas as pd

    rng, t = np.random.default_rng(0), np.arange(37)
    values = rng.normal(size=(7, 250, 37)).cumsum(axis=2) / 6
    y = np.maximum(values[0] + 0.5 * values[1], 0).mean(axis=1) + np.sin(values[2, :, 20])
    columns = {f"f{i}@{at}": values[i, :, at] for i in range(7) for at in t}
    pd.DataFrame(columns | {"y": y}).to_csv("data.csv", index=False)
    (taken,) = seconds_in_turn(lambda: python(*FIT, "--model", "quick"), rounds=1)
    print(f"a quick fgp fit on 250 runs of 7 curves with 37 points: {taken:.0f} s with compilation")


def large_fit() -> None:
    start = time.perf_counter()
    model = jax.block_until_ready(fgp.fit(jax.random.key(0), *example(5000), QUICK))
    taken, (new, truth) = time.perf_counter() - start, example(500, 1)
    error = np.std(fgp.predict(model, new).mean - truth) / truth.std()
    print(f"quick fit of 5,000 runs: {peak_gigabytes():.2f} GB, {taken:.0f} s, error {error:.1e}")


def many_predictions() -> None:
    model, (new, _) = fgp.fit(jax.random.key(0), *example(200), QUICK), example(10**6, 1)
    start = time.perf_counter()
    jax.block_until_ready(fgp.predict(model, new))
    taken = time.perf_counter() - start
    print(f"a million predictions from 200 runs: {peak_gigabytes():.2f} GB, {taken:.0f} s")


def main() -> None:
    sections = {
        f.__name__: f
        for f in (
            startup,
            automatic,
            histories,
            without_hidden_states,
            readme,
            flood,
            shared_curves,
            growth,
            curves,
            large_fit,
            many_predictions,
        )
    }
    if sys.argv[1:2] == ["--here"]:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            os.environ["FGP_CACHE_DIR"] = os.path.join(folder, "cache")
            fgp.setup()
            sections[sys.argv[2]]()
        return
    print_machine("jax", "optax")
    for name in sys.argv[1:] or sections:
        sys.stdout.flush()
        subprocess.run([sys.executable, "-m", __spec__.name, "--here", name], check=True)


if __name__ == "__main__":
    main()
