"""Several named outputs of the same runs, each with a model of its own."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Int

import fgp_jax as fgp
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.training import require_runs
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.model_files.declarations import space_from_json, space_to_json
from fgp_jax.models.labels import checked_labels, widened
from fgp_jax.models.low_fidelity import for_each_output
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.tracing import AnyArray, as_floats, is_concrete, require_key, unmasked

_log = logging.getLogger("fgp_jax")


class UnknownOutputError(InputError, KeyError):
    """Both kinds, so that `in` and `get` work as in any mapping."""

    __str__ = InputError.__str__


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Models(Surrogate, Mapping[str, Any]):
    """What `fit` returns for a dict of outputs: a mapping from each name to its own model.

    The models are independent. Functions of it give a dict by name.

    Attributes:
        runs: all training runs. Each output's model holds those that gave that output.
    """

    runs: Runs
    _models: tuple[Surrogate, ...]
    _rows: tuple[Int[AnyArray, "_"], ...]
    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    kind: ClassVar[str] = "several"
    _to_number: ClassVar[str] = "choose one of the outputs, as model[name]"

    @property
    def outputs(self) -> Mapping[Any, Surrogate]:
        """The model of each output, by name."""
        return self

    @property
    def notices(self) -> list[str]:
        """Each model's notices, after its output's name."""
        return self._missing() + [f"{k!r}: {n}" for k, model in self.items() for n in model.notices]

    def labelled(  # type: ignore[override]
        self,
        ids: Iterable[object] | None = None,
        extents: Mapping[str, tuple[float, float]] | None = None,
        crashed: Iterable[Iterable[float]] | None = None,
    ) -> Self:
        """The same with these `Labels` for all runs. Each output goes by its name."""
        given = zip((None, ids, extents, crashed), self._labels, strict=True)
        labels = checked_labels(self.runs, *(old if new is None else new for new, old in given))

        def named(model: Any, name: str, rows: Any) -> Any:
            is_plain = not is_concrete(rows) or (not labels.ids and len(rows) == len(self.runs))
            ids = () if is_plain else map(labels.run, np.asarray(rows))
            return model.labelled(name, ids, labels.extents, labels.crashed)

        models = tuple(map(named, self._models, self._names, self._rows))
        found = dataclasses.replace(self, _models=models)
        object.__setattr__(found, "_labels", labels)
        return found

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise UnknownOutputError(str(unknown_name("output", name, self._names)))
        return self._models[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> Any:
        options: dict[str, Any] = {"observation": observation, "quantiles": quantiles}
        return {name: fgp.predict(model, new, **options) for name, model in self.items()}

    def sample_paths(self, key: Array, new: Runs, n: int = 1, *, observation: bool = False) -> Any:
        require_key(key)
        return {
            name: fgp.sample_paths(
                jax.random.fold_in(key, i), model, new, n, observation=observation
            )
            for i, (name, model) in enumerate(self.items())
        }

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        if not isinstance(y, Mapping):
            raise InputError(f"y must be a dict with some of the outputs {list(self)}")
        for name in y:
            self[name]
        noises = by_output("noise_variance", noise_variance, y)
        models, rows = dict(self), dict(zip(self._names, self._rows, strict=True))
        for name, own, data, noise in each_output(runs, y, noises):
            if len(own):
                more = explained(name, fgp.update, self[name], *data, noise_variance=noise)
                models[name], rows[name] = more, np.append(rows[name], len(self.runs) + own)
        every = self.runs.append(runs)
        found = type(self)(every, tuple(models.values()), tuple(rows.values()), self._names)
        return found.labelled(*widened(self.labels, runs)[1:])

    def refit(self, key: Array, rows: Any) -> Self:
        rows = np.arange(len(self.runs))[rows]
        # Each model holds only the runs that gave its output.
        places = tuple(np.flatnonzero(np.isin(rows, own)) for own in self._rows)
        models = tuple(
            explained(name, self[name].refit, key, np.searchsorted(own, rows[kept]))
            for name, own, kept in zip(self._names, self._rows, places, strict=True)
        )
        return type(self)(self.runs[rows], models, places, self._names).labelled()

    def cross_validate(
        self, key: Array, folds: int = 5, *, groups: Any = None, refit: Any = None
    ) -> Any:
        self._refitter(refit)
        if groups is not None and np.shape(groups) != (len(self.runs),):
            raise InputError(f"groups must have one label for each of the {len(self.runs)} runs")
        own = (None if groups is None else np.asarray(groups)[rows] for rows in self._rows)
        return {
            name: explained(name, fgp.cross_validate, key, self[name], folds, groups=labels)
            for name, labels in zip(self._names, own, strict=True)
        }

    def _missing(self) -> list[str]:
        return [
            f"{name!r} is missing in {lost} of {len(self.runs)} runs, which its model does without."
            for name, rows in zip(self._names, self._rows, strict=True)
            if (lost := len(self.runs) - len(rows))
        ]

    def describe(self) -> str:
        return "\n\n".join([*map(str, self._models), *(f"Notice: {n}" for n in self._missing())])

    def stored(self) -> Stored:
        arrays = {"runs": self.runs.matrix} | {f"rows/{i}": r for i, r in enumerate(self._rows)}
        document = {"names": list(self), "space": space_to_json(self.space)}
        return Stored(document, arrays, self._models)

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        space, names = space_from_json(document["space"]), tuple(map(str, document["names"]))
        runs = Runs.from_matrix(space, archive.array("runs", (None, space.width)))
        rows = [archive.array(f"rows/{i}", (len(m.runs),)) for i, m in enumerate(members)]
        if len(set(names)) != len(members) or not np.isin(np.hstack(rows), range(len(runs))).all():
            raise ValueError("its outputs do not match its models and runs")
        return cls(runs, tuple(members), tuple(each.astype(int) for each in rows), names)

    def __repr__(self) -> str:
        return f"Models({', '.join(map(repr, self._names))} on {self.runs!r})"


def fit_several(
    key: Array,
    runs: Runs,
    y: Mapping[str, Any],
    spec: Any,
    noise_variance: Any,
    low_fidelity: Any,
    curve_options: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Models:
    """Each output's model, as `fit` makes it with the same key. `options` are for the numbers."""
    if not y:
        raise InputError("y is an empty dict; give at least one output")
    specs, models, rows = by_output("spec", spec, y), [], []
    require_runs(runs)
    coarse = for_each_output(low_fidelity, runs, y)
    if low_fidelity is not None and (alone := [name for name in y if coarse[name] is None]):
        _log.warning("These outputs have no low fidelity, and are fitted alone: %s.", alone)
    # Every output is checked before the first, long, fit.
    for name, own, data, noise in list(
        each_output(runs, y, by_output("noise_variance", noise_variance, y))
    ):
        more = {**(curve_options if isinstance(data[1], OutputCurve) else options)}
        more["low_fidelity"] = coarse[name]
        models.append(
            explained(name, fgp.fit, key, *data, specs[name], noise_variance=noise, **more)
        )
        rows.append(own)
    if all(each.kind == "record" and len(each.runs) == len(runs) for each in models):
        runs = models[0].runs  # whose space lets later tables have any length
    return Models(runs, tuple(models), tuple(rows), tuple(y)).labelled()


