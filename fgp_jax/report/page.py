"""Putting the report together."""

import os
from importlib.metadata import version
from typing import Any

import jax
import jinja2
import numpy as np

from fgp_jax import plots
from fgp_jax.atomic import atomic_path
from fgp_jax.bayes.posterior import Posterior
from fgp_jax.errors import InputError
from fgp_jax.gp.models.model import Model, arrays_of
from fgp_jax.inspection.importance import importance
from fgp_jax.report.assessment import LEVELS, assess, suspects
from fgp_jax.report.pictures import Picture, curves_by_output, errors_by_run, picture
from fgp_jax.sensitivity.derivative import mean_derivative

_MOST_PLOTTED_CURVES = 12
# Below this share of the variance, the fitted weights of a curve are noise.
_IDLE_SHARE = 0.005


def write_report(
    model: Model, path: str | os.PathLike[str], *, title: str = "Model report"
) -> None:
    """Write one HTML page, which needs no network, on how far to trust a model and what it shows.

    For up to 500 runs the model is fitted again ten times, to score it on runs that it never saw.
    """
    arrays_of(model)
    if not model.status.ok:
        raise InputError(f"cannot report on this model: it {model.status}")
    key = jax.random.key(0)  # so that one model always gets the same page
    inputs = _ranked_inputs(model)
    curves = [row for row in inputs if row["name"] in model.space.curves]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fgp_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=title,
        runs=len(model.y),
        assessment=assess(key, model),
        levels=LEVELS,
        notices=model.notices,
        checks=[
            picture("Each run, predicted from the others.", plots.leave_one_out, model, height=4),
            picture("Nine in ten errors should lie in the band.", errors_by_run, model, height=4),
        ],
        inputs=inputs,
        curves={
            row["name"]: _curve_pictures(key, model, row["name"], row["share"] >= _IDLE_SHARE)
            for row in curves[:_MOST_PLOTTED_CURVES]
        },
        unplotted=len(curves[_MOST_PLOTTED_CURVES:]),
        suspects=suspects(model),
        summary=str(model),
        version=version("fgp_jax"),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _ranked_inputs(model: Model) -> list[dict[str, Any]]:
    space, shares = model.space, importance(model, method="variance")
    intervals = {}
    if isinstance(model, Posterior):
        intervals = model.importance_intervals(method="variance")
    rows = []
    for name in sorted(shares, key=lambda name: -float(shares[name])):
        kind, values = "scalar", np.asarray(model.runs[name])
        if name in space.curves:
            curve = space.curve(name)
            kind = "curve on {:g} to {:g}".format(*curve.domain)
            values = np.asarray(model.runs.curve(name, np.linspace(*curve.domain, 4 * curve.size)))
        span = f"{values.min():.4g} to {values.max():.4g}"
        share, interval = float(shares[name]), intervals.get(name)
        rows.append(
            {"name": name, "kind": kind, "span": span, "share": share, "interval": interval}
        )
    return rows


def _curve_pictures(key: jax.Array, model: Model, name: str, matters: bool) -> list[Picture]:
    slope = mean_derivative(key, model, name, sample=model.runs)
    pictures = [
        picture("The training curves, coloured by output.", curves_by_output, model, name),
        picture(
            "Above 0, raising the curve there raises the output, on average.",
            plots.mean_derivative,
            slope,
        ),
    ]
    if matters and model.spec.weighting is not None:
        caption = "Where the model looks when it compares two curves."
        pictures.append(picture(caption, plots.weight_curve, model, name))
    return pictures
