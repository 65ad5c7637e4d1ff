"""Outputs that the other runs contradict, such as a code for failure or a value in another unit.

Such an output ruins the fit that should expose it, and several hide one another. So the worst runs
are set aside together, and let back in one by one for as long as the rest explain any of them.
Outputs are judged on a scale that is linear in the bulk and logarithmic beyond it, on which a heavy
but smooth tail is predictable.
"""

import itertools
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from fgp_jax.gp.parts.automatic import screening_spec
from fgp_jax.models.fit import fit
from fgp_jax.models.left_out import precision_block
from fgp_jax.models.number import Model, condition
from fgp_jax.validation.groups import scalar_levels, shared_factors, varying_inputs

_MOST_SHARE = 0.4
# More runs are judged in random blocks, by the plain process alone.
_MOST_RUNS = 500
# The rest is on the compressed scale, where 1 is the outputs' spread, or a factor of e in a tail.
# Normal outputs stay within the first, and a tail that passes the second is heavy.
_NORMAL_REACH, _LIGHT_TAIL = 2.0, 3.0
# The least error that counts among normal outputs, and in a tail.
_LEAST_ERROR, _LEAST_TAIL_ERROR = 0.7, 2.0
# So far beyond a light tail, an output is wrong even if the rest are too few to predict it.
_BEYOND_DOUBT = 4.0
_LEAST_NOISE = 1e-3


class Outlier(NamedTuple):
    """A run's place among the runs, what the sound runs predict for it, and how surely."""

    row: int
    predicted: float
    deviations: float


class _Bar(NamedTuple):
    """An outlier is so many standard deviations off, and normal errors have one by this chance."""

    deviations: float
    chance: float


_SUSPECTED, _NAMED = _Bar(3.5, 0.05), _Bar(6.0, 1e-3)
_found: weakref.WeakKeyDictionary[Model, list[Outlier]] = weakref.WeakKeyDictionary()


def outliers(model: Model) -> list[Outlier]:
    """The runs whose outputs the others contradict, in their order.

    Where it suspects any, it fits the model again without them. Of very many runs it judges the
    sample, and gives places in that.
    """
    if model not in _found:
        _found[model] = _search(model._exact)
    return _found[model]


