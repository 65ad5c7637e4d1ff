"""A model of curves in words."""

from typing import Any

import numpy as np

from fgp_jax.curves.blend import NOISE_TIMES
from fgp_jax.curves.endings import ends_are_scattered, span_of, tails_of
from fgp_jax.curves.grids import LEAST_RUNS, on_grid
from fgp_jax.curves.leaning import LEANING
from fgp_jax.curves.route import FAILED
from fgp_jax.inspection.notices import _few_values, _inputs
from fgp_jax.inspection.summary import _input_rows, aligned
from fgp_jax.validation.groups import shared_factors
from fgp_jax.validation.splits import plan_splits

# A route with so many times the components' error begins to give way to them in some runs.
_FAR_WORSE = 3
_MOST_NAMED_RUNS = 10
_OPTIMISTIC = "slightly optimistic; cross_validate refits everything"


def describe_curves(model: Any) -> str:
    """What printing a `CurveModel` shows."""
    t, errors, blend = np.asarray(model.t), model.held_out_errors, model._blend
    output = "" if model.labels.output is None else f" of {model.labels.output!r}"
    noise = float(blend.scale) * float(blend.bands.noise) ** 0.5
    rmse = np.sqrt(np.nanmean((on_grid(model.y, t) - model._held_out.mean) ** 2))
    no_noise = "none to speak of" if len(t) >= NOISE_TIMES else "not estimated from so few times"
    facts = [
        [
            "whole runs held out",
            f"RMSE {rmse:.4g}, {errors['blend']:.1%} of the spread between runs",
        ],
        ["90% bands", f"hold {held_out_coverage(model):.0%} of those values"],
        ["noise", f"standard deviation {noise:.3g}" if noise > rmse / 4 else no_noise],
        ["times", f"{len(t)}, from {t[0]:g} to {t[-1]:g}"],
    ]
    if model.low_fidelity is not None:
        facts.insert(1, ["the low fidelity", low_fidelity_help(model)])
    routes = [["route", "weight", "held-out error", "it predicts"]]
    for name, weight in model.weights.items():
        error = "failed" if _has_failed(errors[name]) else f"{errors[name]:.1%}"
        routes.append([name, f"{weight:.0%}", error, model.routes[name].description])
    routes[1][-1] += f" ({len(blend.states[0].shapes.basis)} of them)"
    return laid_out(
        f"Model of curves on {model.y.present.sum()} runs{output}", facts, model, routes
    )


def low_fidelity_help(model: Any) -> str:
    """How much a model of curves gains from its coarser simulator."""
    errors = model.held_out_errors
    alone = min(error for name, error in errors.items() if name not in ("blend", *LEANING))
    weight = sum(model.weights.get(name, 0) for name in LEANING)
    share = errors["blend"] / (alone or 1.0)
    return f"has {weight:.0%} of the weight; the error is {share:.0%} of the best without it"


def laid_out(title: str, facts: list[list[str]], model: Any, insides: list[list[str]]) -> str:
    """How well a model predicts, which inputs matter, its notices, and last what it is made of."""
    blocks = [
        [title],
        [f"How well it predicts ({_OPTIMISTIC})", *aligned(facts)],
        ["Which inputs matter (the share of the variance that involves each)"],
        *([f"Notice: {notice}"] for notice in model.notices),
        ["How it was made", *aligned(insides)],
    ]
    blocks[2] += aligned(_input_rows(model))
    return "\n\n".join(map("\n".join, blocks))


def held_out_coverage(model: Any) -> float:
    """The share of the held-out values that lie in their 90% bands."""
    values, (lower, upper) = on_grid(model.y, np.asarray(model.t)), model.held_out.interval(0.9)
    return float(np.mean(((lower <= values) & (values <= upper))[~np.isnan(values + lower)]))


def curve_notices(model: Any) -> list[str]:
    """What is odd in a `CurveModel`'s data, and what it has assumed."""
    values, (rows, runs, y) = on_grid(model.y, np.asarray(model.t)), model._training()
    first = model._score_models()[0].labelled(ids=map(model.labels.run, rows))
    plan = plan_splits(shared_factors(runs), len(rows), 8, first._structure.least_runs)
    found = _wrong_runs(model, values) + _endings(model) + _few_values(first) + _inputs(first)
    found += [*filter(None, [plan.caution()]), *_grid(model, values)]
    return found + _assumed(model, runs, y)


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
    return found


def _assumed(model: Any, runs: Any, y: Any) -> list[str]:
    found, blend = [], model._blend
    if not np.asarray(blend.states[0].shapes.variances)[0] > 1e-20:
        return ["Every run gave the same curve, so that is the prediction everywhere."]
    for side, limit in zip(("below", "above"), np.asarray(blend.limits), strict=True):
        if np.isfinite(limit):
            found.append(f"Several runs rest on {limit:g}, so no prediction goes {side} that.")
    states, errors = dict(zip(model._used, blend.states, strict=True)), model.held_out_errors
    for name, route in model.routes.items():
        found += route.notices(states.get(name), runs, y)
        if _has_failed(errors.get(name, 0)):
            found.append(
                f"The route {name!r} ran away, or gave values that are not finite. Where a route "
                "fails, the components stand in for it."
            )
        elif name in states and errors[name] > _FAR_WORSE * errors["components"]:
            found.append(
                f"The route {name!r} errs far more than the components, which stand in for it in "
                "the runs where the two differ most. So the model can be better than the route."
            )
    return list(dict.fromkeys(found))


def _has_failed(error: float) -> bool:
    return error > FAILED**0.5
