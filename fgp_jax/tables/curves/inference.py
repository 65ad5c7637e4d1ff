"""A space for data that came without one."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.curve import LARGEST_SMOOTH_SIZE
from fgp_jax.inputs.kinds import VARIABLES, Category, Field, Scalar, composed
from fgp_jax.inputs.resampling import resampled
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.splines import gram
from fgp_jax.tables.cells.names import folded, natural_order
from fgp_jax.tables.curves.samples import FieldSamples, Samples, settles
from fgp_jax.tables.notices import Notices, all_quoted, counted, listed, quoted

# A scalar's (n,) values or a category's names, a curve's (n, size) coefficients or a field's
# (n, *size), or the samples of either.
Measured = np.ndarray | Samples | FieldSamples

_SIZES = (4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32, 40, 48, LARGEST_SMOOTH_SIZE)
# Along each variable of a field of two, and of three.
_FIELD_SIZES = {2: (2, 3, 4, 5, 6, 7, 8, 10, 12), 3: (2, 3, 4, 5, 6)}
_TOLERATED_LOSS = 1e-3
# A curve of which the largest smooth basis loses this share comes in bursts, and keeps its samples.
_BURST_LOSS, _MOST_CORNERS = 0.2, 300
# For an output curve, even samples are kept if the spline loses this share of what varies, or if
# there are fewer runs than this, which makes them records.
_DETAIL, _LEAST_RUNS = 0.01, 6


def infer_space(
    inputs: Mapping[str, Measured],
    sizes: Mapping[str, Any],
    log: Collection[str],
    notices: Notices,
    keeps_detail: bool = False,
) -> Space:
    """Bounds that hold the data, and for each curve a domain and a basis.

    Inputs are sorted by name, so that the order of a table's columns changes nothing. With
    `keeps_detail`, a curve keeps even samples that a spline would smooth away.
    """
    scalars: dict[str, Any] = {}
    curves: dict[str, Any] = {}
    for name in sorted(inputs, key=natural_order):
        given = inputs[name]
        if isinstance(given, Samples):
            if len(given.t) < 2:
                raise InputError(f"curve {quoted(name)} needs samples at two or more values of t")
            size = sizes.get(name)
            if keeps_detail and not size and (kept := _as_samples(given)):
                curves[name] = kept
                continue
            curve = _basis_for(given, size) if size else _chosen_basis(given)
            curves[name] = _around(curve, given.projection(curve).coefficients, given.extremes)
        elif isinstance(given, FieldSamples):
            field = _field_for(given, sizes.get(name))
            values = np.append(given.projection(field)[0], given.extremes)
            curves[name] = dataclasses.replace(field, bounds=_bounds(values))
        elif given.ndim > 2:
            curves[name] = Field(given.shape[1:], bounds=_bounds(given))
        elif given.dtype.kind == "U":
            scalars[name] = _category(name, given, notices)
        elif given.ndim == 2:
            size = given.shape[1]
            curves[name] = _around(Curve(size, min(size, 4)), given, given)
        else:
            scalars[name] = _number(name, given, name in log, notices)
    if numbers := [name for name, each in scalars.items() if not isinstance(each, Category)]:
        spans = [f"{quoted(name)} {_span(np.asarray(inputs[name]))}" for name in numbers]
        notices.tell(f"Scalars: {listed(spans, len(spans))}.")
    for name, curve in curves.items():
        _describe(name, curve, inputs[name], notices)
    return Space(scalars, curves)


def _number(name: str, values: np.ndarray, log: bool, notices: Notices) -> Scalar:
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if log and low <= 0:
        raise InputError(f"{quoted(name)} is on a log scale, so it cannot be {low:g}")
    # Over two decades or more, with most values near the lower end unless logarithms are taken.
    if not log and 0 < 100 * low <= high and 3 * low < middle < 0.15 * high and len(values) > 4:
        notices.tell(
            f"{quoted(name)} spans {np.log10(high / low):.0f} decades and looks log-scaled. If its "
            f"ratios count, give --log {quoted(name)} (log= in Python), or log = true in a space."
        )
    return Scalar(*_bounds(values), log=log)


def _category(name: str, names: np.ndarray, notices: Notices) -> Category:
    spellings = sorted({level.strip() for level in names.tolist()})
    levels = sorted({composed(level): level for level in spellings}.values(), key=natural_order)
    try:
        category = Category(levels)
    except InputError as error:
        raise InputError(f"{quoted(name)}: {error}") from None
    notices.tell(f"Category {quoted(name)}: {all_quoted(levels, 12)}.")
    for one, other in itertools.pairwise(levels):
        if folded(one) == folded(other):
            both = f"{quoted(one)} and {quoted(other)}"
            notices.caution(f"Took {both} as two levels of {quoted(name)}.")
    return category


def _as_samples(samples: Samples) -> Curve | None:
    """The curve that keeps the samples, if they are many and even, and hold more than a spline."""
    if (count := samples.even_count) <= LARGEST_SMOOTH_SIZE:
        return None
    domain = samples.t[0], samples.t[-1]
    curve = Curve(count, 2, domain=domain, outline=LARGEST_SMOOTH_SIZE)
    values = samples.projection(curve).coefficients

    def outlined(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
        found = resampled(values, curve.basis, curve._outlined().basis, False)
        return found, values - resampled(found, curve._outlined().basis, curve.basis, True)

    coefficients, lost = outlined(curve)
    loss, spread = (np.sqrt(np.mean(each.var(axis=0))) for each in (lost, values))
    if len(values) >= _LEAST_RUNS and loss <= _DETAIL * spread + _rounding(values):
        return None
    if loss > _BURST_LOSS * spread and _has_heavy_tails(lost):
        curve = dataclasses.replace(curve, outline=min(count, _MOST_CORNERS))
        coefficients = outlined(curve)[0]
    around = _around(curve._outlined(), coefficients, samples.extremes)
    return dataclasses.replace(curve, bounds=around.bounds, scale=around.scale)


def _chosen_basis(samples: Samples) -> Curve:
    """The smallest that loses under 0.1% of the differences between runs, or else the largest."""
    most = samples.usual_count
    if not samples.share_a_grid:  # no knots can follow every run's grid
        gap = np.median([np.diff(grid.t).max(initial=0) for grid in samples.grids])
        spans = int(np.ptp(samples.t) / gap) if gap else 1  # none narrower than a usual widest gap
        most = max(min(most, 4), min(2 * most // 3, spans + 3))
    *smaller, largest = sorted({min(size, most) for size in _SIZES})
    size = next((each for each in smaller if _loses_less(samples, each, _TOLERATED_LOSS)), largest)
    is_cut = size == LARGEST_SMOOTH_SIZE < len(samples.t) and samples.share_a_grid
    if is_cut and not _loses_less(samples, size, _BURST_LOSS) and _is_bursty(samples, size):
        return _straight_lines(samples.t, min(len(samples.t), _MOST_CORNERS))
    return _basis_for(samples, size)


def _loses_less(samples: Samples, size: int, share: float) -> bool:
    curve = _basis_for(samples, size)
    coefficients, residuals, _ = samples.projection(curve)
    if len(residuals) == 1 < len(coefficients):  # what all runs lose alike tells no two apart
        residuals = [residuals[0] - residuals[0].mean(axis=0)]
    loss = np.sqrt(np.mean(np.concatenate([r.ravel() for r in residuals]) ** 2))
    return loss <= share * _variation(curve, coefficients) + _rounding(coefficients)


def _is_bursty(samples: Samples, size: int) -> bool:
    residuals = samples.projection(_basis_for(samples, size)).residuals
    return _has_heavy_tails(np.concatenate([each.ravel() for each in residuals]))


def _has_heavy_tails(lost: np.ndarray) -> bool:
    """Whether what a smooth basis loses has heavier tails than noise, whose kurtosis is 3."""
    return bool(np.mean(lost**4) > 4 * np.mean(lost**2) ** 2)


def _basis_for(samples: Samples, size: int) -> Curve:
    t, order = samples.t, min(size, 4)
    unit = (t - t[0]) / (t[-1] - t[0])
    even = np.abs(unit - np.linspace(0, 1, len(t))).max() < 0.1
    knots = None
    if size > order and not (even and np.diff(unit).max() * (size - 3) < 0.76):
        # Uniform knots would leave spans with too few samples. These are the not-a-knot spline's.
        knots = np.quantile(t, np.linspace(0, 1, size))[2:-2].tolist()
        if not samples.share_a_grid:
            knots = _on_a_lattice(knots, t[0], t[-1])
    curve = Curve(size, order, domain=(t[0], t[-1]), knots=knots)
    if 2 < size <= len(t) and samples.share_a_grid and not settles(curve.basis, unit):
        # A cubic would swing between samples this uneven. Straight lines cannot.
        return _straight_lines(t, size)
    return curve


def _straight_lines(t: np.ndarray, size: int) -> Curve:
    corners = t[np.linspace(0, len(t) - 1, size).round().astype(int)]
    return Curve(size, 2, domain=(t[0], t[-1]), knots=corners[1:-1].tolist())


def _on_a_lattice(knots: list[float], start: float, end: float) -> list[float]:
    """Nearby knots that one more run seldom moves: each new basis is compiled anew."""
    unit = (np.array(knots) - start) / (end - start)
    spans = np.diff(unit, prepend=0, append=1)
    steps = 2.0 ** np.ceil(np.log2(2 / np.minimum(spans[1:], spans[:-1]).clip(1e-9)))
    return (start + (end - start) * np.round(unit * steps) / steps).tolist()


def _field_for(samples: FieldSamples, size: Any) -> Field:
    """A field that holds the samples. By default, the smallest that loses next to nothing."""
    meshes, name = [points for _, points, _ in samples.meshes], quoted(samples.name)
    every = np.concatenate(meshes)
    domain, count = list(zip(every.min(axis=0), every.max(axis=0), strict=True)), every.shape[1]
    if flat := [VARIABLES[i] for i, (start, end) in enumerate(domain) if start == end]:
        raise InputError(f"field {name} has samples at only one {flat[0]}")
    if np.ndim(size) and len(size) != count:
        raise InputError(f"field {name} needs {count} sizes, got {size}")
    field, distinct = None, [len(np.unique(values)) for values in every.T]
    for each in _FIELD_SIZES[count] if size is None else ():
        trial = Field(tuple(min(each, most) for most in distinct), domain=domain)
        if field and trial.basis.size > min(map(len, meshes)):
            break
        found, losses, bridged = samples.projection(trial)
        if field and bridged and not samples.projection(field)[2]:
            break
        field, rounding = trial, 1e-9 * np.abs(found).max()
        if np.sqrt(np.mean(losses**2)) <= _TOLERATED_LOSS * _variation(field, found) + rounding:
            break
    return field or Field(tuple(np.broadcast_to(size or 0, count).tolist()), domain=domain)


def _around(curve: Curve, coefficients: np.ndarray, values: np.ndarray) -> Curve:
    """The curve with bounds and a scale from the data."""
    bounds = _bounds(np.concatenate([coefficients.ravel(), values.ravel()]))
    variation = _variation(curve, coefficients)
    # A uniform scalar's range is √12 standard deviations, so curves and scalars weigh alike.
    scale = np.sqrt(12) * variation if variation > _rounding(coefficients) else None
    return Curve(curve.size, curve.order, bounds, curve.domain, knots=curve.knots, scale=scale)


def _variation(curve: Curve | Field, coefficients: Float[np.ndarray, "runs size"]) -> float:
    """The root mean square distance of the runs' curves from their mean."""
    centred = coefficients - coefficients.mean(axis=0)
    return float(np.sqrt(np.sum((centred @ gram(curve.basis)) * centred) / len(centred)))


