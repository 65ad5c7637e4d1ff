"""A process and its runs, as they are stored in a model file."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import EXAMPLES
from fgp_jax.gp.core.status import Status
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import (
    Scaling,
    Training,
    checked_data,
    padded_table,
    require_enough_runs,
)
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.model_files.archive import Archive, require_finite_arrays
from fgp_jax.model_files.declarations import (
    part_to_json,
    space_from_json,
    space_to_json,
    spec_from_json,
)
from fgp_jax.model_files.names import FRAME, STATUS, by_field, by_name
from fgp_jax.programs import briefly, program

# What a model of a number is made of: runs, outputs, known noise, log-likelihood, status, process.
Fields = tuple[Runs, Any, Any, Any, Status, Process]

_solved = program()(Process.solved)


def stored_fields(fields: Fields) -> tuple[dict[str, Any], dict[str, Any]]:
    """The document and the arrays."""
    runs, y, noise, log_likelihood, status, process = fields
    if not status.ok:
        raise ValueError(f"it {status}")
    structure, scaling, vectors = process.structure, process.scaling, np.asarray(process.vectors)
    document = {
        "space": space_to_json(runs.space),
        "spec": part_to_json(structure.spec),
        "given": structure.given,
        "log_likelihood": float(log_likelihood),
        "status": {k: np.asarray(v).item() for k, v in by_name(STATUS, status).items()},
    }
    arrays: dict[str, Any] = {
        "runs": runs.matrix,
        "y": y,
        "noise_variance": noise,
        "sources": process.sources,
        "weights": process.weights,
        "degrees_of_freedom": process.degrees_of_freedom,
        "inflation": process.inflation,
        "rows": np.asarray(process.table.rows)[: len(y)],
    } | by_name(FRAME, scaling, "frame/")
    arrays |= {f"frame/covariance_{i}": each for i, each in enumerate(scaling.covariances)}
    for name, entries in structure.entries.items():
        shape = (len(vectors), *structure.shapes[name])
        arrays[f"parameters/{name}"] = vectors[:, entries].reshape(shape)
    return document, {name: each for name, each in arrays.items() if each is not None}


def read_fields(archive: Archive, document: dict[str, Any], most_bytes: int) -> Fields:
    """The inverse. Factors beyond the archive's share of `most_bytes` are found at each use."""
    space = space_from_json(document["space"])
    spec = spec_from_json(document["spec"], archive.parts)
    runs = Runs.from_matrix(space, archive.array("runs", (None, space.width)))
    known = archive.array("noise_variance", (len(runs),)) if "noise_variance" in archive else None
    y, noise = checked_data(runs, archive.array("y", (len(runs),)), known)
    given = tuple(document.get("given", ()))
    if not set(given) <= {"mean_coefficients", "variance"}:
        raise ValueError(f"it gives {given}")
    structure = structure_of(spec, space, noise is not None, given)
    require_enough_runs(structure, len(runs))
    scaling = _read_scaling(archive, structure, space)
    weights = archive.array("weights", (None,))
    blocks = [
        archive.array(f"parameters/{name}", (len(weights), *shape)).reshape(len(weights), -1)
        for name, shape in structure.shapes.items()
    ]
    vectors, inflation = np.concatenate(blocks, axis=1), archive.array("inflation", ())
    require_finite_arrays(scaling._replace(y_limits=None), vectors, weights, inflation)
    table = scaling.scaled(padded_table(runs.matrix, y, noise, _read_rows(archive, len(runs))))
    freedom = archive.array("degrees_of_freedom", ())
    sources = _read_sources(archive, len(weights), len(spec.variants), "rows" not in archive)
    training = Training(structure, scaling, table)
    process = Process.of(training, vectors, weights, None, freedom, inflation, sources)
    size, share = 8 * len(weights) * process.size**2, archive.share
    if len(weights) == share == 1 or size <= share * most_bytes:
        # The processes of one file share their program, unless each is cut to a form of its own.
        lean = _lean(process) if share == 1 else process
        with briefly():
            process = process.replace(solutions=jax.block_until_ready(_solved(lean)).solutions)
    types = {"ok": np.bool, "converged": np.bool, "jitter": np.float64, "evaluations": np.int64}
    stored = {name: convert(document["status"][name]) for name, convert in types.items()}
    found = (np.float64(document["log_likelihood"]), Status(**by_field(STATUS, stored)), process)
    value, status, process = jax.device_put(found)
    return runs, y, noise, value, status, process


def _lean(process: Process) -> Process:
    """The process without the code for unused parts of its kernel, or for limits that it lacks."""
    process, spec = process.pruned_once("load"), process.structure.spec
    if spec.output is None or np.isfinite(np.asarray(process.scaling.y_limits)).any():
        return process
    spec = replace(spec, output=replace(spec.output, floor=None, ceiling=None))
    return process.replace(structure=replace(process.structure, spec=spec))


def _read_sources(
    archive: Archive, components: int, variants: int, is_old: bool
) -> np.ndarray | None:
    """Each component's variant. Version 1 has one for each in order, or one whose name is lost."""
    if "sources" not in archive:
        in_order = components == variants and "chains/vectors" not in archive
        return np.arange(variants) if in_order and is_old else None
    sources = archive.array("sources", (components,))
    if not np.isin(sources, range(max(variants, 1))).all():
        raise ValueError("it has a component of no variant")
    return sources.astype(int)


def _read_rows(archive: Archive, n: int) -> np.ndarray:
    """Which runs were merged as repeats. Version 1 merged none."""
    rows = archive.array("rows", (n,)) if "rows" in archive else np.arange(n)
    if not np.array_equal(distinct := np.unique(rows), np.arange(len(distinct))):
        raise ValueError("its rows are not numbered from 0")
    return rows.astype(int)


def _read_scaling(archive: Archive, structure: Structure, space: Space) -> Scaling:
    width = space.width
    shapes = {"x_center": (width,), "x_scale": (width,), "y_center": (), "y_scale": ()}
    fields: dict[str, Any] = {key: archive.array(f"frame/{key}", shapes[key]) for key in shapes}
    has_examples = (name := "frame/examples") in archive
    fields["examples"] = (
        archive.array(name, (EXAMPLES, width)) if has_examples else np.zeros((EXAMPLES, width))
    )
    for name in ("y_shape", "y_limits"):
        fields[name] = structure.spec.output and archive.array(f"frame/{name}", (2,))
    if structure.spec.output and not fields["y_limits"][0] < fields["y_limits"][1]:
        raise ValueError("its floor is not below its ceiling")
    has_rounding = (name := "frame/x_rounding") in archive
    fields["x_rounding"] = archive.array(name, (width,)) if has_rounding else np.zeros(width)
    covariances: Any = tuple(
        archive.array(f"frame/covariance_{i}", (group.members, group.size, group.size))
        for i, group in enumerate(structure.groups)
    )
    if (fields["x_scale"] <= 0).any() or fields["y_scale"] <= 0:
        raise ValueError("it has a scale that is not positive")
    if not structure.layout.is_plain:
        size = sum(structure.layout.sizes)
        fields["embedded_center"] = archive.array("frame/embedded_center", (size,))
    return Scaling(**by_field(FRAME, fields), covariances=covariances, x_log=space._axes.log)
