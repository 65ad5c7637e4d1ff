"""Fifteen runs of six systems, helped by 150 runs of a crude model that leaves physics out.

A number gives how many data sets to use in place of three. The peer is SMT's MFK, which
`make bench` installs.
"""

import contextlib
import io
import sys
import warnings

import jax
import numpy as np

import fgp_jax as fgp
from experiments.accuracy import cases
from experiments.accuracy.cases import T
from experiments.accuracy.dynamics import DT, SYSTEMS, march
from experiments.accuracy.table import as_runs

KEY, FINE, COARSE = jax.random.key(0), 15, 150


def spring(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Linear, and more damped."""
    frequency, damping = 2 * np.pi * (1.05 + 0.5 * x[:, 0]), 0.1 + 0.25 * x[:, 1]

    def step(state: tuple, now: np.ndarray) -> tuple:
        place, speed = state
        speed = speed + DT * frequency * (frequency * (now[0] - place) - 2 * damping * speed)
        return (place + DT * speed, speed), place + DT * speed

    return march(step, np.zeros((2, len(x))), f)


def catchment(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A fixed share of the rain runs into a linear store."""

    def step(store: np.ndarray, now: np.ndarray) -> tuple:
        flow = (4 + 6 * x[:, 1]) * store
        return store + DT * ((1.6 - x[:, 0]) * now[0] ** 2 - flow), flow

    return march(step, np.zeros(len(x)), f)


def cure(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The resin gives off no heat."""
    rate = DT * (4 + 8 * x[:, 0])
    return march(lambda heat, now: (heat + rate * (now[0] - heat), heat), np.zeros(len(x)), f)


def crack(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The crack grows at its first rate, in a mean climate."""
    return np.cumsum(DT * (0.4 + f[:, 0]) ** (3 + x[:, 1:]) * (0.2 + 0.8 * x[:, :1]), axis=1)


def seawall(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Every tenth time step."""
    return SYSTEMS["seawall"].history(x, np.repeat(f[:, :, ::10], 10, axis=2)[:, :, : len(T)])


def vehicle(x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Poor: it knows only the car's mass and its first speed."""
    return (x[:, :1] + f[:, 0, :1]) * T


CRUDE = {each.__name__: each for each in (spring, catchment, cure, crack, seawall, vehicle)}


def by_smt(fine: cases.Runs, crude: cases.Runs, test: cases.Runs) -> np.ndarray:
    from smt.applications.mfk import MFK

    with contextlib.redirect_stdout(io.StringIO()):
        model = MFK(corr="matern52", n_start=2, print_global=False)
        model.set_training_values(as_runs(crude).matrix, crude.y, name=0)
        model.set_training_values(as_runs(fine).matrix, fine.y)
        model.train()
        return model.predict_values(as_runs(test).matrix).ravel()


def judged(name: str, replicate: int, with_peer: bool) -> list[float]:
    """Our error, that of the fine runs alone, the peer's, and our coverage."""
    system = SYSTEMS[name]
    fine, test = cases.draw(system.case._replace(runs=FINE), replicate)
    crude = cases.draw(system.case._replace(runs=COARSE), 100 + replicate)[0]
    crude = crude._replace(y=system.number(CRUDE[name](crude.x, crude.samples)))
    model = fgp.fit(KEY, as_runs(fine), fine.y, low_fidelity=fgp.fit(KEY, as_runs(crude), crude.y))
    found, alone = (fgp.predict(each, as_runs(test)) for each in (model, model.direct))
    lower, upper = found.interval(0.9)
    means = found.mean, alone.mean, by_smt(fine, crude, test) if with_peer else np.nan * test.y
    errors = [cases.score(np.asarray(each), test) for each in means]
    return [*errors, np.mean((lower <= test.y) & (test.y <= upper))]


if __name__ == "__main__":
    fgp.setup()
    warnings.simplefilter("ignore")
    count, ratios = next((int(word) for word in sys.argv[1:] if word.isdigit()), 3), []
    print("| System | Ours | The fine runs alone | SMT's MFK | Our coverage |\n" + "|---" * 5 + "|")
    for name in CRUDE:
        rows = [judged(name, i, "--no-peer" not in sys.argv) for i in range(count)]
        ours, alone, peer, covered = np.median(rows, axis=0)
        print(f"| {name} | {ours:.2f} | {alone:.2f} | {peer:.2f} | {covered:.0%} |", flush=True)
        ratios.append(ours / alone)
    print(f"\nOver the fine runs alone: {np.exp(np.log(ratios).mean()):.2f}")
