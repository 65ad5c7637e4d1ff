"""The report's sections on a record, and on a number that leans on a coarser simulator."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fgp_jax import plots
from fgp_jax.inspection.summary import explained
from fgp_jax.models.multi_fidelity import MultiFidelityModel
from fgp_jax.models.record_model import RecordModel
from fgp_jax.plots.style import label_axes
from fgp_jax.report.assessment import verdict_of
from fgp_jax.report.inputs import ranked_inputs
from fgp_jax.report.pictures import picture

# A picture shows so many steps of a record.
_STEPS = 400


def record_section(model: RecordModel) -> dict[str, Any]:
    """What the template of curves shows of a record."""
    held, t, output = model.held_out, np.asarray(model.t), model.labels.output or "output"
    values = model._units[0] + model._units[1] * model._standard(model.y, t)
    squares = np.ma.masked_invalid((values - np.asarray(held.mean)) ** 2)
    starts = range(0, max(len(t) - _STEPS, 0) + 1, _STEPS // 2)
    errors = {
        (run, at): own[at : at + _STEPS].mean() for run, own in enumerate(squares) for at in starts
    }
    order = sorted(
        (k for k, error in errors.items() if error is not np.ma.masked), key=errors.__getitem__
    )

    origin = model.space.origins.get(model._timed[0])
    unit = origin.axis_unit if origin else ""

    def stretch(place: tuple[int, int], *, ax: Axes) -> None:
        own = np.s_[place[0] : place[0] + 1, place[1] : place[1] + _STEPS]
        part = type(held)(held.mean[own], held.std[own], t=t[own[1]], _limits=held._limits)
        plots.histories(part, type(model.y)(part.t, np.asarray(values)[own]), ax=ax)
        label_axes(ax, f"t [{unit}]" if unit else "t", output)

    shown = {"A typical stretch": order[len(order) // 2], "The worst stretch": order[-1]}
    if len(order) < 3:  # they would overlap
        del shown["A typical stretch"]
    checks = [
        picture(f"{k}, by networks that did not see it.", stretch, at) for k, at in shown.items()
    ]
    share = model.held_out_errors["blend"]
    reasons = [
        f"On stretches held out it explains {explained(1 - share**2)} of the variance of {output}.",
        "That is pessimistic: the model is all its networks together, trained on all stretches.",
        *(
            f"In the record, {name} is between {np.min(model.runs[name]):.4g} and "
            f"{np.max(model.runs[name]):.4g}."
            for name in model._timed
        ),
    ]
    routes = [(name, 1.0, share, model._route.value.description) for name in model.weights]
    return _section(model, share, reasons, checks, routes) | {"spread": "the output's spread"}


def multi_fidelity_section(model: MultiFidelityModel) -> dict[str, Any]:
    """What it shows of a number with a low fidelity."""
    found: Any = model.leave_one_out()
    y = np.asarray(model.y)
    rows, errors = np.isfinite(found.mean), np.asarray(model._fusion.errors) / (y.std() or 1.0)
    mean, std = (np.asarray(each)[rows] for each in (found.mean, found.std))
    share = np.sqrt(np.mean((y[rows] - mean) ** 2)) / (y.std() or 1.0)
    reasons = [
        f"On runs held out it explains {explained(1 - share**2)} of the variance of "
        f"{model.labels.output or 'the output'}.",
        f"The low fidelity leaves {share / (errors[0] or 1.0):.0%} of the error of the fine runs "
        "alone.",
        "These figures are slightly optimistic: the weights were fitted to those runs.",
    ]
    checks = [picture("Each fine run, held out.", plots.predicted, type(found)(mean, std), y[rows])]
    routes = [
        (k, w, error, "") for (k, w), error in zip(model.weights.items(), errors, strict=True)
    ]
    return _section(model, share, reasons, checks, routes) | {"inputs": ranked_inputs(model)}


def _section(model: Any, share: float, reasons: list, checks: list, routes: list) -> dict[str, Any]:
    grade, headline = verdict_of(1 - share**2)
    return {
        "template": "curves.html",
        "runs": len(model.y),
        "inputs": [],
        "output": model.labels.output,
        "grade": grade,
        "headline": headline,
        "reasons": reasons + model.notices,
        "checks": checks,
        "routes": routes,
        "spread": "the spread between runs",
        "maps": [],
        "summary": str(model),
    }
