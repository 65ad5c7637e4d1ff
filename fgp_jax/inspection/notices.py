"""Plain sentences on what is odd in a model's training data, or in its fit."""

import jax
import numpy as np

from fgp_jax.gp.core.named import owners_of
from fgp_jax.gp.core.priors import declared_prior
from fgp_jax.gp.parts.kernels import Constant
from fgp_jax.gp.parts.time_kernels import Integral, WithPeaks
from fgp_jax.inputs.kinds import Category
from fgp_jax.inspection.importance import IDLE_SHARE, rough_shares
from fgp_jax.inspection.outliers import outliers
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.validation.groups import Factor, scalar_levels, shared_factors, varying_inputs

_MOST_NAMED_RUNS = 50
_AVERAGED = "is averaged away, since this model has no noise; give it a nugget to model that"
# On the scale of the search, which is mostly logarithmic.
_NEAR = 0.01
_NOISE = "the model takes nearly all of the output for noise"
_UNREACHED = "the best fit may lie beyond it"
# What a parameter means at its (lower, upper) bound. It is None where that is a limit in which the
# model is sound: no noise, a term that is off, an input that is idle or acts linearly.
_MEANINGS = {
    "ranges": ("the model sees no smooth effect, and predicts only very near its runs", None),
    "nugget": (None, _NOISE),
    "variance": (_NOISE, None),
    "omega": (None, "the weights cannot gather on as short a stretch as the runs ask for"),
} | dict.fromkeys(
    (
        "time_scale",
        "power",
        "likeness",
        *WithPeaks(Constant()).parameters(),
        *Integral().parameters(),
    ),
    (None, None),
)

_declared_prior = program()(declared_prior)


def data_notices(model: Model) -> list[str]:
    """What is odd in the runs and the outputs of a model of a number."""
    if not (np.isfinite(model.y).all() and np.isfinite(model.runs.matrix).all()):
        return []
    return _wrong_outputs(model) + _few_values(model) + _inputs(model) + _outputs(model)


def bound_notices(model: Model) -> list[str]:
    """A sentence for each parameter that a bound holds back, in the variant with most weight."""
    process = process_of(model)
    structure = process.structure
    if not (model.status.ok and model.status.evaluations and np.ptp(model.y)):
        return []
    box, vector = jax.device_get((_declared_prior(process.training), model._typical_vector()))
    found = []
    for name, owners in owners_of(structure, model.space).items():
        kind = (structure.extras[name].follows if name in structure.extras else None) or name
        meanings = _MEANINGS.get(kind.rstrip("_0123456789"), (_UNREACHED, _UNREACHED))
        if structure.parameters[name].optional:
            continue
        if is_range := structure.parameters[name].is_range:
            meanings = _MEANINGS["ranges"]
        if is_range and model.spec.max_range is not None:
            meanings = (meanings[0], "a greater max_range may predict better")
        for end, bound, meaning in zip(
            ("lower", "upper"), (box.lower, box.upper), meanings, strict=True
        ):
            reached = np.abs(vector - bound)[structure.entries[name]] < _NEAR
            if meaning is None or not reached.any():
                continue
            whose = ""
            if owners is not None:
                varying, each = varying_inputs(model.runs), reached.reshape(len(owners), -1)
                names = [
                    repr(owner)
                    for owner, own in zip(owners, each, strict=True)
                    if own.any() and owner in varying and rough_shares(model)[owner] >= IDLE_SHARE
                ]
                if not names:
                    continue
                whose = f" for {', '.join(names)}"
            label = "the range" if name == "ranges" else repr(name)
            found.append(f"The estimate of {label}{whose} is at its {end} bound: {meaning}.")
    return found


def in_words(names: tuple[str, ...] | list[str]) -> str:
    """As in "'a', 'b' and 'c'"."""
    return _joined([repr(name) for name in names])


def new_values(model: Model, factors: list[Factor]) -> str:
    """What holding these factors out tests, as in "new curves of 'rain'"."""
    names = list(dict.fromkeys(name for factor in factors for name in factor.names))
    kind = "curves" if set(names) <= set(model.space.curves) else "values"
    return f"new {kind} of {in_words(names)}" if names else "new runs"


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _wrong_outputs(model: Model) -> list[str]:
    if not (found := outliers(model)):
        return []
    y = np.asarray(model.y)
    named = [
        f"run {model.labels.run(row)} has {y[row]:.6g} for about {predicted:.3g}"
        for row, predicted, _ in found[:_MOST_NAMED_RUNS]
    ]
    if len(found) > len(named):
        named.append(f"the report lists {len(found) - len(named)} more")
    count = "One output is" if len(found) == 1 else f"{len(found)} outputs are"
    return [
        f"{count} far from what the other runs predict: {_joined(named)}. A typing error, another "
        "unit or a code for failure spoils the whole model, so correct or remove any such run. If "
        "nothing is wrong, the output has a jump or a peak that the model cannot follow."
    ]


