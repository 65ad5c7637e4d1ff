"""A model of a number that leans on a coarser simulator.

Its candidates are the fine runs alone, a straight line in the coarse output, that line with a model
of what it leaves, and a model that has the coarse output as a further input. They are stacked by
their errors on runs held out, so a useless coarse model gets no weight.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.errors import InputError
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import MAX_RUNS
from fgp_jax.gp.core.training import Scaling, checked_data
from fgp_jax.gp.parts.automatic import QUICK
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.inspection.importance import paired_shares
from fgp_jax.model_files import names
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.models.curve_description import laid_out
from fgp_jax.models.labels import widened
from fgp_jax.models.leaning import (
    LeaningModel,
    doubt_factors,
    doubts_of,
    honestly_left_out,
    noise_of,
    tied_fields,
)
from fgp_jax.models.low_fidelity import LowFidelity, low_fidelity_of, restored_low_fidelity
from fgp_jax.models.number import Model, fit_exactly
from fgp_jax.programs import in_threads, program
from fgp_jax.validation.calibration import allowance
from fgp_jax.validation.groups import shared_factors
from fgp_jax.validation.splits import plan_splits
from fgp_jax.validation.stacking import HeldOut, stack

CANDIDATES = (
    "the fine runs alone",
    "a straight line in the coarse output",
    "that line, and a model of what it leaves",
    "the coarse output as a further input",
)
_NAME = "low fidelity"
_FOLDS, _LEAST_RUNS, _LEAST_WEIGHT = 15, 4, 0.05
# The parts of the variance have seen the held-out runs, which is like fitting so many numbers.
_SPENT_RUNS = 4
# So few errors are noisy, so the fine runs alone are kept unless the stack is clearly better.
_CLEAR_GAIN = 0.9


class Fusion(NamedTuple):
    """How the candidates make one estimate. It is kept when runs are added."""

    weights: Float[Any, "candidates"]
    errors: Float[Any, "candidates"]  # each one's RMSE on runs held out
    line: Float[Any, "2"]  # the intercept and the slope
    factors: Any  # s² is their product with `doubts_of`, and is about 1
    variance: Any  # that of a typical new run's error
    shares: Any  # of the variance, for each input
    noise: Any  # the share of `variance` that is noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FusionDrift:
    """The `Drift` of such a model. A process that has no weight is None."""

    source: LowFidelity
    direct: Process | None
    correction: Process | None
    widened: Process | None
    scaling: Scaling
    fusion: Fusion

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return by_chunks(jax.checkpoint(self._at), self.scaling.user_inputs(x))

    def _at(self, matrix: Array) -> tuple[Array, Array]:
        (coarse, doubt), (weights, _, line, factors, *_) = self.source(matrix), self.fusion
        mean = weights[1:].sum() * (line[0] + line[1] * coarse)
        std, wider = jnp.zeros(len(matrix)), jnp.column_stack([coarse, matrix])
        parts = ((0, self.direct, matrix), (2, self.correction, matrix), (3, self.widened, wider))
        for place, process, rows in parts:
            if process is not None:
                found = process.predict(rows)
                mean, std = mean + weights[place] * found.mean, std + weights[place] * found.std
        # So few errors may all be small by chance, so the models' own doubt is the least.
        least = std**2 + (weights[1:].sum() * line[1]) ** 2 * doubt
        least /= self.fusion.variance * (1 - self.fusion.noise)
        scale = jnp.sqrt(jnp.maximum(factors @ jnp.stack(doubts_of(std**2, doubt, mean)), least))
        return (mean - self.scaling.y_center) / self.scaling.y_scale, scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultiFidelityModel(LeaningModel):
    """What `fit` returns for a number with a `low_fidelity`. It is a `Model` in every use.

    Attributes:
        direct: the fit of the fine runs alone.
    """

    _source: LowFidelity
    _correction: Model
    _widened: Model
    _fusion: Fusion
    kind: ClassVar[str] = "multi-fidelity model"

    @property
    def low_fidelity(self) -> Any:
        """The coarse model, function or formula."""
        return self._source.given

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each way to use the coarse output, and of not using it."""
        return dict(zip(CANDIDATES, np.asarray(self._fusion.weights).tolist(), strict=True))

    @property
    def notices(self) -> list[str]:
        """Those of the fine runs, and whether the coarse model was of no use."""
        is_idle = self._fusion.weights[0] > 0.75
        return self.direct.notices + ["The low fidelity adds little to the fine runs."] * bool(
            is_idle
        )

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        direct = self.direct.update(runs, y, noise_variance=noise_variance)
        new, fusion = direct.runs[len(self.y) :], jax.device_get(self._fusion)
        coarse = self._source.at(new)[0]
        left = np.asarray(direct.y)[len(self.y) :] - fusion.line[0] - fusion.line[1] * coarse
        options = {"noise_variance": noise_variance}
        correction = self._correction.update(new, left, **options)
        wider = self._widened.update(_beside(self._widened.space, coarse, new), left, **options)
        held = np.pad(self._held_out, ((0, 0), (0, len(new))), constant_values=np.nan)
        found = _fused(self._source, direct, correction, wider, fusion, held)
        return found.labelled(*widened(self.labels, runs))  # type: ignore[return-value]

    def refit(self, key: Array, rows: Any) -> Model:
        fit = functools.partial(fgp.fit, low_fidelity=self.low_fidelity)
        return self.direct._refitted_by(fit, key, rows)  # type: ignore[return-value]

    def describe(self) -> str:
        y, (weights, errors, *_) = np.asarray(self.y), jax.device_get(self._fusion)
        share = np.sqrt(np.nanmean((y - np.asarray(self._held_out)[0]) ** 2)) / (errors[0] or 1.0)
        helped = ["the low fidelity", f"leaves {share:.1%} of the error of the fine runs alone"]
        rows = zip(CANDIDATES, weights, errors, strict=True)
        parts = [["", "weight", "RMSE"], *([k, f"{w:.0%}", f"{e:.3g}"] for k, w, e in rows)]
        output = "" if self.labels.output is None else f" of {self.labels.output!r}"
        title = f"Multi-fidelity model on {len(y)} fine runs{output}"
        return laid_out(title, [self._held_out_row(), helped], self, parts)

    def stored(self) -> Stored:
        document, coarse = self._source.stored()
        arrays = names.by_name(names.FUSION, self._fusion, "fusion/") | {"held_out": self._held_out}
        return Stored(document, arrays, (self.direct, self._correction, self._widened, *coarse))

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Any:
        direct, correction, wider, *_ = members
        shapes = dict.fromkeys(["weights", "errors", "factors"], (4,))
        shapes |= {"line": (2,), "shares": (len(direct.space.names),)}
        found = {k: archive.array(f"fusion/{k}", shapes.get(k, ())) for k in names.FUSION}
        require_finite_arrays(fusion := Fusion(**names.by_field(names.FUSION, found)))
        source = restored_low_fidelity(document["low_fidelity"], members[-1], direct.space, None)
        held = archive.array("held_out", (2, len(direct.y)))
        return _fused(source, direct, correction, wider, fusion, held)

    @property
    def _least_runs(self) -> int:
        return max(self.direct._least_runs, _LEAST_RUNS)


