"""Saving and loading models. docs/model-files.md describes the format."""

import functools
import os
import re
import tokenize
import zipfile
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.diagnostics import Mixing
from fgp_jax.bayes.from_draws import MOST_DRAW_BYTES
from fgp_jax.bayes.posterior import Posterior, SamplingStatus
from fgp_jax.errors import InputError
from fgp_jax.gp.core.mixture import Mixture, condition_all
from fgp_jax.gp.core.sizes import EXAMPLES
from fgp_jax.gp.core.structure import Structure, structure_of
from fgp_jax.gp.core.training import Frame, checked_data, padded_table, require_enough_runs
from fgp_jax.gp.models.derived import Derived
from fgp_jax.gp.models.model import Model, Status, arrays_of
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.model_files.archive import (
    Archive,
    Stored,
    open_archive,
    require_finite_arrays,
    write_archive,
)
from fgp_jax.model_files.declarations import (
    UnknownPartError,
    is_built_in,
    part_to_json,
    space_from_json,
    space_to_json,
    spec_from_json,
)
from fgp_jax.model_files.names import CHAINS, FRAME, LABELS, MIXING, STATUS, by_field, by_name
from fgp_jax.programs import briefly, program
from fgp_jax.runtime import require_float64
from fgp_jax.settings import nested_parts

FORMAT, VERSION = "fgp_jax model", 2

# For a whole file, whose models share it. Beyond it, a component is factorised whenever it is used.
_MOST_FACTOR_BYTES = {"model": 2**30, "posterior": MOST_DRAW_BYTES}
_DAMAGE = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def save(model: Model | Derived, path: str | os.PathLike[str]) -> None:
    """Write any model or posterior, with its training data. A failure leaves `path` as it was."""
    parts: set[type] = set()
    with atomic_path(path) as temporary:
        try:
            document, arrays = _stored(parts, model)
            if len({each.__name__ for each in parts}) < len(parts):
                raise ValueError("two of its parts have classes of the same name")
            write_archive(temporary, {"format": FORMAT, "version": VERSION} | document, arrays)
            with open_archive(temporary) as archive:
                _check(tuple(parts), archive, archive.document())
        except _DAMAGE as error:
            raise InputError(f"cannot save this model: {error}") from error


def _check(parts: tuple[type, ...], archive: Archive, document: dict[str, Any]) -> None:
    """Read the spaces, labels and processes as `load` will, but factorise nothing."""
    if document["kind"] in _MOST_FACTOR_BYTES:
        _labelled(_read_model(archive, document, parts, share=0), document)
    elif "space" in document:
        space_from_json(document["space"])
    for member in _members(archive, document):
        _check(parts, *member)


def _stored(parts: set[type], model: Any) -> Stored:
    """The document and the arrays. The classes of the user's own parts are added to `parts`."""
    store = functools.partial(_stored, parts)
    if isinstance(model, Model) and model._approximation:
        from fgp_jax.model_files.condensed import stored_condensed

        document, arrays = stored_condensed(model, store)  # type: ignore[arg-type]
    elif isinstance(model, Derived):
        # Imported when it is needed, so that a model of a number loads no slower.
        from fgp_jax.model_files.composites import stored_composite

        document, arrays = stored_composite(model, store)
    else:
        document, arrays = _stored_model(model)
        kinds = map(type, nested_parts(model.spec))
        parts.update(kind for kind in kinds if not is_built_in(kind))
    if any(labels := model.labels):
        document["labels"] = by_name(LABELS, labels._replace(crashed=labels.crashed or None))
    return document, arrays


