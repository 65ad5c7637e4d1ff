"""A seeded generator of random simulators, on which the automatic model's priors are set.

Seeds below `UNTOUCHED` may be looked at while tuning. The others only give the quoted figure.
One system in five has an output that starts at 0 and levels off, as a flooded area does.
"""

from collections.abc import Callable

import numpy as np

import fgp_jax as fgp
from experiments.accuracy import cases
from experiments.accuracy.cases import Case, T
from experiments.accuracy.dynamics import KEPT

UNTOUCHED = 1000
DT = T[1]
Rng = np.random.Generator
System = Callable[[Rng, np.ndarray, np.ndarray], np.ndarray]


def constant(rng: Rng, x: np.ndarray, low: float, high: float) -> np.ndarray:
    """A positive constant of each run, which one of the scalars may change up to threefold."""
    slope = rng.uniform(-1.1, 1.1) * (rng.random() < 0.7)
    return low * (high / low) ** rng.random() * np.exp(slope * (x[:, rng.integers(2)] - 0.5))


def shaped(rng: Rng, u: np.ndarray) -> np.ndarray:
    """One of several static responses."""
    a = rng.random()
    shapes = (
        u,
        u,
        np.abs(u) ** (1.5 + 1.5 * a),
        np.exp((1 + 3 * a) * (u - 0.5)),
        np.maximum(u - 0.2 - 0.3 * a, 0),
        np.tanh((2 + 3 * a) * (u - 0.5)),
    )
    return shapes[rng.integers(len(shapes))]


def drive(rng: Rng, f: np.ndarray) -> np.ndarray:
    """The first curve alone, or with another that adds, subtracts or multiplies."""
    u, other, share = f[:, 0], f[:, -1], rng.uniform(0.2, 0.8) * (f.shape[1] > 1)
    mixes = (u, u + share * (other - 0.5), u - share * (other - 0.5), u * (1 + share * other))
    return shaped(rng, mixes[rng.integers(4)])


