"""A model in a few lines of text."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.gp.parts.kernels import Added, Constant, Multiplied
from fgp_jax.gp.parts.memory import Memory
from fgp_jax.gp.parts.norms import ByCurve
from fgp_jax.gp.parts.weightings import MultipliedWeights
from fgp_jax.inspection.importance import default_method, importance
from fgp_jax.inspection.learned import acting_in_time, learned
from fgp_jax.inspection.notices import new_values
from fgp_jax.models.left_out import leave_groups_out
from fgp_jax.models.number import Model
from fgp_jax.validation.groups import shared_factors, varying_inputs
from fgp_jax.validation.splits import plan_splits

_OBJECTIVES = {
    "likelihood": "maximum likelihood",
    "restricted": "restricted likelihood",
    "leave_one_out": "leave-one-out score",
}
# Parameters fitted to fewer curves know each so well that keeping them gives it away.
_LEAST_CASES = 30
_IMPORTANCE = {"range": "1 - g(h; range)", "variance": "total share of the variance"}


class Outline(NamedTuple):
    """A summary before it is laid out. Each table is a list of rows."""

    title: str
    facts: dict[str, str]
    tables: list[list[list[str]]]


def described(model: Model) -> str:
    """What printing a model of a number shows."""
    title, facts, tables = model._sampled._outline()
    output = "" if model.labels.output is None else f" of {model.labels.output!r}"
    lines = [f"{title} on {len(model.runs)} runs{output}"]
    lines += aligned([list(fact) for fact in facts.items()])
    for rows in tables:
        lines += ["", *aligned(rows)]
    lines += [f"Learned: {sentence}" for sentence in learned(model._sampled)]
    return "\n".join(lines + [f"Notice: {notice}" for notice in model.notices])


def outline(model: Model) -> Outline:
    """The parts of a model's summary."""
    same = len(model.spec.variants) > 1
    tables = [_input_rows(model)] if model.status.ok else []
    return Outline("Automatic model" if same else "Gaussian process", description(model), tables)


def description(model: Model) -> dict[str, str]:
    """How the model was made and how it went, as labelled phrases."""
    spec, y = model.spec, np.asarray(model.y)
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
    if shares := variant_shares(model):
        facts["variants"] = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        facts["parameters"] = f"shown for the variant {next(iter(shares))!r}"
    facts["log-likelihood"] = f"{float(model.log_likelihood):.6g}"
    if model.status.ok and y.std() > 0:
        facts |= _held_out(model)
    facts["importance"] = _IMPORTANCE[default_method(model)]
    facts["status"] = str(model.status)
    if (count := len(model._process.weights)) > 1 and not model.status.evaluations:
        facts["fitted by"] = f"your own draws, of which {count} predict"
    return facts


def _held_out(model: Model) -> dict[str, str]:
    """The quick estimate of the error, with runs that share a curve left out together."""
    y, label, tested = np.asarray(model.y), "leave-one-out", ""
    plan = plan_splits(shared_factors(model.runs), len(y), len(y), model._structure.least_runs)
    if model.status.evaluations and any(each.families < _LEAST_CASES for each in plan.scarce):
        tested = new_values(model, plan.scarce)
        return {"accuracy": f"unknown on {tested}; `fgp report` or cross_validate measures it"}
    if plan.apart:
        label, tested = "leave-group-out", f" on {new_values(model, plan.scarce)}"
    found = leave_groups_out(model, plan.splits) if plan.apart else model.leave_one_out()
    error = float(np.sqrt(np.mean((y - np.asarray(found.mean)) ** 2)))
    text = (
        f"RMSE {error:.4g}, Q2 {1 - (error / y.std()) ** 2:.4f}{tested} "
        "(optimistic; for an honest figure use `fgp report` or cross_validate)"
    )
    return {label: text} | ({"caution": caution} if (caution := plan.caution()) else {})


def variant_shares(model: Model) -> dict[str, float]:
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
    shares, digits = importance(model), 2 if default_method(model) == "variance" else 3
    columns = {"importance": {k: f"{float(v):.{digits}f}" for k, v in shares.items()}}
    for label, values in _shown_parameters(model).items():
        if isinstance(values, dict):
            values = acting_in_time(model, values) if label.endswith("memory_mix") else values
            heading = "range" if label == "ranges" else label.replace("_", " ")
            columns[heading] = {name: _numbers(value) for name, value in values.items()}
    names = sorted(model.space.names, key=lambda name: -float(shares[name]))
    columns["importance"] |= dict.fromkeys(set(names) - set(varying_inputs(model.runs)), "unknown")
    columns = {
        heading: each
        for heading, each in columns.items()
        if ("memory" not in heading or "mix" in heading) and not heading.startswith("likeness")
    }
    rows = [["input", *columns]]
    return rows + [[name, *(c.get(name, "") for c in columns.values())] for name in names]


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
