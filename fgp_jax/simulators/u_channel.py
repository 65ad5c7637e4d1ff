"""The springback of a strip that is drawn into a U-channel. docs/springback.md has the model.

Each cross-section of the wide strip is a stack of elastic-plastic fibres. Lengths are in mm and
stresses in MPa. Forces and moments are for one mm of width.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, whole_number
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.simulators.examples import require_inputs
from fgp_jax.tracing import AnyArray, is_concrete

# A wide strip cannot narrow, which raises its von Mises flow stress and strain by this factor.
_PLANE_STRAIN = 2 / math.sqrt(3)
_BISECTIONS = 20


class Fibres(NamedTuple):
    """Each fibre's stress, and the plastic strain that it has gathered in either direction."""

    stress: Float[Array, "fibres"]
    plastic: Float[Array, "fibres"]


@dataclasses.dataclass(frozen=True)
class Strip:
    """A sheet that hardens isotropically by Swift's law, σ = strength (prestrain + ε)^exponent.

    The defaults are the dual-phase steel DP600, with a nominal yield strength of 350 MPa and a
    tensile strength of 600 MPa.
    """

    fibres: int
    thickness: float = 1.0
    young: float = 210_000.0
    poisson: float = 0.3
    strength: float = 908.0
    prestrain: float = 0.0011
    exponent: float = 0.14

    @property
    def modulus(self) -> float:
        """Young's modulus in plane strain."""
        return self.young / (1 - self.poisson**2)

    @property
    def heights(self) -> Float[np.ndarray, "fibres"]:
        """The middle of each fibre, from the middle of the sheet."""
        return ((np.arange(self.fibres) + 0.5) / self.fibres - 0.5) * self.thickness

    @property
    def tearing_tension(self) -> float:
        """The greatest tension that the strip bears before it necks (Considère's condition)."""
        strain = self.exponent - self.prestrain / _PLANE_STRAIN
        return self.flow_stress(strain) * math.exp(-strain) * self.thickness

    def flow_stress(self, plastic: Any) -> Any:
        """The stress along the strip at which a fibre yields."""
        equivalent = self.prestrain + _PLANE_STRAIN * plastic
        return _PLANE_STRAIN * self.strength * equivalent**self.exponent

    def bending_work(self, curvature: float) -> float:
        """The plastic work of bending unit length by `curvature` in all, which is a drag force."""
        strain = self.prestrain + _PLANE_STRAIN * np.abs(self.heights * curvature)
        power = self.exponent + 1
        density = self.strength * (strain**power - self.prestrain**power) / power
        return float(density.mean() * self.thickness)

    def springback(
        self, curvatures: Float[Array, "steps"], tensions: Float[Array, "steps"]
    ) -> Float[Array, ""]:
        """The curvature that a flat section loses when it is released after this history."""
        virgin = Fibres(*jnp.zeros((2, self.fibres)) * tensions[0])
        loads = (jnp.diff(curvatures, prepend=0.0), tensions)
        last, _ = jax.lax.scan(lambda state, load: (self.step(state, *load), None), virgin, loads)
        return last.stress @ self.heights / (self.modulus * np.sum(self.heights**2))

    def step(self, state: Fibres, bend: Array, tension: Array) -> Fibres:
        """Add `bend` to the curvature, and stretch the section until it carries `tension`."""
        bent = state.stress + self.modulus * self.heights * bend
        limit = self.flow_stress(state.plastic)
        flow = jnp.maximum(jnp.abs(bent) - limit, 0.0) / self.modulus
        # Hardening is linear within a step, at the secant slope over the last estimate of the flow.
        for _ in range(2):
            reach = flow + 1e-6
            slope = (self.flow_stress(state.plastic + reach) - limit) / reach
            stress, flow = self._balance(bent, limit, slope / (slope + self.modulus), tension)
        return Fibres(stress, state.plastic + flow)

    def _balance(
        self, bent: Array, limit: Array, kept: Array, tension: Array
    ) -> tuple[Array, Array]:
        """Stresses and plastic flow, if a fibre keeps the share `kept` of its stress past yield."""

        def relieved(shift: Array) -> Array:
            return (1 - kept) * (bent + shift - jnp.clip(bent + shift, -limit, limit))

        def surplus(shift: Array) -> Array:
            return jnp.mean(bent + shift - relieved(shift)) - tension / self.thickness

        def halve(count: Array, shift: Array) -> Array:
            return shift - jnp.sign(surplus(shift)) * self.modulus * 0.25 * 0.5**count

        # Newton's method alone would cycle between the yield plateaus. One step of it after the
        # bisection lands on the root of a linear piece, and carries the root's gradient.
        near = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(tension))
        near = jax.lax.stop_gradient(near)
        stiffness = jnp.mean(jnp.where(jnp.abs(bent + near) < limit, 1.0, kept))
        shift = near - surplus(near) / jnp.maximum(stiffness, 1e-9)
        return bent + shift - relieved(shift), jnp.abs(relieved(shift)) / self.modulus


