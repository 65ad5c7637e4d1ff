"""The error and coverage of predicted histories, and of the numbers that are read off them.

Name sections (dynamics, unseen, hard, peer, size) to run only those, and a number to use that many
data sets of each system in place of five. `make bench` installs the peer,
pyBASS.
"""

import contextlib
import io
import resource
import sys
import time

import jax
import numpy as np

import fgp_jax as fgp
from experiments.accuracy import cases, dynamics, gru, hard_systems, systems
from experiments.accuracy.dynamics import KEPT, SYSTEMS, histories, history_score
from experiments.accuracy.table import as_runs, best_peer, compare

KEY, TIMES = jax.random.key(0), cases.T[KEPT]
UNSEEN_SYSTEMS = 9


def scored(prediction: fgp.Prediction, true: np.ndarray) -> list[float]:
    """The score of numbers or of histories, and the coverage of 90% intervals."""
    lower, upper = prediction.interval(0.9)
    covered = np.mean((lower <= true) & (true <= upper))
    return [history_score(np.asarray(prediction.mean), true), covered]


def judged(system: dynamics.System, replicate: int) -> list[list[float]]:
    """The scores of the history, and of the number through `summarize`."""
    train, test = cases.draw(system.case, replicate)
    model = fgp.fit(KEY, as_runs(train), fgp.OutputCurve(TIMES, histories(system, train)))
    number = fgp.summarize(model, "max" if system.number is dynamics.peak else "last")
    pairs = ((model, histories(system, test)), (number, test.y))
    return [scored(fgp.predict(each, as_runs(test)), true) for each, true in pairs]


def in_time(count: int) -> None:
    curves, numbers = best_peer("history"), best_peer("number")
    found: dict[str, np.ndarray] = {}

    def row(name: str) -> tuple[str, np.ndarray, float]:
        found[name] = np.median([judged(SYSTEMS[name], i) for i in range(count)], axis=0)
        return name, found[name][0], curves[name]

    compare("components and libKriging", map(row, SYSTEMS))
    compare("best peer on the number", ((k, each[1], numbers[k]) for k, each in found.items()))


def untouched(count: int) -> range:
    return range(systems.UNTOUCHED, systems.UNTOUCHED + count)


def unseen(count: int) -> None:
    def row(seed: int) -> tuple[str, np.ndarray, float]:
        name, train, test = systems.draw_histories(seed)
        problem = (KEY, as_runs(train), fgp.OutputCurve(TIMES, train.y))
        models = (fgp.fit(*problem), fgp.fit(*problem, routes=["components"]))
        ours, plain = (scored(fgp.predict(each, as_runs(test)), test.y) for each in models)
        return name, np.array(ours), plain[0]

    compare("components alone", map(row, untouched(UNSEEN_SYSTEMS)))


def hard(count: int) -> None:
    """Systems of the five hard kinds that played no part in tuning, beside a plain GRU."""

    def row(seed: int) -> tuple[str, np.ndarray, float]:
        name, train, test = systems.draw_histories(seed, hard_systems.FAMILIES)
        model = fgp.fit(KEY, as_runs(train), fgp.OutputCurve(TIMES, train.y))
        ours = scored(fgp.predict(model, as_runs(test)), test.y)
        return name, np.array(ours), history_score(gru.predicted_histories(train, test), test.y)

    compare("a GRU", map(row, untouched(2 * len(hard_systems.FAMILIES))))


def peer(count: int) -> None:
    import pyBASS

    def score(system: dynamics.System, replicate: int) -> float:
        train, test = cases.draw(system.case, replicate)
        np.random.seed(replicate)
        with contextlib.redirect_stdout(io.StringIO()):
            model = pyBASS.bassPCA(as_runs(train).matrix, histories(system, train), ncores=1)
            draws = model.predict(as_runs(test).matrix, mcmc_use=np.arange(0, 1000, 50))
        return history_score(draws.mean(axis=0), histories(system, test))

    print("\n| case | pyBASS |\n|---|---|")
    for name, system in SYSTEMS.items():
        print(f"| {name} | {np.median([score(system, i) for i in range(count)]):.3f} |", flush=True)


def size(count: int) -> None:
    """Run nothing else meanwhile. The spring's history is interpolated to the finer grid."""
    from scipy.interpolate import CubicSpline

    system = SYSTEMS["spring"]
    print("\n| runs × times | first fit | again | peak memory | error |\n" + "|---" * 5 + "|")
    for runs, times in ((60, 51), (500, 1000)):
        t = np.linspace(0, 1, times)
        train, test = cases.draw(system.case._replace(runs=runs), 0)
        y, true = (
            CubicSpline(cases.T, system.history(r.x, r.samples), 1)(t) for r in (train, test)
        )
        seconds = []
        for _ in range(2 if runs < 100 else 1):
            start = time.perf_counter()
            model = jax.block_until_ready(fgp.fit(KEY, as_runs(train), fgp.OutputCurve(t, y)))
            seconds.append(f"{time.perf_counter() - start:.0f} s")
        error = scored(fgp.predict(model, as_runs(test)[:256]), true[:256])[0]
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        first, again = (*seconds, "")[:2]
        print(
            f"| {runs} × {times} | {first} | {again} | {memory:.1f} GB | {error:.4f} |", flush=True
        )


if __name__ == "__main__":
    fgp.setup()
    sections = {"dynamics": in_time, "unseen": unseen, "hard": hard, "peer": peer, "size": size}
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 5)
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or sections:
        sections[name](count)
