"""The report's table of inputs."""

from typing import Any

import numpy as np

from fgp_jax.inputs.kinds import Category, Scalar
from fgp_jax.inspection.importance import rough_shares
from fgp_jax.models.labels import curve_values
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.validation.groups import varying_inputs


def ranked_inputs(model: Any) -> list[dict[str, Any]]:
    """A row for each input, the most important first."""
    intervals = model.importance_intervals(method="variance") if model.kind == "posterior" else {}
    varying = varying_inputs(model.runs)
    return [
        {"name": name, "share": share, "interval": intervals.get(name), "known": name in varying}
        | dict(zip(("kind", "span"), _kind_and_span(model, name), strict=True))
        for name, share in rough_shares(model).items()
    ]


def _kind_and_span(model: Surrogate, name: str) -> tuple[str, str]:
    each, values, note = model.space.inputs[name], np.asarray(model.runs[name]), ""
    if isinstance(each, Category):
        return "category", ", ".join(each.levels[i] for i in np.unique(values).astype(int))
    if isinstance(each, Scalar):
        words = {"periodic ": each.periodic, "log-scaled ": each.log}
        kind = "".join(filter(words.get, words)) + ("integer" if each.integer else "scalar")
    else:
        domain = " by ".join("{:g} to {:g}".format(*ends) for ends in np.atleast_2d(each.domain))
        kind = f"{type(each).__name__.lower()} on {domain}"
        values = np.asarray(model.labels.extents.get(name, ()))
        if not values.size:
            values, note = curve_values(model.runs, name), ", as splines"
    return kind, f"{values.min():.4g} to {values.max():.4g}{note}"
