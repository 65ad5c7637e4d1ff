"""The two test functions of Muehlenstaedt, Fruth and Roustant, with exact integrals."""

import math
from typing import Literal

from jaxtyping import Float

from fgp_jax.errors import unknown_name
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.simulators.arguments import require_inputs
from fgp_jax.tracing import AnyArray, array_module


def example1_space(*, size: int = 7, order: int = 4) -> Space:
    """The inputs of `example1`: scalars x1, x2, x3 and curves f1, f2, f3, all within [0, 1]."""
    return _space((0.0, 1.0), (0.0, 1.0), Curve(size, order))


def example1(runs: Runs) -> Float[AnyArray, "runs"]:
    """The paper's first example: x1 + 2 x2 + 4 ∫t f1(t) dt + ∫f2(t) dt.

    x3 and f3 have no effect. The curves may have any basis; t runs from 0 to 1 over their domain.
    """
    require_inputs("example1", runs, scalars=("x1", "x2"), curves=("f1", "f2"))
    (_, late_f1), (whole_f2, _) = _moments(runs, "f1"), _moments(runs, "f2")
    return runs["x1"] + 2 * runs["x2"] + 4 * late_f1 + whole_f2


def example2_space(*, size: int = 7, order: int = 4) -> Space:
    """The inputs of `example2`: x1 in [−5, 10], x2 in [0, 15], and x3, f1, f2, f3 in [0, 1]."""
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
    """
    if variant not in ("paper", "fungp"):
        raise unknown_name("variant", variant, ("paper", "fungp"))
    require_inputs("example2", runs, scalars=("x1", "x2"), curves=("f1", "f2"))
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
