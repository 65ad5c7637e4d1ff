"""Figures 2 and 5: a design without the hypercube constraint, and a candidate set."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import fgp_jax as fgp
from experiments.paper.protocol import Size, keys_of

REMARK_SPACE = fgp.Space({"x1": (0, 1), "x2": (0, 1)}, {"f1": fgp.Curve(8), "f2": fgp.Curve(8)})
CANDIDATE_SPACE = fgp.Space(curves={"f": fgp.Curve(7)})


def compute(size: Size) -> dict[str, Any]:
    def replicate(key: PRNGKeyArray) -> dict[str, Any]:
        runs = fgp.unconstrained_design(key, REMARK_SPACE, 15)
        coefficients = jnp.concatenate([runs["f1"], runs["f2"]])
        return {"matrix": runs.matrix, "at_bounds": jnp.mean(jnp.abs(coefficients - 0.5) > 0.49)}

    remark = fgp.study(replicate, keys_of(2, size)[0], progress=False)
    candidates = fgp.candidate_set(keys_of(5, size)[0][0], CANDIDATE_SPACE.curve("f"), 40)
    return {
        "unconstrained": remark["matrix"][0],
        "at_bounds": remark["at_bounds"],
        "candidates": candidates,
    }