def _rounding(values: np.ndarray) -> float:
    return 1e-13 * float(np.abs(values).max())


def _bounds(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    margin = 0.0 if high - low > _rounding(values) else abs(low) / 2 or 0.5
    return low - margin, high + margin


def _span(values: np.ndarray) -> str:
    low, high = values.min(), values.max()
    return f"from {low:g} to {high:g}" if high - low > _rounding(values) else f"constant at {low:g}"


def _describe(name: str, curve: Curve | Field, given: Measured, notices: Notices) -> None:
    if isinstance(curve, Field):
        domain = " x ".join("[{:g}, {:g}]".format(*ends) for ends in curve.domain)
        facts = f"size {curve.size}, order {curve.order}, domain {domain}"
        if isinstance(given, FieldSamples):
            notices.tell(f"Field {quoted(name)}: {facts}.")
        else:
            notices.caution(f"Field {quoted(name)}: assumed {facts}; give a space if they differ.")
        return
    domain = "domain [{:g}, {:g}]".format(*curve.domain)
    bounds = "bounds [{:.4g}, {:.4g}]".format(*curve.bounds)
    if isinstance(given, Samples):
        basis = f"a basis of size {curve.size} and order {curve.order}"
        if curve.outline:  # its bounds also hold the swings of that spline, so they would puzzle
            basis = f"kept all {curve.size:,}"
            bounds = f"which a model of a number would smooth to {curve.outline} splines"
        notices.tell(f"Curve {quoted(name)}: samples on the {domain}; {basis}, {bounds}.")
    else:
        notices.caution(
            f"Curve {quoted(name)}: {counted(curve.size, 'coefficient')}, {bounds}. Assumed order "
            f"{curve.order}, uniform knots and the {domain}; give a space if they differ."
        )
