"""What a model's output and runs are called in the user's data."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import as_floats, is_concrete


class Labels(NamedTuple):
    """The words that summaries, notices and reports use. They change no prediction.

    Attributes:
        output: the output's name, or None.
        ids: the ids of the first runs. Later runs go by their place, from `#1` on.
        extents: for some curves, the least and greatest value in the data, which splines overshoot.
        crashed: for each run that gave no output, its row of `Runs.matrix`; empty if unknown.
    """

    output: str | None = None
    ids: tuple[str, ...] = ()
    extents: Mapping[str, tuple[float, float]] = {}
    crashed: tuple[tuple[float, ...], ...] = ()

    def run(self, index: int) -> str:
        """What the run at `index` is called."""
        return self.ids[index] if index < len(self.ids) else f"#{index + 1}"


def checked_labels(runs: Runs, output: Any, ids: Any, extents: Any, crashed: Any) -> Labels:
    """Labels for these runs, from a user or a file."""
    if not isinstance(output, str | None):
        raise InputError(f"output must be the output's name, got {type(output).__name__}")
    if isinstance(ids, str | Mapping) or not isinstance(ids, Iterable):
        raise InputError(f"ids must be a list with an id for each run, got {type(ids).__name__}")
    ids = tuple(map(str, ids))
    if len(ids) > len(runs):
        raise InputError(f"got {len(ids)} ids for {len(runs)} runs")
    if not isinstance(extents, Mapping):
        raise InputError(f"extents must be a dict by curve name, got {type(extents).__name__}")
    checked = {}
    for name, given in extents.items():
        runs.space._spline(name)
        ends = as_floats(f"the extent of {name!r}", given)
        if ends.shape != (2,) or not -np.inf < ends[0] <= ends[1] < np.inf:
            raise InputError(f"the extent of {name!r} must be (least, greatest), got {given!r}")
        checked[name] = (float(ends[0]), float(ends[1]))
    rows = [as_floats("crashed", row) for row in crashed]
    if any(row.shape not in ((0,), (runs.space.width,)) for row in rows):
        raise InputError("crashed must have a row of Runs.matrix for each run that crashed")
    return Labels(output, ids, checked, tuple(tuple(row.tolist()) for row in rows))


def widened(labels: Labels, more: Runs) -> Labels:
    """The labels with extents that hold `more` runs too; with none, if those are not yet known."""
    extents = {}
    for name, (low, high) in labels.extents.items() if is_concrete(more) else ():
        values = curve_values(more, name)
        extents[name] = (float(values.min(initial=low)), float(values.max(initial=high)))
    return labels._replace(extents=extents)


def curve_values(runs: Runs, name: str) -> np.ndarray:
    """One curve of each run, on a grid fine enough to find its extremes."""
    if isinstance(field := runs.space._spline(name), Field):
        axes = (
            np.linspace(a, b, 4 * k + 1) for (a, b), k in zip(field.domain, field.size, strict=True)
        )
        return np.asarray(runs.field(name, *axes)).reshape(len(runs), -1)
    curve = runs.space.curve(name)
    return np.asarray(runs.curve(name, np.linspace(*curve.domain, 16 * curve.size + 1)))
