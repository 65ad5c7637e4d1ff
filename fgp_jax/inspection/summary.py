"""A model in a few lines of text."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.gp.parts.kernels import Added, Constant, Multiplied
from fgp_jax.gp.parts.memory import Memory
from fgp_jax.gp.parts.norms import ByCurve
from fgp_jax.gp.parts.weightings import MultipliedWeights
from fgp_jax.inspection.importance import default_method, importance, rough_shares
from fgp_jax.inspection.learned import acting_in_time, learned
from fgp_jax.inspection.notices import new_values
from fgp_jax.models.left_out import expected_error, leave_groups_out
from fgp_jax.models.number import Model
from fgp_jax.progress import progress_bar
from fgp_jax.validation.groups import shared_factors, varying_inputs
from fgp_jax.validation.splits import plan_splits

_OBJECTIVES = {
    "likelihood": "maximum likelihood",
    "restricted": "restricted likelihood",
    "leave_one_out": "leave-one-out score",
}
# Parameters fitted to fewer cases know each so well that keeping them gives it away.
FEW_CASES = 30
_IMPORTANCE = {
    "range": "1 - g(h; range), from 0 to 1",
    "variance": "the share of the variance that involves each",
}
_CHECK = "`fgp report`, write_report or cross_validate"


class Outline(NamedTuple):
    """What differs between kinds of model of a number. A table is a list of rows.

    Attributes:
        title: the kind.
        facts: how it was made and how that went, as labelled phrases.
        brief: the labels of those that are always shown.
        inputs: makes the table of importances.
        parameters: makes the table of parameters.
    """

    title: str
    facts: dict[str, str]
    brief: tuple[str, ...]
    inputs: Callable[[], list[list[str]]]
    parameters: Callable[[], list[list[str]]]


def described(whole: Model) -> str:
    """What printing a model of a number shows."""
    model = whole._sampled
    with progress_bar("Checking the fit"):
        title, facts, brief, inputs, _ = model._outline()
        output = "" if model.labels.output is None else f" of {model.labels.output!r}"
        parts: dict[str, list[str]] = {f"{title} on {len(whole.runs)} runs{output}": []}
        if model.status.ok and np.ptp(model.y):
            parts["How well it predicts"] = [f"  {each}" for each in _accuracy(model)]
            parts[f"Which inputs matter ({_IMPORTANCE[default_method(model)]})"] = aligned(inputs())
        if sentences := learned(model):
            parts["What it has learned"] = [f"  {each}" for each in sentences]
        parts |= {f"Notice: {notice}": [] for notice in whole.notices}
    if not (model.status.ok and model.status.converged) or model.status.jitter:
        brief = (*brief, "status")
    shown = [[label, text] for label, text in facts.items() if label in brief]
    parts["How it was made (in full: fgp.describe(model, details=True))"] = aligned(shown)
    return "\n\n".join("\n".join([heading, *lines]) for heading, lines in parts.items())


def details(model: Model) -> str:
    """The kernel, the variants, the parameters and the status of a model of a number."""
    _, facts, _, _, parameters = model._sampled._outline()
    output = "" if model.labels.output is None else f" of {model.labels.output!r}"
    lines = [f"Details{output}", *aligned([list(fact) for fact in facts.items()])]
    return "\n".join(lines + (["", *aligned(parameters())] if model.status.ok else []))


def outline(model: Model) -> Outline:
    """That of a model whose parameters are estimated or given."""
    is_automatic = len(model.spec.variants) > 1
    brief = ("variants", "noise") if is_automatic else ("kernel", "norm", "noise")
    tables = (functools.partial(rows, model) for rows in (_input_rows, _parameter_rows))
    title = "Automatic model" if is_automatic else "Gaussian process"
    return Outline(title, description(model), brief, *tables)


def description(model: Model) -> dict[str, str]:
    """How the model was made and how it went, as labelled phrases."""
    spec = model.spec
    facts = {"kernel": _describe(spec.kernel)}
    if model.space.curves:
        weights = "" if spec.weighting is None else f" with {_describe(spec.weighting)}"
        facts["norm"] = _describe(spec.norm) + weights
    facts["mean"] = _describe(spec.mean)
    facts |= {f"given {name}": _numbers(value) for name, value in model._known.items()}
    facts["noise"] = _noise(model)
    facts["fitted by"] = _OBJECTIVES[spec.objective] + (" with priors" if spec.prior else "")
    for name, value in _shown_parameters(model).items():
        if not isinstance(value, dict) and name not in ("nugget", "variance"):
            facts[name.replace("_", " ")] = _numbers(value)
    if shares := _variant_shares(model):
        facts["variants"] = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        facts["parameters"] = f"shown for the variant {next(iter(shares))!r}"
    facts["log-likelihood"] = f"{float(model.log_likelihood):.6g}"
    facts["status"] = str(model.status)
    if (count := len(model._process.weights)) > 1 and not model.status.evaluations:
        facts["fitted by"] = f"your own draws, of which {count} predict"
    return facts


def _accuracy(model: Model) -> list[str]:
    """The error on new runs as far as it can be told with no refit, and how far that is."""
    y = np.asarray(model.y)
    plan = plan_splits(shared_factors(model.runs), len(y), len(y), model._structure.least_runs)
    tested, is_searched = new_values(model, plan.scarce), bool(model.status.evaluations)
    if is_searched and any(each.families < FEW_CASES for each in plan.scarce):
        return [f"Its error on {tested} is unknown, as they are so few; {_CHECK} measures it."]
    error, more = expected_error(model), ""
    basis = "That is estimated from runs left out, and allows for the fitted parameters."
    if len(y) < FEW_CASES:
        basis += f" With so few runs it is uncertain; {_CHECK} checks it."
    if error is None or plan.apart:
        found = leave_groups_out(model, plan.splits) if plan.apart else model.leave_one_out()
        more = " or more"
        error = max(error or 0.0, np.sqrt(np.mean((y - np.asarray(found.mean)) ** 2)))
        basis = (
            f"That is by leave-{'group' if plan.apart else 'one'}-out, which is optimistic; "
            f"{_CHECK} gives an honest figure."
        )
    q2 = 1 - (error / y.std()) ** 2
    return [
        f"Its typical error on {tested} is about {float(f'{error:.2g}'):g}{more} (RMSE).",
        f"The outputs run from {y.min():.4g} to {y.max():.4g}, and it explains {explained(q2)} of "
        f"their variance (Q2){', at best' * bool(more and 0 < q2 <= 0.999)}.",
        *filter(None, [basis, plan.caution()]),
    ]


def explained(q2: float) -> str:
    """A share of the variance, with no more digits than held-out runs can show."""
    return "99.9% or more" if q2 > 0.999 else f"{q2:.1%}" if q2 > 0 else "none"


def _variant_shares(model: Model) -> dict[str, float]:
    """The weight of each variant that counts, largest first; nothing if none were averaged."""
    weights, variants = np.asarray(model._process.weights), model._variants
    order = np.argsort(-weights, kind="stable") if variants else ()
    return {variants[i].name: float(weights[i]) for i in order if weights[i] >= 0.005}


def _shown_parameters(model: Model) -> dict[str, Any]:
    """The parameters, without those that the leading variant holds or that are absent."""
    leader = model._leading_variant
    held = {
        p.parameter: not np.any(1 if p.spread is None else p.spread)
        for p in (leader.priors if leader else ())
    }
    held |= {
        name: held.get(each.follows or name, False)
        for name, each in model._structure.extras.items()
    }
    return {name: value for name, value in model.parameters.items() if not held.get(name)}


def _noise(model: Model) -> str:
    known = [] if model.noise_variance is None else ["known for each run"]
    if not model.spec.nugget:
        return known[0] if known else "none"
    estimated = model.spec.nugget == "estimate"
    share = float(model.parameters["nugget"] if estimated else model.spec.nugget)
    text = f"{'estimated' if estimated else 'fixed'} nugget {share:.3g}"
    if model._process.solutions is not None:
        text += f" (standard deviation {np.sqrt(share * model.variance):.3g})"
    return ", and ".join([*known, text])


def _input_rows(model: Model) -> list[list[str]]:
    by_range = model._curves is None and default_method(model) == "range"
    varying = varying_inputs(model.runs)
    shares: Any = importance(model) if by_range else rough_shares(model)
    return [
        [name, f"{float(share):.{2 + by_range}f}", "#" * round(30 * float(share))]
        if name in varying
        else [name, "unknown", ""]
        for name, share in sorted(shares.items(), key=lambda item: -float(item[1]))
    ]


def _parameter_rows(model: Model) -> list[list[str]]:
    columns = {}
    for label, values in _shown_parameters(model).items():
        is_shown = ("memory" not in label or "mix" in label) and not label.startswith("likeness")
        if isinstance(values, dict) and is_shown:
            values = acting_in_time(model, values) if label.endswith("memory_mix") else values
            heading = "range" if label == "ranges" else label.replace("_", " ")
            columns[heading] = {name: _numbers(value) for name, value in values.items()}
    rows = [[name, *(c.get(name, "") for c in columns.values())] for name in model.space.names]
    return [["input", *columns], *rows]


def aligned(rows: list[list[str]]) -> list[str]:
    """The rows as indented lines with even columns. Control characters are spelt out."""
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _numbers(value: Any) -> str:
    return " ".join(f"{number:.3g}" for number in np.ravel(value))


def _describe(part: Any) -> str:
    """A part as it would be written, without the arguments that say nothing."""
    if isinstance(part, Constant):
        return f"{part.value:g}"
    if isinstance(part, ByCurve):
        return ", ".join(f"{_describe(norm)} for {name!r}" for name, norm in part.norms)
    if isinstance(part, Added):
        return f"{_describe(part.first)} + {_describe(part.second)}"
    if isinstance(part, Multiplied | MultipliedWeights):
        terms = (part.first, part.second)
        return " * ".join(
            f"({_describe(t)})" if isinstance(t, Added) else _describe(t) for t in terms
        )
    arguments = []
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if dataclasses.is_dataclass(value) and not (
            isinstance(value, Memory) and value == field.default
        ):
            arguments.append(_describe(value))
        elif value != field.default:
            arguments.append(f"{field.name}={value!r}")
    return type(part).__name__ + (f"({', '.join(arguments)})" if arguments else "")
