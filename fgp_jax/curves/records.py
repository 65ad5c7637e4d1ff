"""Few long runs: holding out stretches of time, simulating any length, and bands for both."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.blend import noise_variance
from fgp_jax.curves.hidden import Hidden, HiddenState, lesson_of
from fgp_jax.curves.recurrent import Network, Tape, simulate
from fgp_jax.curves.tapes import Head, gauges_of, head_of, tape_of
from fgp_jax.errors import InputError
from fgp_jax.gp.core.training import require_runs
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.programs import program
from fgp_jax.progress import progress_bar
from fgp_jax.tracing import array_module
from fgp_jax.validation.calibration import calibrate
from fgp_jax.validation.splits import stretches

# Training holds every step's features, which for two curves take about 0.6 GB for each million.
MOST_STEPS = 5_000_000
# A simulation goes in pieces of so many steps, so that one program serves every length.
_PIECE = 1024
# How soon a start is forgotten is seen from so many restarts, over at most so many steps.
_RESTARTS, _LONGEST_MEMORY = 24, 8 * _PIECE


class RecordBands(NamedTuple):
    """The variance of a simulation's errors, in standard units.

    Attributes:
        factors: on the `_parts` that the errors may follow.
        noise: the variance of one observation.
        start: what an unknown start adds, by the steps since. The last holds from there on.
        persistence: the correlation of the errors at neighbouring steps, without noise.
    """

    factors: Float[np.ndarray, "parts"]
    noise: Float[np.ndarray, ""]
    start: Float[np.ndarray, "steps"]
    persistence: Float[np.ndarray, ""]

    def settled(self, mean: Any) -> Float[Array, "runs steps"]:
        """The variance around this simulation, once the start is forgotten."""
        return array_module(self, mean).tensordot(self.factors, _parts(mean), 1)

    def variance(self, members: Float[Array, "members runs steps"]) -> Float[Array, "runs steps"]:
        """That of a new record. Where the members differ by more, it is they that count."""
        xp, steps = array_module(self, members), np.arange(members.shape[2])
        own = xp.maximum(self.settled(middle(members)), members.var(axis=0))
        return own + xp.asarray(self.start)[np.minimum(steps, len(self.start) - 1)][None]


def middle(members: Float[Any, "members runs steps"]) -> Float[Any, "runs steps"]:
    """The members' median, which one that strays over a long record cannot move."""
    return array_module(members).median(members, axis=0)


def _parts(mean: Any) -> Float[Array, "parts runs steps"]:
    """A constant, the square of the output's distance from its mean, and that of its change."""
    xp = array_module(mean)
    return xp.stack([1 + 0 * mean, mean**2, xp.diff(mean, prepend=mean[:, :1]) ** 2])


def fit_stretches(
    key: Array, route: Hidden, runs: Runs, head: Head, t: np.ndarray, y: np.ndarray
) -> tuple[HiddenState, Float[np.ndarray, "runs steps"], RecordBands]:
    """The route's state, each step as a member that did not see it predicts it, and the bands."""
    if y.size > MOST_STEPS:
        raise InputError(
            f"the runs have {y.size:,} steps in all, and the limit is {MOST_STEPS:,}; average "
            "neighbouring steps, or fit a part"
        )
    gauges = gauges_of(runs, head, t)
    lesson = lesson_of([(tape := tape_of(gauges, head, runs), y)])
    owners, unseen = stretches(~np.isnan(y), route.members, _correlation_time(y))
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    members = route.trained(rng, lesson, 0, [lesson.counts * ~each.ravel() for each in unseen])
    state = HiddenState(members, gauges, head, lesson.limits, None)
    held = np.take_along_axis(simulated(state, tape), owners[None], axis=0)[0]
    state = state._replace(members=route.trained_on(rng, lesson, 0, members))

    errors = y - held
    noise, counts = noise_variance(errors, y), 1.0 * ~np.isnan(errors)
    expected = errors * route.error_share(np.nanmean(errors**2), noise)
    factors = calibrate(expected, _parts(held), counts, known=noise)
    factors[0] = max(factors[0], 0.02 * np.nanmean(errors**2), 1e-12)
    lagged = np.nanmean(errors[:, 1:] * errors[:, :-1]) if np.isfinite(np.diff(y)).any() else 0.0
    persistence = np.clip(lagged / max(np.nanmean(errors**2) - noise, 1e-30), 0, 0.9999)
    start = _start_variance(state, runs, middle(simulated(state, tape)))
    return state, held, RecordBands(factors, np.float64(noise), start, persistence)  # type: ignore[arg-type]


