"""A coarser simulator's output, as a function of the fine runs that a model can lean on."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.curves.readings import named_readings
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.inputs.computed import of_inputs, require_computable, vocabulary_of
from fgp_jax.inputs.formulas import parse
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import Taps, straight_taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import program
from fgp_jax.settings import BySettings
from fgp_jax.tracing import as_floats, is_concrete

_STATIC = {"static": True}
# Of each input's scale, for the slopes of a function that JAX cannot trace.
_NUDGE = 1e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowFidelity:
    """Called with a matrix of runs, it gives the coarse output's mean and variance, also in `jit`.

    Attributes:
        space: the fine runs' inputs.
        model: a model of the coarse output, or None.
        function: else a formula's text, or a function of runs.
        is_traced: whether JAX can trace that function. If not, compiled code calls back to it.
        shape: of one run's coarse output.
        to_times: for a curve, from the coarse output's times to the fine one's.
    """

    space: Space = dataclasses.field(metadata=_STATIC)
    model: Any
    function: BySettings | None = dataclasses.field(metadata=_STATIC)
    is_traced: bool = dataclasses.field(metadata=_STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    to_times: Taps | None = None

    def __call__(self, matrix: Array) -> tuple[Float[Array, "runs *times"], Array]:
        if self.model is not None:
            found = self.model.predict(Runs.tree_unflatten(self.space, (matrix,)))
            both = found.mean, found.std**2
        else:
            mean = self._values(matrix) if self.is_traced else self._called_back(matrix)
            both = jnp.asarray(mean), jnp.zeros(mean.shape)
        return both if self.to_times is None else (self.to_times(both[0]), self.to_times(both[1]))

    @property
    def given(self) -> Any:
        """What `fit` was given."""
        return self.model if self.function is None else self.function.value

    def at(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The same for concrete runs, checked."""
        mean, variance = jax.device_get(
            by_chunks(functools.partial(_at, self), np.asarray(runs.matrix))
        )
        if not (is_finite := np.isfinite(mean + variance).reshape(len(runs), -1).all(axis=1)).all():
            raise InputError(f"low_fidelity is not finite in run {is_finite.argmin()}")
        return mean, variance

    def stored(self) -> tuple[dict[str, Any], tuple[Surrogate, ...]]:
        """Its part of a model's document, and the member that it adds, if any."""
        if self.model is not None:
            return {"low_fidelity": {}}, (self.model,)
        if not isinstance(self.given, str):
            raise InputError(
                "a model file holds no code, so a model whose low_fidelity is a function cannot be "
                "saved; give that as the text of a formula, or as a model fitted to its values"
            )
        return {"low_fidelity": {"formula": self.given}}, ()

    def _values(self, matrix: Any) -> Any:
        if isinstance(self.given, str):
            return parse(self.given, vocabulary_of(self.space)).evaluate(
                of_inputs(self.space, matrix)
            )
        found = self.given(Runs.tree_unflatten(self.space, (matrix,)))
        return as_floats("low_fidelity", found.values if isinstance(found, OutputCurve) else found)

    def _called_back(self, matrix: Array) -> Array:
        """A function in plain Python, with its slopes by differences."""
        shape, steps = (len(matrix), *self.shape), _NUDGE * self.space.scale
        moves = np.diag(steps) * (True if (c := self.space._axes.counts) is None else c == 0)

        def values(matrix: Any) -> np.ndarray:
            return np.asarray(self._values(np.array(matrix)))

        def slopes(matrix: Any) -> np.ndarray:
            rows = np.asarray(matrix)[None, None] + np.array([moves, -moves])[:, :, None]
            up, down = values(rows.reshape(-1, len(steps))).reshape(2, len(steps), *shape)
            return np.moveaxis(up - down, 0, -1) / (2 * steps.reshape((1,) * len(shape) + (-1,)))

        def call(function: Callable, shape: tuple, matrix: Array) -> Array:
            gives = jax.ShapeDtypeStruct(shape, float)
            return jax.pure_callback(function, gives, matrix, vmap_method="sequential")

        def with_slopes(at: tuple, change: tuple) -> tuple[Array, Array]:
            every = call(slopes, (*shape, len(steps)), jax.lax.stop_gradient(at[0]))
            return whole(at[0]), jnp.einsum("r...c,rc->r...", every, change[0])

        whole: Any = jax.custom_jvp(lambda matrix: call(values, shape, matrix))
        whole.defjvp(with_slopes)
        return whole(matrix)


@program(effort=1)
def _at(source: LowFidelity, matrix: Array) -> tuple[Array, Array]:
    return source(matrix)


