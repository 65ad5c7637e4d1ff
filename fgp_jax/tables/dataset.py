"""Measured inputs turned into `Runs`, whether they came from a table or from arrays."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.inputs.curve import LARGEST_SMOOTH_SIZE, Curve
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.tables.curves.inference import Measured, infer_space
from fgp_jax.tables.curves.lengths import Lengths, covering, equalized
from fgp_jax.tables.curves.outputs import Output, Outputs, on_inputs_axis, present
from fgp_jax.tables.curves.samples import FieldSamples, Samples
from fgp_jax.tables.notices import Notices, quoted

_Model = TypeVar("_Model")


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """What `read_table` and `read_arrays` return. Fit it with `fit(key, data.runs, data.y)`.

    Attributes:
        runs: the inputs, in the order of the rows. `runs.space` is the given or inferred space.
        y: an array of numbers or an `OutputCurve`; for several outputs a dict of those, with NaN
            where a run lacks one; or None if none were asked for.
        noise_variance: the outputs' known noise variances, in a dict if `y` is; or None.
        notices: what the reader chose, assumed or left out.
        ids: each run's value in the table's id column, or else its row number as a spreadsheet
            shows it. A data frame's rows go by their labels, and arrays count from 0.
        output: the name of the one output, or None.
        files: the files of single runs that were read.
    """

    runs: Runs
    y: Outputs | None
    noise_variance: Float[np.ndarray, "runs"] | dict[str, np.ndarray] | None
    notices: tuple[str, ...]
    _measured: Mapping[str, Measured] = dataclasses.field(repr=False)
    # The notices from before the space was inferred, or None if it was given.
    _on_reading: tuple[str, ...] | None = dataclasses.field(repr=False)
    ids: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    output: str | None = None
    files: tuple[Path, ...] = dataclasses.field(default=(), repr=False)
    # How many rows gave no output, and what reads their inputs in a model's space.
    _crashed: tuple[int, Callable] | None = dataclasses.field(default=None, repr=False)

    @property
    def sampled(self) -> tuple[str, ...]:
        """The curves that came as samples, and not as coefficients."""
        return tuple(n for n in self.runs.space.curves if isinstance(self._measured[n], Samples))

    def label(self, model: _Model) -> _Model:
        """The model with the table's names for its outputs and runs, for reports and saved files.

        Args:
            model: what `fit` made of `runs` and `y`. The copy that comes back also knows the rows
                that gave no output, for which the table is read again.
        """
        fitted: Any = model
        if not _was_fitted_to(fitted, self.y):
            raise InputError("the model was not fitted to these outputs; use its method labelled")
        extents = {}
        for name, given in self._measured.items():
            if isinstance(given, Samples) and name in fitted.space.curves:
                extents[name] = tuple(given.extremes)
        if self._crashed:
            count, read = self._crashed
            rows = read(fitted.space)
            fitted = fitted.labelled(crashed=rows if len(rows) == count else [()] * count)
        if isinstance(self.y, dict):
            return fitted.labelled(ids=self.ids, extents=extents)
        ids = self.ids
        if self.y is not None and len(fitted.y) < len(ids):
            ids = tuple(itertools.compress(ids, present(self.y)))
        return fitted.labelled(self.output, ids, extents)

    def resized(self, sizes: Mapping[str, int]) -> "Dataset":
        """The same data with other basis sizes. Its space must have been inferred.

        Args:
            sizes: the number of basis functions by name, for any of the `sampled` curves.
        """
        space, notices = self.runs.space, Notices()
        check_space_and_sizes(space if self._on_reading is None else None, sizes)
        if not sizes:
            return self
        sampled = [n for n, given in self._measured.items() if not isinstance(given, np.ndarray)]
        kept = {name: space.curves[name].size for name in sampled if name not in space._sampled}
        log = [name for name, each in space.scalars.items() if getattr(each, "log", False)]
        runs = _runs(self._measured, None, {**kept, **sizes}, log, space.origins, notices, True)
        notices.warn()
        said = (*(self._on_reading or ()), *notices.sentences)
        return dataclasses.replace(self, runs=runs, notices=said)


def _was_fitted_to(model: Any, y: Outputs | None) -> bool:
    if isinstance(y, dict):
        same_names = isinstance(model, Mapping) and set(model) == set(y)
        return same_names and all(_was_fitted_to(model[name], y[name]) for name in y)
    own: Any = getattr(model, "y", None)
    if y is None or own is None or isinstance(own, OutputCurve) != isinstance(y, OutputCurve):
        return False
    a, b = (np.asarray(e.values if isinstance(e, OutputCurve) else e) for e in (own, y))
    return np.array_equal(a[~np.isnan(a)], b[~np.isnan(b)])


def unnamed(data: Dataset) -> Dataset:
    """Data with at most one output, which is taken out of its dict."""
    y, noise = (
        next(iter(each.values())) if isinstance(each, dict) else each
        for each in (data.y, data.noise_variance)
    )
    return dataclasses.replace(data, y=y, noise_variance=noise)  # type: ignore[arg-type]


def check_space_and_sizes(space: Space | None, sizes: Mapping[str, int] | None) -> None:
    """Refuse arguments that cannot be used, before any data is read."""
    if space is not None and not isinstance(space, Space):
        raise InputError(f"space must be a fgp.Space, as from fgp.read_space, got {space!r}")
    if sizes and space is not None:
        raise InputError("give a space or sizes, not both: a space has its own sizes")
    if sizes is not None and not isinstance(sizes, Mapping):
        raise InputError(f"sizes must be a dict by curve name, got {sizes!r}")
    for name, size in (sizes or {}).items():
        for each in size if isinstance(size, tuple | list) else [size]:
            whole_number(f"the size of {name!r}", each, 1)


def assemble(
    inputs: Mapping[str, Measured],
    y: Mapping[str, Output],
    space: Space | None,
    sizes: Mapping[str, int] | None,
    lengths: Lengths | None,
    notices: Notices,
    origins: Mapping[str, Origin] | None = None,
    output_origins: Mapping[str, Origin] | None = None,
    log: Collection[str] = (),
) -> Dataset:
    """The data in `space`, or in one inferred from it, with sampled curves projected."""
    before = {name: given for name, given in inputs.items() if isinstance(given, Samples)}
    space = space and _over_their_times(space, before)
    inputs, stated = equalized(inputs, space, lengths, notices), dict(origins or {})
    rescaled = {name: given for name, given in before.items() if inputs[name] is not given}
    for name, given in sorted(inputs.items()):
        if isinstance(given, Samples):
            known = space.origins.get(name, Origin()).lengths if space else ""
            hold = "hold" in (lengths, known)
            curve = space.curve(name) if space else None
            stated[name] = stated.get(name, given.origin)._replace(lengths="hold" * hold)
            if space:
                _with_origins(space, {name: stated[name]}, Notices())  # the likelier cause first
            inputs[name] = inside = given.within(curve.domain, notices) if curve else given
            if not (curve and curve.periodic):  # whose other end fills a gap
                inputs[name] = covering(inside, curve, hold, notices)
    axes = {name: space.origins.get(name, Origin()) for name in space.curves} if space else {}
    axes |= {name: given.origin for name, given in before.items() if any(given.origin[1:3])}
    axes = dict.fromkeys(before, Origin()) | axes
    outputs = dict(y)
    for name, output in y.items():
        if isinstance(output, OutputCurve):
            origin = (output_origins or {}).get(name, Origin())
            outputs[name] = on_inputs_axis(name, output, origin, axes, rescaled, notices)
    on_reading = notices.sentences if space is None else None
    runs = _runs(inputs, space, sizes, log, stated, notices, _needs_detail(y))
    ids = tuple(map(str, range(len(runs))))
    return Dataset(runs, outputs or None, None, notices.sentences, inputs, on_reading, ids)


def _needs_detail(y: Mapping[str, Output]) -> bool:
    """Only a model of curves reads every sample, and with no output named it may be one."""
    return not y or any(isinstance(each, OutputCurve) for each in y.values())


def _over_their_times(space: Space, given: Mapping[str, Samples]) -> Space:
    """The space in which each curve that may have any length has that of its samples."""
    curves = {}
    for name, samples in given.items():
        if space.origins.get(name, Origin()).lengths == "any" and len(samples.t) > 1:
            size, domain = samples.even_count or len(samples.t), (samples.t[0], samples.t[-1])
            old = space.curve(name)
            own = Curve(size, 2, old.bounds, domain, scale=old.scale, outline=LARGEST_SMOOTH_SIZE)
            curves[name] = old if old.domain == domain and not old.outline else own
    return space._with_curves(curves) if curves else space


def _runs(
    inputs: Mapping[str, Measured],
    space: Space | None,
    sizes: Mapping[str, Any] | None,
    log: Collection[str],
    origins: Mapping[str, Origin],
    notices: Notices,
    keeps_detail: bool,
) -> Runs:
    sampled = {name: given for name, given in inputs.items() if isinstance(given, Samples)}
    fields = {name: given for name, given in inputs.items() if isinstance(given, FieldSamples)}
    for name, size in (sizes or {}).items():
        if name not in sampled and name not in fields:
            raise unknown_name("sampled curve", name, [*sampled, *fields])
        if name in sampled and np.ndim(size):
            raise InputError(f"{name!r} is a curve, which has one size, got {size}")
    if not inputs:
        raise InputError("there is no input with numbers")
    space = space or infer_space(inputs, sizes or {}, log, notices, keeps_detail)
    space = _with_origins(space, origins, notices)
    values: dict[str, Any] = dict(inputs)
    values |= {name: fields[name].coefficients(space.field(name), notices) for name in fields}
    for name in sorted(sampled):
        values[name] = sampled[name].coefficients(space.curve(name), notices)
    return Runs(space, values)


def _with_origins(space: Space, stated: Mapping[str, Origin], notices: Notices) -> Space:
    """The space with what `stated` adds to its origins. A contradiction is refused."""
    origins = {}
    for name in space.names:
        known, new = space.origins.get(name, Origin()), stated.get(name, Origin())
        for what, old, own in (
            (quoted(name), known.unit, new.unit),
            (f"the t of {quoted(name)}", known.axis_unit, new.axis_unit),
        ):
            if old and own and old != own:
                raise InputError(f"{what} is in {own}, but was in {old} when fitted; convert it")
        if known.unit and not new.unit:
            notices.tell(f"Took {quoted(name)} to be in {known.unit}, as it was when fitted.")
        if known.axis and new.axis and known.axis != new.axis:
            raise InputError(
                f"{quoted(name)} runs over {quoted(new.axis)}, but ran over {quoted(known.axis)} "
                f"when fitted; if they are the same, give --time {quoted(new.axis)}"
            )
        origins[name] = Origin(*(old or own for old, own in zip(known, new, strict=True)))
    origins = {name: origin for name, origin in origins.items() if any(origin)}
    if origins == space.origins:
        return space
    return Space(space.scalars, space.curves, constraints=space.constraints, origins=origins)