def _stored_model(model: Model) -> Stored:
    structure, mixture = arrays_of(model)
    if not model.status.ok:
        raise ValueError(f"it {model.status}")
    document = {
        "kind": "posterior" if isinstance(model, Posterior) else "model",
        "space": space_to_json(model.space),
        "spec": part_to_json(model.spec),
        "given": structure.given,
        "log_likelihood": float(model.log_likelihood),
        "status": {k: np.asarray(v).item() for k, v in by_name(STATUS, model.status).items()},
    }
    frame, vectors = mixture.frame, np.asarray(mixture.vectors)
    arrays: dict[str, Any] = {"runs": model.runs.matrix, "y": model.y}
    if model.noise_variance is not None:
        arrays["noise_variance"] = model.noise_variance
    arrays |= by_name(FRAME, frame, "frame/")
    if mixture.sources is not None:
        arrays["sources"] = mixture.sources
    arrays |= {f"frame/covariance_{i}": each for i, each in enumerate(frame.covariances)}
    arrays["weights"] = mixture.weights
    arrays["degrees_of_freedom"] = mixture.degrees_of_freedom
    arrays["inflation"] = mixture.inflation
    arrays["rows"] = np.asarray(mixture.data.rows)[: len(model.y)]
    for name, entries in structure.entries.items():
        shape = (len(vectors), *structure.shapes[name])
        arrays[f"parameters/{name}"] = vectors[:, entries].reshape(shape)
    if isinstance(model, Posterior):
        arrays |= by_name(CHAINS, model._chains, "chains/")
        arrays |= by_name(MIXING, model._mixing, "mixing/")
    return document, arrays


def load(path: str | os.PathLike[str], *, parts: Iterable[type] = ()) -> Any:
    """Read what `save` wrote, with this or any earlier release. It runs no code from the file.

    Args:
        path: the model file.
        parts: the classes of any kernels, norms, weightings or means of your own that it uses.
    """
    require_float64()
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a model file; `fgp fit` or fgp.save writes one")
    try:
        with open_archive(path) as archive:
            document = archive.document()
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise ValueError("it is another kind of archive")
            if document["version"] <= VERSION:
                return _read(tuple(parts), archive, document)
    except UnknownPartError as error:
        raise InputError(f"{path}: {error}") from None
    except jax.errors.JaxRuntimeError as error:  # no fault of the file's
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        raise MemoryError(f"there is too little memory to load {path}") from error
    except (*_DAMAGE, OSError) as error:
        cause = "it is cut short or corrupt" if isinstance(error, zipfile.BadZipFile) else error
        cause = f"{error} is missing" if isinstance(error, KeyError) else cause
        raise InputError(f"{path} is damaged or not a model file: {cause}") from None
    raise InputError(
        f"{path} has format version {document['version']}, and this release reads up to "
        f"{VERSION}; upgrade fgp_jax"
    )


def _members(archive: Archive, document: dict[str, Any]) -> list[tuple[Archive, dict[str, Any]]]:
    """The arrays and the document of each model that this one is built from."""
    if document["kind"] == "condensed":
        return [(archive.within("pilot"), document["pilot"])]
    return [(archive.within(f"members/{i}"), d) for i, d in enumerate(document.get("members", ()))]


def _read(
    parts: tuple[type, ...], archive: Archive, document: dict[str, Any], share: float = 1.0
) -> Any:
    """A model whose factors take no more than this share of the file's limit."""
    members = _members(archive, document)
    if document["kind"] in ("curves", "several", "summary"):
        from fgp_jax.model_files.composites import read_composite

        models = [_read(parts, *each, share / len(members)) for each in members]
        model = read_composite(archive, document, models)
    elif document["kind"] == "condensed":
        from fgp_jax.model_files.condensed import read_condensed

        # It cannot do without its pilot's factors, which are few beside the one in the file.
        model = read_condensed(archive, _read(parts, *members[0]), document["layers"])
    else:
        model = _read_model(archive, document, parts, share)
    return _labelled(model, document)


def _labelled(model: Any, document: dict[str, Any]) -> Any:
    return model.labelled(**by_field(LABELS, document.get("labels", {})))


