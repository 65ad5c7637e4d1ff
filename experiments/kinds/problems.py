"""Three problems with mixed inputs, and two with a field."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fgp_jax as fgp


class Problem(NamedTuple):
    space: fgp.Space
    simulator: Callable[[fgp.Runs], np.ndarray]
    runs: int


def property_of(runs: fgp.Runs, name: str, values: list[float]) -> np.ndarray:
    return np.array(values)[runs[name].astype(int)]


def beam(runs: fgp.Runs) -> np.ndarray:
    """A cantilever with six sections, as in Zhang, Tao, Chen and Apley (2020)."""
    inertia = property_of(runs, "section", [0.0491, 0.0833, 0.0449, 0.0633, 0.0373, 0.0167])
    return runs["length"] ** 3 / (3e9 * runs["height"] ** 4 * inertia)


def circuit(runs: fgp.Runs) -> np.ndarray:
    """The OTL push-pull circuit, with a choice of four resistors and of six transistors."""
    rf = property_of(runs, "resistor", [2.1, 0.5, 2.9, 1.2])
    gain = property_of(runs, "transistor", [150, 50, 300, 100, 250, 200]) * (runs["rc2"] + 9)
    base = 12 * runs["rb2"] / (runs["rb1"] + runs["rb2"])
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / runs["rc1"]) / (gain + rf)


def panel(runs: fgp.Runs) -> np.ndarray:
    """The margin of a panel in the wind, with a rate-hardening alloy. It is made up."""
    strength = property_of(runs, "alloy", [3.5, 1.7, 3.8, 2.4, 1.5])
    hardening = property_of(runs, "alloy", [0.02, 0.06, 0.015, 0.04, 0.07])
    wind = np.radians(runs["wind"] - 20)
    load = runs["gap"] * (1.5 + np.cos(wind) + 0.3 * np.cos(2 * wind))
    return strength * (1e3 * runs["rate"]) ** hardening * np.sqrt(runs["plies"]) - load


def seepage(runs: fgp.Runs) -> np.ndarray:
    """Darcy's flow across a square with this log-permeability, by finite volumes."""
    cells = 16
    middles = (np.arange(cells) + 0.5) / cells
    steps, same = np.diff(np.eye(cells), axis=0), np.eye(cells)
    faces = np.concatenate([np.kron(steps, same), np.kron(same, steps)])
    inlet, outlet = (np.repeat(same[edge], cells) for edge in (0, -1))
    flows = []
    for k in np.exp(runs.field("permeability", middles, middles)).reshape(len(runs), -1):
        matrix = faces.T * (2 / (np.abs(faces) @ (1 / k))) @ faces
        pressure = np.linalg.solve(matrix + np.diag(2 * k * (inlet + outlet)), 2 * k * inlet)
        flows.append(2 * k * outlet @ pressure)
    return np.array(flows)


def choice(count: int) -> fgp.Category:
    return fgp.Category(list("ABCDEF"[:count]))


CIRCUIT = {"rb1": (50, 150), "rb2": (25, 70), "rc1": (1.2, 2.5), "rc2": (0.25, 1.2)}
PANEL = {
    "gap": (1, 3),
    "plies": fgp.Scalar(2, 9, integer=True),
    "rate": fgp.Scalar(1e-6, 1, log=True),
    "wind": fgp.Scalar(0, 360, periodic=True),
    "alloy": choice(5),
}
MIXED = {
    "beam": Problem(
        fgp.Space({"length": (10, 20), "height": (1, 2), "section": choice(6)}), beam, 48
    ),
    "circuit": Problem(
        fgp.Space(CIRCUIT | {"resistor": choice(4), "transistor": choice(6)}), circuit, 60
    ),
    "panel": Problem(fgp.Space(PANEL), panel, 50),
}
FIELDS = {
    "plate": Problem(fgp.simulators.plate_space(), fgp.simulators.plate, 50),
    "seepage": Problem(fgp.Space(curves={"permeability": fgp.Field(bounds=(-1, 1))}), seepage, 50),
}