def fit_with_low_fidelity(
    key: Array, runs: Runs, y: Any, spec: ModelSpec | None, given: Any, options: dict[str, Any]
) -> MultiFidelityModel:
    """Fit the candidates, weigh them on runs held out, and size the intervals."""
    y, noise = checked_data(runs, y, options.pop("noise_variance"), MAX_RUNS)
    if others := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{others[0]} is for one process, and cannot go with low_fidelity")
    if len(runs) < _LEAST_RUNS:
        raise InputError(f"low_fidelity needs at least {_LEAST_RUNS} fine runs, got {len(runs)}")
    source, y = low_fidelity_of(given, runs, None), np.asarray(y)
    (coarse, doubt), every = source.at(runs), np.arange(len(y))
    wider = _beside(_with_scalar(runs.space, coarse), coarse, runs)

    def fitted(rows: np.ndarray) -> tuple[np.ndarray, Model, Model]:
        line = _line(coarse[rows], y[rows])
        left, known = (y - line[0] - line[1] * coarse)[rows], None if noise is None else noise[rows]
        fit = functools.partial(fit_exactly, spec=QUICK, noise_variance=known, room=len(y))
        return line, fit(key, runs[rows], left), fit(key, wider[rows], left)

    def held_out() -> tuple[np.ndarray, Any]:
        found, folds = np.zeros((2, len(CANDIDATES), len(y))), _FOLDS if len(y) <= 60 else 5
        for held, unseen in plan_splits(shared_factors(runs), len(y), folds, 3).splits:
            line, *models = fitted(np.delete(every, unseen))
            found[0, 1:][:, held] = (line[0] + line[1] * coarse[held])[None]
            for place, model, own in zip((2, 3), models, (runs, wider), strict=True):
                mean, std = _predicted(model, own[held])
                found[:, place, held] += [mean, std**2]
        return found, fitted(every)

    jobs = [lambda: fit_exactly(key, runs, y, spec, noise_variance=noise), held_out]
    direct, ((means, variances), (line, correction, further)) = in_threads(lambda job: job(), jobs)
    means[0], variances[0] = honestly_left_out(direct)
    held, counts = HeldOut(y, means, variances, np.ones(len(y))), np.ones(len(y), bool)
    weights = stack(held)
    weights = weights * (weights >= _LEAST_WEIGHT) / weights[weights >= _LEAST_WEIGHT].sum()
    if np.linalg.norm(held.blend(weights)[0]) > _CLEAR_GAIN * np.linalg.norm(held.errors[0]):
        weights = np.eye(len(CANDIDATES))[0]
    errors, own = held.blend(weights)
    doubts = np.array(doubts_of(own, doubt, y + errors))
    spent = allowance(weights, len(CANDIDATES), len(y)) * (1 + _SPENT_RUNS / len(y))
    factors, typical = doubt_factors(errors * spent**0.5, doubts, counts)
    typical, stds = max(typical, own.mean()), np.sqrt(np.maximum(factors @ doubts, own))
    # What the fine runs alone take for noise may be what the coarse model explains.
    share = min(min(map(noise_of, (direct, correction, further))) / typical, 0.9)
    sizes = np.sqrt(np.mean(held.errors**2, axis=1))
    fusion = Fusion(weights, sizes, line, factors / typical, typical, paired_shares(direct), share)
    return _fused(
        source,
        direct,
        correction,
        further,
        fusion,
        np.array([y + errors, stds]),
    )


