"""A simply supported Kirchhoff plate of varying thickness, by Ritz's method with a sine series."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.simulators.arguments import require_inputs
from fgp_jax.splines import Basis, quadrature
from fgp_jax.tracing import AnyArray, is_concrete

# Steel under 1 kPa, in N and mm.
MODULUS, POISSON, PRESSURE = 210_000.0, 0.3, 1e-3
_MODES, _NODES = 9, 32


def plate_space(*, size: tuple[int, int] = (5, 5)) -> Space:
    """The input of `plate`: the field `thickness`, from 3 to 6 mm, over 600 mm by 400 mm."""
    return Space(curves={"thickness": Field(size, bounds=(3, 6), domain=((0, 600), (0, 400)))})


def plate(runs: Runs) -> Float[AnyArray, "runs"]:
    """The deflection in mm at the middle of a steel plate on four hinged edges, under 1 kPa.

    Args:
        runs: the field `thickness`, in any basis. Its domain is the plate. Both are in mm.
    """
    require_inputs("plate", runs, fields=("thickness",))
    domain = runs.space.field("thickness").domain
    if len(domain) != 2:
        raise InputError("plate needs a field over two variables")
    t, widths = quadrature(Basis(1, 1), nodes=_NODES)
    thickness = runs.field("thickness", *(start + (end - start) * t for start, end in domain))
    if is_concrete(thickness) and (thickness <= 0).any():
        raise InputError("the plate's thickness must be positive everywhere")
    rigidity = MODULUS * thickness**3 / (12 * (1 - POISSON**2)) * np.outer(widths, widths)[None]
    rigidity = rigidity.reshape(len(runs), _NODES**2)
    curvatures, load, middle = _modes(*(end - start for start, end in domain))
    xp = np if is_concrete(rigidity) else jnp

    def deflection(rigidity: AnyArray) -> AnyArray:
        stiffness = (curvatures * xp.tile(rigidity, 3)[None]) @ curvatures.T
        return middle @ xp.linalg.solve(stiffness, load)

    return np.array([*map(deflection, rigidity)]) if xp is np else jax.lax.map(deflection, rigidity)


@functools.lru_cache(maxsize=4)
def _modes(length: float, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each mode: strains whose squares sum to its energy, its load, and its middle value."""
    t, widths = quadrature(Basis(1, 1), nodes=_NODES)
    k = np.pi * np.arange(1, _MODES + 1)[:, None]
    sine, slope, bend = np.sin(k * t), k * np.cos(k * t), -(k**2) * np.sin(k * t)
    xx, yy = np.kron(bend, sine) / length**2, np.kron(sine, bend) / width**2
    xy = np.kron(slope, slope) / (length * width)
    strains = [xx + POISSON * yy, np.sqrt(1 - POISSON**2) * yy, np.sqrt(2 - 2 * POISSON) * xy]
    means, middles = sine @ widths, np.sin(k[:, 0] / 2)
    return (
        np.concatenate(strains, axis=1),
        PRESSURE * np.kron(means, means),
        np.kron(middles, middles),
    )
