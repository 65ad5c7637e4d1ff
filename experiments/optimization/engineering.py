"""Simulators with several outputs, the questions asked of them, and their true answers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

import fgp_jax as fgp

_MIDPOINTS = (np.arange(100) + 0.5) / 100


class Task(NamedTuple):
    """The output "loss" is minimised while "burden" is at most `limit`, or both are minimised.

    A simulator that gives a "history" has its peak as the burden.
    """

    space: fgp.Space
    simulator: Callable[[fgp.Runs], dict[str, Array]]
    limit: float


def forming(runs: fgp.Runs) -> dict[str, Array]:
    """The springback angle, and the share of the tearing tension that is used."""
    used = 1 - fgp.simulators.tearing_margin(runs, np.linspace(0, 70, 71))
    return {"loss": fgp.simulators.springback(runs), "burden": used.max(axis=1), "history": used}


def reactor(runs: fgp.Runs) -> dict[str, Array]:
    """Minus the yield of B, and the waste C, of 2A → B → C under a temperature in kelvin."""
    step = 1 / len(_MIDPOINTS)

    def advance(state: tuple[Array, Array], temperature: Array) -> tuple[tuple, None]:
        a, b = state
        left = a / (1 + 4000 * jnp.exp(-2500 / temperature) * a * step)
        kept = jnp.exp(-620_000 * jnp.exp(-5000 / temperature) * step / 2)
        return (left, (b * kept + a - left) * kept), None

    start = jnp.ones(len(runs)), jnp.zeros(len(runs))
    a, b = jax.lax.scan(advance, start, runs.curve("temperature", _MIDPOINTS).T)[0]
    return {"loss": -b, "burden": 1 - a - b}


def charging(runs: fgp.Runs) -> dict[str, Array]:
    """Minus the charge that a cell takes, less what its fan uses, and its peak warming."""
    step, fan = 1 / len(_MIDPOINTS), runs["fan"]

    def advance(state: tuple[Array, Array], current: Array) -> tuple[tuple, Array]:
        charge, warmth = state
        warmth += step * (current**2 * (1 + charge) - (2 + 3 * fan) * warmth)
        return (charge + step * current * (1 - 0.4 * charge**2), warmth), warmth

    start = jnp.zeros(len(runs)), jnp.zeros(len(runs))
    (charge, _), warmth = jax.lax.scan(advance, start, runs.curve("current", _MIDPOINTS).T)
    return {"loss": 0.25 * fan**2 - charge, "burden": warmth.max(axis=0), "history": warmth.T}


@functools.cache
def tasks() -> dict[str, Task]:
    """Each task, by the name under which its results are stored. Every limit binds."""
    heated = fgp.Space(curves={"temperature": fgp.Curve(bounds=(298, 398))})
    cell = fgp.Space({"fan": (0, 1)}, {"current": fgp.Curve(6, bounds=(0, 2))})
    return {
        "forming": Task(fgp.simulators.springback_space(), jax.jit(forming), 0.5),
        "reactor": Task(heated, jax.jit(reactor), 0.05),
        "charging": Task(cell, jax.jit(charging), 0.3),
    }


@functools.cache
def _both(name: str) -> tuple[Callable, Callable]:
    task = tasks()[name]

    def both(unit: Array) -> Array:
        found = task.simulator(fgp.Runs.from_unit(task.space, unit[None]))
        return jnp.concatenate([found["loss"], found["burden"]])

    return jax.jit(both), jax.jit(jax.jacrev(both))


def optimum(name: str, limit: float, starts: int = 10, output: int = 0) -> np.ndarray:
    """Both outputs where SLSQP, on the simulator itself, finds one least within the limit."""
    (both, slopes), width = _both(name), tasks()[name].space.width
    kept: Any = {
        "type": "ineq",
        "fun": lambda x: limit - both(x)[1],
        "jac": lambda x: -np.asarray(slopes(x)[1]),
    }
    ends = [
        optimize.minimize(
            lambda x: both(x)[output],
            start,
            jac=lambda x: np.array(slopes(x)[output]),
            method="SLSQP",
            bounds=[(0, 1)] * width,
            constraints=kept,
            options={"ftol": 1e-10, "maxiter": 200},
        ).x
        for start in np.random.default_rng(0).random((starts, width))
    ]
    found = np.array([both(x) for x in ends])
    found = found[found[:, 1] <= limit + 1e-6]
    return found[found[:, output].argmin()]


def true_front(name: str, points: int = 300) -> np.ndarray:
    """The optima under limits from the least burden to that of the least loss."""
    ends = optimum(name, 1e9, output=1), optimum(name, 1e9)
    limits = ends[0][1] + (ends[1][1] - ends[0][1]) * np.linspace(0, 1, points)[1:-1] ** 2
    return np.array([*ends, *(optimum(name, limit, starts=2) for limit in limits)])


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """The area that pairs of losses dominate, up to `reference`."""
    points = np.minimum(points[np.argsort(points[:, 0])], reference)
    widths = np.diff(points[:, 0], append=reference[0])
    return float(widths @ (reference[1] - np.minimum.accumulate(points[:, 1])))