def _fused(
    source: LowFidelity, direct: Model, correction: Model, wider: Model, fusion: Fusion, held: Any
) -> MultiFidelityModel:
    weighted = zip((direct, correction, wider), fusion.weights[[0, 2, 3]], strict=True)
    alone, corrected, further = (each._process if weight else None for each, weight in weighted)
    drift = FusionDrift(source, alone, corrected, further, direct._process.scaling, fusion)
    fields = tied_fields(direct, drift, fusion.shares, fusion.noise, fusion.variance)
    return MultiFidelityModel(*fields, direct, held, source, correction, wider, fusion)


def _line(coarse: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The intercept and the slope by least squares. The slope shrinks if it may be chance."""
    offsets, changes = coarse - coarse.mean(), y - y.mean()
    if np.ptp(coarse) <= 1e-12 * np.abs(coarse).max() or not np.ptp(y):
        return np.array([y.mean(), 0.0])
    slope = offsets @ changes / (offsets @ offsets)
    chance = np.sum((changes - slope * offsets) ** 2) / max(len(y) - 2, 1) / (offsets @ offsets)
    slope *= slope**2 / (slope**2 + chance + 1e-300)
    return np.array([y.mean() - slope * coarse.mean(), slope])


def _predicted(model: Model, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Held-out runs, which may lie beyond the others without a warning."""
    return by_chunks(functools.partial(_moments, model._process), np.asarray(runs.matrix))


@program()
def _moments(process: Process, matrix: Array) -> tuple[Array, Array]:
    found = process.predict(matrix, None, True)
    return found.mean, found.std


def _with_scalar(space: Space, coarse: np.ndarray) -> Space:
    """The space with the coarse output as its first scalar."""
    name, width = _NAME, np.ptp(coarse) or abs(coarse[0]) or 1.0
    while name in space.names:
        name += "'"
    return Space({name: (coarse.min(), coarse.min() + width)} | space.scalars, space.curves)


def _beside(space: Space, coarse: np.ndarray, runs: Runs) -> Runs:
    return Runs.from_matrix(space, np.column_stack([coarse, runs.matrix]))
