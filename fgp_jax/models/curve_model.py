"""A model of an output curve: how it is fitted from its routes, and what the user does with it."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

import fgp_jax as fgp
from fgp_jax.compilation import by_chunks
from fgp_jax.curves.blend import Blend, RouteWeights, noise_variance, size_bands, weigh_routes
from fgp_jax.curves.endings import unpadded
from fgp_jax.curves.grids import common_grid, mean_by_time, on_grid, resting_limits
from fgp_jax.curves.leaning import LEANING, with_coarse
from fgp_jax.curves.records import middle, on_own_axis, simulated, timed_names
from fgp_jax.curves.tapes import tape_of
from fgp_jax.curves.timeline import curves_on_axis
from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.core.structure import structure_of
from fgp_jax.gp.core.training import require_runs
from fgp_jax.gp.parts.automatic import QUICK, checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored
from fgp_jax.models.curve_description import curve_notices, describe_curves
from fgp_jax.models.curve_file import read_curves, score_models, stored_curves
from fgp_jax.models.curve_prediction import CurvePrediction, curve_prediction, require_curves
from fgp_jax.models.labels import widened
from fgp_jax.models.low_fidelity import low_fidelity_of
from fgp_jax.models.new_runs import in_model_space, joint_matrix, warn_if_outside
from fgp_jax.models.number import Model
from fgp_jax.models.record_model import LEAST_VALUES, RecordModel, fit_record
from fgp_jax.models.surrogate import Surrogate
from fgp_jax.programs import briefly, in_threads, program
from fgp_jax.routes import BUILT_IN, Components, Folds, Hidden, Route
from fgp_jax.runtime import require_float64
from fgp_jax.settings import BySettings
from fgp_jax.tracing import AnyArray, array_module, is_concrete, require_key, row_of
from fgp_jax.validation.calibration import allowance
from fgp_jax.validation.groups import shared_factors
from fgp_jax.validation.splits import Split, plan_splits
from fgp_jax.validation.stacking import HeldOut

_log = logging.getLogger("fgp_jax")
_FOLDS, _LEAST_RUNS = 8, 6
# With this weight, a route is as good as the blend.
_ALONE = 0.9
_STATIC = {"static": True}


class FoldResults(NamedTuple):
    """Each training run as the other runs predict it, in the user's units; NaN if none did."""

    mean: Float[np.ndarray, "runs times"]
    std: Float[np.ndarray, "runs times"]  # without noise
    errors: Float[np.ndarray, "tried"]  # each route's root mean square


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurveModel(Surrogate):
    """What `fit` returns for an `OutputCurve`. It is a pytree, and printing it gives a summary.

    Attributes:
        runs: the training runs.
        y: their output curves, with gaps in place of any padding.
        t: the times at which it predicts: the runs' common grid; or else an even one, with more
            times wherever the runs resolve something finer.
    """

    runs: Runs
    y: OutputCurve
    t: Float[AnyArray, "times"]
    _blend: Blend
    _held_out: FoldResults
    _allowed: tuple[BySettings[Route], ...] = dataclasses.field(metadata=_STATIC)
    _tried: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _used: tuple[str, ...] = dataclasses.field(metadata=_STATIC)  # those of the blend
    kind: ClassVar[str] = "curves"
    _to_number: ClassVar[str] = 'read one off the curves, as in fgp.summarize(model, "max")'

    @property
    def spec(self) -> ModelSpec:
        """The model of each principal component's score."""
        return self._blend.states[0].processes.structure.spec

    @property
    def routes(self) -> dict[str, Route]:
        """The components, and every other route that `fit` was allowed to try, by name."""
        return {"components": Components()} | {r.value.name: r.value for r in self._allowed}

    @property
    def low_fidelity(self) -> Any:
        """The coarse model or function that `fit` was given, or None."""
        return None if self._blend.coarse is None else self._blend.coarse.given

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each route that was tried."""
        weights = np.asarray(self._blend.weighting.weights).tolist()
        return dict.fromkeys(self._tried, 0.0) | dict(zip(self._used, weights, strict=True))

    @property
    def held_out_errors(self) -> dict[str, float]:
        """The RMSE on held-out runs of each route and of their "blend", over the runs' spread.

        The spread is the root of the mean, over the times, of the variance between runs.
        """
        t = np.asarray(self.t)
        values = on_grid(self.y, t)
        spread = np.sqrt(np.nanmean((values - mean_by_time(values, t)) ** 2)) or 1.0
        blend = np.sqrt(np.nanmean((values - self._held_out.mean) ** 2))
        errors = [*np.asarray(self._held_out.errors), blend]
        return {k: float(e / spread) for k, e in zip((*self._tried, "blend"), errors, strict=True)}

    @property
    def held_out(self) -> CurvePrediction:
        """Each training run as the other runs predict it, noise included, from the fit itself.

        It is slightly optimistic, since the weights and the stepping routes' parameters have seen
        all runs; `cross_validate` refits those too. Runs that `update` added have NaN.
        """
        blend, (mean, std, _) = jax.device_get(self._blend), self._held_out
        mean, std = jax.device_put((mean, np.sqrt(std**2 + blend.scale**2 * blend.bands.noise)))
        return CurvePrediction(mean, std, t=self.t, _limits=tuple(blend.limits))

    @property
    def notices(self) -> list[str]:
        """Plain sentences on anything odd in the training data or the fit."""
        return curve_notices(self)

    @property
    def _curves(self) -> Self:
        return self

    @property
    def _first(self) -> Model:
        """A model of a number on the same runs, for checking new ones. It has no outputs."""
        require_float64()
        runs = self.runs[self.y.present] if is_concrete(self) else self.runs
        return Model(
            runs._outlined(), np.zeros(len(runs)), None, *row_of(self._blend.states[0][1:], 0)
        )

    def _training(self) -> tuple[np.ndarray, Runs, OutputCurve]:
        """The rows of the runs that have any value at `t`, and those runs as a route sees them."""
        t, center, scale = jax.device_get((self.t, self._blend.center, self._blend.scale))
        y = OutputCurve(t, (on_grid(self.y, t) - center) / scale)
        return (rows := np.flatnonzero(y.present)), self.runs[rows], y[rows]

    def _score_models(self) -> list[Model]:
        """The model of each principal component's score."""
        return score_models(self._blend.states[0], *self._training()[1:])

    def predict(
        self, new: Runs, *, observation: bool = False, quantiles: Sequence[float] | None = None
    ) -> CurvePrediction:
        require_runs(new)
        if others := self._of_other_length(new):
            return self._over_own_times(new, others[0], bool(observation), quantiles)
        matrix, blend = in_model_space(self, new)[0].matrix, self._blend
        warn_if_outside(self._first, new)
        mean, variance = by_chunks(functools.partial(_moments, blend, bool(observation)), matrix)
        return curve_prediction(self.t, mean, variance, blend.limits, quantiles)

    def _of_other_length(self, new: Runs) -> list[str]:
        """The curves that have another domain than the model's."""
        theirs = new.space.curves
        return [k for k, c in self.space.curves.items() if theirs.get(k, c).domain != c.domain]

    def _over_own_times(self, new: Runs, name: str, observation: bool, quantiles: Any) -> Any:
        """Runs of another length, if hidden states without a clock predict all but alone."""
        blend, (best, weight) = self._blend, max(self.weights.items(), key=lambda each: each[1])
        state = blend.states[self._used.index(best)]
        is_free = isinstance(self.routes[best], Hidden) and not state.head.clock.shape[1]
        if not (is_free and weight >= _ALONE and name in timed_names(self.space, state.head)):
            own, theirs = (each.space.curves[name].domain for each in (self, new))
            raise InputError(
                f"curve {name!r} has another basis or domain than expected: it runs over {theirs}, "
                f"and this model needs a whole run, over {own}. Only the route 'hidden' predicts "
                "over other lengths, where it has all the weight and the runs are long"
            )
        step = float(np.ptp(self.t)) / (len(state.head.clock) - 1)
        runs, t, head = on_own_axis(self.space, timed_names(self.space, state.head), step, new)
        members = simulated(state, tape_of(state.gauges, head, runs))
        usual = np.nanmean(np.asarray(self._held_out.std) ** 2) / float(blend.scale) ** 2
        variance = array_module(members).maximum(members.var(axis=0), usual)
        variance = blend.scale**2 * (variance + observation * blend.bands.noise)
        mean = blend.in_output_units(middle(members))
        return curve_prediction(t, mean, variance, blend.limits, quantiles)

    def sample_paths(
        self, key: Array, new: Runs, n: int = 1, *, observation: bool = False
    ) -> Float[Array, "n runs times"]:
        require_key(key)
        joint_matrix(self._first, new)
        matrix = new.in_space(self.space).matrix
        return _paths(whole_number("n", n, 1), self._blend, bool(observation), key, matrix)

    def update(self, runs: Runs, y: Any, *, noise_variance: Any = None) -> Self:
        """The weights and the bands stay as they were, and each route takes the new runs in."""
        if noise_variance is not None:
            raise InputError("a model of curves estimates its noise; leave noise_variance out")
        require_curves(runs, y, self)
        n, t, blend = len(self.y), np.asarray(self.t), jax.device_get(self._blend)
        every_y = _without_padding(self.y.append(y), n)
        grown = dataclasses.replace(
            self, runs=self.runs.append(runs.in_space(self.space)), y=every_y
        )
        (rows, seen, standard), y = grown._training(), every_y[n:]
        if (known := int(np.sum(rows < n))) + y.present.sum() > len(rows):
            raise InputError(f"a new run has no value from {t[0]:g} to {t[-1]:g}; fit anew")
        leaned = seen if blend.coarse is None else with_coarse(seen, *blend.coarse.at(seen))
        states = tuple(
            self.routes[name].update(state, leaned if name in LEANING else seen, standard, known)
            if y.present.any()
            else state
            for name, state in zip(self._used, blend.states, strict=True)
        )
        # A limit was a guess, and goes if the new runs pass it.
        passed = [(y.values < blend.limits[0]).any(), (y.values > blend.limits[1]).any()]
        limits = np.where(passed, [-np.inf, np.inf], blend.limits)
        blend = jax.device_put(dataclasses.replace(blend, states=states, limits=limits))
        unknown = np.full((len(y), len(t)), np.nan)
        mean, std = (np.concatenate([each, unknown]) for each in self._held_out[:2])
        held = self._held_out._replace(mean=mean, std=std)
        grown = dataclasses.replace(grown, _blend=blend, _held_out=held)
        return grown.labelled(*widened(self.labels, runs))

    def refit(self, key: Array, rows: Any) -> "CurveModel":
        routes = [each.value for each in self._allowed if each.value.name not in LEANING]
        options = {"routes": routes, "unpad": False, "low_fidelity": self.low_fidelity}
        return fgp.fit(key, self.runs[rows], self.y[rows], self.spec, **options)

    def _predicted_by(self, fitted: Any, rows: Any) -> Any:
        found = fitted.predict(self.runs[rows], observation=True)
        # With grids of their own, fewer runs may cover another stretch.
        curves = (OutputCurve(fitted.t, part) for part in (found.mean, found.std))
        return [on_grid(curve, np.asarray(self.t)).T for curve in curves]

    def _joined(self, prediction: Any) -> CurvePrediction:
        limits = tuple(np.asarray(self._blend.limits))
        return CurvePrediction(prediction[0].T, prediction[1].T, t=self.t, _limits=limits)

    def describe(self) -> str:
        return describe_curves(self)

    def stored(self) -> Stored:
        return stored_curves(self)

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        runs, y, t, blend, held, *routes = read_curves(archive, document, members)
        return cls(runs, y, t, blend, FoldResults(**held), *routes)


