"""Sampled curves and fields, each run at its own points, and their projection on a basis.

A projection is least squares, with a penalty on roughness only where gaps call for one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import VARIABLES, Field
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Curve
from fgp_jax.splines import Basis, gram, kronecker
from fgp_jax.tables.notices import Notices, counted, listed, quoted

# How many times an error in the samples may grow, anywhere along the curve.
_MOST_GROWTH, _MOST_BRIDGED_GROWTH = 10.0, 5.0
# The share of the domain over which a slope fades where there are no samples.
_LEVELLING_LENGTH = 0.15
# Of a curve's standard deviation, in any one run.
_WORRYING_LOSS = 0.2
# Beyond this condition number the samples leave part of the field open.
_WORST_CONDITION = 1e3


class Grid(NamedTuple):
    """The runs that were sampled at the same increasing `t`."""

    runs: Int[np.ndarray, "runs"]
    t: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "runs points"]


class Projected(NamedTuple):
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
        grids = []
        for times, same in alike.items():
            numbers, rows = zip(*same, strict=True)
            grids.append(Grid(np.array(numbers), np.frombuffer(times), np.array(rows)))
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
    def even_count(self) -> int:
        """How many even steps of t hold the samples, but for gaps and jitter; 0 if none do."""
        steps = np.diff(self.t)
        if not (self.share_a_grid and len(steps)):
            return 0
        is_usual = np.abs(steps / np.median(steps) - 1) < 0.3
        if is_usual.mean() < 0.7:
            return 0
        count = int(np.round(steps / steps[is_usual].mean()).sum()) + 1
        return count if count <= 2 * len(self.t) else 0

    @functools.cached_property
    def extremes(self) -> Float[np.ndarray, "2"]:
        """The least and the greatest sample."""
        values = [grid.values for grid in self.grids]
        return np.array([min(v.min() for v in values), max(v.max() for v in values)])

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "runs 2"]:
        """The first and last t of each run."""
        ends = np.zeros((len(self.labels), 2))
        for grid in self.grids:
            ends[grid.runs] = grid.t[[0, -1]]
        return ends

    def projection(self, curve: Curve) -> Projected:
        """Least-squares coefficients, made smooth where a run's samples leave them free."""
        if curve.outline:
            return self._at_even_times(curve)
        # A large basis is there for detail, which a grid a third as fine still outlines.
        needed = min(curve.size, max(12, -(-curve.size // 3)))
        if self.usual_count < needed:
            raise InputError(
                f"curve {quoted(self.name)}: a grid of {counted(self.usual_count, 'point')} is too "
                f"coarse for {curve.size} basis functions; sample at least {needed} points, or fit "
                "with a smaller size"
            )
        found = Projected(np.zeros((len(self.labels), curve.size)), [], [])
        for grid in self.grids:
            t = np.asarray(curve.unit_time(grid.t))
            values = curve._unwrapped(grid.t, grid.values) if curve.angle else grid.values
            coefficients, residuals, bridged = _bridged_projection(curve.basis, t, values)
            if bridged:
                self._require_cover(grid, curve.size, curve.domain)
                found.bridged.extend(grid.runs.tolist())
            found.coefficients[grid.runs] = coefficients
            found.residuals.append(residuals)
        return found

    def _at_even_times(self, curve: Curve) -> Projected:
        """The values of a curve that keeps its samples, with straight lines across any gaps."""
        t, found = np.linspace(*curve.domain, curve.size), np.zeros((len(self.labels), curve.size))
        residuals, bridged = [], []
        for grid in self.grids:
            found[grid.runs] = [np.interp(t, grid.t, row) for row in grid.values]
            residuals.append(grid.values - [np.interp(grid.t, t, row) for row in found[grid.runs]])
            if np.diff(grid.t).max(initial=0) > 1.5 * (t[1] - t[0]):
                self._require_cover(grid, curve.size, curve.domain)
                bridged += grid.runs.tolist()
        return Projected(found, residuals, bridged)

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

    def coefficients(self, curve: Curve, notices: Notices) -> Float[np.ndarray, "runs size"]:
        """The projection, with a notice of what it lost and where it had to guess."""
        found = self.projection(curve)
        name, size = quoted(self.name), counted(curve.size, "basis function")
        if found.bridged and curve.outline:
            widest = max(np.diff(grid.t).max(initial=0) for grid in self.grids)
            notices.caution(
                f"Straight lines bridge the gaps in {name}, the widest of {widest:g}, in "
                f"{listed([self.labels[r] for r in sorted(found.bridged)], 4)}."
            )
        elif found.bridged:
            notices.caution(
                f"The grid of {name} is too coarse in places to fix {size}, so a smooth curve "
                f"bridges the gaps in {listed([self.labels[r] for r in sorted(found.bridged)], 4)}."
            )
        losses = np.zeros(len(self.labels))
        for grid, residuals in zip(self.grids, found.residuals, strict=True):
            losses[grid.runs] = np.sqrt(np.mean(residuals**2, axis=1))
        if losses.max() <= 1e-11 * np.abs(self.extremes).max():
            if not curve.outline:
                notices.tell(f"Projecting {name} on {size} lost nothing.")
            return found.coefficients
        values = np.concatenate([grid.values.ravel() for grid in self.grids])
        loss, spread = np.sqrt(np.mean(losses**2)), values.std() or abs(self.extremes[0])
        worst = self.labels[int(losses.argmax())]
        (notices.caution if losses.max() > _WORRYING_LOSS * spread else notices.tell)(
            f"Projecting {name} on {size} lost {loss:.2g} (rms), {_percent(loss / spread)} of its "
            f"standard deviation; most in {worst}, {_percent(losses.max() / spread)}."
        )
        return found.coefficients

    def _require_cover(self, grid: Grid, size: int, domain: tuple[float, float]) -> None:
        edges = np.concatenate([domain[:1], grid.t, domain[1:]])
        widest = np.diff(edges).argmax()
        start, end = edges[widest : widest + 2]
        if len(grid.t) < min(size, 4) or end - start > (domain[1] - domain[0]) / 2:
            raise InputError(
                f"curve {quoted(self.name)} in {self.labels[grid.runs[0]]}: the grid is too coarse "
                f"for {size} basis functions, with {counted(len(grid.t), 'point')} and none "
                f"between t = {start:g} and {end:g}; sample more points there"
            )


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _bridged_projection(
    basis: Basis, t: Float[np.ndarray, "points"], values: Float[np.ndarray, "runs points"]
) -> tuple[Float[np.ndarray, "runs size"], Float[np.ndarray, "runs points"], bool]:
    """Coefficients for samples at `t` in [0, 1], their residuals, and whether gaps were bridged."""
    design, probes = np.asarray(basis.evaluate(t)), _probes(basis)
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    if (growth := _growth(basis, singular, right)) < np.inf:
        coefficients = (values @ left / singular) @ right
        residuals = values - coefficients @ design.T
        # Samples that lie on a spline have no error to grow.
        harmless = growth * np.abs(residuals).max() <= 1e-3 * np.ptp(values)
        if growth <= _MOST_GROWTH or (harmless and len(t) > basis.size + 1):
            return coefficients, residuals, False
    normal = design.T @ design
    for weight in np.trace(normal) * np.logspace(-6, 3, 10):
        inverse = np.linalg.inv(normal + weight * _roughness(basis))
        growth = np.linalg.norm(probes @ inverse @ right.T * singular, axis=1).max()
        if growth <= _MOST_BRIDGED_GROWTH:
            break
    level = values.mean(axis=1, keepdims=True)  # free of the penalty, and so kept out of rounding
    coefficients = level + (values - level) @ design @ inverse
    return coefficients, values - coefficients @ design.T, True


def settles(basis: Basis, t: Float[np.ndarray, "points"]) -> bool:
    """Whether any samples at `t` fix the coefficients without bridging."""
    _, singular, right = np.linalg.svd(np.asarray(basis.evaluate(t)), full_matrices=False)
    return _growth(basis, singular, right) <= _MOST_GROWTH


def _growth(basis: Basis, singular: np.ndarray, right: np.ndarray) -> float:
    """How many times least squares magnifies an error, from the SVD of the basis on the grid."""
    if len(singular) < basis.size or singular[-1] <= 1e-7 * singular[0]:
        return np.inf
    return float(np.linalg.norm(_probes(basis) @ right.T / singular, axis=1).max())


@functools.lru_cache(maxsize=8)
def _probes(basis: Basis) -> Float[np.ndarray, "probes size"]:
    middles = (basis.knot_vector[1:] + basis.knot_vector[:-1])[basis.order - 1 : basis.size] / 2
    return np.asarray(basis.evaluate(np.concatenate([[0.0, 1.0], basis.centroids, middles])))


@functools.lru_cache(maxsize=8)
def _roughness(basis: Basis) -> Float[np.ndarray, "size size"]:
    """Curvature, and a little tension so that a curve levels off beyond its last sample."""
    steps = np.diff(np.eye(basis.size), axis=0)
    tension = steps.T @ steps / (2 * basis.size)
    if basis.order < 3:
        return tension
    bending = gram(basis, derivative=2) + gram(basis, derivative=1) / _LEVELLING_LENGTH**2
    return bending / np.trace(bending) + 1e-8 * tension  # which also joins across repeated knots


@dataclasses.dataclass(frozen=True)
class FieldSamples:
    """One field of every run: for each, its points and the values there, of which NaN is a gap."""

    name: str
    runs: Sequence[tuple[Float[np.ndarray, "points variables"], Float[np.ndarray, "points"]]]
    labels: Sequence[str]
    origin: Origin = Origin()

    @functools.cached_property
    def meshes(self) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
        """The runs that share their points, those points, and their values."""
        alike: dict[bytes, tuple[list[int], np.ndarray, list[np.ndarray]]] = {}
        for run, (points, values) in enumerate(self.runs):
            if not (present := ~np.isnan(values)).any():
                raise InputError(f"field {quoted(self.name)} has no samples in {self.labels[run]}")
            own = alike.setdefault(points[present].tobytes(), ([], points[present], []))
            own[0].append(run)
            own[2].append(values[present])
        return [(runs, points, np.array(values)) for runs, points, values in alike.values()]

    @property
    def extremes(self) -> Float[np.ndarray, "2"]:
        """The least and the greatest sample."""
        values = np.concatenate([values.ravel() for _, _, values in self.meshes])
        return np.array([values.min(), values.max()])

    def projection(self, field: Field) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Least-squares coefficients, each run's rms loss, and the runs with gaps to bridge."""
        found, losses = np.zeros((len(self.runs), field.basis.size)), np.zeros(len(self.runs))
        bridged: list[int] = []
        for runs, points, values in self.meshes:
            design = np.asarray(field.basis.evaluate(self._on_unit_scale(field, points, runs[0])))
            normal = design.T @ design
            least, *_, most = np.linalg.eigvalsh(normal)
            if least * _WORST_CONDITION**2 < most:
                normal, bridged = normal + 1e-3 * most * _field_roughness(field), bridged + runs
            level = values.mean(axis=1, keepdims=True)  # so that it is kept out of rounding
            found[runs] = level + np.linalg.solve(normal, design.T @ (values - level).T).T
            losses[runs] = np.sqrt(np.mean((values - found[runs] @ design.T) ** 2, axis=1))
        return found, losses, sorted(bridged)

    def coefficients(self, field: Field, notices: Notices) -> Float[np.ndarray, "runs size"]:
        """The projection, with a notice of what it lost and where it had to guess."""
        found, losses, bridged = self.projection(field)
        name, size = quoted(self.name), " x ".join(map(str, field.size)) + " basis functions"
        if gaps := sum(int(np.isnan(values).sum()) for _, values in self.runs):
            notices.caution(f"Field {name} lacks {counted(gaps, 'sample')}; used the others.")
        if bridged:
            notices.caution(
                f"The samples of {name} are too few in places to fix {size}, so a smooth field "
                f"bridges the gaps in {listed([self.labels[run] for run in bridged], 4)}."
            )
        span = np.ptp(self.extremes) or abs(self.extremes[0])
        worst = self.labels[int(losses.argmax())]
        if losses.max() <= 1e-9 * np.abs(self.extremes).max():
            notices.tell(f"Projecting {name} on {size} lost nothing.")
        else:
            (notices.caution if losses.max() > 0.05 * span else notices.tell)(
                f"Projecting {name} on {size} lost up to {losses.max():.2g} (rms), "
                f"{100 * losses.max() / span:.2g}% of its range, in {worst}."
            )
        return found

    def _on_unit_scale(self, field: Field, points: np.ndarray, run: int) -> np.ndarray:
        where = f"field {quoted(self.name)} in {self.labels[run]}"
        if points.shape[1] != len(field.size):
            cause = f"has {points.shape[1]} variables, and needs {len(field.size)}"
            raise InputError(f"{where} {cause}")
        start, end = np.array(field.domain).T
        unit = (points - start[None]) / (end - start)[None]
        # A little beyond the domain is a coordinate that was rounded when it was written.
        wrong = (np.abs(unit - 0.5).max(axis=0) > 0.5 + 1e-5) | (np.ptp(unit, axis=0) < 0.5 - 1e-5)
        if wrong.any():
            own, axis = points[:, wrong.argmax()], int(wrong.argmax())
            raise InputError(
                f"{where} is sampled from {VARIABLES[axis]} = {own.min():g} to {own.max():g}, "
                f"which does not fit its domain [{start[axis]:g}, {end[axis]:g}]"
            )
        if 2 * len(points) < field.basis.size:
            raise InputError(
                f"{where} has {counted(len(points), 'sample')}, too few for {field.basis.size} "
                "basis functions; sample more points, or use a smaller size"
            )
        return unit.clip(0, 1)


def _field_roughness(field: Field) -> np.ndarray:
    """The squared steps between neighbouring coefficients."""
    steps = [
        kronecker([np.diff(np.eye(k), int(i == axis), axis=0) for i, k in enumerate(field.size)])
        for axis in range(len(field.size))
    ]
    return np.concatenate(steps).T @ np.concatenate(steps)
