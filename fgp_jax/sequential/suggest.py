"""The runs to make next."""

import functools
import logging
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.latent import median_output
from fgp_jax.gp.core.mixture import Mixture, map_components
from fgp_jax.gp.core.sizes import MAX_RUNS, pad_rows, padded_size
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.gp.models.thinning import few_components
from fgp_jax.gp.models.update import add_run, with_capacity
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.sequential.acquisition import fitted_losses, improvement_score, variance_score
from fgp_jax.sequential.proposal import LEAST_GAP, Region, Tried, propose, region_of
from fgp_jax.sequential.taming import tame
from fgp_jax.tracing import array_module, is_concrete, require_key

GOALS = ("improvement", "variance")
# Up to here a search takes milliseconds, and compiling it for each smaller size would take seconds.
_LEAST_CAPACITY = 40
_PROMISING_RUNS = 3
_REFERENCE_RUNS = 512

_log = logging.getLogger("fgp_jax")


def suggest(
    key: PRNGKeyArray,
    model: Model,
    n: int = 1,
    *,
    goal: Literal["improvement", "variance"] = "improvement",
    maximize: bool = False,
    pending: Runs | None = None,
    failed: Runs | None = None,
    space: Space | None = None,
    robust: bool = True,
    tell: Callable[[str], object] | None = None,
) -> Runs:
    """The `n` runs to make next, within the bounds and the constraints.

    Each differs from the others, and from every made, pending and failed run, by at least a
    thousandth of some column's range. It works under `jit` and `vmap`.

    Args:
        key: places the starts of the search.
        model: a fitted model or a posterior.
        n: how many runs. Each is chosen as if those before it had come out as predicted.
        goal: "improvement" maximises the expected improvement, to find the optimum. "variance"
            most reduces the prediction variance over the space, to improve the model.
        maximize: whether larger outputs are better.
        pending: runs that have been started and have no output yet.
        failed: runs that gave no output. Their surroundings are avoided too.
        space: where to search, if not in the model's space: the same inputs and bases, with other
            bounds or constraints.
        robust: whether to guard the search for an optimum against penalty values and heavy tails.
            Where the outputs have them, the model's spec is fitted again without the penalties, or
            to a shifted logarithm. That needs the outputs' values, so it is not done under `jit`
            or `vmap`; nor is it for a summary of curves.
        tell: called with a sentence if that happens. By default, the logger `fgp_jax` warns.
    """
    require_key(key)
    arrays_of(model)
    n = whole_number("n, the number of runs,", n, 1)
    if goal not in GOALS:
        raise unknown_name("goal", goal, GOALS)
    space = _search_space(model, space)
    waiting, lost = _matrix("pending", pending, space), _matrix("failed", failed, space)
    if (total := len(model.y) + len(waiting) + n - 1) > MAX_RUNS:
        raise InputError(f"made, pending and suggested runs exceed the limit of {MAX_RUNS:,}")
    # Under the caller's jit this gives a tracer, even if every argument is a constant.
    key = jax.random.fold_in(key, 0)
    if robust and goal == "improvement" and is_concrete(key, model, waiting, lost):
        model, penalized, notice = tame(key, model, bool(maximize))
        lost = _matrix("failed", Runs.from_matrix(space, lost).append(penalized), space)
        total -= len(penalized)
        if notice:
            (tell or _log.warning)(notice)
    if is_concrete(model.status) and not model.status.ok:
        raise InputError(f"the model cannot be used: its fit {model.status}")
    structure, mixture = arrays_of(model)
    mixture = few_components(structure, mixture)
    if (capacity := padded_size(max(total, _LEAST_CAPACITY))) > len(mixture.data.y):
        mixture = _with_capacity(mixture, capacity)
    unit = space._axes.to_unit(lost)
    size = roomy_size(len(lost))
    avoided = Tried(pad_rows(unit, size), pad_rows(np.ones(len(lost)), size))
    sign = -1.0 if maximize else 1.0
    choose = functools.partial(_choose, structure, goal, region_of(space), key, sign)
    believe = functools.partial(_believe, structure)

    if not is_concrete(key, mixture, waiting, lost):

        def step(mixture: Mixture, index: Array) -> tuple[Mixture, Array]:
            row, _ = choose(index, mixture, avoided)
            return believe(mixture, row), row

        mixture, _ = jax.lax.scan(lambda *state: (believe(*state), None), mixture, waiting)
        return Runs.from_matrix(space, jax.lax.scan(step, mixture, jnp.arange(n))[1])

    # A Python loop shares its compiled steps among all numbers of pending and suggested runs.
    for row in np.asarray(waiting):
        mixture = believe(mixture, row)
    rows: list[np.ndarray] = []
    is_finite = space._axes.counts is not None and space._axes.counts.all()
    for index in range(n):
        if rows:
            mixture = believe(mixture, rows[-1])
        row, is_new = jax.device_get(choose(index, mixture, avoided))
        if not is_new:
            raise InputError(
                f"the space is full: after {index} suggestions, no run was found that differs from "
                f"all others by {LEAST_GAP:g} of a range; "
                + ("change the bounds" if is_finite else "narrow the bounds to look more closely")
            )
        rows.append(row)
    return Runs.from_matrix(space, np.stack(rows))