def marched(step: Callable, state: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """The first state at each time, by Euler steps of `step(state, inputs now)`."""
    history = []
    for now in zip(*(each.T for each in inputs), strict=True):
        state = state + DT * np.asarray(step(state, *now))
        history.append(state[0])
    return np.stack(history, axis=1)


def store(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A leaking store, whose leak is not linear and may be opened by a curve."""
    rate, power, gate = constant(rng, x, 1, 15), rng.uniform(0.8, 2), rng.choice([0, 0, 1.5])
    start = rng.choice([0, 0.5]) * constant(rng, x, 0.5, 1)

    def step(s: np.ndarray, u: np.ndarray, g: np.ndarray) -> list:
        return [rate * (u - np.sign(s[0]) * np.abs(s[0]) ** power * np.exp(gate * (g - 0.5)))]

    return marched(step, start[None], drive(rng, f), f[:, -1])


def cascade(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """One store that feeds another through a static response."""
    rate = constant(rng, x, 2, 20)
    feed = shaped(rng, store(rng, x, f))
    return marched(lambda s, u: [rate * (u - s[0])], np.zeros((1, len(x))), feed)


def resonator(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A second-order system that stiffens."""
    omega, damping = constant(rng, x, 4, 16) ** 0.6 * 2.4, constant(rng, x, 0.1, 0.6)
    cubic = rng.uniform(0, 0.3)

    def step(s: np.ndarray, u: np.ndarray) -> list:
        push = omega * (omega * (u - s[0] - cubic * s[0] ** 3) - 2 * damping * s[1])
        return [s[1] + DT * push, push]

    return marched(step, np.zeros((2, len(x))), drive(rng, f))


def delayed(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A store that is regulated by its own earlier level."""
    rate, lag, u = constant(rng, x, 2, 7), int(rng.integers(10, 40)), drive(rng, f)
    level = np.zeros((len(x), lag + len(T)))
    for i in range(len(T) - 1):
        level[:, lag + i + 1] = level[:, lag + i] + DT * rate * (u[:, i] - level[:, i])
    return level[:, lag:]


def diffusion(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The temperature inside a wall that is heated on one side."""
    rate, depth = np.minimum(constant(rng, x, 15, 70), 95), int(rng.integers(1, 5))

    def step(s: np.ndarray, u: np.ndarray) -> np.ndarray:
        wall = np.roll(s, depth, axis=0)
        return np.roll(rate * np.diff(np.vstack([u, wall, wall[-1]]), 2, axis=0), -depth, axis=0)

    return marched(step, np.zeros((6, len(x))), drive(rng, f))


def growth(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A population that grows to a capacity, and may be harvested."""
    rate, room, harvest = constant(rng, x, 2, 7), constant(rng, x, 1, 20), rng.choice([0, 1.5])

    def step(s: np.ndarray, u: np.ndarray, g: np.ndarray) -> list:
        return [s[0] * (rate * u * (1 - s[0] / room) - harvest * g)]

    return marched(step, constant(rng, x, 0.05, 0.3)[None], drive(rng, f), f[:, -1])


def backlash(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A follower with play."""
    play, u = constant(rng, x, 0.03, 0.2), drive(rng, f)
    level = u.copy()
    for i in range(1, len(T)):
        level[:, i] = np.clip(level[:, i - 1], u[:, i] - play, u[:, i] + play)
    return level


def static(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A response without memory, to a curve and perhaps its slope."""
    slope = np.gradient(f[:, 0], T, axis=1) * rng.choice([0, 0, 0.1])
    return shaped(rng, drive(rng, f) * constant(rng, x, 0.7, 1.4)[:, None] + slope)


def windows(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A smooth function of the scalars and of weighted averages of the curves."""
    weights = np.exp(-0.5 * ((T - rng.random((2, 1))) / rng.uniform(0.08, 0.6, (2, 1))) ** 2)
    a, b = (f[:, i] @ w / w.sum() for i, w in zip((0, -1), weights, strict=True))
    wave = np.sin(rng.uniform(1, 9) * x[:, 0] + rng.uniform(0, 6)) * rng.uniform(0, 0.5)
    y = shaped(rng, a) * constant(rng, x, 0.5, 2) + rng.normal() * b * x[:, 1] + wave
    return np.repeat(y[:, None], len(T), axis=1)


FAMILIES = (store, cascade, resonator, delayed, diffusion, growth, backlash, static, windows)


def reading(rng: Rng, history: np.ndarray) -> np.ndarray:
    """The one number that is kept of each history."""
    mark = np.quantile(history.max(axis=1), rng.uniform(0, 0.3))
    peak, last = history.max(axis=1), history[:, -1]
    excess, squares = np.maximum(history - mark, 0), (history - history.mean()) ** 2
    readings = (peak, peak, last, last, *(each.mean(axis=1) for each in (history, excess, squares)))
    return readings[rng.integers(len(readings))]


def levelling_off(rng: Rng, y: np.ndarray) -> np.ndarray:
    """An output that is about 0 in the mildest runs, rises, and nears a ceiling in the worst."""
    start, knee = np.quantile(y, [rng.uniform(0.05, 0.45), rng.uniform(0.6, 0.9)])
    excess = (y - start) / (knee - start)
    return np.tanh(1.5 * np.logaddexp(0, 8 * excess) / 8 if rng.random() < 0.5 else excess.clip(0))


def in_bursts(runs: cases.Runs) -> cases.Runs:
    """The same runs with curves that are mostly near 0."""
    coefficients = 2 * runs.coefficients**5
    basis = fgp.Basis(coefficients.shape[2], cases.ORDER).evaluate(T)
    return runs._replace(coefficients=coefficients, samples=coefficients @ basis.T)


def draw(seed: int) -> tuple[str, cases.Runs, cases.Runs]:
    """A system's description, its training runs, and its test runs, whose outputs have no noise."""
    return _drawn(seed, FAMILIES)[:3]


def draw_histories(seed: int, families: tuple = FAMILIES) -> tuple[str, cases.Runs, cases.Runs]:
    """The same with each run's history at the times T[KEPT] as its output."""
    name, train, test, histories, noise = _drawn(seed, families)
    seen, true = np.split(histories[:, KEPT], [len(train.y)])
    errors = np.random.default_rng(seed).normal(size=seen.shape)
    seen = seen + noise * np.sqrt(true.var(axis=0).mean()) * errors
    return name.replace(", levels off", ""), train._replace(y=seen), test._replace(y=true)


def _drawn(seed: int, families: tuple) -> tuple[str, cases.Runs, cases.Runs, np.ndarray, float]:
    rng, family = np.random.default_rng(seed), families[seed % len(families)]
    runs, bursty, noise = int(rng.integers(41, 61)), seed % 7 == 6, rng.choice([0, 0, 0, 0.03, 0.2])
    case = Case(lambda x, f: x[:, 0], runs, 2, *((1, 24) if bursty else (1 + seed % 2, 7)))
    train, test = cases.draw(case, seed)
    if bursty:
        train, test = in_bursts(train), in_bursts(test)
    x, f = np.concatenate([train.x, test.x]), np.concatenate([train.samples, test.samples])
    y = np.zeros(1)
    while not (np.isfinite(y).all() and len(np.unique(y[:runs])) > runs / 2):
        with np.errstate(all="ignore"):
            y = reading(rng, histories := family(rng, x, f))
    if levels_off := seed % 5 == 4:
        y = levelling_off(np.random.default_rng([seed, 1]), y)
    name = family.__name__ + ", bursty" * bursty + ", levels off" * levels_off
    name += f", noise {noise:g}" * bool(noise)
    noisy = y[:runs] + noise * y.std() * rng.normal(size=runs)
    return name, train._replace(y=noisy), test._replace(y=y[runs:]), histories, noise
