"""A formula of inputs and outputs as a model of one number, for searches and risks.

Nothing is fitted. Its mean is the formula of the inputs and the predicted outputs, and its variance
is what their doubt makes of that. A process only says which runs err together.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError
from fgp_jax.gp.core.functions import initial_parameters
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.parts.kernels import Radial
from fgp_jax.gp.parts.profiles import Matern52
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.computed import of_inputs
from fgp_jax.inputs.formulas import Node
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.number import Model, condition, process_of
from fgp_jax.programs import program
from fgp_jax.search.margins import lacking
from fgp_jax.tracing import is_concrete

_SPEC = ModelSpec(kernel=Radial(Matern52()), standardize=True, nugget=1e-6)
# The doubt of what is computed, over its spread. A search needs some to find its way to a limit.
_LEAST_DOUBT = 1e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FormulaDrift:
    """The `Drift` that gives a process exactly the formula's mean and variance.

    Attributes:
        outputs: the process of each of the formula's leaves that is an output.
        plain: the process without this drift, whose own variance is divided out.
    """

    formula: Node = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[Node, int], ...] = dataclasses.field(metadata={"static": True})
    space: Space = dataclasses.field(metadata={"static": True})
    outputs: tuple[Process, ...]
    plain: Process | None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        assert self.plain is not None
        scaling = self.plain.scaling
        mean, variance = self.moments(scaling.user_inputs(x))
        scale = jnp.sqrt(variance / scaling.y_scale**2 + _LEAST_DOUBT**2)
        if self.outputs:
            scale /= jnp.sqrt(self.plain.latent(x)[1][0] + 1e-12)
        # Where the formula has no value, it is no candidate.
        is_known = jnp.isfinite(mean + scale)
        offset = jnp.where(is_known, (mean - scaling.y_center) / scaling.y_scale, jnp.nan)
        return offset, jnp.where(is_known, scale, 1.0)

    def moments(self, matrix: Array) -> tuple[Array, Array]:
        """By Gauss-Hermite's three points in each output, which err independently."""
        found, places = [each.predict(matrix) for each in self.outputs], dict(self.leaves)
        of_input = functools.cache(of_inputs(self.space, matrix))

        def value(moved: int = -1, by: float = 0.0) -> Array:
            outputs = [e.mean + by * e.std if i == moved else e.mean for i, e in enumerate(found)]
            return self.formula.evaluate(
                lambda leaf: outputs[places[leaf]] if leaf in places else of_input(leaf)
            )

        mean = middle = value()
        variance = jnp.zeros(len(matrix))
        for index in range(len(found)):
            up, down = (value(index, sign * 3**0.5) - middle for sign in (1, -1))
            # Past the end of its domain, as of a root, a formula is taken to go on straight.
            up, down = (
                jnp.where(jnp.isfinite(up), up, -down),
                jnp.where(jnp.isfinite(down), down, -up),
            )
            mean += (shift := (up + down) / 6)
            variance += (up**2 + down**2) / 6 - shift**2
        return mean, variance


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FormulaModel(Model):
    """A formula's model. Its `y` are the formula's values in the runs that have all its outputs."""

    _is_plain: ClassVar[bool] = False
    _is_computed: ClassVar[bool] = True


def formula_model(text: str, formula: Node, runs: Runs, outputs: Mapping[Node, Model]) -> Model:
    """The model of a formula, given that of each of its leaves that is an output."""
    if not is_concrete(runs, list(outputs.values())):
        raise InputError("a formula's model is made from the values, so outside jit, vmap and grad")
    models = list({id(each): each for each in outputs.values()}.values())
    for each in models:
        runs = runs[~lacking(runs, each)]
    if len(runs) > MAX_RUNS:
        raise InputError(f"a formula can be used with a model of up to {MAX_RUNS:,} runs")
    leaves = tuple((leaf, [*map(id, models)].index(id(each))) for leaf, each in outputs.items())
    processes = tuple(process_of(each).thinned() for each in models)
    drift = FormulaDrift(formula, leaves, runs.space, processes, None)
    y = np.asarray(by_chunks(functools.partial(_mean, drift), np.asarray(runs.matrix)))
    if (is_known := np.isfinite(y)).sum() < 2:
        raise InputError(f"the formula {text!r} has no finite value in the model's runs")
    runs, y = runs[is_known], y[is_known]
    # Runs about as far apart as neighbours are err half together.
    ranges = dict.fromkeys(runs.space.names, 0.25 * len(runs.space.names) ** 0.5)
    likeness = {k: v for k, v in initial_parameters(_SPEC, runs).items() if "likeness" in k}
    plain = condition(
        _SPEC, {"ranges": ranges} | likeness, runs, y, mean=y.mean(), variance=y.var() or 1.0
    )
    process: Any = plain._process
    # It passes through the formula's own values, so nothing is left for it to explain.
    flat = {k: 0 * getattr(process.solutions, k) for k in ("alpha", "beta", "outputs")}
    process = process.replace(solutions=process.solutions._replace(**flat))
    process = process.replace(drift=dataclasses.replace(drift, plain=process))
    return FormulaModel(runs, y, None, plain.log_likelihood, plain.status, process)


@program()
def _mean(drift: FormulaDrift, matrix: Array) -> Array:
    return drift.moments(matrix)[0]
