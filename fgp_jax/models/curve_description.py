"""A model of curves in words."""

from typing import Any

import numpy as np

from fgp_jax.curves.endings import ends_are_scattered, span_of, tails_of
from fgp_jax.curves.features import timed_curves
from fgp_jax.curves.grids import LEAST_RUNS, on_grid, stepping_grid, steps_miss_peaks
from fgp_jax.inspection.notices import _few_values, _inputs, in_words
from fgp_jax.inspection.summary import aligned
from fgp_jax.validation.groups import shared_factors
from fgp_jax.validation.splits import plan_splits

ROUTE_MEANINGS = {
    "components": "principal components of the whole curve",
    "level": "each value from the inputs until then",
    "rate": "each step from the inputs and the output until then",
    "inertia": "each step from the same, and from the last step",
}
_MOST_NAMED_RUNS = 10


def describe_curves(model: Any) -> str:
    """What printing a `CurveModel` shows."""
    t, errors, weights = np.asarray(model.t), model.held_out_errors, model.weights
    output = "" if model.labels.output is None else f" of {model.labels.output!r}"
    noise = float(model._fitted.scale) * float(model._fitted.bands.noise) ** 0.5
    rmse = np.sqrt(np.nanmean((on_grid(model.y, t) - model._held_out.mean) ** 2))
    held = held_out_coverage(model)
    facts = [
        ["times", f"{len(t)}, from {t[0]:g} to {t[-1]:g}"],
        ["components", str(len(model._fitted.shapes.basis))],
        ["noise", f"standard deviation {noise:.3g}" if noise > rmse / 4 else "none to speak of"],
        [
            "whole runs held out",
            f"RMSE {rmse:.4g}, {errors['blend']:.1%} of the spread between runs; 90% bands hold "
            f"{held:.0%} (slightly optimistic; cross_validate refits everything)",
        ],
    ]
    rows = [["route", "weight", "held-out error", "it predicts"]]
    rows += [[k, f"{w:.0%}", f"{errors[k]:.1%}", ROUTE_MEANINGS[k]] for k, w in weights.items()]
    lines = [f"Model of curves on {model.y.present.sum()} runs{output}", *aligned(facts)]
    lines += ["", *aligned(rows)]
    return "\n".join(lines + [f"Notice: {notice}" for notice in curve_notices(model)])


def held_out_coverage(model: Any) -> float:
    """The share of the held-out values that lie in their 90% bands."""
    values, (lower, upper) = on_grid(model.y, np.asarray(model.t)), model.held_out.interval(0.9)
    return float(np.mean(((lower <= values) & (values <= upper))[~np.isnan(values + lower)]))


def curve_notices(model: Any) -> list[str]:
    """What is odd in a `CurveModel`'s data, and what it has assumed."""
    t = np.asarray(model.t)
    values = on_grid(model.y, t)
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    first = model._first.labelled(ids=map(model.labels.run, present))
    plan = plan_splits(shared_factors(first.runs), len(present), 8, first._structure.least_runs)
    found = _wrong_runs(model, values) + _endings(model) + _few_values(first) + _inputs(first)
    return found + list(filter(None, [plan.caution()])) + _grid(model, values) + _assumed(model)


def named_runs(model: Any, rows: np.ndarray) -> str:
    """The first few of these runs, by their labels."""
    more = f" and {len(rows) - _MOST_NAMED_RUNS} more" * (len(rows) > _MOST_NAMED_RUNS)
    return ", ".join(map(model.labels.run, rows[:_MOST_NAMED_RUNS])) + more


def _wrong_runs(model: Any, values: np.ndarray) -> list[str]:
    errors = np.nan_to_num(np.abs(values - model._held_out.mean))
    worst, known = errors.max(axis=1), values[~np.isnan(values)]
    usual = np.ptp(np.quantile(known, [0.02, 0.98]))
    rows = np.flatnonzero(
        (worst > 10 * np.median(worst[worst > 0] if worst.any() else 0)) & (worst > usual)
    )
    if not len(rows):
        return []
    rows = rows[np.argsort(-worst[rows])]
    at = errors[rows[0]].argmax()
    return [
        f"Some curves are far from what the other runs predict: {named_runs(model, rows)}. The "
        f"first has {values[rows[0], at]:.6g} at {model.t[at]:g}. A typing error, another unit or "
        "a code for failure spoils the whole model, so correct it, or mark it as a gap."
    ]


