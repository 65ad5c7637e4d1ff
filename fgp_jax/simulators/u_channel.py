"""The springback of a strip that is drawn into a U-channel. docs/springback.md has the model."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, whole_number
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.simulators.arguments import require_inputs
from fgp_jax.simulators.strip import Strip
from fgp_jax.tracing import AnyArray, is_concrete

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
    on one flange, from 2.5 to 25 kN.
    """
    bounds = {"friction": (0.05, 0.2), "force": (2.5, 25.0)}
    return Space(curves={name: Curve(size, order, b, (0.0, STROKE)) for name, b in bounds.items()})


def springback(runs: Runs, *, fibres: int = 24, steps: int = 24) -> Float[AnyArray, "runs"]:
    """The angle, in degrees, by which a drawn U-channel's flange turns when the tools open.

    A strip of DP600 steel is bent and unbent over the die radius, under the tension that friction
    and the blankholder give it. This is our own mechanical model, not the paper's LS-DYNA one.

    Args:
        runs: the curves `friction` and `force` (kN), in any bases over one domain, which is the
            punch travel in mm. A run that tears the strip is refused, or gives NaN under `jit`.
        fibres: the number of layers through the thickness.
        steps: the load steps along the stroke. Those of bending, and the sections along the
            strip, grow in proportion.
    """
    require_inputs("springback", runs, curves=("friction", "force"))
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
    """The share of its tearing tension that `springback`'s wall has left at each travel `t`."""
    require_inputs("springback", runs, curves=("friction", "force"))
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
