"""From runs and their output curves to a `CurveModel`."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.belief import Fitted, Stepper
from fgp_jax.curves.blending import bands_of, blended, trust_of
from fgp_jax.curves.causal import ROUTES, Limits, Route
from fgp_jax.curves.causal_fit import Histories, condition_route, fit_process, lessons
from fgp_jax.curves.components import fit_scores, held_out_curves
from fgp_jax.curves.endings import unpadded
from fgp_jax.curves.features import reader_of, timed_curves
from fgp_jax.curves.grids import (
    bridged,
    common_grid,
    interpolation,
    on_grid,
    stepping_grid,
    steps_miss_peaks,
)
from fgp_jax.errors import InputError, unknown_name
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.curve_model import CurveModel, HeldOut
from fgp_jax.tracing import is_concrete, row_of, stacked
from fgp_jax.validation.groups import shared_factors
from fgp_jax.validation.splits import Split, plan_splits

_log = logging.getLogger("fgp_jax")
ALL_ROUTES = ("components", *ROUTES)
_FOLDS, _LEAST_RUNS, _LEAST_LESSONS = 8, 6, 20
_HELD_AT_ONCE = 8


def fit_curves(
    key: Array,
    runs: Runs,
    y: OutputCurve,
    spec: ModelSpec | None,
    routes: Sequence[str] | None,
    unpad: bool,
) -> CurveModel:
    """Fit each route, and weigh them by their errors on whole runs held out."""
    _require_data(runs, y, key)
    wanted, present = _checked_routes(routes), np.flatnonzero(y.present)
    if len(present) < _LEAST_RUNS:
        raise InputError(f"an output curve needs at least {_LEAST_RUNS} runs, got {len(present)}")
    y = _without_padding(y) if unpad else y
    t = common_grid(y)
    values = on_grid(y, t)
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    seen, values = runs[present], values[present]
    center, scale = np.nanmean(values), np.nanstd(values) or 1.0
    standard = (values - center) / scale
    shapes, scores = fit_scores(key, checked_spec(spec, QUICK), seen, standard, t)
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    splits = _splits(rng, seen, scores[0]._structure.least_runs)
    held = [held_out_curves(key, shapes, scores, standard, t, splits)]
    names, stepper = [name for name in ROUTES if name in wanted], None
    if "components" in wanted and steps_miss_peaks(values, t):
        names = []
    if names and timed_curves(seen, t) and shapes.variances[0] > 1e-20:
        data = _histories(seen, OutputCurve(t, standard))
        names = [name for name in names if lessons(name, data.known).sum() >= _LEAST_LESSONS]
    else:
        names = []
    if names:
        stepper, found = _fit_stepper(rng, names, seen, data, t, splits)
        held += found
    elif "components" not in wanted:
        raise InputError(
            f"the routes {list(wanted)} need an output that varies, with few gaps, and an input "
            f"curve that varies on its axis, {t[0]:g} to {t[-1]:g}; allow 'components'"
        )
    means, variances = np.array(held).swapaxes(0, 1)
    trust = trust_of(means, variances, standard, "components" in wanted)
    errors = np.sqrt(np.nanmean((means - standard) ** 2, axis=(1, 2)))
    used = np.flatnonzero((np.asarray(trust.weights) > 0) | (np.arange(len(means)) == 0))
    tried = ("components", *names)
    if stepper is not None:
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[used[1:] - 1], stepper.routes)
        stepper = stepper._replace(routes=chosen) if len(used) > 1 else None
    trust = trust._replace(weights=trust.weights[used], inflations=trust.inflations[used])
    _, mean, own = blended(trust, means[used], variances[used])
    limits = _limits(values)
    mean = np.clip(mean, *(limits - center) / scale)
    bands = bands_of(mean, own, standard, t)
    by_run = np.full((2, len(runs), len(t)), np.nan)
    by_run[:, present] = center + scale * mean, scale * np.sqrt(bands.variance(own))
    fitted = Fitted(*jax.device_put((center, scale, limits, shapes, stepper, trust, bands)))
    record = HeldOut(by_run[0], by_run[1], scale * errors)
    in_use = tuple(tried[i] for i in used)
    return CurveModel(
        runs, y, t, jax.device_put(stacked(scores)), fitted, record, wanted, tried, in_use
    )


def update_curves(model: CurveModel, runs: Runs, y: OutputCurve) -> CurveModel:
    """The model with more runs. Parameters, components, weights and bands stay as they were."""
    _require_data(runs, y, model)
    fitted, t = jax.device_get(model._fitted), np.asarray(model.t)
    runs = runs.in_space(model.space)
    every_run, every_y = model.runs.append(runs), _without_padding(model.y.append(y), len(model.y))
    y = every_y[len(model.y) :]
    standard = (on_grid(every_y, t) - fitted.center) / fitted.scale
    present = ~np.isnan(standard).all(axis=1)
    new = present[len(model.y) :]
    if (y.present & ~new).any():
        raise InputError(f"a new run has no value from {t[0]:g} to {t[-1]:g}; fit anew")
    scores = model._scores
    if new.any():
        more = fitted.shapes.scores(standard[len(model.y) :][new]).T
        scores = stacked([row_of(scores, i).update(runs[new], z) for i, z in enumerate(more)])
    if (stepper := fitted.stepper) is not None:
        data = _histories(every_run[present], OutputCurve(t, standard[present]))
        rng, every = np.random.default_rng(0), np.ones((1, present.sum()))

        def again(name: str, route: Route) -> Route:
            return condition_route(rng, name, route.process, stepper.reader, data, every)[0]

        routes = [again(name, row_of(stepper.routes, i)) for i, name in enumerate(model._used[1:])]
        start = stepper.start and again("start", stepper.start)
        grown = stepper._replace(routes=stacked(routes), start=start, bounds=_step_limits(data))
        fitted = fitted._replace(stepper=grown)
    # A limit was a guess, and goes if the new runs pass it.
    passed = [(y.values < fitted.limits[0]).any(), (y.values > fitted.limits[1]).any()]
    fitted = fitted._replace(limits=np.where(passed, [-np.inf, np.inf], fitted.limits))
    unknown = np.full((len(runs), len(t)), np.nan)
    mean, std = (np.concatenate([each, unknown]) for each in model._held_out[:2])
    return dataclasses.replace(
        model,
        runs=every_run,
        y=every_y,
        _scores=jax.device_put(scores),
        _fitted=jax.device_put(fitted),
        _held_out=model._held_out._replace(mean=mean, std=std),
    )


def _without_padding(y: OutputCurve, since: int = 0) -> OutputCurve:
    y, padded = unpadded(y, since)
    if len(padded):
        _log.warning(
            "These runs jump to a constant and stay there, which is taken as padding after an "
            "early stop and left out: %s. If the jumps are real, fit with unpad=False.",
            ", ".join(f"#{run + 1}" for run in padded),
        )
    return y


def _require_data(runs: Runs, y: Any, *others: Any) -> None:
    require_runs(runs)
    if not isinstance(y, OutputCurve):
        raise InputError(f"this output is a curve, so y must be a fgp.OutputCurve, got {type(y)}")
    if not is_concrete(runs, y, others):
        raise InputError(
            "a model of curves chooses its routes and components from the values, so make it "
            "outside jit, vmap and grad; it can be used inside them"
        )
    if len(y) != len(runs):
        raise InputError(f"got {len(y)} output curves for {len(runs)} runs")


def _checked_routes(routes: Sequence[str] | None) -> tuple[str, ...]:
    names = ALL_ROUTES if routes is None else (routes,) if isinstance(routes, str) else routes
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"routes must be some of {ALL_ROUTES}, got {routes!r}")
    if unknown := [name for name in names if name not in ALL_ROUTES]:
        raise unknown_name("route", unknown[0], ALL_ROUTES)
    return tuple(names)


def _splits(rng: np.random.Generator, runs: Runs, least: int) -> list[Split]:
    plan = plan_splits(shared_factors(runs), len(runs), _FOLDS, max(least, 3))
    order = np.arange(len(runs)) if plan.apart else rng.permutation(len(runs))
    return [Split(order[held], order[unseen]) for held, unseen in plan.splits]


def _histories(runs: Runs, y: OutputCurve) -> Histories:
    values = on_grid(y, nodes := stepping_grid(y.t))
    return Histories(np.asarray(runs.matrix), bridged(values, nodes), 1.0 * ~np.isnan(values))


def _step_limits(data: Histories) -> Limits:
    """Far beyond the training curves; and no fall, or no rise, if they never have one."""
    y = np.where(data.known > 0, data.y, np.nan)
    low, high, steps = np.nanmin(y), np.nanmax(y), np.diff(y)
    signs = np.where([(steps < 0).any(), (steps > 0).any()], [-1e300, 1e300], 0.0)
    first = np.nanmean(y[:, 0]) if data.known[:, 0].any() else data.y[:, 0].mean()
    return Limits(np.array([low, high]) + 3 * (high - low) * np.array([-1, 1]), signs, first)  # type: ignore[arg-type]


def _fit_stepper(
    rng: np.random.Generator,
    names: list[str],
    runs: Runs,
    data: Histories,
    t: np.ndarray,
    splits: list[Split],
) -> tuple[Stepper, list[tuple[np.ndarray, np.ndarray]]]:
    """The routes given all runs, and each one's held-out curves with their variances."""
    nodes, n = stepping_grid(t), len(runs)
    reader, limits, to_times = reader_of(runs, nodes), _step_limits(data), interpolation(nodes, t)
    kept = 1.0 * np.array([~np.isin(np.arange(n), s.unseen) for s in splits] + [np.ones(n)])

    def fitted(name: str) -> list[Route]:
        return condition_route(rng, name, fit_process(rng, name, reader, data), reader, data, kept)

    firsts = data.y[data.known[:, 0] > 0, 0]
    varies = len(firsts) > 1 and np.ptp(firsts) > 1e-9
    starts: list[Any] = fitted("start") if varies else [None] * len(kept)
    whole, held = [], []
    for name in names:
        *routes, last = fitted(name)
        found = np.empty((2, n, len(t)))
        for split, route, start in zip(splits, routes, starts, strict=False):
            alone = Stepper(stacked([route]), start, reader, limits, to_times)
            for first in range(0, len(split.held), _HELD_AT_ONCE):
                rows = np.resize(split.held[first : first + _HELD_AT_ONCE], _HELD_AT_ONCE)
                found[:, rows] = _stepped(alone, data.matrix[rows])
        whole.append(last)
        # A route that fails outright counts as far off, and so gets no weight.
        held.append(tuple(np.nan_to_num(found, nan=1e9, posinf=1e9, neginf=1e9)))
    return Stepper(stacked(whole), starts[-1], reader, limits, to_times), held


@jax.jit
def _stepped(stepper: Stepper, matrix: Array) -> tuple[Array, Array]:
    means, draws = stepper.curves(matrix)
    return means[0], (draws[0] ** 2).sum(axis=1)


def _limits(values: Float[np.ndarray, "runs times"]) -> np.ndarray:
    """The least and the greatest value, where several runs rest on it while others have left it."""
    found = []
    for end, none in ((np.nanmin(values), -np.inf), (np.nanmax(values), np.inf)):
        resting = (values == end) & (np.abs(values - end) > 0).any(axis=0)[None]
        is_limit = resting.any(axis=1).sum() >= 3 and resting.mean() >= 0.02
        found.append(end if is_limit else none)
    return np.array(found)
