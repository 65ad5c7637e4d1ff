"""The report's section on an output curve, or on a summary of one."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fgp_jax import plots
from fgp_jax.curves.grids import on_grid
from fgp_jax.curves.timeline import timed_curves
from fgp_jax.inputs.space import Curve
from fgp_jax.inspection.summary import explained
from fgp_jax.models.curve_description import held_out_coverage, low_fidelity_help
from fgp_jax.models.curve_model import CurveModel
from fgp_jax.models.summary import Summary
from fgp_jax.plots.style import label_axes
from fgp_jax.report.assessment import verdict_of
from fgp_jax.report.inputs import ranked_inputs
from fgp_jax.report.pictures import MOST_PLOTTED_CURVES, picture
from fgp_jax.sensitivity.over_time import influence_map


def curve_section(model: CurveModel | Summary) -> dict[str, Any]:
    """What the template of that section shows."""
    curves = model.curves if isinstance(model, Summary) else model
    output, t = curves.labels.output or "output", np.asarray(curves.t)
    held, errors, values = curves.held_out, curves.held_out_errors, on_grid(curves.y, t)
    by_run = np.ma.masked_invalid((values - np.asarray(held.mean)) ** 2).mean(axis=1)
    order = np.ma.argsort(by_run)[: by_run.count()]

    def histories(rows: np.ndarray, *, ax: Axes) -> None:
        label_axes(plots.histories(held, curves.y, runs=list(rows), ax=ax), "t", output)

    shown = {"Typical runs": order[(len(order) - 1) // 2 :][:3], "The worst runs": order[::-1][:3]}
    checks = [
        picture(
            f"{kind}, each held out whole: {', '.join(map(curves.labels.run, rows))}.",
            histories,
            rows,
        )
        for kind, rows in shown.items()
    ]
    caption = "The error at each time, on runs held out."
    checks.append(picture(caption, plots.error_over_time, held, curves.y))
    share, what = errors["blend"], f"the variance of {output} between runs"
    reasons = [
        f"The curves' 90% bands hold {held_out_coverage(curves):.0%} of the held-out values."
    ]
    if isinstance(model, Summary):
        rows = np.flatnonzero(np.isfinite((found := model.leave_one_out()).mean))
        y, mean, std = (np.asarray(each)[rows] for each in (model.y, found.mean, found.std))
        share = np.sqrt(np.mean((y - mean) ** 2)) / y.std()
        what = f"the variance of {model.labels.output or 'the summary'}"
        caption = "The summary, with each run's curve held out."
        checks.insert(0, picture(caption, plots.predicted, type(found)(mean, std), y))  # type: ignore[arg-type]
    grade, headline = verdict_of(1 - share**2 if np.ptp(values[~np.isnan(values)]) else -np.inf)
    reasons.insert(0, f"On runs held out it explains {explained(1 - share**2)} of {what}.")
    reasons.append("These figures are slightly optimistic: the weights were fitted to those runs.")
    if curves.low_fidelity is not None:
        reasons.append(f"The low fidelity {low_fidelity_help(curves)}.")
    timed = timed_curves(curves.runs, t)
    drawn = [name for name, each in curves.space.curves.items() if isinstance(each, Curve)]
    names = sorted(drawn, key=lambda name: name not in timed)[:MOST_PLOTTED_CURVES]
    caption = "How much {} changes at each time, when a stretch of {} changes as between runs."
    maps = [
        picture(caption.format(output, name), plots.influence_map, influence_map(curves, name))
        for name in names
    ]
    return {
        "template": "curves.html",
        "runs": int(curves.y.present.sum()),
        "inputs": ranked_inputs(model),
        "output": model.labels.output,
        "grade": grade,
        "headline": headline,
        "reasons": reasons + model.notices,
        "checks": checks,
        "routes": [
            (k, w, errors[k], curves.routes[k].description) for k, w in curves.weights.items()
        ],
        "spread": "the spread between runs",
        "maps": maps,
        "unplotted": len(drawn) - len(names),
        "summary": str(model),
    }