# In mm. The punch and the die have the same radius.
WIDTH, TOOL_RADIUS, STROKE = 35.0, 5.0, 70.0
WRAP = math.pi / 2
_BATCH = 8


class Sections(NamedTuple):
    """What happens to some cross-sections at each step, whatever the friction and the force."""

    travel: Float[np.ndarray, "sections steps"]  # of the punch
    curvatures: Float[np.ndarray, "sections steps"]
    turned: Float[np.ndarray, "sections steps"]  # the angle slid round the die radius
    unbent: Float[np.ndarray, "sections steps"]  # the share of the unbending that lies behind
    held: Float[np.ndarray, "sections steps"]  # the angle over which the punch's friction holds
    lengths: Float[np.ndarray, "sections"]  # of the strip that each stands for


def springback_space(*, size: int = 6, order: int = 4) -> Space:
    """The inputs of `springback`: two curves over a punch travel of 70 mm.

    `friction` is the friction coefficient, from 0.05 to 0.2, and `force` is the blankholder force
    on one flange, from 2.5 to 25 kN. Each has `size` basis functions of this `order`.
    """
    bounds = {"friction": (0.05, 0.2), "force": (2.5, 25.0)}
    return Space(curves={name: Curve(size, order, b, (0.0, STROKE)) for name, b in bounds.items()})


def springback(runs: Runs, *, fibres: int = 24, steps: int = 24) -> Float[AnyArray, "runs"]:
    """Each run's angle, in degrees, by which a U-channel's flange turns when the tools open.

    A strip of DP600 steel is bent and unbent over the die radius, under the tension that friction
    and the blankholder give it. This is our own mechanical model, not the paper's LS-DYNA one.

    Args:
        runs: the curves `friction` and `force` (kN), in any bases over one domain, which is the
            punch travel in mm. A run that tears the strip is refused, or gives NaN under `jit`.
        fibres: the number of layers through the thickness.
        steps: the load steps along the stroke. Those of bending, and the sections along the
            strip, grow in proportion.
    """
    require_inputs("springback", runs, curve=("friction", "force"))
    fibres, steps = whole_number("fibres", fibres, 2), whole_number("steps", steps, 8)
    if runs.space.curve("friction").domain != runs.space.curve("force").domain:
        raise InputError("'friction' and 'force' must have the same domain, the punch travel in mm")
    strip, (start, end) = Strip(fibres), runs.space.curve("force").domain
    sections = channel_sections(strip, end - start, steps)
    curves = [runs.space.curve(name) for name in ("friction", "force")]
    t = np.clip(sections.travel / (end - start), 0, 1)
    bases = [curve.basis.evaluate(t) for curve in curves]
    compiled = functools.partial(_angles, strip, sections, bases)
    if not is_concrete(runs):
        return compiled(runs["friction"], runs["force"])
    angles = by_chunks(compiled, runs["friction"], runs["force"], size=_BATCH)
    if np.isnan(angles).any():
        raise InputError(
            f"run {np.isnan(angles).argmax()} cannot be drawn: its friction or force is negative, "
            "or they are so high that the strip tears"
        )
    return angles


