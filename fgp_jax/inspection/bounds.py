"""Estimates that end at a bound of their search, where that changes what the model says."""

import jax
import numpy as np

from fgp_jax.gp.core.named import owners_of
from fgp_jax.gp.core.priors import declared_prior
from fgp_jax.gp.parts.kernels import Constant
from fgp_jax.gp.parts.time_kernels import Integral, WithPeaks
from fgp_jax.inspection.importance import IDLE_SHARE, rough_shares
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.validation.groups import varying_inputs

# On the scale of the search, which is mostly logarithmic.
_NEAR = 0.01
_NOISE = "the model takes nearly all of the output for noise"
_UNREACHED = "the best fit may lie beyond it"
# What a parameter means at its (lower, upper) bound. It is None where that is a limit in which the
# model is sound: no noise, a term that is off, an input that is idle or acts linearly.
_MEANINGS = {
    "ranges": ("the model sees no smooth effect, and predicts only very near its runs", None),
    "nugget": (None, _NOISE),
    "variance": (_NOISE, None),
    "omega": (None, "the weights cannot gather on as short a stretch as the runs ask for"),
} | dict.fromkeys(
    (
        "time_scale",
        "power",
        "likeness",
        *WithPeaks(Constant()).parameters(),
        *Integral().parameters(),
    ),
    (None, None),
)

_declared_prior = program()(declared_prior)


def bound_notices(model: Model) -> list[str]:
    """A sentence for each parameter that a bound holds back, in the variant with most weight."""
    process = process_of(model)
    structure = process.structure
    if not (model.status.ok and model.status.evaluations and np.ptp(model.y)):
        return []
    box, vector = jax.device_get((_declared_prior(process.training), model._typical_vector()))
    found = []
    for name, owners in owners_of(structure, model.space).items():
        kind = (structure.extras[name].follows if name in structure.extras else None) or name
        meanings = _MEANINGS.get(kind.rstrip("_0123456789"), (_UNREACHED, _UNREACHED))
        if structure.parameters[name].optional:
            continue
        if is_range := structure.parameters[name].is_range:
            meanings = _MEANINGS["ranges"]
        if is_range and model.spec.max_range is not None:
            meanings = (meanings[0], "a greater max_range may predict better")
        for end, bound, meaning in zip(
            ("lower", "upper"), (box.lower, box.upper), meanings, strict=True
        ):
            reached = np.abs(vector - bound)[structure.entries[name]] < _NEAR
            if meaning is None or not reached.any():
                continue
            whose = ""
            if owners is not None:
                varying, each = varying_inputs(model.runs), reached.reshape(len(owners), -1)
                names = [
                    repr(owner)
                    for owner, own in zip(owners, each, strict=True)
                    if own.any() and owner in varying and rough_shares(model)[owner] >= IDLE_SHARE
                ]
                if not names:
                    continue
                whose = f" for {', '.join(names)}"
            label = "the range" if name == "ranges" else repr(name)
            found.append(f"The estimate of {label}{whose} is at its {end} bound: {meaning}.")
    return found
