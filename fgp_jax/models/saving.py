"""Saving and loading models of any kind. docs/file-formats.md describes the format."""

import importlib
import os
import re
import tokenize
import zipfile
from collections.abc import Iterable
from typing import Any

import jax

from fgp_jax.atomic import atomic_path
from fgp_jax.errors import InputError
from fgp_jax.model_files.archive import Archive, open_archive, write_archive
from fgp_jax.model_files.declarations import UnknownPartError, is_built_in, space_from_json
from fgp_jax.model_files.names import LABELS, by_field, by_name
from fgp_jax.models.surrogate import Surrogate, checked_model
from fgp_jax.progress import shown_as
from fgp_jax.runtime import require_float64
from fgp_jax.settings import nested_parts

FORMAT, VERSION = "fgp_jax model", 3
# The class of each built-in kind, which is imported only when a file has it.
_KINDS = {
    "model": "models.number:Model",
    "posterior": "bayes.posterior:Posterior",
    "condensed": "models.many_runs:ManyRunsModel",
    "curves": "models.curve_model:CurveModel",
    "record": "models.record_model:RecordModel",
    "summary": "models.summary:Summary",
    "multi-fidelity model": "models.multi_fidelity:MultiFidelityModel",
    "several": "models.several:Models",
}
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


def save(model: Surrogate, path: str | os.PathLike[str]) -> None:
    """Write any model or posterior, with its training data. A failure leaves `path` as it was."""
    parts: set[type] = set()
    checked_model(model)
    with atomic_path(path) as temporary:
        try:
            document, arrays = _stored(parts, model)
            if len({each.__name__ for each in parts}) < len(parts):
                raise ValueError("two of its parts have classes of the same name")
            write_archive(temporary, {"format": FORMAT, "version": VERSION} | document, arrays)
            with open_archive(temporary, parts) as archive:
                _check(archive, archive.document())
        except _DAMAGE as error:
            raise InputError(f"cannot save this model: {error}") from error


@shown_as("Opening the model")
def load(path: str | os.PathLike[str], *, parts: Iterable[Any] = ()) -> Any:
    """Read what `save` wrote, with this or any earlier release. It runs no code from the file.

    Args:
        path: the model file.
        parts: the classes of any kernels, norms, weightings, means, routes or kinds of model of
            your own that it uses. An instance stands for its class.
    """
    require_float64()
    parts = [each if isinstance(each, type) else type(each) for each in parts]
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a model file; `fgp fit` or fgp.save writes one")
    try:
        with open_archive(path, parts) as archive:
            document = archive.document()
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise ValueError("it is another kind of archive")
            if document["version"] <= VERSION:
                return _read(archive, document)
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


def _stored(parts: set[type], model: Surrogate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The document and the arrays. The classes of the user's own parts are added to `parts`."""
    document, arrays, members = model.stored()
    document = {"kind": model.kind} | document
    kinds = map(type, nested_parts(getattr(model, "spec", None)))
    parts.update(kind for kind in kinds if not is_built_in(kind))
    parts.update([type(model)] * (model.kind not in _KINDS))
    for index, member in enumerate(members):
        own, more = _stored(parts, member)
        document.setdefault("members", []).append(own)
        arrays |= {f"members/{index}/{name}": array for name, array in more.items()}
    if any(labels := model.labels):
        document["labels"] = {name: each for name, each in by_name(LABELS, labels).items() if each}
    return document, arrays


def _check(archive: Archive, document: dict[str, Any]) -> None:
    """Read the spaces, labels and processes as `load` will, but factorise nothing."""
    if not (members := _members(archive, document)):
        _read(archive.with_share(0), document)
    elif "space" in document:
        space_from_json(document["space"])
    for member in members:
        _check(*member)


def _members(archive: Archive, document: dict[str, Any]) -> list[tuple[Archive, dict[str, Any]]]:
    """The arrays and the document of each model that this one is built from."""
    if "pilot" in document:  # version 2 had this name for the one member of very many runs
        return [(archive.within("pilot"), document["pilot"])]
    members = document.get("members", ())
    shared = archive.with_share(archive.share / max(len(members), 1))
    return [(shared.within(f"members/{i}"), each) for i, each in enumerate(members)]


def _read(archive: Archive, document: dict[str, Any]) -> Any:
    members = [_read(*each) for each in _members(archive, document)]
    model = _class_of(document["kind"], archive.parts).restored(archive, document, members)
    return model.labelled(**by_field(LABELS, document.get("labels", {})))


def _class_of(kind: Any, parts: Iterable[type]) -> Any:
    if kind in _KINDS:
        module, name = _KINDS[kind].split(":")
        return getattr(importlib.import_module(f"fgp_jax.{module}"), name)
    for each in parts:
        if issubclass(each, Surrogate) and each.kind == kind:
            return each
    raise UnknownPartError(f"its kind is {kind!r}; if that is your own, pass its class in parts=")