def _read_model(
    archive: Archive, document: dict[str, Any], parts: Iterable[type], share: float
) -> Model:
    if (kind := document["kind"]) not in _MOST_FACTOR_BYTES:
        raise ValueError(f"its kind is {kind!r}")
    space, spec = space_from_json(document["space"]), spec_from_json(document["spec"], parts)
    runs = Runs.from_matrix(space, archive.array("runs", (None, space.width)))
    known = archive.array("noise_variance", (len(runs),)) if "noise_variance" in archive else None
    y, noise = checked_data(runs, archive.array("y", (len(runs),)), known)
    given = tuple(document.get("given", ()))
    if not set(given) <= {"mean_coefficients", "variance"}:
        raise ValueError(f"it gives {given}")
    structure = structure_of(spec, space, noise is not None, given)
    require_enough_runs(structure, len(runs))
    frame = _read_frame(archive, structure, space)
    weights = archive.array("weights", (None,))
    blocks = [
        archive.array(f"parameters/{name}", (len(weights), *shape)).reshape(len(weights), -1)
        for name, shape in structure.shapes.items()
    ]
    vectors: Any = np.concatenate(blocks, axis=1)
    inflation = archive.array("inflation", ())
    require_finite_arrays(frame._replace(y_limits=None), vectors, weights, inflation)
    data = frame.scaled(padded_table(runs.matrix, y, noise, _read_rows(archive, len(runs))))
    entries, states = len(weights) * len(data.y) ** 2, None
    if len(weights) == share == 1 or 8 * entries <= share * _MOST_FACTOR_BYTES[kind]:
        with briefly():
            states = jax.block_until_ready(_condition_all(structure, frame, data, vectors))
    sources: Any = archive.array("sources", weights.shape) if "sources" in archive else None
    if sources is not None:
        if not np.isin(sources, range(max(len(spec.variants), 1))).all():
            raise ValueError("it has a component of no variant")
        sources = sources.astype(int)
    freedom = archive.array("degrees_of_freedom", ())
    mixture = jax.device_put(
        Mixture(frame, data, vectors, weights, states, freedom, inflation, sources)
    )
    types = {"ok": np.bool, "converged": np.bool, "jitter": np.float64, "evaluations": np.int64}
    stored = {name: convert(document["status"][name]) for name, convert in types.items()}
    status = jax.device_put(Status(**by_field(STATUS, stored)))
    value = jax.device_put(np.float64(document["log_likelihood"]))
    if kind == "posterior":
        record = jax.device_put(_read_chains(archive, structure))
        return Posterior(spec, runs, y, noise, value, SamplingStatus(*status), mixture, *record)
    return Model(spec, runs, y, noise, value, status, mixture, _given=given)


def _read_rows(archive: Archive, n: int) -> np.ndarray:
    """Which runs were merged as repeats. Version 1 merged none."""
    rows = archive.array("rows", (n,)) if "rows" in archive else np.arange(n)
    if not np.array_equal(distinct := np.unique(rows), np.arange(len(distinct))):
        raise ValueError("its rows are not numbered from 0")
    return rows.astype(int)


def _read_chains(archive: Archive, structure: Structure) -> tuple[Chains, Mixing]:
    vectors = archive.array("chains/vectors", (None, None, structure.size))
    shapes = dict.fromkeys(CHAINS, vectors.shape[:2]) | {"vectors": vectors.shape}
    chains = Chains(
        **by_field(CHAINS, {k: archive.array(f"chains/{k}", shapes[k]) for k in CHAINS})
    )
    if not vectors.size or not all(np.isfinite(each).all() for each in chains):
        raise ValueError("its draws are missing or not finite")
    stored = {name: archive.array(f"mixing/{name}", (structure.size,)) for name in MIXING}
    mixing = Mixing(**by_field(MIXING, stored))
    steps, diverging = chains.n_steps.astype(np.int64), chains.diverging.astype(bool)
    return chains._replace(n_steps=steps, diverging=diverging), mixing


def _read_frame(archive: Archive, structure: Structure, space: Space) -> Frame:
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
    return Frame(**by_field(FRAME, fields), covariances=covariances, x_log=space._axes.log)


_condition_all = program(static=1)(condition_all)