def _endings(model: Any) -> list[str]:
    span, found = span_of(model.y), []
    if len(rows := np.flatnonzero(tails_of(model.y).doubtful)):
        found.append(
            f"Some curves break off to a constant and stay there: {named_runs(model, rows)}. They "
            "were fitted as they are. If that is padding after an early stop, mark it as a gap."
        )
    if ends_are_scattered(model.y):
        found.append("Few runs reach the last time, so a peak counts once its run has passed it.")
    elif len(rows := np.flatnonzero(model.y.present & ~span.has_end)):
        found.append(
            "Some curves stop early, or are taken as padded from some time on: "
            f"{named_runs(model, rows)}. Their peak, mean and last value are unknown."
        )
    if span.end == np.inf:
        found.append("The runs share no end, so a summary takes each as whole, however short.")
    return found


def _grid(model: Any, values: np.ndarray) -> list[str]:
    t, found, absent = np.asarray(model.t), [], np.isnan(values).all(axis=1)
    if absent.any():
        found.append(
            f"Runs without values are left out: {named_runs(model, np.flatnonzero(absent))}."
        )
    if model.y.t.ndim == 2:
        is_even = np.ptp(np.diff(t)) < 1e-6 * np.diff(t).max()
        kind = "even ones" if is_even else "uneven ones, closer where the curves change fast,"
        found.append(
            f"The runs have their own times, so they were interpolated to {len(t)} {kind} from "
            f"{t[0]:g} to {t[-1]:g}, the stretch that at least {LEAST_RUNS} of them reach."
        )
    if (gaps := np.isnan(values[~absent])).any():
        found.append(
            f"{gaps.mean():.1%} of the values are missing, in {gaps.any(axis=1).sum()} runs. The "
            "model takes a gap, or an early end, to say nothing of the values there."
        )
    if (thin := (~gaps).sum(axis=0) < LEAST_RUNS).any():
        found.append(
            f"Fewer than {LEAST_RUNS} runs have a value at {thin.sum()} of the times, first at "
            f"{t[thin][0]:g}, so nothing has tested the predictions and bands there."
        )
    if len(model._used) > 1 and (nodes := stepping_grid(t)) is not t:
        found.append(
            f"The causal routes take {len(nodes) - 1} even steps, and a spline fills in between "
            "them. The errors and bands include what that loses."
        )
    may_step = len(model._allowed) > 1 or len(model._tried) > 1
    if may_step and timed_curves(model.runs, t) and steps_miss_peaks(values, t):
        found.append(
            "The curves have peaks that are too brief for the even steps of the causal routes, "
            + ("which lose them." if len(model._tried) > 1 else "so those were not tried.")
        )
    return found


def _assumed(model: Any) -> list[str]:
    t, found, fitted = np.asarray(model.t), [], model._fitted
    timed = timed_curves(model.runs, t)
    if not np.asarray(fitted.shapes.variances)[0] > 1e-20:
        return ["Every run gave the same curve, so that is the prediction everywhere."]
    if model.space.curves and not timed and len(model._allowed) > 1:
        found.append(
            f"No input curve varies over the output's axis, {t[0]:g} to {t[-1]:g}, so only "
            "principal components were tried. If both are time, give them in one unit."
        )
    domains = {
        name: model.space.curve(name).domain
        for name in timed
        if not model.space.curve(name).periodic
    }
    slack = 1e-6 * np.ptp(t)
    short = [
        k for k, (start, end) in domains.items() if start > t[0] + slack or end < t[-1] - slack
    ]
    if short and len(model._used) > 1:
        found.append(f"Beyond its domain, {in_words(short)} is taken to keep its end values.")
    for side, limit in zip(("below", "above"), np.asarray(fitted.limits), strict=True):
        if np.isfinite(limit):
            found.append(f"Several runs rest on {limit:g}, so no prediction goes {side} that.")
    if fitted.stepper is not None and {"rate", "inertia"} & set(model._used):
        for way, limit in zip(
            ("falls", "rises"), np.asarray(fitted.stepper.bounds.steps), strict=True
        ):
            if limit == 0:
                found.append(f"No training curve ever {way}, so no step of a route does.")
    return found