def by_output(setting: str, given: Any, y: Mapping[str, Any]) -> dict[str, Any]:
    """A setting for each output, from a dict by name or from one for all."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(y, given)
    if unknown := [name for name in given if name not in y]:
        raise unknown_name(f"output in {setting}", unknown[0], y)
    return {name: given.get(name) for name in y}


def each_output(
    runs: Runs, y: Mapping[str, Any], noises: Mapping[str, Any]
) -> Iterator[tuple[str, np.ndarray, tuple[Runs, Any], Any]]:
    """Each output's name, the rows of the runs that gave it, their data and their known noise."""
    require_runs(runs)
    for name, given in y.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"an output's name must be text that is not empty, got {name!r}")
        values = given if isinstance(given, OutputCurve) else as_floats(f"output {name!r}", given)
        shape = (len(values),) if isinstance(values, OutputCurve) else values.shape
        if shape != (len(runs),):
            cure = "; give a curve as a fgp.OutputCurve" * (len(shape) == 2)
            raise InputError(f"output {name!r} has shape {shape} for {len(runs)} runs{cure}")
        rows = np.arange(len(runs))
        if is_concrete(values):
            rows = rows[values.present if isinstance(values, OutputCurve) else ~np.isnan(values)]
        if np.shape(noise := unmasked(noises[name])) == shape:
            noise = as_floats("noise_variance", noise)[rows]
        yield name, rows, (runs[rows], values[rows]), noise


def explained(name: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call `function`, and name the output in what it refuses."""
    try:
        return function(*arguments, **options)
    except InputError as error:
        raise InputError(f"output {name!r}: {error}") from None
