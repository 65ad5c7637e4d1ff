"""How far a model can be trusted, from how it predicts runs that it has not seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from fgp_jax.bayes.posterior import Posterior
from fgp_jax.inspection.notices import in_words, new_values
from fgp_jax.inspection.outliers import outliers
from fgp_jax.models.number import Model
from fgp_jax.report import checks
from fgp_jax.report.checks import FOLDS, LEVELS, Check
from fgp_jax.validation.groups import scalar_levels, shared_factors
from fgp_jax.validation.splits import Plan, plan_splits

_MOST_REFITTED_RUNS = 500
# The least Q² of each grade, and its headline.
_GRADES = {
    "good": (0.95, "You can trust this model {}."),
    "fair": (0.8, "This model follows the main trends {}, but not the detail."),
    "rough": (0.5, "This model is rough {}: use it to choose further runs, not to decide."),
    "poor": (-np.inf, "Do not trust this model's predictions {}."),
}


class Assessment(NamedTuple):
    """The verdict, every check that was made, and the one of them that it rests on."""

    grade: str
    headline: str
    reasons: list[str]
    checks: list[Check]
    judged: Check


def assess(key: PRNGKeyArray, model: Model, progress: bool = False) -> Assessment:
    """Judge on runs with new curves, with every parameter refitted where that is affordable."""
    y, shared, least = np.asarray(model.y), shared_factors(model.runs), model._structure.least_runs
    plan, made = plan_splits(shared, len(y), FOLDS, least), [checks.one_run(model)]
    if np.ptp(y) == 0:
        headline = "The output never changed, so there is nothing to learn from these runs."
        return Assessment("poor", headline, [], made, made[0])
    searched = bool(model.status.evaluations)
    cheap = len(y) <= _MOST_REFITTED_RUNS and not isinstance(model, Posterior)
    # Parameters that were fitted to a few curves flatter most, so those are always refitted.
    refits = searched and (cheap or bool(plan.scarce))
    refits &= all(len(y) - len(split.unseen) >= least for split in plan.splits)
    if refits:
        made.append(checks.refitted(key, model, plan, progress))
    elif plan.apart:
        made.append(checks.whole_groups(model, plan))
    judged = made[-1]
    reasons = _reasons(model, plan, judged, made[0])
    if searched and not refits:
        reasons.append("These figures keep the fitted parameters, so they are somewhat optimistic.")
    if model._exact is not model and len(made) > 1:
        reasons.append("These figures are those of an exact model of a sample of the runs.")
    if refits and isinstance(model, Posterior):
        reasons.append("These figures are those of point estimates, which stand in for posteriors.")
    if not model.status.converged:
        reasons.append(f"The fit's status is: {model.status}.")
    untested: list[str] = []
    doubted: list[str] = []
    for scalar in scalar_levels(model.runs, shared):
        if (check := checks.inner_levels(model, scalar)) is None:
            untested += scalar.names
            continue
        made.append(check)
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
    explained = f"explains {min(judged.q2, 0.999):.1%}" if judged.q2 > 0 else "explains none"
    more = " or more" if judged.q2 > 0.999 else ""
    covered = judged.coverage[LEVELS.index(0.9)]
    # Runs that share a curve err together, so they count as one.
    cases = min((factor.families for factor in plan.apart), default=len(y))
    chance = 2 * np.sqrt(0.9 * 0.1 / cases)
    if covered < 0.9 - chance:
        bars = "so its error bars are too narrow"
    elif covered > 0.9 + chance:
        bars = "so its error bars are cautious"
    else:
        bars = "which is within chance of what they claim"
    tested = new_values(model, plan.scarce) if plan.scarce else "runs that were held out"
    reasons = [
        f"On {tested} it {explained}{more} of the variance of "
        f"{model.labels.output or 'the output'}. Its typical error is {judged.rmse:.3g}, where "
        f"the outputs run from {y.min():.4g} to {y.max():.4g}.",
        f"Its 90% intervals hold {covered:.0%} of those runs, {bars}.",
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
