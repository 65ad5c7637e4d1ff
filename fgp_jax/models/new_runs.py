"""Bringing new runs into a model's space."""

import numpy as np
from jaxtyping import Array, Float

import fgp_jax as fgp
from fgp_jax.errors import ExtrapolationWarning, InputError, warn
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.norms import L2
from fgp_jax.inputs.axes import logged
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.repeats import ROUNDING
from fgp_jax.inputs.runs import Runs
from fgp_jax.splines import cross_gram, factors_of, gram
from fgp_jax.tracing import AnyArray, array_module, is_concrete

# So many times the training runs' spread beyond them, a model knows nothing, whatever the bounds.
_FAR = 3


def in_model_space(
    model: "fgp.Model | fgp.CurveModel", new: Runs
) -> tuple[Runs, Float[Array, "runs inputs"] | None]:
    """`new` with each curve projected on the model's basis, and the squared L2 norm that is lost.

    The loss is orthogonal to the basis, so adding it to a squared L2 distance makes that exact.
    Other norms do without it.
    """
    require_runs(new)
    space, new = model.space, new._resampled(model.space.curves)
    theirs = new.space.curves
    foreign = [
        name
        for name, curve in space.curves.items()
        if name in theirs and theirs[name].basis != curve.basis
    ]
    if not foreign or any(theirs[name].domain != space.curves[name].domain for name in foreign):
        return new.in_space(space), None
    xp = array_module(new)
    values = {name: new._values_for(space, name) for name in space.names if name in new.space.names}
    lost = dict.fromkeys(space.names, xp.zeros(len(new)))
    for name in foreign:
        own, other = space.curves[name].basis, theirs[name].basis
        mapping = np.linalg.solve(gram(own), cross_gram(own, other)).T
        remainder = gram(other) - mapping @ gram(own) @ mapping.T
        unit = (values[name] - values[name][:, :1]) / space.scale[space.columns(name).start]
        lost[name] = xp.maximum(xp.sum(unit @ remainder * unit, axis=1), 0.0)
        values[name] = values[name] @ mapping
        if space.curves[name]._form.turns:  # the loss is not in the coordinates of an angle
            lost[name] = xp.zeros(len(new))
    residual = xp.stack(list(lost.values()), axis=1) if model.spec.norm == L2() else None
    return Runs(space, values), residual


def joint_matrix(model: "fgp.Model", new: Runs) -> AnyArray:
    """The runs of a joint distribution, in the model's space."""
    require_runs(new)
    if len(new) > MAX_RUNS:
        raise InputError(f"a joint distribution is limited to {MAX_RUNS:,} runs, got {len(new):,}")
    matrix = new.in_space(model.space).matrix
    warn_if_outside(model, new)
    return matrix


def warn_if_outside(model: "fgp.Model", new: Runs) -> None:
    """Warn of concrete runs beyond both the bounds and the training runs, or far from those."""
    if not is_concrete(model.runs, model._process.scaling.x_rounding, new):
        return
    space, outside, new = model.space, {}, new._resampled(model.space.curves)
    seen, asked = np.asarray(model.runs.matrix), np.asarray(new.matrix)
    for name in space.names:
        own, values = space.columns(name), asked[:, new.space.columns(name)]
        if isinstance(space.inputs[name], Category):
            if unseen := _unseen_levels(model, new, name):
                outside[name] = unseen
            continue
        if space.inputs[name]._form.turns:  # an angle has no outside
            if np.asarray(model._process.scaling.x_rounding)[own].any():
                outside |= {name: text} if (text := _unseen(model, new, name)) else {}
            continue
        low = min(space.lower[own.start], seen[:, own].min())
        high = max(space.upper[own.start], seen[:, own].max())
        log = space._axes.log is not None and space._axes.log[own.start]
        ends = np.log([low, high]) if log else np.array([low, high])
        values = np.log(values) if log else values
        middle, reach = ends.mean(), np.ptp(ends) * (0.5 + 1e-6)
        suspects = values[(np.abs(values - middle) > reach).any(axis=1)]
        if len(suspects) and name in new.space.curves and name not in space._sampled:
            # Coefficients may pass the bounds where the curve itself does not.
            basis = new.space.curves[name].basis
            for factor in factors_of(basis):
                grid = factor.evaluate(np.linspace(0, 1, 4 * factor.size))
                blocks = suspects.reshape(len(suspects), factor.size, -1)
                suspects = (blocks.swapaxes(1, 2) @ grid.T).reshape(len(suspects), -1)
        if count := int((np.abs(suspects - middle) > reach).any(axis=1).sum()):
            outside[name] = f"{name!r} leaves [{low:.6g}, {high:.6g}] in {count} of {len(new)} runs"
        elif unseen := _unseen(model, new, name):
            outside[name] = unseen
    if outside:
        message = "extrapolating beyond the training range: " + "; ".join(outside.values())
        warn(message, ExtrapolationWarning)


def _unseen_levels(model: "fgp.Model", new: Runs, name: str) -> str:
    asked = new.levels(name)
    fresh = ~np.isin(asked, model.runs.levels(name))
    levels = " or ".join(map(repr, np.unique(asked[fresh]).tolist()))
    return (
        f"no training run has {name!r} at {levels}, as {fresh.sum()} of {len(new)} runs do"
        * bool(levels)
    )


def _unseen(model: "fgp.Model", new: Runs, name: str) -> str:
    """What to say if an input moves, within its bounds or not, much more than the runs have."""
    own, scaling = model.space.columns(name), model._process.scaling
    seen, values = np.asarray(model.runs.matrix)[:, own], np.asarray(new[name])
    if name in new.space.curves and new.space.curves[name].basis != model.space.curves[name].basis:
        values = in_model_space(model, new)[0][name]
    values, rounding = values.reshape(len(new), seen.shape[1]), np.asarray(scaling.x_rounding)[own]
    log = None if scaling.x_log is None else np.asarray(scaling.x_log)[own]
    seen, values, spread = logged(seen, log), logged(values, log), np.ptp(seen, axis=0).max()
    if rounding.any():
        center = np.asarray(scaling.x_center)[own]
        reach = np.maximum(rounding, ROUNDING * np.abs(center).max())
        count = (np.abs(values - center) > reach).any(axis=1).sum()
        cause = (
            "was constant when the model was fitted, so no prediction or interval holds its effect,"
        )
        return f"{name!r} {cause} but it differs in {count} of {len(new)} runs" if count else ""
    low, high = seen.min(axis=0), seen.max(axis=0)
    reach = max(_FAR * (high - low).max(), ROUNDING * np.abs(seen).max())
    count = ((values < low - reach) | (values > high + reach)).any(axis=1).sum()
    cause = f"varied by only {spread:.3g} in the training runs, and is far from them"
    return f"{name!r} {cause} in {count} of {len(new)} runs" if count else ""
