"""Small simulators: the paper's two test functions, a spring and a plate."""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.splines import Basis, quadrature
from fgp_jax.tracing import AnyArray, array_module, is_concrete


def example1_space(*, size: int = 7, order: int = 4) -> Space:
    """The inputs of `example1`: scalars x1, x2, x3 and curves f1, f2, f3, all within [0, 1].

    Each curve has `size` basis functions of this `order`, as in `Curve`.
    """
    return _space((0.0, 1.0), (0.0, 1.0), Curve(size, order))


def example1(runs: Runs) -> Float[AnyArray, "runs"]:
    """The paper's first example, for each of `runs`: x1 + 2 x2 + 4 ∫t f1(t) dt + ∫f2(t) dt.

    x3 and f3 have no effect. The curves may have any basis; t runs from 0 to 1 over their domain.
    """
    require_inputs("example1", runs, scalar=("x1", "x2"), curve=("f1", "f2"))
    (_, late_f1), (whole_f2, _) = _moments(runs, "f1"), _moments(runs, "f2")
    return runs["x1"] + 2 * runs["x2"] + 4 * late_f1 + whole_f2


def example2_space(*, size: int = 7, order: int = 4) -> Space:
    """The inputs of `example2`: x1 in [−5, 10], x2 in [0, 15], and x3, f1, f2, f3 in [0, 1].

    Each curve has `size` basis functions of this `order`, as in `Curve`.
    """
    return _space((-5.0, 10.0), (0.0, 15.0), Curve(size, order))


def example2(
    runs: Runs, *, variant: Literal["paper", "fungp"] = "paper"
) -> Float[AnyArray, "runs"]:
    """The paper's second example: Branin(x1, x2) + 4π/3 (42 A + π ((x1 + 5)/5 + 15) B).

    x3 and f3 have no effect. The curves may have any basis; t runs from 0 to 1 over their domain.
    The Branin function has the paper's coefficient 5/(4π²), not the usual 5.1/(4π²).

    Args:
        runs: runs with the scalars x1 and x2 and the curves f1 and f2.
        variant: "paper" has A = ∫(1 − t) f1(t) dt and B = ∫t f2(t) dt. "fungp" is the version in
            the R package funGp, with 15 A − 5 and 15 B in their place.

    Returns:
        One output for each run.
    """
    if variant not in ("paper", "fungp"):
        raise unknown_name("variant", variant, ("paper", "fungp"))
    require_inputs("example2", runs, scalar=("x1", "x2"), curve=("f1", "f2"))
    x1, x2, pi = runs["x1"], runs["x2"], math.pi
    valley = x2 - 5 / (4 * pi**2) * x1**2 + 5 / pi * x1 - 6
    branin = valley**2 + 10 * (1 - 1 / (8 * pi)) * array_module(x1).cos(x1) + 10
    (whole_f1, late_f1), (_, late) = _moments(runs, "f1"), _moments(runs, "f2")
    early = whole_f1 - late_f1
    if variant == "fungp":
        early, late = 15 * early - 5, 15 * late
    return branin + 4 * pi / 3 * (42 * early + pi * ((x1 + 5) / 5 + 15) * late)


def _space(x1: tuple[float, float], x2: tuple[float, float], curve: Curve) -> Space:
    return Space({"x1": x1, "x2": x2, "x3": (0.0, 1.0)}, dict.fromkeys(("f1", "f2", "f3"), curve))


def _moments(runs: Runs, name: str) -> tuple[Float[AnyArray, "runs"], Float[AnyArray, "runs"]]:
    """∫f(t) dt and ∫t f(t) dt."""
    basis = runs.space.curve(name).basis
    return runs[name] @ basis.integrals, runs[name] @ (basis.integrals * basis.centroids)


_TIMES, _SUBSTEPS = 41, 25


def spring_space() -> Space:
    """The inputs of `spring`: `stiffness` in N/m, `damping` in N s/m, and `load` in N over 2 s."""
    scalars = {"stiffness": (20.0, 60.0), "damping": (0.5, 3.0)}
    return Space(scalars, {"load": Curve(7, bounds=(0.0, 40.0), domain=(0.0, 2.0))})


def spring(runs: Runs) -> OutputCurve:
    """A simulator whose output is a curve: a mass of 1 kg on a hardening spring, from rest.

    For `runs` of `spring_space` it returns the displacement y in m at 41 times over two seconds,
    from y″ + c y′ + k (y + y³/2) = load, with the damping c and the stiffness k.
    """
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


# Steel under 1 kPa, in N and mm.
MODULUS, POISSON, PRESSURE = 210_000.0, 0.3, 1e-3
_MODES, _PLATE_NODES = 9, 32


def plate_space(*, size: tuple[int, int] = (5, 5)) -> Space:
    """The input of `plate`: the field `thickness`, from 3 to 6 mm, over 600 mm by 400 mm.

    `size` is the number of basis functions along each side.
    """
    return Space(curves={"thickness": Field(size, bounds=(3, 6), domain=((0, 600), (0, 400)))})


def plate(runs: Runs) -> Float[AnyArray, "runs"]:
    """Each run's deflection in mm at the middle of a steel plate on hinged edges, under 1 kPa.

    It is a Kirchhoff plate of varying thickness, solved by Ritz's method with a sine series.

    Args:
        runs: the field `thickness`, in any basis. Its domain is the plate. Both are in mm.
    """
    require_inputs("plate", runs, field=("thickness",))
    domain = runs.space.field("thickness").domain
    if len(domain) != 2:
        raise InputError("plate needs a field over two variables")
    t, widths = quadrature(Basis(1, 1), nodes=_PLATE_NODES)
    thickness = runs.field("thickness", *(start + (end - start) * t for start, end in domain))
    if is_concrete(thickness) and (thickness <= 0).any():
        raise InputError("the plate's thickness must be positive everywhere")
    rigidity = MODULUS * thickness**3 / (12 * (1 - POISSON**2)) * np.outer(widths, widths)[None]
    rigidity = rigidity.reshape(len(runs), _PLATE_NODES**2)
    curvatures, load, middle = _modes(*(end - start for start, end in domain))
    xp = np if is_concrete(rigidity) else jnp

    def deflection(rigidity: AnyArray) -> AnyArray:
        stiffness = (curvatures * xp.tile(rigidity, 3)[None]) @ curvatures.T
        return middle @ xp.linalg.solve(stiffness, load)

    return np.array([*map(deflection, rigidity)]) if xp is np else jax.lax.map(deflection, rigidity)


@functools.lru_cache(maxsize=4)
def _modes(length: float, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each mode: strains whose squares sum to its energy, its load, and its middle value."""
    t, widths = quadrature(Basis(1, 1), nodes=_PLATE_NODES)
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


def require_inputs(simulator: str, runs: Runs, **names: Sequence[str]) -> None:
    """Refuse runs that lack an input, or have it as the wrong kind. `names` are by kind."""
    if not isinstance(runs, Runs):
        raise InputError(f"{simulator} takes fgp.Runs, got {type(runs).__name__}")
    given = {"scalar": runs.space.scalars, "curve": runs.space.curves, "field": runs.space.curves}
    missing = [f"a {k} {name!r}" for k in names for name in names[k] if name not in given[k]]
    if missing:
        raise InputError(
            f"{simulator} needs {' and '.join(missing)}; "
            f"fgp.simulators.{simulator}_space() gives its inputs"
        )