def _search_space(model: Model, space: Space | None) -> Space:
    """`space` with its inputs in the model's order."""
    if space is None:
        return model.space
    if not isinstance(space, Space):
        raise InputError(f"space must be a fgp.Space, got {type(space).__name__}")
    own = model.space
    if (set(space.scalars), set(space.curves)) != (set(own.scalars), set(own.curves)):
        raise InputError(
            f"space must have the model's scalars {list(own.scalars)} and curves "
            f"{list(own.curves)}, got {list(space.scalars)} and {list(space.curves)}"
        )
    for name, curve in own.curves.items():
        if (curve.basis, curve.domain) != (space.curves[name].basis, space.curves[name].domain):
            raise InputError(f"curve {name!r} must keep the model's size, order, knots and domain")
    for name, each in own.inputs.items():
        other = space.inputs[name]
        if isinstance(each, Category) or isinstance(other, Category):
            if other != each:
                raise InputError(f"{name!r} must be as in the model, {each}, got {other}")
        elif (other._form.turns and np.ptp(other.bounds) != np.ptp(each.bounds)) or (
            getattr(each, "log", False) and other.bounds[0] <= 0
        ):
            raise InputError(f"the bounds {other.bounds} do not suit {name!r}, which is {each}")
    return Space(
        {name: space.scalars[name] for name in own.scalars},
        {name: space.curves[name] for name in own.curves},
        constraints=space.constraints,
    )


def _matrix(name: str, runs: Runs | None, space: Space) -> Float[Array, "runs width"]:
    if runs is None:
        return np.zeros((0, space.width))  # type: ignore[return-value]
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(f"{name} must be one set of fgp.Runs, got {type(runs).__name__}")
    try:
        return array_module(runs).asarray(runs.in_space(space).matrix)
    except InputError as error:
        raise InputError(f"{name} runs: {error}") from None


_with_capacity = jax.jit(with_capacity, static_argnums=1)


@functools.partial(jax.jit, static_argnums=0)
def _believe(structure: Structure, mixture: Mixture, row: Float[Array, "width"]) -> Mixture:
    """The mixture as if this run had come out as predicted: the kriging believer."""
    assert mixture.states is not None
    data, x = mixture.data, mixture.frame.inputs(row[None])
    means = map_components(
        structure, mixture, lambda s: median_output(structure, mixture.frame, data, s, x)[0]
    )
    noise = data.noise @ data.mask / data.mask.sum()
    grown = add_run(structure, mixture, x[0], mixture.weights @ means, noise)
    assert grown.states is not None
    # An invented output says nothing about σ².
    return mixture._replace(
        data=grown.data, states=grown.states._replace(variance=mixture.states.variance)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _choose(
    structure: Structure,
    goal: str,
    region: Region,
    key: Array,
    sign: Array,
    index: Array,
    mixture: Mixture,
    failed: Tried,
) -> tuple[Float[Array, "width"], Bool[Array, ""]]:
    """One run in the user's units, and whether it is new."""
    frame, data = mixture.frame, mixture.data
    axes, constraints = region.axes, region.constraints
    made = Tried(axes.to_unit(frame.user_inputs(data.x)), data.mask)
    if goal == "improvement":
        # A run outside the space may be better than any inside, and is then no target to beat.
        inside = (constraints.excess(axes.wrapped(made.unit)) < LEAST_GAP) & (data.mask > 0)
        losses = fitted_losses(structure, mixture, sign)
        losses = jnp.where(inside[None] | ~inside.any(), losses, jnp.inf)
        score = improvement_score(structure, mixture, sign, losses, discount_noise=True)
        typical = jnp.nan_to_num(mixture.weights @ losses, nan=jnp.inf)
        promising = made.unit[jax.lax.top_k(-typical, _PROMISING_RUNS)[1]]
    else:
        reference = constraints.feasible(
            jax.random.uniform(key, (_REFERENCE_RUNS, axes.lower.size))
        )
        score = variance_score(structure, mixture, frame.inputs(axes.between(reference)))
        promising = reference[:_PROMISING_RUNS]
    unit, is_new = propose(
        jax.random.fold_in(key, index + 1),
        region,
        lambda unit: score(frame.inputs(axes.between(unit))),
        promising,
        made,
        failed,
    )
    return jnp.clip(axes.from_unit(axes.wrapped(unit)), axes.lower, axes.upper), is_new
