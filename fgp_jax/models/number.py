"""The model of an output that is one number: a `Process`, with the runs that it was fitted to."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.functions import at_parameters, with_fixed
from fgp_jax.gp.core.named import by_name
from fgp_jax.gp.core.prediction import Prediction, checked_probabilities
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.gp.core.sizes import MOST_APPROXIMATED_RUNS, pad_rows, padded_size
from fgp_jax.gp.core.status import Status, outcome
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Table, Training, checked_data
from fgp_jax.gp.core.updating import open_to, with_runs
from fgp_jax.gp.fitting.estimate import estimate
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.model_files.process import read_fields, stored_fields
from fgp_jax.models.labels import widened
from fgp_jax.models.new_runs import in_model_space, joint_matrix, warn_if_outside
from fgp_jax.models.surrogate import Surrogate, checked_model
from fgp_jax.programs import briefly, program
from fgp_jax.settings import BySettings
from fgp_jax.tracing import AnyArray, array_module, is_concrete, require_key

_CHUNK = 1024
# More rows than these repay optimised code, even in one call.
_FEW_ROWS = 4096
# For a whole file, whose models share it. Beyond it, a component is factorised whenever it is used.
_MOST_FACTOR_BYTES = 2**30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Surrogate):
    """What `fit` returns for an output that is one number.

    Attributes:
        runs: the training runs.
        y: their outputs.
        noise_variance: each run's known noise variance, or None.
        log_likelihood: at the fitted parameters, with the mean and σ² profiled out unless given.
        status: how the fit went.
    """

    runs: Runs
    y: Float[AnyArray, "runs"]
    noise_variance: Float[AnyArray, "runs"] | None
    log_likelihood: Float[Array, ""]
    status: Status
    _process: Process
    # Whether a fit of its spec to other outputs is quick, and is a model of the same kind.
    _is_plain: ClassVar[bool] = True
    # Whether it is a formula, whose outputs tie only where they are equal.
    _is_computed: ClassVar[bool] = False
    kind: ClassVar[str] = "model"

    @property
    def spec(self) -> ModelSpec:
        """What was fitted."""
        return self._process.structure.spec

    @property
    def parameters(self) -> dict[str, Any]:
        """Every estimated or fixed parameter, in the form that `fit(fixed=...)` takes.

        For a model with variants, they are those of the variant with the most weight.
        """
        return by_name(self._structure, self.space, self._typical_vector())

    @property
    def ranges(self) -> dict[str, Float[AnyArray, ""]]:
        """Each input's θ, on the unit scale. A long range means little influence."""
        return self.parameters["ranges"]

    @property
    def mean_coefficients(self) -> Float[AnyArray, "terms"]:
        """β in the output's units: the paper's μ, then any slopes, at the same `parameters`.

        A slope is for an input less its mean over the training runs, over its bounds' width.
        A transformed output's are those of its latent scale, which has the slope 1 at the mean.
        """
        beta, scaling = self._typical("beta"), self._process.scaling
        center, scale = map(
            array_module(beta, scaling).asarray, (scaling.y_center, scaling.y_scale)
        )
        return scale * beta + center * np.eye(len(beta))[0]

    @property
    def variance(self) -> Float[AnyArray, ""]:
        """σ² in the output's units squared, at the same `parameters`."""
        variance, scale = self._typical("variance"), self._process.scaling.y_scale
        return array_module(variance, scale).asarray(scale) ** 2 * variance

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        from fgp_jax.inspection.notices import data_notices

        return data_notices(self._as_number()) + self._fit_notices()

    def describe(self) -> str:
        from fgp_jax.inspection.summary import described

        return described(self._as_number())

    def details(self) -> str:
        from fgp_jax.inspection.summary import details

        return details(self._as_number())

    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> Prediction:
        process = self._as_number()._process
        runs, residual = in_model_space(self, new)
        warn_if_outside(self, new)
        probabilities, n = checked_probabilities(quantiles), len(runs)
        run = functools.partial(_predict, process, np.bool(observation), probabilities)
        if not is_concrete(process, runs):
            return run(runs.matrix, residual)
        # Chunks of two fixed sizes, so that any number of runs reuses compiled code.
        size, pieces = 64 if n <= 256 else _CHUNK, []
        whole = jax.tree.map(np.asarray, (runs.matrix, residual))
        for start in range(0, max(n, 1), size):
            chunk = jax.tree.map(lambda rows, i=start: pad_rows(rows[i : i + size], size), whole)
            with contextlib.nullcontext() if _FEW_ROWS >= n > 256 else briefly(n <= 256):
                pieces.append(jax.device_get(run(*chunk)))
        joined = jax.tree.map(lambda *rows: np.concatenate(rows, -1)[..., :n], *pieces)
        return jax.device_put(joined)

    def sample_paths(
        self, key: PRNGKeyArray, new: Runs, n: int = 1, *, observation: bool = False
    ) -> Float[Array, "n runs"]:
        require_key(key)
        process, matrix = self._as_number()._process, joint_matrix(self, new)
        return _draw(whole_number("n", n, 1), process, key, matrix, np.bool(observation))

    def covariance(self, new: Runs, *, observation: bool = False) -> Float[Array, "runs runs"]:
        """The predictive covariance between the runs of `new`; see `fgp.covariance`."""
        process = self._as_number()._process
        return _covariance(process, joint_matrix(self, new), np.bool(observation))

    def leave_one_out(self, *, quantiles: Sequence[float] | None = None) -> Prediction:
        """Each training output as the other runs predict it; see `fgp.leave_one_out`."""
        padded = self._as_number()._left_out(checked_probabilities(quantiles))
        xp = array_module(padded, self._process.table.rows)
        rows = xp.asarray(self._process.table.rows)[: len(self.y)]
        return jax.device_put(jax.tree.map(lambda part: xp.asarray(part)[..., rows], padded))

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        y, noise = checked_data(runs, y, noise_variance, MOST_APPROXIMATED_RUNS)
        if (noise is None) == self._as_number()._structure.known_noise:
            raise InputError("give noise_variance if and only if the model was fitted with it")
        xp, runs = array_module(self, runs, y, noise), runs.in_space(self.space)
        noise = None if noise is None else xp.concatenate([self.noise_variance, noise])
        found = self._on_all(self.runs.append(runs), xp.concatenate([self.y, y]), noise)
        return found.labelled(*widened(self.labels, runs))

    def refit(self, key: PRNGKeyArray, rows: Any) -> Surrogate:
        return self._refitted_by(fgp.fit, key, rows)

    def stored(self) -> Stored:
        data = (self._as_number().runs, self.y, self.noise_variance)
        return Stored(*stored_fields((*data, self.log_likelihood, self.status, self._process)))

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        return cls(*read_fields(archive, document, _MOST_FACTOR_BYTES))

    # For the package's own use, and for kinds that differ.

    def _as_number(self) -> Self:
        if self.y.ndim != 1:
            raise InputError("got a batch of models; apply the function under jax.vmap")
        return self

    def _refitter(self, fit: Callable[..., Any] | None) -> Callable[[Array, Any], Surrogate]:
        return self.refit if fit in (None, fgp.fit) else functools.partial(self._refitted_by, fit)

    def _refitted_by(self, fit: Any, key: Array, rows: Any) -> Surrogate:
        xp = array_module(key, self)
        y, noise = jax.tree.map(lambda v: xp.asarray(v)[rows], (self.y, self.noise_variance))
        return fit(key, self.runs[rows], y, self.spec, noise_variance=noise, **self._known)

    def _on_all(self, runs: Runs, y: Any, noise: Any) -> Self:
        """The model of these data, which begin with its own."""
        checked_data(runs, y, None)
        matrix, known = array_module(runs).asarray(runs.matrix), 0 * y if noise is None else noise
        columns: Any = (matrix, y, known, np.ones(len(y)), np.arange(len(y)))
        more = Table(*(each[len(self.y) :] for each in columns))
        process, value = with_runs(padded_size(len(y)), open_to(self._process, more.y), more)
        changes = {"runs": runs, "y": y, "noise_variance": noise, "log_likelihood": value}
        return dataclasses.replace(self, _process=process, **changes)

    def _left_out(self, probabilities: Array | None) -> Prediction:
        """`leave_one_out` for each row of the padded table."""
        return _left_out(self._process, probabilities)

    def _for_posterior(self) -> "Model":
        """This model, if a posterior of its spec would be one of the same output."""
        return self

    def _fit_notices(self) -> list[str]:
        from fgp_jax.inspection.notices import bound_notices

        return bound_notices(self)

    def _outline(self) -> Any:
        """The parts of its summary."""
        from fgp_jax.inspection.summary import outline

        return outline(self)

    @property
    def _least_runs(self) -> int:
        return self._structure.least_runs

    @property
    def _structure(self) -> Structure:
        return self._process.structure

    @property
    def _exact(self) -> "Model":
        """For very many runs, the exact model of a sample of them; else this model."""
        return self

    @property
    def _sampled(self) -> "Model":
        """This model, holding only the runs of `_exact`: what summaries and reports check."""
        return self

    @property
    def _variants(self) -> list[Variant]:
        """The variant that each component of a concrete model is a fit of; none if they are not."""
        sources = self._process.sources
        return [] if sources is None else [self.spec.variants[i] for i in np.asarray(sources)]

    @property
    def _leading_variant(self) -> Variant | None:
        """The variant with most weight, whose `parameters` the model shows."""
        best = int(np.argmax(np.asarray(self._process.weights)))
        return variants[best] if (variants := self._variants) else None

    @property
    def _known(self) -> dict[str, Any]:
        """The arguments `mean` and `variance` that the model was made with, but for draws."""
        drawn = len(self._process.weights) > 1 and self._process.sources is None
        names = () if drawn else self._structure.given
        return {name.removesuffix("_coefficients"): getattr(self, name) for name in names}

    def _typical_vector(self) -> Array:
        xp = array_module(self._process)
        vectors, weights = xp.asarray(self._process.vectors), xp.asarray(self._process.weights)
        best = weights.argmax(axis=-1)[..., None, None]
        return xp.take_along_axis(vectors, best, axis=-2)[..., 0, :]

    def _typical(self, name: str) -> Any:
        """A field of the `Solution` that goes with `parameters`."""
        by_component, weights = self._of_each_solution(name), self._process.weights
        return by_component[array_module(weights).asarray(weights).argmax()]

    def _of_each_solution(self, name: str) -> Any:
        process = self._as_number()._process
        found = _solve_for(name, process) if process.solutions is None else process.solutions
        found = found if process.solutions is None else getattr(found, name)
        return array_module(found, process.weights).asarray(found)