def _search(model: Model) -> list[Outlier]:
    y = np.asarray(model.y)
    center, spread = _linear_zone(np.unique(y))  # so that a plateau does not set the scale
    if not model.status.ok or spread <= 1e-12 * abs(center):
        return []
    z = np.arcsinh((y - center) / spread)
    z -= (middle := np.median(z))
    noise = np.zeros(len(y)) if model.noise_variance is None else np.asarray(model.noise_variance)
    noise = (np.sqrt(noise) / np.hypot(spread, y - center)) ** 2
    points = list(varying_inputs(model.runs).values())
    blocks = -(-len(y) // _MOST_RUNS)
    shuffled = np.random.default_rng(0).permutation(len(y))
    found: list[Outlier] = []
    for block in map(np.sort, np.array_split(shuffled, blocks)):
        precision = _plain_precision([x[block] for x in points], noise[block])
        rows, *judged = _unexplained(precision, z[block], _SUSPECTED if blocks == 1 else _NAMED)
        if blocks == 1 and 0 < len(rows) <= len(y) - model._structure.least_runs:
            if refitted := _refitted(model, z, noise, np.delete(block, rows)):
                precision = precision_block(refitted._process.component(0).solution, slice(len(y)))
            rows, *judged = _unexplained(precision, z, _NAMED, rows)
        errors, deviations = judged
        predicted = center + spread * np.sinh(middle + z[block[rows]] - errors)
        # Measured outputs have a few like these, which no slip of a digit or a unit explains.
        mild = (np.abs(errors) < _LEAST_TAIL_ERROR) & (np.abs(deviations) < 2 * _NAMED.deviations)
        mild &= np.abs(y[block[rows]] - predicted) < np.abs(predicted) / 2
        each = map(Outlier, block[rows].tolist(), predicted.tolist(), deviations.tolist())
        found += itertools.compress(each, ~mild)
    return sorted(_without_whole_families(model, found)) if found else []


def _without_whole_families(model: Model, found: list[Outlier]) -> list[Outlier]:
    """If all the runs of one of few curves or levels stand out, that may be its effect."""
    y, shared = np.asarray(model.y), shared_factors(model.runs)
    named, predicted = np.zeros(len(y), dtype=bool), np.zeros(len(y))
    for run in found:
        named[run.row], predicted[run.row] = True, run.predicted
    plausible = named & (y * np.sign(predicted) >= 0) & (np.abs(y) < 100 * np.abs(predicted))
    for factor in [each for each in shared if each.names] + scalar_levels(model.runs, shared):
        sizes = np.bincount(factor.groups)
        whole = (np.bincount(factor.groups, plausible) == sizes) & (sizes > 2)
        named &= ~whole[factor.groups]
    return [run for run in found if named[run.row]]


def _linear_zone(values: np.ndarray) -> tuple[float, float]:
    """The centre and width of the linear part: the bulk, or the foot of a one-sided tail."""
    for sign in (1, -1):
        foot, lower, median, upper = np.quantile(sign * values, [0.1, 0.25, 0.5, 0.75])
        # This ratio is 1.9 for normal values, and 0.75 if their logarithms are standard normal.
        if median - foot < 0.9 * (upper - median):
            end = np.min(sign * values, where=sign * values >= 4 * foot - 3 * median, initial=foot)
            return sign * end, lower - end
    return np.median(values), 1.4826 * np.median(np.abs(values - np.median(values)))


def _plain_precision(inputs: list[np.ndarray], noise: np.ndarray) -> Float[np.ndarray, "runs runs"]:
    """That of a process with no parameters, which no output can have misled.

    It has a trend and a bend in each input, a Matérn 3/2 term in all of them, and some noise.
    """
    n, count = len(noise), max(len(inputs), 1)
    matrix, squares = np.diag(noise + 0.04) + 100.0, np.zeros((n, n))
    for points in inputs:
        inner = points @ points.T
        own = np.maximum(np.add.outer(inner.diagonal(), inner.diagonal()) - 2 * inner, 0)
        matrix += (inner + np.exp(-own / 2)) / count
        squares += own / count
    distances = np.sqrt(3 * squares) / 2
    return np.linalg.inv(matrix + (1 + distances) * np.exp(-distances) / 2)


def _refitted(model: Model, z: np.ndarray, noise: np.ndarray, sound: np.ndarray) -> Model | None:
    """A model of all the runs at the parameters that suit the sound ones, unless that fails."""
    key, runs, spec = jax.random.key(0), model.runs, screening_spec(model.spec)
    known = None if model.noise_variance is None else noise[sound]
    clean = fit(key, runs[sound], z[sound], spec, noise_variance=known)
    if not clean.status.ok:
        return None
    parameters = {name: each for name, each in clean.parameters.items() if name != "variance"}
    # With a little noise each repeat is judged on its own, and their scatter hides no other run.
    given = {"variance": clean.variance, "noise_variance": noise + _LEAST_NOISE}
    whole = condition(spec, parameters, runs, z, **given)
    return whole if whole.status.ok else None


def _unexplained(
    precision: Float[np.ndarray, "runs runs"],
    z: np.ndarray,
    bar: _Bar,
    among: np.ndarray | None = None,
) -> tuple[Int[np.ndarray, "found"], np.ndarray, np.ndarray]:
    """The runs that the rest do not explain, their errors, and those in standard deviations."""
    n = len(z)
    most = int(_MOST_SHARE * (n + 1 - np.sum(z == 0)))  # the runs on a plateau vouch for no others
    rows = _worst(precision, z, most) if among is None else among
    # Given the rest, these have the errors `errors`, whose covariance over σ² is `covariance`.
    covariance = np.linalg.pinv(precision[np.ix_(rows, rows)], rcond=1e-15, hermitian=True)
    errors = covariance @ (precision[rows] @ z)
    while len(rows):
        mended, rest = z.copy(), np.delete(z, rows)
        mended[rows] -= errors
        freedom = max(len(np.unique(rest)) - 1, 1)
        variance = abs(mended @ precision @ mended) / freedom
        deviations = errors / np.sqrt(np.abs(variance * covariance.diagonal()) + 1e-24)
        limit = max(bar.deviations, -special.stdtrit(freedom, bar.chance / (2 * n)))
        wrong = _are_wrong(z[rows], mended[rows], rest, np.abs(deviations) > limit)
        if wrong.all():
            return rows, errors, deviations
        back = np.where(wrong, np.inf, np.abs(deviations)).argmin()
        others = np.arange(len(rows)) != back
        gain = covariance[others, back] / (covariance[back, back] or np.inf)
        covariance = covariance[others][:, others] - np.outer(gain, covariance[back, others])
        rows, errors = rows[others], errors[others] - gain * errors[back]
    return rows, errors, errors


def _are_wrong(
    z: np.ndarray, predicted: np.ndarray, rest: np.ndarray, significant: np.ndarray
) -> np.ndarray:
    """Whether errors are too large to come from a kink, a peak or the far end of a tail."""
    reach, error = np.abs(rest).max(), np.abs(z - np.clip(predicted, rest.min(), rest.max()))
    in_tail = np.maximum(reach, np.abs(predicted) + 0.5) > _NORMAL_REACH
    least = np.where(in_tail, _LEAST_TAIL_ERROR, _LEAST_ERROR)
    if reach > _NORMAL_REACH:
        # Near a pole, the runs that are expected to be the most extreme are so by far.
        low, high = np.quantile(rest, [0.15, 0.85])
        least[np.where(z > 0, predicted > high, predicted < low)] = _BEYOND_DOUBT
    beyond_doubt = (reach < _LIGHT_TAIL) & (np.abs(z) > reach + _BEYOND_DOUBT)
    return significant & (error > least) | beyond_doubt


def _worst(precision: np.ndarray, z: np.ndarray, count: int) -> Int[np.ndarray, "count"]:
    """Take out `count` runs: those beyond a light tail, then each time the worst predicted."""
    weighted, diagonal = precision @ z, precision.diagonal().copy()
    floor, factor, rows = 1e-10 * np.abs(diagonal), np.zeros((max(count, 0), len(z))), []
    for step in range(count):
        # A run that alone fixes a term of the mean cannot be predicted, and one taken out is gone.
        if not (left := np.flatnonzero(diagonal > floor)).size:
            break
        far = np.abs(z[left])
        row = left[
            np.argmax(far if far.max() > _LIGHT_TAIL else weighted[left] ** 2 / diagonal[left])
        ]
        root = np.sqrt(diagonal[row])
        factor[step] = (precision[row] - factor[:step, row] @ factor[:step]) / root
        weighted -= factor[step] * weighted[row] / root
        diagonal -= factor[step] ** 2
        diagonal[row] = 0
        rows.append(row)
    return np.array(rows, dtype=int)
