"""Which inputs matter to a model."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.parts.kernels import Product, Radial
from fgp_jax.gp.parts.norms import L2
from fgp_jax.gp.parts.pairs import unit_squares
from fgp_jax.inputs.kinds import Scalar
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.number import Model, process_of
from fgp_jax.models.surrogate import checked_model
from fgp_jax.programs import in_threads, program
from fgp_jax.progress import shown_as
from fgp_jax.tracing import AnyArray, array_module, is_concrete

Method = Literal["range", "literal", "variance"]
# Below this share of the variance, an input's fitted parameters are noise.
IDLE_SHARE = 0.005
# More points are taken while half of them give shares that differ by more than the tolerance.
_POINTS, _TOLERANCE = (1024, 4096, 16384), 0.005
# From runs in the user's units to outputs, with the axes (components, runs, times).
Predictor = Callable[[Any], Any]
_rough: weakref.WeakKeyDictionary[Any, dict[str, float]] = weakref.WeakKeyDictionary()


@shown_as("Ranking the inputs")
def importance(model: Any, *, method: Method | None = None) -> dict[str, Float[AnyArray, ""]]:
    """How much each input matters, from 0 to 1.

    Args:
        model: a model of a number or of curves, or a posterior, for its posterior mean.
        method: "range" is 1 − g(h; θ), with h the fitted distance between the inputs 0 and 1 on
            the unit scale, which is 1 unless a curve is weighted. "literal" is the paper's
            1 − g(1; θ). "variance" is the input's total Sobol index, good to about 0.01: the share
            of the prediction's variance that involves it, when each input varies as it does among
            the runs, but independently of the others. For curves, variances are summed over the
            times. The default is "range" for the paper's kind of model, and otherwise "variance".
    """
    is_curve = checked_model(model)._curves is model
    if not is_curve or method not in (None, "variance"):
        process_of(model)
    # Variants make one prediction together, whereas each of a posterior's draws is a whole model.
    if is_curve or ((method or default_method(model)) == "variance" and _has_variants(model)):
        return dict(zip(model.space.names, _variance_shares(model, True)[0], strict=True))
    values = component_importance(model, method)
    xp = array_module(values, model._process.weights)
    mean = xp.asarray(model._process.weights) @ xp.asarray(values)
    return dict(zip(model.space.names, mean, strict=True))


def rough_shares(model: Any) -> dict[str, float]:
    """A concrete model's shares of the variance, greatest first: good to about 0.02, and quick."""
    if model not in _rough:
        is_slow = model.space.curves or model._curves is not None or len(model.runs) > 100
        mixed = model._curves is model or _has_variants(model)
        each = _variance_shares(model, mixed, (512,) if is_slow else _POINTS)
        mean = each[0] if len(each) == 1 else np.asarray(model._process.weights) @ each
        _rough[model] = {
            model.space.names[i]: float(mean[i]) for i in np.argsort(-mean, kind="stable")
        }
    return _rough[model]


def _has_variants(model: Model) -> bool:
    return model._process.sources is not None


def default_method(model: Model) -> Method:
    """The ranges tell all only when they alone set how the output varies."""
    spec = model.spec
    plain = isinstance(spec.kernel, Product | Radial) and spec.norm == L2()
    plain &= model._process.drift is None
    return "range" if plain and model._structure.terms == 1 else "variance"


def component_importance(model: Model, method: Method | None) -> Any:
    """The importance of each input under each component of the model."""
    process = process_of(model)
    method = method or default_method(model)
    if method == "variance":
        return _variance_shares(model, False)
    if method not in ("range", "literal"):
        raise unknown_name("method", method, ("range", "literal", "variance"))
    if process.drift is not None:
        kind = f"a {model.kind} leans on another model"
        raise InputError(f"{kind}, so its ranges say nothing of its inputs; use 'variance'")
    if not isinstance(model.spec.kernel, Product | Radial):
        raise InputError(f"method {method!r} needs a Product or Radial kernel; use 'variance'")
    return _decorrelation(method == "literal", process)


@program(static=1)
def _decorrelation(literal: bool, process: Process) -> Array:
    structure = process.structure
    kernel = structure.spec.kernel
    assert isinstance(kernel, Product | Radial)

    def one(vector: Array) -> Array:
        values = structure.unpack(vector)
        metrics = structure.metrics(process.scaling.covariances, values)
        return 1 - kernel.profile(
            (1.0 if literal else unit_squares(structure.groups, metrics)) / values["ranges"] ** 2
        )

    return jax.lax.map(one, process.vectors)