def tearing_margin(runs: Runs, t: ArrayLike) -> Float[Array, "runs times"]:
    """How far `springback`'s strip is from tearing, to use as a limit in a search.

    For each of `runs` and each punch travel `t` in mm, it is the share of the tearing tension that
    the wall has left. Below 0 the strip tears.
    """
    require_inputs("springback", runs, curve=("friction", "force"))
    strip, wall = Strip(24), Sections(None, None, WRAP, 1.0, 0.0, None)  # type: ignore[arg-type]
    tensions = section_tensions(strip, wall, runs.curve("friction", t), runs.curve("force", t))
    return 1 - tensions / strip.tearing_tension


@functools.partial(jax.jit, static_argnums=0)
def _angles(
    strip: Strip, sections: Sections, bases: list[Array], *coefficients: Array
) -> Float[Array, "runs"]:
    """The angles for coefficients of the friction and the force, given their bases at each step."""

    def angle(rows: tuple[Array, ...]) -> Array:
        values = [basis @ row for basis, row in zip(bases, rows, strict=True)]
        friction, force = (jnp.where(each < 0, jnp.nan, each) for each in values)
        tensions = section_tensions(strip, sections, friction, force)
        lost = jax.vmap(strip.springback)(jnp.asarray(sections.curvatures), tensions)
        holds = tensions.max() < strip.tearing_tension
        return jnp.where(holds, jnp.degrees(lost @ sections.lengths), jnp.nan)

    return jax.lax.map(angle, coefficients)


def section_tensions(
    strip: Strip, sections: Sections, friction: AnyArray, force: AnyArray
) -> Float[Array, "sections steps"]:
    """The tension in each section, from the friction and the force at each of its steps."""
    radius = TOOL_RADIUS + strip.thickness / 2
    bending_drag = strip.bending_work(1 / radius)
    unbending_drag = strip.bending_work(2 / radius) - bending_drag
    back_tension = 2 * friction * force * 1000 / WIDTH
    on_die = (back_tension + bending_drag) * jnp.exp(friction * sections.turned)
    return (on_die + sections.unbent * unbending_drag) * jnp.exp(-friction * sections.held)


def channel_sections(strip: Strip, stroke: float, steps: int) -> Sections:
    """The sections of the wall, the die corner and the punch corner. The punch bends positively.

    Every history has four phases: bending, sliding round the die radius, unbending, and the rest
    of the stroke. A section that skips a phase keeps its load through it.
    """
    radius = TOOL_RADIUS + strip.thickness / 2
    # How far each phase has come at each step.
    ends = np.cumsum([0, steps // 4, steps // 4, steps // 4, steps])
    bent, slid, unbent, rested = (
        np.interp(np.arange(1, ends[-1] + 1), ends[i : i + 2], (0, 1))[None] for i in range(4)
    )

    leaves_at, wall_lengths = _gauss_points(steps // 2, stroke)
    travel = leaves_at - (1 - slid) * WRAP * radius + rested * (stroke - leaves_at)
    wall = np.broadcast_arrays(travel, (unbent - bent) / radius, slid * WRAP, unbent, 0.0)

    arc, lengths = _gauss_points(steps // 8, WRAP * radius)
    travel = stroke - (1 - slid) * arc
    die = np.broadcast_arrays(travel, -bent / radius, slid * arc / radius, 0.0, 0.0)
    punch = np.broadcast_arrays(rested * stroke, bent / radius, WRAP, 1.0, arc / radius)
    parts = (*wall, wall_lengths), (*die, lengths), (*punch, lengths)
    return Sections(*map(np.concatenate, zip(*parts, strict=True)))


def _gauss_points(count: int, length: float) -> tuple[np.ndarray, np.ndarray]:
    """A column of Gauss-Legendre points on [0, length], and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points[:, None] + 1) * length / 2, weights * length / 2
