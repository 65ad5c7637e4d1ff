"""Putting the report together."""

import os
from importlib.metadata import version
from typing import Any

import jax
import jinja2
import numpy as np

from fgp_jax.atomic import atomic_path
from fgp_jax.bayes.posterior import Posterior
from fgp_jax.errors import InputError
from fgp_jax.gp.models.families import varying_inputs
from fgp_jax.gp.models.labels import curve_values
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.inspection.importance import IDLE_SHARE, importance
from fgp_jax.inspection.learned import learned
from fgp_jax.progress import progress_bar
from fgp_jax.report.assessment import assess
from fgp_jax.report.checks import LEVELS, suspects
from fgp_jax.report.pictures import (
    Picture,
    curves_by_output,
    effect,
    errors_by_run,
    held_out,
    picture,
    weights,
)
from fgp_jax.sensitivity.derivative import mean_derivative

_MOST_PLOTTED_CURVES = 12


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    *,
    title: str = "Model report",
    progress: bool = True,
) -> None:
    """Write one HTML page, which needs no network, on how far to trust a model and what it shows.

    For up to 500 runs, or few distinct curves, the model is fitted again ten times or more, to
    score it on runs that it never saw.

    Args:
        model: a fitted model or a posterior. Its `labels` name the output and the runs.
        path: the page to write.
        title: its heading.
        progress: whether to show a bar on a terminal or in a notebook.
    """
    arrays_of(model)
    if not model.status.ok:
        raise InputError(f"cannot report on this model: it {model.status}")
    with atomic_path(path) as temporary:
        temporary.write_text(_page(model, title, progress), "utf-8", "backslashreplace")


def _page(model: Model, title: str, progress: bool) -> str:
    key = jax.random.key(0)  # so that one model always gets the same page
    assessment = assess(key, model, progress)
    plotted = min(len(model.space.curves), _MOST_PLOTTED_CURVES)
    with progress_bar("Drawing" if progress else None, plotted + 2) as advance:
        inputs, curves = _ranked_inputs(model), {}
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
        summary = str(model)
        advance()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fgp_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=title,
        runs=len(model.y),
        output=model.labels.output,
        assessment=assessment,
        levels=LEVELS,
        notices=model.notices,
        learned=learned(model),
        checks=checks,
        inputs=inputs,
        curves=curves,
        unplotted=len(model.space.curves) - plotted,
        suspects=suspects(model),
        has_ids=bool(model.labels.ids),
        summary=summary,
        version=version("fgp_jax"),
    )


def _ranked_inputs(model: Model) -> list[dict[str, Any]]:
    space, shares = model.space, importance(model, method="variance")
    intervals = {}
    if isinstance(model, Posterior):
        intervals = model.importance_intervals(method="variance")
    rows, varying = [], varying_inputs(model.runs)
    for name in sorted(shares, key=lambda name: -float(shares[name])):
        kind, values, note = "scalar", np.asarray(model.runs[name]), ""
        if name in space.curves:
            curve = space.curve(name)
            kind = "curve on {:g} to {:g}".format(*curve.domain)
            values = np.asarray(model.labels.extents.get(name, ()))
            if not values.size:
                values, note = curve_values(model.runs, name), ", as splines"
        span = f"{values.min():.4g} to {values.max():.4g}{note}"
        share, interval = float(shares[name]), intervals.get(name)
        rows.append(
            {
                "name": name,
                "kind": kind,
                "span": span,
                "share": share,
                "interval": interval,
                "known": name in varying,
            }
        )
    return rows


def _curve_pictures(key: jax.Array, model: Model, name: str, share: float) -> list[Picture]:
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
