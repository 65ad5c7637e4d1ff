"""Measured inputs turned into `Runs`, whether they came from a table or from arrays."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tables.curves.inference import Measured, infer_space
from fgp_jax.tables.curves.lengths import Lengths, covering, equalized
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import Notices
from fgp_jax.tables.origins import with_origins

if TYPE_CHECKING:
    from fgp_jax.gp.models.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Runs as they were read.

    Attributes:
        runs: the inputs, in the order of the rows. `runs.space` is the given or inferred space.
        y: the outputs, or None if none were asked for.
        noise_variance: the outputs' known noise variances, or None.
        notices: what the reader chose, assumed or left out.
        ids: each run's value in the table's id column, or else its row number as a spreadsheet
            shows it. A data frame's rows go by their labels, and arrays count from 0.
        output: the name of the outputs' column, or None.
        files: the files of single runs that were read.
    """

    runs: Runs
    y: Float[np.ndarray, "runs"] | None
    noise_variance: Float[np.ndarray, "runs"] | None
    notices: tuple[str, ...]
    _measured: Mapping[str, Measured] = dataclasses.field(repr=False)
    # The notices from before the space was inferred, or None if it was given.
    _on_reading: tuple[str, ...] | None = dataclasses.field(repr=False)
    ids: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    output: str | None = None
    files: tuple[Path, ...] = dataclasses.field(default=(), repr=False)

    @property
    def sampled(self) -> tuple[str, ...]:
        """The curves that came as samples, and not as coefficients."""
        return tuple(n for n in self.runs.space.curves if isinstance(self._measured[n], Samples))

    def label(self, model: "Model") -> "Model":
        """A model of this data that names the output and the runs as the table does."""
        if not np.array_equal(getattr(model, "y", ()), self.y):  # type: ignore[arg-type]
            raise InputError("the model was not fitted to these outputs; use its method labelled")
        extents = {}
        for name, given in self._measured.items():
            if isinstance(given, Samples) and name in model.space.curves:
                values = np.concatenate([grid.values.ravel() for grid in given.grids])
                extents[name] = (values.min(), values.max())
        return model.labelled(self.output, self.ids, extents)

    def resized(self, sizes: Mapping[str, int]) -> "Dataset":
        """The same data with other basis sizes for some sampled curves, in an inferred space."""
        space, notices = self.runs.space, Notices()
        check_space_and_sizes(space if self._on_reading is None else None, sizes)
        if not sizes:
            return self
        present = {name: space.curve(name).size for name in self.sampled}
        runs = _runs(self._measured, None, {**present, **sizes}, space.origins, notices)
        notices.warn()
        said = (*(self._on_reading or ()), *notices.sentences)
        return dataclasses.replace(self, runs=runs, notices=said)


def check_space_and_sizes(space: Space | None, sizes: Mapping[str, int] | None) -> None:
    """Refuse arguments that cannot be used, before any data is read."""
    if space is not None and not isinstance(space, Space):
        raise InputError(f"space must be a fgp.Space, as from fgp.read_space, got {space!r}")
    if sizes and space is not None:
        raise InputError("give a space or sizes, not both: a space has its own sizes")
    if sizes is not None and not isinstance(sizes, Mapping):
        raise InputError(f"sizes must be a dict by curve name, got {sizes!r}")
    for name, size in (sizes or {}).items():
        whole_number(f"the size of {name!r}", size, 1)


def assemble(
    inputs: Mapping[str, Measured],
    y: np.ndarray | None,
    noise_variance: np.ndarray | None,
    space: Space | None,
    sizes: Mapping[str, int] | None,
    lengths: Lengths | None,
    notices: Notices,
    origins: Mapping[str, Origin] | None = None,
) -> Dataset:
    """The data in `space`, or in one inferred from it, with sampled curves projected."""
    inputs, stated = equalized(inputs, space, lengths, notices), dict(origins or {})
    for name, given in sorted(inputs.items()):
        if isinstance(given, Samples):
            known = space.origins.get(name, Origin()).lengths if space else ""
            hold = "hold" in (lengths, known)
            domain = space.curve(name).domain if space else (given.t[0], given.t[-1])
            stated[name] = stated.get(name, given.origin)._replace(lengths="hold" * hold)
            if space:
                with_origins(space, {name: stated[name]}, Notices())  # the likelier cause first
            inputs[name] = covering(given.within(domain, notices), domain, hold, notices)
    on_reading = notices.sentences if space is None else None
    runs = _runs(inputs, space, sizes, stated, notices)
    ids = tuple(map(str, range(len(runs))))
    return Dataset(runs, y, noise_variance, notices.sentences, inputs, on_reading, ids)


def _runs(
    inputs: Mapping[str, Measured],
    space: Space | None,
    sizes: Mapping[str, int] | None,
    origins: Mapping[str, Origin],
    notices: Notices,
) -> Runs:
    sampled = {name: given for name, given in inputs.items() if isinstance(given, Samples)}
    if unknown := [name for name in sizes or {} if name not in sampled]:
        raise unknown_name("sampled curve", unknown[0], sampled)
    if not inputs:
        raise InputError("there is no input with numbers")
    space = with_origins(space or infer_space(inputs, sizes or {}, notices), origins, notices)
    values = {name: given for name, given in inputs.items() if not isinstance(given, Samples)}
    for name in sorted(sampled):
        found = sampled[name].projection(space.curve(name))
        sampled[name].report(found, notices)
        values[name] = found.coefficients
    return Runs(space, values)
