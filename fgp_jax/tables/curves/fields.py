"""Sampled fields, each run at its own points, and their projection on a basis."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.kinds import VARIABLES, Field
from fgp_jax.inputs.origin import Origin
from fgp_jax.splines import gram, kronecker
from fgp_jax.tables.notices import Notices, counted, listed, quoted

_SIZES = {2: (2, 3, 4, 5, 6, 7, 8, 10, 12), 3: (2, 3, 4, 5, 6)}
_TOLERATED_LOSS = 1e-3
# Beyond this condition number the samples leave part of the field open.
_WORST_CONDITION = 1e3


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
                normal, bridged = normal + 1e-3 * most * _roughness(field), bridged + runs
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

    def inferred(self, size: Sequence[int] | int | None) -> Field:
        """A field that holds the samples. By default, the smallest that loses next to nothing."""
        every = np.concatenate([points for _, points, _ in self.meshes])
        domain, count = list(zip(every.min(axis=0), every.max(axis=0), strict=True)), every.shape[1]
        if flat := [VARIABLES[i] for i, (start, end) in enumerate(domain) if start == end]:
            raise InputError(f"field {quoted(self.name)} has samples at only one {flat[0]}")
        if np.ndim(size) and len(size) != count:  # type: ignore[arg-type]
            raise InputError(f"field {quoted(self.name)} needs {count} sizes, got {size}")
        field, distinct = None, [len(np.unique(values)) for values in every.T]
        for each in _SIZES[count] if size is None else ():
            trial = Field(tuple(min(each, most) for most in distinct), domain=domain)
            if field and trial.basis.size > min(len(points) for _, points, _ in self.meshes):
                break
            found, losses, bridged = self.projection(trial)
            if field and bridged and not self.projection(field)[2]:
                break
            field, rounding = trial, 1e-9 * np.abs(found).max()
            if np.sqrt(np.mean(losses**2)) <= _TOLERATED_LOSS * _variation(field, found) + rounding:
                break
        return field or Field(tuple(np.broadcast_to(size or 0, count).tolist()), domain=domain)

    def _on_unit_scale(self, field: Field, points: np.ndarray, run: int) -> np.ndarray:
        where = f"field {quoted(self.name)} in {self.labels[run]}"
        if points.shape[1] != len(field.size):
            raise InputError(
                f"{where} has {points.shape[1]} variables, and needs {len(field.size)}"
            )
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


def _variation(field: Field, coefficients: np.ndarray) -> float:
    centred = coefficients - coefficients.mean(axis=0)
    return float(np.sqrt(np.sum((centred @ gram(field.basis)) * centred) / len(centred)))


def _roughness(field: Field) -> np.ndarray:
    """The squared steps between neighbouring coefficients."""
    steps = [
        kronecker([np.diff(np.eye(k), int(i == axis), axis=0) for i, k in enumerate(field.size)])
        for axis in range(len(field.size))
    ]
    return np.concatenate(steps).T @ np.concatenate(steps)
