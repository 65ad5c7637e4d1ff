"""Random systems of five kinds that a few memories of the input cannot follow.

They have dead times, many states, closed loops, long memory or travelling fronts. Each takes
curves of any length at the steps `DT`, so it gives short histories and long records alike.
"""

import numpy as np
from scipy import ndimage, signal

from experiments.accuracy.systems import DT, Rng, constant, drive, marched, shaped


def dead_time(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """A pipe that delays its feed, perhaps with an echo, and then a tank."""
    u, lags, rate = drive(rng, f), constant(rng, x, 15, 55), constant(rng, x, 8, 50)
    steps, echo = np.arange(u.shape[1]), rng.choice([0, 0.5, -0.5])
    late, later = (
        np.array([np.interp(steps - k * d, steps, each) for each, d in zip(u, lags, strict=True)])
        for k in (1, 2)
    )
    feed = late + echo * (later - 0.5)
    return shaped(rng, marched(lambda s, u: [rate * (u - s[0])], feed[None, :, 0], feed))


def many_states(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """One mass in a chain with stiffening springs, which is pushed at one end."""
    count, damping = int(rng.integers(4, 13)), constant(rng, x, 0.5, 3)
    stiffness, cubic = constant(rng, x, 400, 2000) * count / 8, rng.uniform(0, 0.5)
    place, speed = np.zeros((2, count, len(x)))
    seen, history = rng.integers(count // 2, count), []
    for u in drive(rng, f).T:
        stretch = np.diff(np.vstack([u, place, place[-1]]), axis=0)
        pull = stiffness * (stretch + cubic * np.minimum(stretch**2, 2) * stretch)
        speed = speed + DT * (np.diff(pull, axis=0) - damping * speed)
        history.append((place := place + DT * speed)[seen])
    return np.stack(history, axis=1)


def closed_loop(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Three lags under a controller that saturates and winds up, with a disturbance."""
    rate, gain, reset = constant(rng, x, 15, 45), constant(rng, x, 0.8, 2.5), constant(rng, x, 2, 8)
    limit, load = rng.uniform(0.6, 1.3), rng.uniform(0, 0.6) * (f.shape[1] > 1)

    def step(s: np.ndarray, wanted: np.ndarray, g: np.ndarray) -> list:
        effort = np.clip(gain * (wanted - s[0]) + s[3], 0, limit) - load * (g - 0.5)
        lags = [rate * (s[1] - s[0]), rate * (s[2] - s[1]), rate * (effort - s[2])]
        return [*lags, reset * (wanted - s[0]) - 0.5 * s[3]]

    return marched(step, np.zeros((4, len(x))), shaped(rng, f[:, 0]), f[:, -1])


def long_memory(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Creep that fades as a power of time, or friction with many thresholds."""
    u = drive(rng, f)
    if rng.random() < 0.5:
        powers, ages = constant(rng, x, 0.2, 0.6).clip(0, 0.9), np.arange(u.shape[1] + 1) * DT
        kernels = np.diff(ages ** powers[:, None], axis=1) * np.exp(-ages[1:] / 3)
        return shaped(rng, signal.fftconvolve(u, kernels, axes=1)[:, : u.shape[1]])
    plays = np.linspace(0.02, 1, 20)[:, None] * constant(rng, x, 0.2, 0.5)
    level, history = np.zeros(plays.shape), []
    for now in u.T:
        history.append((level := np.clip(level, now - plays, now + plays)).mean(axis=0))
    return np.stack(history, axis=1)


def front(rng: Rng, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """What leaves a reactor, through which a flow carries fronts that sharpen as they go."""
    speed, rate = constant(rng, x, 60, 110).clip(0, 110), constant(rng, x, 2, 15)
    sharpening, throttle = rng.uniform(0, 0.6), rng.choice([0, 0.7]) * (f.shape[1] > 1)

    def step(s: np.ndarray, u: np.ndarray, g: np.ndarray) -> np.ndarray:
        cells = np.vstack([s, u.clip(0, 1)])  # the outlet comes first
        flux = speed * (1 - throttle * g.clip(0, 1)) * cells * (1 + sharpening * (cells - 1) / 2)
        return np.diff(flux, axis=0) + rate * s * (1 - s) * (s - 0.4)

    return marched(step, np.zeros((25, len(x))), shaped(rng, f[:, 0]), f[:, -1])


FAMILIES = (dead_time, many_states, closed_loop, long_memory, front)


def draw_record(seed: int, steps: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """A description, rough curves `(curves, steps)`, the output, and the same with any noise.

    The record is every fourth step of a longer run, so it does not start at rest.
    """
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    white = rng.normal(size=(1, 1 + seed % 2, 4 * steps + 800))
    f = ndimage.gaussian_filter1d(white, rng.choice([6, 15, 30]))
    f = 0.5 + 0.5 * np.tanh(0.6 * f / f.std())
    y = family(rng, np.full((1, 2), 0.5), f)[0, 800::4]
    noise = rng.choice([0, 0.02, 0.1])
    name = family.__name__ + f", noise {noise:g}" * bool(noise)
    return name, f[0, :, 800::4], y, y + noise * y.std() * rng.normal(size=steps)
