"""Routes that lean on a coarser simulator's curves.

They are given runs with two further curves at the end: the coarse output's mean and its variance,
at the output's times. `with_coarse` adds them.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from fgp_jax.curves.components import Components
from fgp_jax.curves.grids import mean_by_time
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.curves.stepping import Stepping
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.resampling import straight_taps
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import array_module

# No input has such names, which end in a control character.
_MEAN, _VARIANCE = "coarse mean\n", "coarse variance\n"
_MOST_CORNERS = 257


def with_coarse(runs: Runs, mean: Any, variance: Any) -> Runs:
    """The runs with a coarse model's curves."""
    curve = Curve(mean.shape[1], 2, outline=4)
    space = runs.space._with_curves({_MEAN: curve, _VARIANCE: curve})
    blocks = [runs.matrix, mean, variance]
    return Runs.tree_unflatten(space, (array_module(blocks).concatenate(blocks, axis=1),))


@dataclasses.dataclass(frozen=True)
class Leaning(Route):
    """A multiple of the coarse curve, and another route for what that leaves.

    Attributes:
        name: what `model.weights` calls it.
        inner: that other route. One that steps also reads the coarse curve, as an input.
    """

    name: str
    inner: Route

    @property
    def description(self) -> str:  # type: ignore[override]
        """What it predicts, in a few words."""
        if isinstance(self.inner, Components):
            return "a multiple of the coarse curve, and components of the rest"
        return f"the same by {self.inner.name!r}, with the coarse curve as an input"

    def suits(self, runs: Runs, y: OutputCurve, is_needed: bool) -> bool:
        return self.inner.suits(*self._problem(self._line(runs, y), runs, y), is_needed)

    def fit(self, key: Array, runs: Runs, y: OutputCurve) -> dict[str, Any]:
        line = self._line(runs, y)
        return line | {"inner": self.inner.fit(key, *self._problem(line, runs, y))}

    def predict(self, state: dict[str, Any], runs: Runs) -> Forecast:
        found = self.inner._forecast(
            state["inner"], self._inputs(state, runs), runs[_MEAN].shape[1]
        )
        return self._whole(state, runs, found)

    def cross_fit(
        self, key: Array, runs: Runs, y: OutputCurve, folds: Folds
    ) -> tuple[Any, Forecast]:
        """The multiple has seen all runs, but is one number among all their values."""
        line = self._line(runs, y)
        inner, held = self.inner.cross_fit(key, *self._problem(line, runs, y), Folds(folds.splits))
        return line | {"inner": inner}, self._whole(line, runs, held)

    def update(self, state: Any, runs: Runs, y: OutputCurve, known: int) -> Any:
        inner = self.inner.update(state["inner"], *self._problem(state, runs, y), known)
        return state | {"inner": inner}

    @property
    def _predictor(self) -> Route:
        return Leaning("leaning", self.inner._predictor)

    def _line(self, runs: Runs, y: OutputCurve) -> dict[str, Any]:
        """The multiple that best tells the runs apart, and the units of what it leaves."""
        coarse = np.where(np.isnan(y.values), np.nan, runs[_MEAN])
        own, theirs = (each - mean_by_time(each, y.t)[None] for each in (y.values, coarse))
        spread = np.nansum(theirs**2)
        slope = np.nansum(own * theirs) / spread if spread > 1e-24 * np.nansum(coarse**2) else 0.0
        left, even = (
            y.values - slope * coarse,
            np.linspace(y.t[0], y.t[-1], min(len(y.t), _MOST_CORNERS)),
        )
        units = np.array([np.nanmean(left), max(np.nanstd(left), 1e-9)])
        return {"slope": np.float64(slope), "units": units, "to_corners": straight_taps(y.t, even)}

    def _inputs(self, line: dict[str, Any], runs: Runs, domain: Any = (0, 1)) -> Runs:
        """What the inner route reads. Only its fit needs the coarse curve's domain."""
        space = runs.space._only(runs.space.names[:-2])
        blocks = [runs.matrix[:, : space.width]]
        if not isinstance(self.inner, Components):
            blocks.append(line["to_corners"](runs[_MEAN]))
            scale = float(np.std(blocks[1]) or 1) if isinstance(blocks[1], np.ndarray) else 1.0
            space = space._with_curves(
                {_MEAN: Curve(blocks[1].shape[1], 2, domain=domain, scale=scale)}
            )
        return Runs.tree_unflatten(space, (array_module(blocks).concatenate(blocks, axis=1),))

    def _problem(
        self, line: dict[str, Any], runs: Runs, y: OutputCurve
    ) -> tuple[Runs, OutputCurve]:
        left = (y.values - line["slope"] * runs[_MEAN] - line["units"][0]) / line["units"][1]
        return self._inputs(line, runs, y.t[[0, -1]]), OutputCurve(y.t, left)

    def _whole(self, line: dict[str, Any], runs: Runs, found: Forecast) -> Forecast:
        slope, (center, scale) = line["slope"], line["units"]
        own = 0.0 if found.variance is None else scale**2 * found.variance
        deviations = None if found.deviations is None else scale * found.deviations
        mean = slope * runs[_MEAN] + center + scale * found.mean
        return Forecast(mean, own + slope**2 * runs[_VARIANCE], deviations)


LEANING: dict[str, Route] = {
    each.name: each
    for each in (
        Leaning("coarse + components", Components()),
        Leaning("coarse + level", Stepping("level", 0)),
        Leaning("coarse + rate", Stepping("rate", 1)),
    )
}
