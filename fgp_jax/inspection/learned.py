"""What a model has learned of time, levels and scale, in the user's words and units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.metrics import level_metric, own_extras
from fgp_jax.gp.core.structure import Structure
from fgp_jax.inputs.distances import safe_sqrt
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.space import Curve
from fgp_jax.inspection.importance import IDLE_SHARE, rough_shares
from fgp_jax.inspection.notices import in_words
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program

_READINGS = {"peak_weight": "the peak", "last_weight": "the last value", "mean_weight": "the mean"}
# Of the largest share: less is not worth a word.
_MINOR = 0.25


def learned(model: Model) -> list[str]:
    """Plain sentences on how the output follows the curves in time, and on its scale.

    They describe the variant with most weight. Another may explain the runs almost as well.
    """
    process_of(model)
    if not model.status.ok or not np.ptp(model.y):
        return []
    return _memories(model) + _integral(model) + _levels(model) + _scale(model) + _limits(model)


def level_distances(model: Model, name: str) -> Float[Array, "levels levels"]:
    """The learned distance between each two levels of a category, in the order of its `levels`.

    Levels near 0 act alike. The squares are 1 on average; `importance` says how much the whole
    category matters. For variants or a posterior, this is the mean.
    """
    process = process_of(model)
    model.space.category(name)
    return _distances(
        process.structure, model.space.names.index(name), process.vectors, process.weights
    )


@program(static=2)
def _distances(structure: Structure, index: int, vectors: Array, weights: Array) -> Array:
    def squares(vector: Array) -> Array:
        own = own_extras(structure, index, structure.unpack(vector))
        metric = level_metric(structure.layout.forms[index], own)
        return jnp.diagonal(metric)[:, None] + jnp.diagonal(metric)[None] - 2 * metric

    return safe_sqrt(jnp.tensordot(weights, jax.vmap(squares)(vectors), axes=1))


def _memories(model: Model) -> list[str]:
    found, sentences = model.parameters, []
    if "peak_weight" not in found or not (weights := np.array([found[k] for k in _READINGS])).any():
        return []
    for index in np.argsort(-weights.max(axis=0)):
        own = weights[:, index]
        chosen = [
            word
            for word, w in zip(_READINGS.values(), own, strict=True)
            if w > _MINOR**2 * weights.max()
        ]
        if chosen:
            drive, span = _memory(model, "memory", index)
            sentences.append(f"The output follows {' and '.join(chosen)} of {drive}{span}.")
    return sentences


def _integral(model: Model) -> list[str]:
    found = model.parameters
    if not found.get("integral_amplitude"):
        return []
    seen = {repr(name): found["integral_weight"][name] for name in _in_time(model)}
    seen |= {
        f"the slope of {k!r}": each
        for k, each in acting_in_time(model, found["integral_slope_weight"]).items()
    }
    for index, weight in enumerate(found["integral_memory_weight"]):
        seen["".join(_memory(model, "integral_memory", index))] = weight
    chosen = [words for words, weight in seen.items() if weight > _MINOR**2 * max(seen.values())]
    return (
        [f"The output accumulates, at a rate that follows {' and '.join(chosen)}."]
        if chosen
        else []
    )


def _memory(model: Model, prefix: str, index: int) -> tuple[str, str]:
    """What drives one memory, and how it remembers."""
    found = model.parameters
    if f"{prefix}_mix" not in found:  # a memory of the user's, under another name
        return "the curves", ""
    mix = {
        name: each[index] for name, each in acting_in_time(model, found[f"{prefix}_mix"]).items()
    }
    if not mix:
        return "the scalars", ""
    first = max(mix, key=lambda name: abs(mix[name]))
    names = [name for name in mix if abs(mix[name]) > _MINOR * abs(mix[first])]
    raised, lowered = ([name for name in names if sign * mix[name] > 0] for sign in (1, -1))
    drive = " minus ".join(
        filter(None, (in_words(raised).replace("' and '", "' plus '"), in_words(lowered)))
    )
    drive = drive if raised else f"minus {drive}"
    time, frequency, friction = (
        found[f"{prefix}_{k}"][index] for k in ("time", "frequency", "friction")
    )
    span = f" averaged over about {_duration(model, first, time)}"
    if frequency * time > 1:
        span = f", ringing with a period of about {_duration(model, first, 2 * np.pi / frequency)}"
    elif friction * time > 1:
        span = ", with hysteresis"
    elif time > 2:
        span = " accumulated over its domain"
    return drive, span


def _in_time(model: Model) -> list[str]:
    return [name for name, each in model.space.curves.items() if isinstance(each, Curve)]


def acting_in_time(model: Model, by_curve: dict) -> dict:
    """Without the fields and angles, which have no slope and drive no memory."""
    return {
        k: by_curve[k] for k in _in_time(model) if k in by_curve and not model.space.curve(k).angle
    }


def _duration(model: Model, curve: str, share: float) -> str:
    start, end = model.space.curve(curve).domain
    origin = model.space.origins.get(curve)
    unit = (
        origin.axis_unit if origin and origin.axis_unit else f"(its domain is {end - start:g} long)"
    )
    return f"{float(f'{share * (end - start):.2g}'):g} {unit}"


def _levels(model: Model) -> list[str]:
    sentences = []
    for name, each in model.space.scalars.items():
        seen = np.unique(model.runs[name]).astype(int) if isinstance(each, Category) else ()
        if len(seen) < 3 or rough_shares(model)[name] < IDLE_SHARE:
            continue
        pairs = np.stack(np.triu_indices(len(seen), 1))
        apart = np.asarray(level_distances(model, name))[tuple(np.take(seen, pairs))]
        if apart.min() < apart.max() / 2:
            near, far = (
                in_words([each.levels[seen[i]] for i in pairs[:, at]])
                for at in (apart.argmin(), apart.argmax())
            )
            sentences.append(f"Of the levels of {name!r}, {near} act most alike, and {far} least.")
    return sentences


def _scale(model: Model) -> list[str]:
    if (warp := jax.device_get(model._process.scaling).warp) is None or model.spec.output is None:
        return []
    power = float(model.parameters.get("power", model.spec.output.power))
    if abs(power - 1) < 0.15:
        return []
    if warp.bend == 0:
        return [f"The output's scale shortens its {'upper' if power < 1 else 'lower'} tail."]
    scale = "a log scale" if power < 0.15 else f"the scale of its power {power:.1f}"
    return [f"The output is modelled on {scale}."]


def _limits(model: Model) -> list[str]:
    limits, scale, sentences = model._process.scaling.y_limits, model.spec.output, []
    for name, limit in zip(
        ("floor", "ceiling"), () if limits is None else np.asarray(limits), strict=False
    ):
        if np.isfinite(limit):
            count = int(np.sum(np.asarray(model.y) == limit))
            how = "is taken for" if getattr(scale, name) == "detect" else "is declared as"
            on_it = f"{count} of {len(model.y)} runs sit on it, and " if count else ""
            sentences.append(
                f"{limit:g} {how} the output's {name}: {on_it}no prediction passes it."
            )
    return sentences
