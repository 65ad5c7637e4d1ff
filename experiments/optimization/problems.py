"""The problems of the optimisation benchmark, and their optima by direct search."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

import fgp_jax as fgp
from experiments.optimization.engineering import reactor

INITIAL, BUDGET = 15, 40
_MIDPOINTS = (np.arange(100) + 0.5) / 100


class Problem(NamedTuple):
    """A simulator to minimise over a space without constraints, which SMT cannot take."""

    title: str
    space: fgp.Space
    simulator: Callable[[fgp.Runs], Array]


def tracking(runs: fgp.Runs) -> Float[Array, "runs"]:
    """∫(f − target)² dt + (x − 0.3)² / 2, whose optimum is inside the bounds in every column."""
    target = 0.5 + 0.25 * np.sin(2 * np.pi * _MIDPOINTS)
    misses = runs.curve("f", _MIDPOINTS) - target[None]
    return jnp.mean(misses**2, axis=1) + 0.5 * (runs["x"] - 0.3) ** 2


@functools.cache
def problems() -> dict[str, Problem]:
    """Each problem, by the name under which its results are stored."""
    return {
        "springback": Problem(
            "Springback", fgp.simulators.springback_space(), jax.jit(fgp.simulators.springback)
        ),
        "tracking": Problem(
            "Tracking", fgp.Space({"x": (0, 1)}, {"f": fgp.Curve()}), jax.jit(tracking)
        ),
        "reactor": Problem(
            "Batch reactor",
            fgp.Space(curves={"temperature": fgp.Curve(bounds=(298, 398))}),
            jax.jit(lambda runs: reactor(runs)["loss"]),
        ),
    }


def initial_design(problem: Problem, seed: int) -> fgp.Runs:
    """The runs that both methods start from."""
    return fgp.design(jax.random.key(seed), problem.space, INITIAL)


def optimum(problem: Problem, starts: int = 20) -> float:
    """The least output that SciPy's L-BFGS-B finds with the simulator's own gradient."""
    width = problem.space.width

    @jax.jit
    @jax.value_and_grad
    def output(unit: Array) -> Array:
        return problem.simulator(fgp.Runs.from_unit(problem.space, unit[None]))[0]

    settings = {"jac": True, "bounds": [(0, 1)] * width, "tol": 1e-14}
    points = np.random.default_rng(0).random((starts, width))
    return min(float(optimize.minimize(output, point, **settings).fun) for point in points)
