"""A simulator whose output is a curve: a hardening spring under a load."""

import numpy as np

from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space

_TIMES, _SUBSTEPS = 41, 25


def spring_space() -> Space:
    """A stiffness in N/m, a damping in N s/m, and a load in N over two seconds."""
    scalars = {"stiffness": (20.0, 60.0), "damping": (0.5, 3.0)}
    return Space(scalars, {"load": Curve(7, bounds=(0.0, 40.0), domain=(0.0, 2.0))})


def spring(runs: Runs) -> OutputCurve:
    """The displacement y in m of a mass of 1 kg from rest: y″ + c y′ + k (y + y³/2) = load."""
    runs = runs.in_space(spring_space())
    stiffness, damping = np.asarray(runs["stiffness"]), np.asarray(runs["damping"])
    t, step = np.linspace(0, 2, (_TIMES - 1) * _SUBSTEPS + 1, retstep=True)
    y, velocity, found = np.zeros(len(runs)), np.zeros(len(runs)), []
    # Velocities are taken midway between the times, so the first step is a half.
    for i, load in enumerate(np.asarray(runs.curve("load", t)).T):
        found.append(y)
        drag = damping * step / 2
        kick = step * (load - stiffness * (y + y**3 / 2))
        velocity = ((1 - drag) * velocity + kick) / (1 + drag) if i else kick / 2
        y = y + step * velocity
    return OutputCurve(t[::_SUBSTEPS], np.stack(found[::_SUBSTEPS], axis=1))