def number_model(model: Any) -> Model:
    """Refuse anything but one model of one number."""
    return checked_model(model)._as_number()


def process_of(model: Any) -> Process:
    """What compiled functions take in place of a model of one number."""
    return number_model(model)._process


def fit_exactly(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    room: int = 0,
) -> Model:
    """`fgp.fit` of a number, without any approximation however many runs there are.

    It is padded as for `room` runs, if those are more, and so shares the programs of their fit.
    """
    y, noise = checked_data(runs, y, noise_variance)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one of optax's, as optax.adam(0.05), got {optimizer!r}"
        )
    training, vector, is_fixed = with_fixed(spec, fixed, runs, y, noise, mean, variance)
    if (size := padded_size(room)) > training.size:
        training = training.replace(table=Table(*(pad_rows(c, size) for c in training.table)))
    if is_fixed.all():
        return Model(runs, y, noise, *_alone(training, vector))
    method = None if optimizer is None else BySettings(optimizer)
    process, value, status, is_differentiable = estimate(method, key, training, vector, is_fixed)
    if not is_concrete(value) and is_concrete(is_differentiable) and not is_differentiable:
        raise InputError(
            "this fit has no reliable derivative: its search ends where the objective is not at a "
            "strict minimum, as when the kernel matrix is nearly singular. Give the model a nugget "
            "or a max_range, or differentiate fgp.condition at the fitted parameters"
        )
    return Model(runs, y, noise, value, status, process)


