"""The report's section on an output that is a number."""

from typing import Any

import jax

from fgp_jax import plots
from fgp_jax.inputs.kinds import Field
from fgp_jax.inspection.importance import IDLE_SHARE
from fgp_jax.inspection.learned import learned
from fgp_jax.models.number import Model
from fgp_jax.progress import progress_bar
from fgp_jax.report.assessment import assess
from fgp_jax.report.checks import LEVELS, suspects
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
from fgp_jax.sensitivity.derivative import mean_derivative
from fgp_jax.validation.groups import varying_inputs


def number_section(model: Model, progress: bool) -> dict[str, Any]:
    """What the template of that section shows."""
    key = jax.random.key(0)  # so that one model always gets the same page
    whole, model = model, model._sampled
    assessment = assess(key, model, progress)
    plotted = min(len(model.space.curves), MOST_PLOTTED_CURVES)
    with progress_bar("Drawing" if progress else None, plotted + 2) as advance:
        inputs, curves = ranked_inputs(model), {}
        advance()
        for row in [row for row in inputs if row["name"] in model.space.curves][:plotted]:
            curves[row["name"]] = _curve_pictures(key, model, row["name"], row["share"])
            advance()
        judged = assessment.judged
        captions = {
            held_out: f"What the verdict rests on. Held out: {judged.label}.",
            errors_by_run: "The same errors. Nine in ten should lie in the band.",
        }
        checks = [
            picture(c, plot, model, judged.prediction, height=4) for plot, c in captions.items()
        ]
        summary = str(whole)
        advance()
    return {
        "template": "number.html",
        "runs": len(whole.y),
        "output": model.labels.output,
        "assessment": assessment,
        "levels": LEVELS,
        "notices": whole.notices,
        "learned": learned(model),
        "checks": checks,
        "inputs": inputs,
        "curves": curves,
        "unplotted": len(model.space.curves) - plotted,
        "suspects": suspects(model),
        "has_ids": bool(whole.labels.ids),
        "summary": summary,
    }


def _field_pictures(key: jax.Array, model: Model, name: str, share: float) -> list[Picture]:
    pictures = [picture("Where the training fields differ.", plots.design, model.runs, name)]
    if name in varying_inputs(model.runs):
        slope = mean_derivative(key, model, name, sample=model.runs, varied=True)
        output = model.labels.output or "the output"
        caption = f"Where it is red, raising the field raises {output} on average; blue, lowers it."
        pictures.append(picture(caption, plots.mean_derivative, slope))
    if share >= IDLE_SHARE and model.spec.weighting is not None:
        caption = "Where the model looks when it compares two fields."
        pictures.append(picture(caption, plots.weight_curve, model, name))
    return pictures


def _curve_pictures(key: jax.Array, model: Model, name: str, share: float) -> list[Picture]:
    if isinstance(model.space.curves[name], Field):
        return _field_pictures(key, model, name, share)
    output = model.labels.output or "the output"
    caption = f"The training curves as the model's splines, coloured by {output}."
    pictures = [picture(caption, curves_by_output, model, name)]
    if name not in varying_inputs(model.runs):
        return pictures
    slope = mean_derivative(key, model, name, sample=model.runs, varied=True)
    caption = (
        f"Above 0, raising the curve there raises {output}, on average. It is the smoothest "
        "effect that fits how the runs differ; where they hardly do, the plot is grey."
    )
    pictures.append(picture(caption, effect, model, slope))
    if share >= IDLE_SHARE and model.spec.weighting is not None:
        caption = "Where the model looks when it compares two curves."
        pictures.append(picture(caption, weights, model, name))
    return pictures
