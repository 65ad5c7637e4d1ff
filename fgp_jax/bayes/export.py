"""A posterior in ArviZ's container."""

from typing import Any

import jax
import numpy as np

from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.optional import import_optional
from fgp_jax.gp.core.named import owners_of
from fgp_jax.models.number import Model, process_of


def to_arviz(posterior: Model, chains: Chains) -> Any:
    """An `InferenceData`, or from ArviZ 1 on a `DataTree`. Fixed parameters are constant in it."""
    arviz = import_optional("arviz")
    structure, space = process_of(posterior).structure, posterior.space
    statistics = jax.device_get(chains)._asdict()
    values = structure.unpack(statistics.pop("vectors"))
    groups = {
        "posterior": {name: value for name, value in values.items() if value.size},
        "sample_stats": statistics,
        "observed_data": {"y": np.asarray(posterior.y)},
    }
    dims, coordinates = {"y": ["run"]}, {"input": list(space.names), "curve": list(space.curves)}
    for name, declared in structure.parameters.items():
        owner: list[str] = [] if declared.per == "model" else [declared.per]
        if owner and (declared.inputs is not None or name in structure.extras):
            owner = [f"{name}_input"]
            coordinates[owner[0]] = list(owners_of(structure, space)[name] or ())
        dims[name] = owner + [f"{name}_dim_{i}" for i in range(len(declared.shape))]
    labels = {"coords": coordinates, "dims": dims}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