def condition(
    spec: ModelSpec,
    parameters: Mapping[str, Any],
    runs: Runs,
    y: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
) -> Model:
    """An ordinary model at parameters of your choice, with no search.

    It works under `jit`, `vmap` and `grad`. The arguments are those of `log_likelihood`.
    """
    y, noise = checked_data(runs, y, noise_variance)
    given = at_parameters(spec, parameters, runs, y, noise, mean, variance)
    return Model(runs, y, noise, *_alone(*given))


@program()
def _alone(training: Training, vector: Array) -> tuple[Array, Status, Process]:
    process = Process.of(training, vector[None], jnp.ones(1), None).solved()
    return *outcome(process), process


@program()
def _predict(
    process: Process,
    observation: Array,
    probabilities: Array | None,
    matrix: Array,
    residual: Array | None,
) -> Prediction:
    """In bounded memory."""

    def chunk(rows: tuple[Array, Array | None]) -> Prediction:
        return process.predict(*rows, observation, probabilities)

    n = len(matrix)
    if n <= _CHUNK:
        return chunk((matrix, residual))
    count = -(-n // _CHUNK)
    size = -(-n // count)
    chunks = jax.tree.map(
        lambda rows: pad_rows(rows, count * size).reshape(count, size, -1), (matrix, residual)
    )
    return jax.tree.map(
        lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :n],
        jax.lax.map(chunk, chunks),
    )


@program(static=1)
def _draw(n: int, process: Process, key: Array, matrix: Array, observation: Array) -> Array:
    return process.draw(key, matrix, n, observation)


@program(static=1)
def _solve_for(name: str, process: Process) -> Array:
    def field(component: Component) -> Array:
        return getattr(component.solution, name)

    return process.map(field)


_covariance, _left_out = program()(Process.covariance), program()(Process.left_out)
