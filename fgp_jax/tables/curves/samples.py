"""Sampled curves, each run on its own grid, and their projection on a basis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Curve
from fgp_jax.splines import Basis
from fgp_jax.tables.curves.bridging import bridged_projection
from fgp_jax.tables.notices import Notices, counted, listed, quoted


class Grid(NamedTuple):
    """The runs that were sampled at the same increasing `t`."""

    runs: Int[np.ndarray, "runs"]
    t: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "runs points"]


class Projection(NamedTuple):
    """Coefficients, what they miss on each grid, and the runs whose samples did not fix them."""

    coefficients: Float[np.ndarray, "runs size"]
    residuals: list[Float[np.ndarray, "runs points"]]
    bridged: list[int]


@dataclasses.dataclass(frozen=True)
class Samples:
    """One curve of every run. `labels` name the runs in messages, as in "row 5"."""

    name: str
    grids: Sequence[Grid]
    labels: Sequence[str]
    origin: Origin = Origin()

    @classmethod
    def by_run(
        cls,
        name: str,
        runs: Sequence[tuple[np.ndarray, np.ndarray]],
        labels: Sequence[str],
        origin: Origin,
        optional: bool = False,
    ) -> "Samples":
        """From each run's increasing t and its values, in which NaN is a gap.

        If the curve is `optional`, as an output is, a run with no samples is on no grid.
        """
        alike: dict[bytes, list[tuple[int, np.ndarray]]] = {}
        for run, (t, values) in enumerate(runs):
            present = ~np.isnan(values)
            if not present.any():
                if optional:
                    continue
                raise InputError(f"curve {quoted(name)} has no samples in {labels[run]}")
            alike.setdefault(t[present].tobytes(), []).append((run, values[present]))
        grids = [
            Grid(
                np.array([run for run, _ in same]), np.frombuffer(t), np.array([v for _, v in same])
            )
            for t, same in alike.items()
        ]
        return cls(name, grids, labels, origin)

    @functools.cached_property
    def t(self) -> Float[np.ndarray, "points"]:
        """Every t at which some run has a sample."""
        return np.unique(np.concatenate([grid.t for grid in self.grids]))

    @functools.cached_property
    def usual_count(self) -> int:
        """The median number of samples in a run."""
        return int(np.median([len(grid.t) for grid in self.grids for _ in grid.runs]))

    @property
    def share_a_grid(self) -> bool:
        """Whether the runs were sampled at the same t, apart from gaps."""
        return len(self.t) <= 1.5 * self.usual_count

    @functools.cached_property
    def extremes(self) -> Float[np.ndarray, "2"]:
        """The least and the greatest sample."""
        values = [grid.values for grid in self.grids]
        return np.array([min(v.min() for v in values), max(v.max() for v in values)])

    def projection(self, curve: Curve) -> Projection:
        """Least-squares coefficients, made smooth where a run's samples leave them free."""
        # A large basis is there for detail, which a grid a third as fine still outlines.
        needed = min(curve.size, max(12, -(-curve.size // 3)))
        if self.usual_count < needed:
            raise InputError(
                f"curve {quoted(self.name)}: a grid of {counted(self.usual_count, 'point')} is too "
                f"coarse for {curve.size} basis functions; sample at least {needed} points, or fit "
                "with a smaller size"
            )
        found = Projection(np.zeros((len(self.labels), curve.size)), [], [])
        for grid in self.grids:
            t = np.asarray(curve.unit_time(grid.t))
            values = curve._unwrapped(grid.t, grid.values) if curve.angle else grid.values
            coefficients, residuals, bridged = bridged_projection(curve.basis, t, values)
            if bridged:
                self._require_cover(grid, curve.basis, curve.domain)
                found.bridged.extend(grid.runs.tolist())
            found.coefficients[grid.runs] = coefficients
            found.residuals.append(residuals)
        return found

    def within(self, domain: tuple[float, float], notices: Notices) -> "Samples":
        """The samples inside a domain. Most must be, or t is probably in other units."""
        start, end = domain
        slack = 1e-5 * (end - start)  # for a t that was rounded when it was written
        grids, outside = [], []
        for grid in self.grids:
            inside = (grid.t >= start - slack) & (grid.t <= end + slack)
            if inside.mean() <= 0.5:
                raise InputError(
                    f"curve {quoted(self.name)} is sampled from {grid.t[0]:g} to {grid.t[-1]:g} in "
                    f"{self.labels[grid.runs[0]]}, largely outside the domain [{start:g}, {end:g}]"
                )
            outside += grid.t[~inside].tolist()
            grids.append(Grid(grid.runs, grid.t[inside].clip(start, end), grid.values[:, inside]))
        if outside:
            notices.caution(
                f"Left out the samples of {quoted(self.name)} outside the domain [{start:g}, "
                f"{end:g}], at t = {listed([f'{t:g}' for t in sorted(set(outside))], 4)}."
            )
        return dataclasses.replace(self, grids=grids)

    def report(self, found: Projection, notices: Notices) -> None:
        """Say how much of the curve a projection lost, and where it had to guess."""
        name, size = quoted(self.name), counted(found.coefficients.shape[1], "basis function")
        if found.bridged:
            notices.caution(
                f"The grid of {name} is too coarse in places to fix {size}, so a smooth curve "
                f"bridges the gaps in {listed([self.labels[r] for r in sorted(found.bridged)], 4)}."
            )
        losses = np.zeros(len(self.labels))
        for grid, residuals in zip(self.grids, found.residuals, strict=True):
            losses[grid.runs] = np.sqrt(np.mean(residuals**2, axis=1))
        if losses.max() <= 1e-11 * np.abs(self.extremes).max():
            notices.tell(f"Projecting {name} on {size} lost nothing.")
            return
        loss, span = np.sqrt(np.mean(losses**2)), np.ptp(self.extremes) or abs(self.extremes[0])
        worst = self.labels[int(losses.argmax())]
        (notices.caution if losses.max() > 0.05 * span else notices.tell)(
            f"Projecting {name} on {size} lost {loss:.2g} (rms), {100 * loss / span:.2g}% of its "
            f"range; most in {worst}, {100 * losses.max() / span:.2g}%."
        )

    def _require_cover(self, grid: Grid, basis: Basis, domain: tuple[float, float]) -> None:
        edges = np.concatenate([domain[:1], grid.t, domain[1:]])
        widest = np.diff(edges).argmax()
        start, end = edges[widest : widest + 2]
        if len(grid.t) < min(basis.size, 4) or end - start > (domain[1] - domain[0]) / 2:
            raise InputError(
                f"curve {quoted(self.name)} in {self.labels[grid.runs[0]]}: the grid is too coarse "
                f"for {basis.size} basis functions, with {counted(len(grid.t), 'point')} and none "
                f"between t = {start:g} and {end:g}; sample more points there"
            )