def _correlation_time(y: Float[np.ndarray, "runs steps"]) -> int:
    """After how many steps the output's correlation with itself stays below a half, at first."""
    spectrum = np.abs(np.fft.rfft(np.nan_to_num(y), 2 * y.shape[1])) ** 2
    products = np.fft.irfft(spectrum.sum(axis=0))[: y.shape[1]]
    return int(np.argmax(products < products[0] / 2))


def _start_variance(state: HiddenState, runs: Runs, whole: np.ndarray) -> np.ndarray:
    """The squared error of a simulation begun in the middle of a run, by the steps since."""
    count, steps = whole.shape
    length, tapes, wanted = min(2 * steps // 3, _LONGEST_MEMORY), [], []
    for index, first in enumerate(np.linspace(1, steps - length, _RESTARTS).astype(int)):
        window, run = slice(first, first + length), index % count
        head = jax.tree.map(lambda rows, window=window: rows[window], state.head)
        tapes.append(tape_of(state.gauges, head, runs[run]))
        wanted.append(whole[run, window])
    tape = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *tapes)
    squares = np.mean((middle(simulated(state, tape)) - wanted) ** 2, axis=0)
    return np.maximum.accumulate(squares[::-1])[::-1]


def simulated(state: HiddenState, tape: Tape) -> Float[Any, "members runs steps"]:
    """Each member's output for a tape of any length, in standard units."""
    xp, (steps, runs, _), found = array_module(state, tape), tape.features.shape, []
    networks = state.members.network
    states = np.zeros((len(networks.start), runs, networks.start.shape[2]))
    with progress_bar("Simulating", -(-steps // _PIECE)) as advance:
        for first in range(0, steps, _PIECE):
            rows = np.minimum(np.arange(first, first + _PIECE), steps - 1)
            piece, states = _piece(networks, Tape(*(each[rows] for each in tape)), states)
            found.append(xp.asarray(piece))
            advance()
    return xp.clip(xp.concatenate(found, axis=1)[:, :steps].swapaxes(1, 2), *state.limits)


@program(effort=1)
def _piece(networks: Network, tape: Tape, states: Array) -> tuple[Array, Array]:
    found, after = jax.vmap(simulate, (0, None, 0))(networks, tape, states)
    return found, after[:, -1]


def timed_names(space: Space, head: Head) -> list[str]:
    """The inputs that the head reads step by step."""
    return [name for name, taps in zip(space.names, head.taps, strict=True) if taps is not None]


def on_own_axis(
    space: Space, timed: Sequence[str], step: float, new: Runs
) -> tuple[Runs, np.ndarray, Head]:
    """`new` in a model's space but for the length of the `timed` curves; its times; its `Head`."""
    require_runs(new)
    if lacking := [name for name in timed if not isinstance(new.space.curves.get(name), Curve)]:
        raise InputError(f"input {lacking[0]!r} is missing, or is not a curve")
    curves = {name: new.space.curve(name) for name in timed}
    for name, curve in curves.items():
        steps = [np.ptp(each.domain) / (each.size - 1) for each in (curve, space.curve(name))]
        if curve.outline and space.curve(name).outline and abs(steps[0] / steps[1] - 1) > 0.01:
            raise InputError(
                f"{name!r} has a time step of {steps[0]:g}, but had {steps[1]:g} when fitted; "
                "resample it, or convert the unit of its times"
            )
    t = shared_steps(curves, step)
    runs = new.in_space(space._with_curves(curves))
    return runs, t, head_of(runs.space, t, False, timed)


def shared_steps(curves: dict[str, Curve], step: float) -> np.ndarray:
    """Even times over the curves' domains, which may differ by a few missing samples."""
    starts, ends = np.transpose([curve.domain for curve in curves.values()])
    length = ends.max() - starts.min()
    if max(np.ptp(starts), np.ptp(ends)) > max(0.02 * length, 1.01 * step):
        domains = ", ".join(
            "{!r} from {:g} to {:g}".format(k, *c.domain) for k, c in curves.items()
        )
        raise InputError(f"the curves of a record must cover the same times, got {domains}")
    if (count := round(length / step)) > MOST_STEPS * 10:
        raise InputError(
            f"the curves span {count:,} steps of {step:g}; is their time in that unit?"
        )
    if count < 1:
        raise InputError(
            f"the curves span less than one step of {step:g}; is their time in that unit?"
        )
    return np.linspace(starts.min(), ends.max(), count + 1)
