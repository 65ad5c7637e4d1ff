"""The route with hidden states: a few small recurrent networks, each trained without some runs.

So each member predicts the runs that it did not see, and no fold needs a fit of its own. Then all
train on for a while, on all runs.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.curves.grids import at_steps, hidden_grid, resting_limits
from fgp_jax.curves.recurrent import (
    PIECE,
    Lesson,
    Member,
    random_network,
    simulate,
    train,
)
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.curves.tapes import Gauges, Head, gauges_of, head_of, tape_of
from fgp_jax.curves.timeline import timed_curves
from fgp_jax.errors import whole_number
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import Taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.programs import in_threads
from fgp_jax.progress import progress_bar
from fgp_jax.tracing import row_of, stacked

# The members' spread on a new run, over that on a run which all but one have seen.
_SPREAD_ON_NEW_RUNS = 2.0


class HiddenState(NamedTuple):
    """The state of `Hidden`."""

    members: Member  # stacked
    gauges: Gauges
    head: Head
    limits: Float[Array, "2"]  # a floor and a ceiling that the output rests on
    to_times: Taps | None  # None if it steps on the output's times


@dataclasses.dataclass(frozen=True)
class Hidden(Route):
    """A route whose states nobody records: an ensemble of recurrent networks.

    It is for delays, many states, closed loops and long memory, and is tried if an input curve runs
    over the output's axis. Change it with `dataclasses.replace(fgp.routes.hidden, states=24)`.

    Attributes:
        name: what `model.weights` calls it.
        members: how many networks there are. Each does without its share of the runs.
        states: how many gated states each has.
        pairs: how many pairs of further states also turn about each other, as an oscillator's do.
        units: the width of the layer that moves the states on.
        updates: how long each member trains on short runs. Long ones take up to three times that.
        lanes: how many runs, or windows of long ones, each update sees.
        window: the most steps that an update looks back. A longer run is trained on in windows.
        rate: the size of the largest updates.
        decay: the share of an update's size by which the weights shrink.
        precision: that of the weights' prior. With more, a network keeps closer to a linear one.
        pessimism: see `Route`.
    """

    name: str = "hidden"
    members: int = 4
    states: int = 8
    pairs: int = 2
    units: int = 32
    updates: int = 1200
    lanes: int = 12
    window: int = 192
    rate: float = 0.02
    decay: float = 0.1
    precision: float = 15.0
    pessimism: float = 2.0
    description = "each step from hidden states, in a small recurrent network"

    def __post_init__(self) -> None:
        for name, least in {"members": 2, "pairs": 0, "window": 8}.items():
            whole_number(name, getattr(self, name), least)
        for name in ("states", "units", "updates", "lanes"):
            whole_number(name, getattr(self, name), 1)

    def suits(self, runs: Runs, y: OutputCurve, is_needed: bool) -> bool:
        varies = np.nanmax(np.fmax.reduce(y.values) - np.fmin.reduce(y.values)) > 1e-10
        return bool(varies and timed_curves(runs, y.t) and (is_needed or len(y.t) >= 10))

    def fit(self, key: Array, runs: Runs, y: OutputCurve) -> HiddenState:
        unseen = [np.arange(first, len(runs), self.members) for first in range(self.members)]
        return self.update(self._fitted(key, runs, y, unseen), runs, y, 0)

    def predict(self, state: HiddenState, runs: Runs) -> Forecast:
        tape = tape_of(state.gauges, state.head, runs)
        found = jax.vmap(lambda network: simulate(network, tape)[0].T)(state.members.network)
        found = (found if state.to_times is None else state.to_times(found)).swapaxes(0, 1)
        found = jnp.clip(found, *state.limits)
        mean = found.mean(axis=1)
        return Forecast(mean, None, (found - mean[:, None]) / found.shape[1] ** 0.5)

    def cross_fit(
        self, key: Array, runs: Runs, y: OutputCurve, folds: Folds
    ) -> tuple[HiddenState, Forecast]:
        shares = _shares(folds, self.members, len(runs))
        unseen = [np.concatenate([split.unseen for split in share]) for share in shares]
        state = self._fitted(key, runs, y, unseen)
        means = np.empty((len(shares), *y.values.shape))
        for member in range(len(shares)):
            alone = state._replace(members=row_of(state.members, slice(member, member + 1)))
            means[member] = self._moments(alone, runs, len(y.t))[0]
        held = np.empty(y.values.shape)
        for member, share in enumerate(shares):
            rows = np.concatenate([split.held for split in share])
            held[rows] = means[member, rows]
        # In any one run the spread would give away the error, since the others have seen the run.
        variance = _SPREAD_ON_NEW_RUNS * means.var(axis=0).mean(axis=0)
        state = self.update(state, runs, y, 0)
        return state, Forecast(held, np.broadcast_to(variance, held.shape))  # type: ignore[arg-type]

    def update(self, state: HiddenState, runs: Runs, y: OutputCurve, known: int) -> HiddenState:
        """Each member trains on for a while, on all runs."""
        steps = len(state.head.clock)
        nodes = y.t if state.to_times is None else np.linspace(y.t[0], y.t[-1], steps)
        lesson = lesson_of([(tape_of(state.gauges, state.head, runs), at_steps(y, nodes))])
        members = self.trained_on(np.random.default_rng(known), lesson, len(nodes), state.members)
        return state._replace(members=members, limits=lesson.limits)

    def notices(self, state: HiddenState | None, runs: Runs, y: OutputCurve) -> list[str]:
        if state is None or state.to_times is None:
            return []
        return [
            f"The route {self.name!r} takes {len(state.head.clock) - 1} even steps, and a spline "
            "fills in between them. The errors and bands include what that loses."
        ]

    @property
    def _predictor(self) -> Route:
        return Hidden() if type(self) is Hidden else self

    def _fitted(self, key: Array, runs: Runs, y: OutputCurve, unseen: list[Any]) -> HiddenState:
        nodes = hidden_grid(runs.space, y)
        # Only many short runs can tell a clock from what the inputs do.
        head = head_of(runs.space, nodes, has_clock=len(nodes) <= self.window)
        gauges = gauges_of(runs, head, nodes)
        lesson = lesson_of([(tape_of(gauges, head, runs), at_steps(y, nodes))])
        owners = np.repeat(np.arange(len(runs)), len(nodes))
        counts = [lesson.counts * ~np.isin(owners, each) for each in unseen]
        rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
        members = self.trained(rng, lesson, len(nodes), counts)
        return HiddenState(members, gauges, head, lesson.limits, _to_times(nodes, y.t))

    def trained_on(
        self, rng: np.random.Generator, lesson: Lesson, length: int, known: Member
    ) -> Member:
        """These networks after a while on the whole lesson."""
        return self.trained(rng, lesson, length, [lesson.counts] * len(known.error), known)

    def trained(
        self,
        rng: np.random.Generator,
        lesson: Lesson,
        length: int,
        counts: Sequence[Any],
        known: Member | None = None,
    ) -> Member:
        """A network for each way to count the errors, stacked. Those `known` only train on.

        `length` is that of each run, or 0 if the lesson is to be cut anywhere.
        """
        is_whole = 0 < length <= self.window
        window = length if is_whole else min(self.window, len(lesson.y))
        overlap = 0 if is_whole else window // 4
        lanes = min(self.lanes, -(-len(lesson.y) // (window - overlap)))
        longer = 1 if is_whole else np.clip((len(lesson.y) / 1000) ** 0.5, 1, 3)
        pieces = max(round(self.updates * longer * (1 if known is None else 0.25) / PIECE), 1)
        rates = _rates(pieces * PIECE) * self.rate * (1 if known is None else 0.3)

        def member(index: int, rng: np.random.Generator) -> Member:
            own = lesson._replace(counts=counts[index], watched=lesson.counts - counts[index])
            starts = _starts(rng, lesson.counts, len(rates), lanes, window, overlap)
            sizes = (self.states + 2 * self.pairs, self.pairs, self.units)
            fresh: Any = random_network(rng, lesson.tape, *sizes), 1.0
            first = Member(*fresh) if known is None else row_of(known, index)
            # Neighbouring steps of a long run tell less than those of different runs do.
            shrinkage = self.decay, self.precision * (1 if is_whole else 3)
            return train(window, overlap, first, own, starts, rates, shrinkage, advance)

        with progress_bar("Training hidden states", len(counts) * pieces) as advance:
            return stacked(in_threads(member, range(len(counts)), rng.spawn(len(counts))))


def lesson_of(records: Sequence[tuple[Any, Float[np.ndarray, "runs steps"]]]) -> Lesson:
    """Tapes and their outputs, with all runs end to end."""

    def joined(*parts: np.ndarray) -> np.ndarray:
        rows = [np.swapaxes(each, 0, 1).reshape(-1, *each.shape[2:]) for each in parts]
        return np.concatenate(rows, dtype=np.float32)

    tape, y = jax.tree.map(joined, *((tape, values.T) for tape, values in records))
    every = np.concatenate([values.ravel() for _, values in records])[None]
    limits = resting_limits(records[0][1] if len(records) == 1 else every)
    return Lesson(tape, np.nan_to_num(y), 1.0 * ~np.isnan(y), np.zeros(len(y)), limits)  # type: ignore[arg-type]


def _shares(folds: Folds, members: int, runs: int) -> list[Sequence[Any]]:
    """The folds that each member does without. Crossed groups may need more members."""
    for count in range(min(members, len(folds.splits)), len(folds.splits) + 1):
        parts = np.array_split(np.arange(len(folds.splits)), count)
        shares: list[Any] = [[folds.splits[i] for i in part] for part in parts]
        unseen = [len(np.unique(np.concatenate([s.unseen for s in each]))) for each in shares]
        if max(unseen) <= 0.7 * runs:
            break
    return shares


def _rates(updates: int) -> np.ndarray:
    """A short rise, and then half a cosine."""
    share = (np.arange(updates) + 1) / updates
    return np.minimum(20 * share, 1) * (0.502 + 0.498 * np.cos(np.pi * share))


def _starts(
    rng: np.random.Generator, counts: Any, updates: int, lanes: int, window: int, overlap: int
) -> np.ndarray:
    """Where each lane's window begins in each update: at a run, or on from its last window."""
    if overlap:
        first = (np.arange(lanes) + rng.random()) * len(counts) // lanes
        return (first[None] + (window - overlap) * np.arange(updates)[:, None]) % len(counts)
    rows = np.flatnonzero(counts.reshape(-1, window).any(axis=1))
    rounds = np.tile(rows, (-(-updates * lanes // len(rows)), 1))
    return window * rng.permuted(rounds, axis=1).ravel()[: updates * lanes].reshape(-1, lanes)


def _to_times(nodes: np.ndarray, t: np.ndarray) -> Taps | None:
    """From values at even nodes to `t`, along the cubic through the four nearest."""
    if nodes is t:
        return None
    places, width = (t - nodes[0]) / (nodes[1] - nodes[0]), min(4, len(nodes))
    columns = np.clip(places.astype(int) - 1, 0, len(nodes) - width)[:, None] + np.arange(width)
    powers = (places - columns[:, 0])[:, None] ** np.arange(width)
    return Taps(columns, powers @ np.linalg.inv(np.vander(np.arange(width), increasing=True)))