def low_fidelity_of(given: Any, runs: Runs, t: np.ndarray | None) -> LowFidelity:
    """Check the argument of `fit`, for an output that is a number, or a curve at the times `t`."""
    if not is_concrete(runs, given if isinstance(given, Surrogate) else None):
        raise InputError("a fit with low_fidelity chooses from the values, so make it outside jit")
    if isinstance(given, Surrogate) and len(given.outputs) == 1:
        (given,) = given.outputs.values()
    try:
        own, shape, is_traced = tried_on(given, runs)
    except InputError as error:
        raise InputError(f"low_fidelity: {error}") from None
    if t is not None and own is None and shape == t.shape:
        own = t
    if shape != (() if t is None else np.shape(own)) or (t is not None and own is None):
        wanted = (
            "a number" if t is None else f"a curve: an OutputCurve, or values at the {len(t)} times"
        )
        cure = '; read one off its curves, as in fgp.summarize(model, "max")' * (t is None)
        raise InputError(f"low_fidelity must give each run {wanted}, as the output does{cure}")
    model, function = (given, None) if isinstance(given, Surrogate) else (None, BySettings(given))
    taps = None if t is None else _between(own, t)
    return LowFidelity(runs.space, model, function, is_traced, shape, taps)


def restored_low_fidelity(stored: dict[str, Any], model: Any, space: Space, t: Any) -> LowFidelity:
    """The inverse of `LowFidelity.stored`, which predicts nothing."""
    if "formula" in stored:
        require_computable(parse(str(stored["formula"]), vocabulary_of(space)), space)
        return LowFidelity(space, None, BySettings(str(stored["formula"])), True, ())
    taps = None if t is None else _between(np.asarray(model.t), t)
    return LowFidelity(space, model, None, True, () if t is None else model.t.shape, taps)


def tried_on(given: Any, runs: Runs) -> tuple[Any, tuple[int, ...], bool]:
    """Its times if it has any, the shape of one run's output, and whether JAX can trace it."""
    if isinstance(given, str):
        require_computable(formula := parse(given, vocabulary_of(runs.space)), runs.space)
        if not formula.names:
            raise InputError("the formula must depend on an input")
        return None, (), True
    if isinstance(given, Surrogate):
        if len(given.outputs) > 1:
            raise InputError(
                f"it has the outputs {list(given.outputs)}; choose one, as model[name]"
            )
        found = given.predict(runs)
        return (
            None if (t := getattr(found, "t", None)) is None else np.asarray(t),
            found.mean.shape[1:],
            True,
        )
    if not callable(given):
        kinds = "a fitted model, a function of runs or a formula"
        raise InputError(f"it must be {kinds}, got {type(given).__name__}")
    found = given(runs)
    is_curve = isinstance(found, OutputCurve)
    values = as_floats("its output", found.values if is_curve else found)
    if values.shape[:1] != (len(runs),) or (is_curve and found.t.ndim > 1):
        raise InputError(f"for {len(runs)} runs it gave shape {values.shape}; curves need one grid")
    try:
        jax.eval_shape(lambda runs: jnp.asarray(given(runs)), runs)
    except Exception:  # whatever plain Python makes of a tracer
        return found.t if is_curve else None, values.shape[1:], False
    return None, values.shape[1:], True


def _between(own: np.ndarray, t: np.ndarray) -> Taps:
    """Straight lines from the coarse times to the fine ones."""
    if min(own[-1], t[-1]) - max(own[0], t[0]) < np.ptp(t) / 2 or np.ptp(own) > 10 * np.ptp(t):
        raise InputError(
            f"low_fidelity runs from {own[0]:g} to {own[-1]:g}, and the output from {t[0]:g} to "
            f"{t[-1]:g}; give their times in one unit"
        )
    return straight_taps(own, t)


@dataclasses.dataclass(frozen=True)
class _OneOutput:
    """One output of a function that gives a dict of them."""

    function: Callable[[Runs], Mapping[str, Any]]
    name: str

    def __call__(self, runs: Runs) -> Any:
        return self.function(runs)[self.name]


@dataclasses.dataclass(frozen=True)
class CoarseSummary:
    """A named summary of what a function gives, if that is an `OutputCurve`."""

    function: Callable[[Runs], Any]
    summary: str

    def __call__(self, runs: Runs) -> Any:
        found = self.function(runs)
        return named_readings(self.summary, found) if isinstance(found, OutputCurve) else found


def for_each_output(given: Any, runs: Runs, y: Mapping[str, Any]) -> dict[str, Any]:
    """The coarse output that goes with each of these, by name; None for one that has none."""
    if callable(given) and isinstance(found := given(runs), Mapping):
        given = {name: _OneOutput(given, name) for name in found}
    elif isinstance(given, Surrogate) and (len(given.outputs) > 1 or given.labels.output in y):
        given = given.outputs
    elif isinstance(given, Mapping) and not isinstance(given, Surrogate):
        if unknown := [name for name in given if name not in y]:
            raise unknown_name("output in low_fidelity", unknown[0], y)
    elif isinstance(given, Surrogate) and set(given.outputs) & set(y):
        given = given.outputs
    elif given is None or len(y) == 1:
        return dict.fromkeys(y, given)
    else:
        raise InputError(f"low_fidelity must say which of the outputs {list(y)} it is; give a dict")
    if not set(given) & set(y):
        raise InputError(f"low_fidelity has the outputs {list(given)}, and none of {list(y)}")
    return {name: given.get(name) for name in y}