def _variance_shares(
    model: Any, mixed: bool, sizes: tuple[int, ...] = _POINTS
) -> Float[AnyArray, "components inputs"]:
    """Total Sobol indices of each component, or in one row those of the `mixed` prediction."""
    from scipy.stats import qmc  # slow to import

    space, outputs, xp = model.space, _predictor(model, mixed), array_module(model)
    matrix, names = xp.asarray(model.runs.matrix), space.names
    for size in sizes:
        levels = qmc.Sobol(2 * len(names), seed=0).random(size).T.reshape(len(names), 2, size)
        drawn = [_drawn(matrix, space, *each, outputs) for each in zip(names, levels, strict=True)]
        rough, shares = _swapped(outputs, space, *xp.concatenate(drawn, axis=2))
        # A posterior's draws are too many to repeat the work.
        if not is_concrete(shares) or len(shares) > 1 or abs(shares - rough).max() < _TOLERANCE:
            break
    return shares


def paired_shares(model: Model) -> Float[AnyArray, "inputs"]:
    """Rough shares from pairs of runs. A stored summary is rebuilt from them, so they must stay."""
    process, position = jax.device_get(model._process), np.arange(512) + 0.5
    rows = np.array([position / 512, position * (5**0.5 - 1) / 2 % 1]) * process.table.mask.sum()
    pairs = (np.asarray(process.scaling.user_inputs(process.table.x[r])) for r in rows.astype(int))
    return process.weights @ _swapped(_predictor(model, False), model.space, *pairs)[1]


def _swapped(outputs: Predictor, space: Space, base: Any, donor: Any) -> Any:
    """Jansen's (1999) estimate from the first half of the rows, and from all.

    It is half the mean squared change as one input takes the donor's value, over the variance.
    """
    before = outputs(base)
    xp = array_module(before)

    def change(name: str) -> Any:
        return xp.mean((outputs(_with_input(space, name, base, donor)) - before) ** 2, axis=2)

    changes = xp.stack(list((in_threads if xp is np else map)(change, space.names)), axis=2)
    rounding = 1e-300 + 1e-26 * xp.mean(before**2, axis=(1, 2))

    def shares(rows: int) -> Any:
        variance = before[:, :rows].var(axis=1).mean(axis=1) + rounding
        return xp.minimum(changes[:, :rows].mean(axis=1) / 2 / variance[:, None], 1.0)

    return shares(len(base) // 2), shares(len(base))


def _with_input(space: Space, name: str, base: Any, donor: Any) -> Any:
    own = np.isin(np.arange(space.width), np.arange(space.width)[space.columns(name)])
    return array_module(base, donor).where(own[None], donor, base)


def _drawn(matrix: Any, space: Space, name: str, levels: np.ndarray, outputs: Predictor) -> Any:
    """One input's columns at these levels, from 0 to 1, of its distribution among the runs."""
    xp, own, each = array_module(matrix), space.columns(name), space.inputs[name]
    if not isinstance(each, Scalar):
        # In the order of their effect, curves and levels suit a lattice as numbers do.
        matrix = matrix[np.linspace(0, len(matrix) - 1, min(len(matrix), levels.size)).astype(int)]
        effects = outputs(_with_input(space, name, matrix[:1], matrix)).mean(axis=(0, 2))
        return matrix[xp.argsort(effects)][(levels * len(matrix)).astype(int), own]
    values = xp.sort(matrix[:, own.start])
    found = values[(levels * len(values)).astype(int)]
    if not (each.integer or each.periodic):
        # Values that never repeat stand for those between them too, as a design's do.
        there, back = (xp.log, xp.exp) if each.log else (xp.asarray, xp.asarray)
        between = back(xp.interp(levels, np.linspace(0, 1, len(values)), there(values)))
        found = xp.where((xp.diff(values) > 0).all(), between, found)
    return found[..., None]


def _predictor(model: Any, mixed: bool) -> Predictor:
    def of_derived(matrix: Any) -> Any:
        mean = model.predict(Runs.from_matrix(model.space, matrix)).mean
        return array_module(mean).asarray(mean).reshape(1, len(matrix), -1)

    if model._curves is not None:
        return of_derived
    process = process_of(model).pruned_once("shares") if mixed else process_of(model)

    def of_components(matrix: Any) -> Any:
        medians = by_chunks(functools.partial(_medians, process), matrix, size=128)
        xp = array_module(medians)
        return (medians @ xp.asarray(model._process.weights)[:, None] if mixed else medians).T[
            ..., None
        ]

    return of_components


@program(effort=1)
def _medians(process: Process, matrix: Array) -> Array:
    x = process.scaling.inputs(matrix)
    return process.map(lambda component: component.median(x)).T