@program(effort=1)
def _moments(blend: Blend, observation: Array, matrix: Array) -> tuple[Array, Array]:
    return blend.moments(matrix, observation)


@program(static=1, effort=1)
def _paths(n: int, blend: Blend, observation: Array, key: Array, matrix: Array) -> Array:
    return blend.draw(key, matrix, n, observation)


def fit_curves(
    key: Array,
    runs: Runs,
    y: OutputCurve,
    spec: ModelSpec | None,
    routes: Any,
    unpad: bool,
    low_fidelity: Any,
) -> CurveModel | RecordModel:
    """Fit each route, weigh them by their errors on whole runs held out, and size the bands."""
    require_curves(runs, y, key)
    allowed = checked_routes(routes)
    if y.present.sum() < _LEAST_RUNS:
        if low_fidelity is not None:
            raise InputError(f"a curve with a low_fidelity needs at least {_LEAST_RUNS} fine runs")
        return fit_record(key, runs, y, _route_for_records(allowed, runs, y))
    y = _without_padding(y) if unpad else y
    values = on_grid(y, t := common_grid(y))
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    seen, values = runs[present], values[present]
    center, scale, limits = np.nanmean(values), np.nanstd(values) or 1.0, resting_limits(values)
    standard = OutputCurve(t, (values - center) / scale)

    tried = _routes_to_try(allowed, spec, seen, standard)
    folds, coarse, given = _folds(key, seen, tried[0].spec), None, [seen] * len(tried)
    if low_fidelity is not None:
        coarse = low_fidelity_of(low_fidelity, seen, t)
        leaned = with_coarse(seen, *coarse.at(seen))
        more = [each for each in LEANING.values() if each.suits(leaned, standard, False)]
        allowed, tried, given = allowed | LEANING, tried + more, given + [leaned] * len(more)
    with briefly():
        fits = in_threads(lambda each, own: each.cross_fit(key, own, standard, folds), tried, given)
    states, forecasts = zip(*fits, strict=True)
    means, variances = np.stack([(f.mean, f.total_variance) for f in forecasts], axis=1)
    expected = np.array(
        [_as_when_whole(*each, standard.values) for each in zip(tried, means, strict=True)]
    )
    held = HeldOut(standard.values, expected, variances, 1.0 * ~np.isnan(values))
    weights, inflations, fallback = weigh_routes(held, "components" in allowed)
    used = np.union1d([0], np.flatnonzero(weights))  # the components come first, and always stay
    weighting = RouteWeights(weights[used], inflations[used], fallback)
    shares, mean, own = weighting.mix(expected[used], variances[used])
    both = mean, (shares * means[used]).sum(axis=0)
    likely, mean = np.clip(both, *(limits - center) / scale)
    spent = allowance(weights, len(tried), len(seen))
    bands = size_bands(likely, own, standard, spent, -center / scale)

    by_run = np.full((2, len(runs), len(t)), np.nan)
    by_run[:, present] = center + scale * mean, scale * np.sqrt(bands.variance(mean, own))
    errors = scale * np.sqrt(np.nanmean((means - standard.values) ** 2, axis=(1, 2)))
    blend = Blend(
        space=runs.space,
        routes=tuple(BySettings(tried[i]._predictor) for i in used),
        states=tuple(states[i] for i in used),
        center=center,
        scale=scale,  # type: ignore[arg-type]
        limits=limits,  # type: ignore[arg-type]
        weighting=weighting,
        bands=bands,
        coarse=coarse,
    )
    return CurveModel(
        runs,
        y,
        t,
        jax.device_put(blend),
        FoldResults(by_run[0], by_run[1], errors),
        tuple(map(BySettings, allowed.values())),
        tuple(route.name for route in tried),
        tuple(tried[i].name for i in used),
    )


