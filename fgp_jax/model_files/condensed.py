"""Storing a model of very many runs, with the factor that a pass over them would take long for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fgp_jax.gp.core.condensing import with_known_mean
from fgp_jax.gp.core.network import Network
from fgp_jax.gp.core.sizes import MAX_RUNS, MOST_CONDENSED_RUNS
from fgp_jax.gp.core.training import checked_data
from fgp_jax.gp.models.condensed import Condensed, assembled, inducing_table, leading
from fgp_jax.gp.models.model import Model
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.names import INDUCED, by_field, by_name


def stored_condensed(model: Condensed, store: Callable[[Any], Stored]) -> Stored:
    """The document and the arrays. `store` gives those of the pilot."""
    if not model.status.ok:
        raise ValueError(f"it {model.status}")
    (pilot, own), state = store(model._pilot), leading(model._mixture)
    arrays = {
        "runs": model.runs.matrix,
        "y": model.y,
        "pilot_rows": model._pilot_rows,
        "inducing_rows": model._mixture.data.rows,
        "inflation": model._mixture.inflation,
        "whitener": state.whitener[np.tri(len(state.alpha), dtype=bool)],
    } | by_name(INDUCED, state)
    if model.noise_variance is not None:
        arrays["noise_variance"] = model.noise_variance
    layers = state.guide.layers if isinstance(state.guide, Network) else ()
    arrays |= {f"network/{i}": each for i, each in enumerate(layers)}
    require_finite_arrays(arrays)
    document = {"kind": "condensed", "pilot": pilot, "layers": len(layers)}
    return document, arrays | {f"pilot/{k}": v for k, v in own.items()}


def read_condensed(archive: Archive, pilot: Model, layers: int) -> Condensed:
    """The inverse, without the labels."""
    runs = Runs.from_matrix(pilot.space, archive.array("runs", (None, pilot.space.width)))
    known = None if pilot.noise_variance is None else archive.array("noise_variance", (len(runs),))
    y, noise = checked_data(runs, archive.array("y", (len(runs),)), known, MOST_CONDENSED_RUNS)
    sample, rows = (
        archive.array("pilot_rows", (len(pilot.y),)),
        archive.array("inducing_rows", (None,)),
    )
    if (size := len(rows)) > MAX_RUNS or not np.isin([*sample, *rows], np.arange(len(y))).all():
        raise ValueError("its inducing runs are not among its runs")
    shapes = {"alpha": (size,), "outputs": (size,), "log_likelihood": ()}
    found = by_field(INDUCED, {name: archive.array(name, shape) for name, shape in shapes.items()})
    inflation = archive.array("inflation", ())
    found["whitener"] = np.zeros((size, size))
    found["whitener"][np.tri(size, dtype=bool)] = archive.array(
        "whitener", (size * (size + 1) // 2,)
    )
    state = with_known_mean(leading(pilot._mixture), size)
    table = inducing_table(pilot, rows.astype(int), runs, y, noise)
    if layers:
        width = pilot._structure.coordinates(state.background, table.x[:1]).shape[1]
        found["guide"] = Network(
            pilot._structure, state.background, _layers(archive, layers, width)
        )
    require_finite_arrays(found, inflation)
    return assembled(
        pilot, sample.astype(int), table, runs, y, noise, inflation, state._replace(**found)
    )


def _layers(archive: Archive, count: int, width: int) -> Any:
    layers = []
    for index in range(count):
        layers.append(
            archive.array(f"network/{index}", (width + 1, 1 if index == count - 1 else None))
        )
        width = layers[-1].shape[1]
    return tuple(layers)
