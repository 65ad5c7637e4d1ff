"""How far a model can be trusted, from how it predicts runs that it has not seen."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.inspection.notices import in_words, new_values
from fgp_jax.inspection.outliers import outliers
from fgp_jax.inspection.summary import FEW_CASES, explained
from fgp_jax.models.left_out import expected_error, leave_groups_out
from fgp_jax.models.number import Model, fit_exactly
from fgp_jax.programs import in_threads
from fgp_jax.validation.groups import scalar_levels, shared_factors
from fgp_jax.validation.splits import Plan, plan_splits, splits_of

LEVELS = (0.5, 0.8, 0.9, 0.95)
_SUSPICIOUS = 3.0
# Up to the first, a fit without averaging is so quick that ten folds can be had.
_QUICK_RUNS, _MOST_REFITTED_RUNS = 100, 500
# With more runs than this in all refits together, each tries only so many leading variants.
_MOST_THOROUGH_RUNS, _LEADING = 200, 3
# The least Q² of each grade, and its headline.
_GRADES = {
    "good": (0.95, "You can trust this model {}."),
    "fair": (0.8, "This model follows the main trends {}, but not the detail."),
    "rough": (0.5, "This model is rough {}: use it to choose further runs, not to decide."),
    "poor": (-np.inf, "Do not trust this model's predictions {}."),
}


class Check(NamedTuple):
    """What was held out, its predictions and errors, and any coverage at each of `LEVELS`."""

    label: str
    prediction: Prediction
    rmse: float
    q2: float
    coverage: tuple[float, ...]


class Assessment(NamedTuple):
    """The verdict, every check that was made, and the one of them that it rests on."""

    grade: str
    headline: str
    reasons: list[str]
    checks: list[Check]
    judged: Check


class Suspect(NamedTuple):
    """A run that the others do not explain."""

    name: str
    output: float
    predicted: float
    deviations: float


def assess(key: PRNGKeyArray, model: Model, refit: bool = False) -> Assessment:
    """Judge on runs with new curves: by refits, where they are needed and affordable, or asked."""
    y, shared, least = np.asarray(model.y), shared_factors(model.runs), model._structure.least_runs
    made = [_scored("one run, parameters kept", model, model.leave_one_out())]
    if np.ptp(y) == 0:
        headline = "The output never changed, so there is nothing to learn from these runs."
        return Assessment("poor", headline, [], made, made[0])
    is_quick = len(y) <= _QUICK_RUNS and model.spec.averaging != "held_out"
    plan = plan_splits(shared, len(y), 10 if is_quick else 5, least)
    if len(plan.splits) > 10 and not is_quick:  # crossed factors multiply their folds
        plan = plan_splits(shared, len(y), 3, least)
    expected = None if refit or plan.apart or len(y) < FEW_CASES else expected_error(model)
    searched, is_posterior = bool(model.status.evaluations), model.kind == "posterior"
    cheap = len(y) <= _MOST_REFITTED_RUNS and not is_posterior
    # Parameters that were fitted to a few curves flatter most, so those are always refitted.
    refits = searched and expected is None and (refit or cheap or bool(plan.scarce))
    refits &= all(len(y) - len(split.unseen) >= least for split in plan.splits)
    tested = new_values(model, plan.scarce) if plan.scarce else ""
    if refits:
        label = f"{tested or f'each of {len(plan.splits)} folds'}, all refitted"
        made.append(_scored(label, model, _refitted(key, model, plan, refit)))
    elif plan.apart:
        label = f"{tested or 'runs with their repeats'}, parameters kept"
        made.append(_scored(label, model, leave_groups_out(model, plan.splits)))
    elif expected is not None:
        label = "one run, allowing for the fitted parameters"
        made.append(Check(label, made[0].prediction, expected, 1 - (expected / y.std()) ** 2, ()))
    judged = made[-1]
    reasons = _reasons(model, plan, judged, made[0])
    if searched and not refits and expected is None:
        reasons.append("These figures keep the fitted parameters, so they are somewhat optimistic.")
    if model._exact is not model and len(made) > 1:
        reasons.append("These figures are those of an exact model of a sample of the runs.")
    if refits and is_posterior:
        reasons.append("These figures are those of point estimates, which stand in for posteriors.")
    if not model.status.converged:
        reasons.append(f"The fit's status is: {model.status}.")
    untested: list[str] = []
    doubted: list[str] = []
    for scalar in scalar_levels(model.runs, shared):
        # Holding out the outermost levels would test extrapolation.
        if not (splits := splits_of(scalar.groups)[1:-1]):
            untested += scalar.names
            continue
        label = f"each inner value of {scalar.names[0]!r}, parameters kept"
        made.append(check := _scored(label, model, leave_groups_out(model, splits)))
        if _grade(check) != "good" and check.rmse > 1.5 * judged.rmse:
            doubted += scalar.names
            reasons.append(
                f"With an inner value of {scalar.names[0]!r} held out, the error is "
                f"{check.rmse:.3g}. That doubles the gap between its values, so the whole model "
                "may do better there; runs at further values would tell."
            )
    leaking = [name for factor in plan.leaking for name in factor.names]
    grade, headline = _verdict(model, plan, _grade(judged), doubted + leaking, untested)
    return Assessment(grade, headline, reasons, made, judged)


def suspects(model: Model) -> list[Suspect]:
    """The runs more than three standard deviations from their prediction, worst first.

    Outputs that are plainly wrong lead, with the predictions of a model that they have not spoilt.
    """
    y, left_out = np.asarray(model.y), model.leave_one_out()
    mean, deviations = np.asarray(left_out.mean), standardized_errors(left_out, y)
    found: dict[int, tuple] = {
        run.row: run[1:] for run in sorted(outliers(model), key=lambda run: -abs(run.deviations))
    }
    for row in np.argsort(-np.abs(deviations)):
        if abs(deviations[row]) > _SUSPICIOUS:
            found.setdefault(int(row), (mean[row], deviations[row]))
    return [Suspect(model.labels.run(row), y[row], *judged) for row, judged in found.items()]


def standardized_errors(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    """Each error in its own standard deviations, of which rounding is the least."""
    std = np.asarray(prediction.std) + 1e-12 * np.abs(y).max() + 1e-300
    return (y - np.asarray(prediction.mean)) / std


def _refitted(key: PRNGKeyArray, model: Model, plan: Plan, is_thorough: bool) -> Prediction:
    """Each split as a fit of its own predicts it. All the fits have one shape, and one program."""
    spec, room = model.spec, len(model.y)
    is_long = spec.averaging == "held_out" and room * len(plan.splits) > _MOST_THOROUGH_RUNS
    if is_long and not is_thorough and model._variants:
        # The baselines stay, so that a fold can still find that there is nothing to learn.
        order = np.argsort(-np.asarray(model._process.weights))[:_LEADING]
        leading = [model._variants[i] for i in order]
        kept = tuple(each for each in spec.variants if each in leading or each.baseline)
        spec = dataclasses.replace(spec, variants=kept)
    if spec is not model.spec or room > _QUICK_RUNS:  # else it is the model's own program
        room -= min(len(split.unseen) for split in plan.splits)

    def fit(key: PRNGKeyArray, runs: Any, y: Any, _: Any, **options: Any) -> Model:
        return fit_exactly(key, runs, y, spec, room=room, **options)

    return model._predicted_by_refits(key, plan, model._refitter(fit), in_threads)


def _scored(label: str, model: Model, prediction: Prediction) -> Check:
    y, mean = np.asarray(model.y), np.asarray(prediction.mean)
    held = ~np.isnan(mean)
    rmse = float(np.sqrt(np.mean((mean - y)[held] ** 2)))
    intervals = [prediction.interval(level) for level in LEVELS]
    coverage = tuple(float(np.mean(((low <= y) & (y <= high))[held])) for low, high in intervals)
    return Check(
        label, prediction, rmse, 1 - (rmse / y.std()) ** 2 if np.ptp(y) else np.nan, coverage
    )


def verdict_of(q2: float) -> tuple[str, str]:
    """The grade and the plain headline for this share of the variance."""
    grade = next((grade for grade, (least, _) in _GRADES.items() if q2 >= least), "poor")
    return grade, _GRADES[grade][1].replace(
        " {}", " within the range of its runs" * (grade == "good")
    )


def _grade(check: Check) -> str:
    return verdict_of(check.q2)[0]


def _verdict(
    model: Model, plan: Plan, grade: str, doubted: list[str], untested: list[str]
) -> tuple[str, str]:
    """The grade and the headline, which claims no more than the checks have shown."""
    where = f"for {new_values(model, plan.scarce)}" if plan.scarce else ""
    if grade == "good" and outliers(model):
        return "fair", "This model predicts most runs well, but some outputs look wrong."
    if grade in ("good", "fair") and doubted:
        fits = "fits" if grade == "good" else "follows the main trends at"
        values = f"the values of {in_words(doubted)} that were run"
        return "fair", f"This model {fits} {values}, but is unproven at others."
    if grade == "good":
        where = "within the range of its runs"
        where += f", at the two values of {in_words(untested)} that were run" if untested else ""
    return grade, _GRADES[grade][1].replace(" {}", f" {where}".rstrip())


def _reasons(model: Model, plan: Plan, judged: Check, one_run: Check) -> list[str]:
    y = np.asarray(model.y)
    # Runs that share a curve err together, so they count as one.
    cases = min((factor.families for factor in plan.apart), default=len(y))
    held = "runs that were held out" if judged.coverage else "new runs"
    tested = new_values(model, plan.scarce) if plan.scarce else held
    reasons = [
        f"On {tested} it explains {explained(judged.q2)} of the variance of "
        f"{model.labels.output or 'the output'}. Its typical error is {judged.rmse:.3g}, where "
        f"the outputs run from {y.min():.4g} to {y.max():.4g}.",
        _on_intervals(judged, cases),
    ]
    if plan.scarce and one_run.rmse < judged.rmse / 2:
        seen = in_words([name for factor in plan.scarce for name in factor.names])
        reasons.append(
            f"With {seen} as in one of the runs, its error is only about {one_run.rmse:.2g}."
        )
    if cases < 20:
        kind = "runs" if cases == len(y) else "distinct cases"
        reasons.append(f"With only {cases} {kind}, these figures are themselves uncertain.")
    return reasons + ([caution] if (caution := plan.caution()) else [])


def _on_intervals(judged: Check, cases: int) -> str:
    if not judged.coverage:
        return (
            "That error is an estimate, which allows for the fitted parameters, and the model's "
            "intervals are sized to match it. To test both by new fits, use fgp report --refit."
        )
    covered, bars = judged.coverage[LEVELS.index(0.9)], "which is within chance of what they claim"
    if abs(covered - 0.9) > 2 * np.sqrt(0.9 * 0.1 / cases):
        bars = f"so its error bars are {'too narrow' if covered < 0.9 else 'cautious'}"
    return f"Its 90% intervals hold {covered:.0%} of those runs, {bars}."
