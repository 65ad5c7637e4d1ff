"""The report's section on an output that is a number."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from fgp_jax import plots
from fgp_jax.inputs.kinds import Field
from fgp_jax.inspection.importance import IDLE_SHARE, rough_shares
from fgp_jax.inspection.learned import learned
from fgp_jax.inspection.weight_curves import weight_curve
from fgp_jax.models.number import Model
from fgp_jax.plots.style import drawing_grid, map_grid
from fgp_jax.programs import in_threads
from fgp_jax.report.assessment import LEVELS, Check, assess, suspects
from fgp_jax.report.inputs import ranked_inputs
from fgp_jax.report.pictures import (
    MOST_PLOTTED_CURVES,
    Picture,
    curves_by_output,
    effect,
    errors_by_run,
    held_out,
    picture,
    weights,
)
from fgp_jax.sensitivity.derivative import MeanDerivative, mean_derivative
from fgp_jax.validation.groups import varying_inputs

# Variants with less weight hardly show in the plot of an effect.
_LEAST_WEIGHT = 0.05
# Weights are flat if, but for any spike at an end, they differ by less than this factor.
_FLAT = 1.25


def number_section(whole: Model, refit: bool) -> dict[str, Any]:
    """What the template of that section shows."""
    key, model = jax.random.key(0), whole._sampled  # so that one model always gets the same page
    assessment, names = assess(key, model, refit), list(model.space.curves)
    if len(names) > MOST_PLOTTED_CURVES:
        names = [name for name in rough_shares(model) if name in names][:MOST_PLOTTED_CURVES]
    varying = [name for name in varying_inputs(model.runs) if name in names]
    lean = model._process.pruned(_LEAST_WEIGHT if model._variants else 0.0)
    options: Any = {"sample": model.runs, "points": 256, "varied": True}
    slope = functools.partial(mean_derivative, key, dataclasses.replace(model, _process=lean))

    def draw() -> tuple[dict[str, list[Picture]], list[Picture]]:
        ranked = [name for name in rough_shares(model) if name in names]
        return {k: _curve_pictures(model, k) for k in ranked}, _checks(model, assessment.judged)

    # The slopes take longest, so all else is drawn meanwhile, by one thread as Matplotlib needs.
    jobs = [draw, *(functools.partial(slope, name, **options) for name in varying)]
    (curves, checks), *slopes = in_threads(operator.call, jobs)
    for each in slopes:
        curves[each.name].insert(1, _effect(model, each))
    return {
        "template": "number.html",
        "runs": len(whole.y),
        "output": model.labels.output,
        "assessment": assessment,
        "levels": LEVELS,
        "notices": whole.notices,
        "learned": learned(model),
        "checks": checks,
        "inputs": ranked_inputs(model),
        "curves": curves,
        "unplotted": len(model.space.curves) - len(names),
        "suspects": suspects(model),
        "has_ids": bool(whole.labels.ids),
        "summary": whole.details(),
    }


def _checks(model: Model, judged: Check) -> list[Picture]:
    first = f"What the verdict rests on. Held out: {judged.label}."
    if not judged.coverage:
        first = "Each run as the others predict it, before the verdict allows for the parameters."
    captions = {
        held_out: first,
        errors_by_run: "The same errors. Nine in ten should lie in the band.",
    }
    return [picture(c, plot, model, judged.prediction, height=4) for plot, c in captions.items()]


def _curve_pictures(model: Model, name: str) -> list[Picture]:
    """The training curves or fields, and their weights unless those are flat."""
    curve: Any = model.space.curves[name]
    if is_field := isinstance(curve, Field):
        pictures = [picture("Where the training fields differ.", plots.design, model.runs, name)]
    else:
        output = model.labels.output or "the output"
        caption = f"The training curves as the model's splines, coloured by {output}."
        pictures = [picture(caption, curves_by_output, model, name)]
    if model.spec.weighting is not None and rough_shares(model)[name] >= IDLE_SHARE:
        found = weight_curve(model, name, (map_grid if is_field else drawing_grid)(curve))
        if np.divide(*np.quantile(found, [0.05, 0.95])) < 1 / _FLAT:
            caption = (
                f"Where the model looks when it compares two {'field' if is_field else 'curve'}s."
            )
            pictures.append(
                picture(caption, plots.weight_curve if is_field else weights, model, name)
            )
    return pictures


def _effect(model: Model, slope: MeanDerivative) -> Picture:
    output = model.labels.output or "the output"
    if isinstance(model.space.curves[slope.name], Field):
        caption = f"Where it is red, raising the field raises {output} on average; blue, lowers it."
        return picture(caption, plots.mean_derivative, slope)
    caption = (
        f"Above 0, raising the curve there raises {output}, on average. It is the smoothest "
        "effect that fits how the runs differ; where they hardly do, the plot is grey."
    )
    return picture(caption, effect, model, slope)