def _few_values(model: Model) -> list[str]:
    shared, n = shared_factors(model.runs), len(model.y)
    found = []
    for factor in shared:
        if not factor.names:
            found += _repeats(model, factor)
        elif factor.is_scarce:
            has = "has" if len(factor.names) == 1 else "have"
            kind = "curves" if len(factor.names) == 1 else "combinations"
            count = f"{factor.distinct} distinct {kind}"
            if factor.families < factor.distinct:
                families = f"{factor.families} families of near-equal {kind}"
                count = families if 2 * factor.distinct > n else f"{count}, in {families},"
            found.append(
                f"{in_words(factor.names)} {has} only {count} in {n} runs. What the model knows "
                f"of new {kind} rests on those {factor.families}, and only holding them out whole "
                "can test it."
            )
    if levels := scalar_levels(model.runs, shared):
        counts = [
            f"{each.names[0]!r} has only {each.families} "
            + ("distinct values" if each.families == each.distinct else "levels")
            for each in levels
        ]
        found.append(f"{_joined(counts)}, so no run tests the model between them.")
    return found


def _repeats(model: Model, factor: Factor) -> list[str]:
    y, groups = np.asarray(model.y), factor.groups
    exact = factor.families == factor.distinct
    bitwise = len(np.unique(np.asarray(model.runs.matrix), axis=0)) == factor.families
    how = "repeat another" if bitwise else "repeat or almost repeat another"
    notice = f"{len(y) - factor.families} of {len(y)} runs {how}"
    notice += f", so there are only {factor.families} distinct runs." if factor.is_scarce else "."
    order = np.lexsort((y, groups))
    last = np.cumsum(np.bincount(groups)) - 1
    lows, highs = order[np.append(0, last[:-1] + 1)], order[last]
    worst = np.argmax(y[highs] - y[lows])
    if exact and (gap := y[highs[worst]] - y[lows[worst]]) > 1e-5 * np.ptp(y):
        first, second = map(model.labels.run, sorted((lows[worst], highs[worst])))
        has_noise = bool(model.spec.nugget) or model.noise_variance is not None
        cure = "is treated as noise" if has_noise else _AVERAGED
        notice += (
            f" Their outputs disagree by up to {gap:.3g} (runs {first} and {second}), which {cure}."
        )
    return [notice]


def _inputs(model: Model) -> list[str]:
    space, points, found = model.space, varying_inputs(model.runs), []
    for name in space.names:
        if name not in points:
            rounding = ", but for rounding" if np.ptp(model.runs[name], axis=0).any() else ""
            found.append(
                f"{name!r} is constant over the runs{rounding}, so its effect cannot be learned: "
                "the model holds only at that value."
            )
        elif name in space.scalars and np.array_equal(model.runs[name], model.y):
            found.append(f"The input {name!r} is identical to the output; leave it out.")
    for name, each in space.scalars.items():
        if isinstance(each, Category) and name in points:
            seen = set(model.runs.levels(name))
            if missing := [level for level in each.levels if level not in seen]:
                found.append(
                    f"No run has {name!r} at {in_words(missing)}, so the model guesses there."
                )
    for names in _twins(points) if len(model.y) > 3 else ():
        same = all(np.array_equal(model.runs[name], model.runs[names[0]]) for name in names)
        found.append(
            f"{in_words(names)} are identical in every run{'' if same else ', but for their units'}"
            ", so their effects cannot be told apart, and the model holds only while they stay so."
        )
    if space.width > len(model.y) and space.curves:
        found.append(
            f"There are more coefficients ({space.width}) than runs ({len(model.y)}), so the model "
            "relies on the output depending smoothly on each curve."
        )
    return found


def _twins(points: dict[str, np.ndarray]) -> list[list[str]]:
    """The sets of inputs that are equal once centred and scaled, up to their sign."""
    sets: list[list[str]] = []
    for name, own in points.items():
        for names in sets:
            other = points[names[0]]
            if own.shape == other.shape and abs(np.vdot(own, other)) > (1 - 1e-8) * len(own) / 2:
                names.append(name)
                break
        else:
            sets.append([name])
    return [names for names in sets if len(names) > 1]


def _outputs(model: Model) -> list[str]:
    y = np.asarray(model.y)
    values, counts = np.unique(y, return_counts=True)
    if np.ptp(y) <= 2e-14 * np.abs(y).max():
        return [f"The output is constant, {y[0]:g}, so that is the prediction everywhere."]
    if counts.max() < max(4, len(y) / 5):
        return []
    plateau, limits = values[counts.argmax()], model._process.scaling.y_limits
    effect = "The model is smooth, so it blurs the edge of that plateau and may predict beyond it."
    if limits is not None and plateau in np.asarray(limits):
        effect = "The model takes that for a limit. If they are failed runs, remove them."
    return [f"{counts.max()} of {len(y)} outputs are exactly {plateau:g}. {effect}"]