def _as_when_whole(route: Route, held: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Held-out curves, with errors of the size that the route has when it is given all runs."""
    if route.pessimism == 1:
        return held
    errors = held - y
    share = route.error_share(np.nanmean(errors**2), noise_variance(errors, y))
    return held - (1 - share) * np.nan_to_num(errors)


def _route_for_records(allowed: dict[str, Route], runs: Runs, y: OutputCurve) -> Hidden:
    """The one route that can do with fewer runs, if these suit it."""
    hidden = [each for each in allowed.values() if isinstance(each, Hidden)]
    if (count := int(np.sum(~np.isnan(y.values)))) < LEAST_VALUES:
        lack = f"{LEAST_VALUES} values in all, and these have {count}"
    elif not curves_on_axis(runs.space, np.sort(y.t[~np.isnan(y.t)])):
        lack = "an input curve over the output's times"
    elif not hidden:
        lack = "the route 'hidden'"
    else:
        return hidden[0]
    raise InputError(
        f"a record needs {lack}. An output curve is fitted as a record unless it has at least "
        f"{_LEAST_RUNS} runs, and this has {y.present.sum()}"
    )


def checked_routes(given: Any) -> dict[str, Route]:
    """The routes that the user means, by name."""
    given = (
        list(BUILT_IN) if given is None else [given] if isinstance(given, str | Route) else given
    )
    if not isinstance(given, Sequence) or not given:
        raise InputError(f"routes must be some of {tuple(BUILT_IN)} or Routes, got {given!r}")
    found: dict[str, Route] = {}
    for each in given:
        if isinstance(each, str) and each not in BUILT_IN:
            raise unknown_name("route", each, BUILT_IN)
        if not isinstance(route := BUILT_IN[each] if isinstance(each, str) else each, Route):
            hint = f"; write {each.__name__}()" if isinstance(each, type) else ""
            raise InputError(
                f"a route must be a name or an instance of a Route, got {each!r}{hint}"
            )
        if not isinstance(name := getattr(route, "name", None), str):
            raise InputError(f'the route {type(route).__name__} needs a name, as in name = "mine"')
        is_reserved = name in ("blend", *LEANING) or (name == "components") != isinstance(
            route, Components
        )
        if is_reserved or found.setdefault(name, route) is not route:
            raise InputError(f"the name {name!r} is taken; give each route one of its own")
    # Those with a name come first and in one order, so that the order given changes nothing.
    return {name: found[name] for name in BUILT_IN if name in found} | found


def _routes_to_try(allowed: dict[str, Any], spec: Any, runs: Runs, y: OutputCurve) -> list[Any]:
    """The components with their spec, then the other routes that suit these data."""
    first, is_needed = allowed.get("components", Components()), "components" not in allowed
    others = [r for r in allowed.values() if r is not first and r.suits(runs, y, is_needed)]
    if is_needed and not others:
        raise InputError(
            f"the routes {list(allowed)} do not suit these runs; allow 'components'. A route that "
            "steps needs an output that varies, with few gaps, and an input curve that varies on "
            f"its axis, {y.t[0]:g} to {y.t[-1]:g}"
        )
    return [dataclasses.replace(first, spec=checked_spec(first.spec or spec, QUICK)), *others]


def _folds(key: Array, runs: Runs, spec: ModelSpec) -> Folds:
    least = max(structure_of(spec, runs.space).least_runs, 3)
    plan = plan_splits(shared_factors(runs), len(runs), _FOLDS, least)
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    order = np.arange(len(runs)) if plan.apart else rng.permutation(len(runs))
    return Folds([Split(order[held], order[unseen]) for held, unseen in plan.splits])


def _without_padding(y: OutputCurve, since: int = 0) -> OutputCurve:
    y, padded = unpadded(y, since)
    if len(padded):
        _log.warning(
            "These runs jump to a constant and stay there, which is taken as padding after an "
            "early stop and left out: %s. If the jumps are real, fit with unpad=False "
            "(--no-unpad).",
            ", ".join(f"#{run + 1}" for run in padded),
        )
    return y
