"""A posterior in ArviZ's container."""

from typing import Any

import jax
import numpy as np

from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.optional import import_optional
from fgp_jax.gp.models.model import Model, arrays_of


def to_arviz(posterior: Model, chains: Chains) -> Any:
    """An `InferenceData`, or from ArviZ 1 on a `DataTree`. Fixed parameters are constant in it."""
    arviz = import_optional("arviz")
    structure, space = arrays_of(posterior)[0], posterior.space
    statistics = jax.device_get(chains)._asdict()
    values = structure.unpack(statistics.pop("vectors"))
    groups = {
        "posterior": {name: value for name, value in values.items() if value.size},
        "sample_stats": statistics,
        "observed_data": {"y": np.asarray(posterior.y)},
    }
    dims = {"y": ["run"]}
    for name, slot in structure.slots.items():
        owner = [] if slot.parameter.per == "model" else [slot.parameter.per]
        dims[name] = owner + [f"{name}_dim_{i}" for i in range(len(slot.parameter.shape))]
    labels = {"coords": {"input": list(space.names), "curve": list(space.curves)}, "dims": dims}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
