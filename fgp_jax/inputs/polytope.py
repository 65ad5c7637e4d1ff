"""Linear constraints between scalars, met as the image of a box.

Fourier-Motzkin elimination gives each scalar the interval that those placed before it leave open,
such that the later ones can still be placed. A box coordinate is a share of that interval, after a
warp that makes a uniform box come out nearly uniform.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fgp_jax.errors import InputError
from fgp_jax.inputs.curve import TOLERANCE
from fgp_jax.inputs.formulas import Node, Relation
from fgp_jax.inputs.kinds import Category, Scalar
from fgp_jax.tracing import array_module

_MOST_SCALARS, _MOST_ROWS = 30, 300
_KNOTS = np.linspace(0, 1, 33)
_TRIAL_POINTS, _TRIAL_ROUNDS = 8192, 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Polytope:
    """Some scalars, in the order in which they are placed, each as a share z of its bounds.

    Attributes:
        columns: where they are in a run.
        kinds: "integer", "log", "plain", or "settled" if the earlier ones leave it no room.
        spans: for an integer upper − lower, and for a log scale upper / lower − 1.
        lows: for each, rows (a, c) such that it is at least a'z + c for the earlier z.
        highs: the same, for at most.
        rows: the declared constraints, as a'z + c ≤ 0.
        warps: for each, the share of its interval at evenly spaced box coordinates.
    """

    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    kinds: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    spans: Float[np.ndarray, "scalars"]
    lows: tuple[np.ndarray, ...]
    highs: tuple[np.ndarray, ...]
    rows: Float[np.ndarray, "rows scalars+1"]
    warps: Float[np.ndarray, "scalars knots"]

    def from_box(self, box: Any) -> Any:
        """Whole runs with these scalars' box coordinates made feasible, on the unit scale."""
        return self.written(box, self.placed(box[:, np.array(self.columns)])[0])

    def to_box(self, unit: Any) -> Any:
        """The inverse of `from_box`."""
        xp, own, box = array_module(self, unit), unit[:, np.array(self.columns)], []
        z = self._shares(own)
        for i, kind in enumerate(self.kinds):
            low, high = self._interval(i, z[:, :i])
            step = 1 / self.spans[i] if kind == "integer" else 0.0
            share = (own[:, i] - low + step / 2) / xp.maximum(high - low + step, TOLERANCE)
            box.append(xp.interp(share, self.warps[i], _KNOTS))
        return self.written(unit, xp.stack(box, axis=1))

    def excess(self, unit: Any) -> Float[Any, "runs"]:
        """How far each run passes the constraints."""
        return _affine(self._shares(unit[:, np.array(self.columns)]), self.rows).max(axis=1)

    def placed(self, box: Any) -> tuple[Float[Any, "runs scalars"], Float[Any, "runs"]]:
        """These scalars on the unit scale, and the log of how much the map stretches the box."""
        xp = array_module(self, box)
        z, units, volume = box[:, :0], [], xp.zeros(len(box))
        for i, kind in enumerate(self.kinds):
            low, high = self._interval(i, z)
            warp, at = xp.asarray(self.warps)[i], box[:, i] * (len(_KNOTS) - 1)
            cell = xp.clip(xp.floor(at), 0, len(_KNOTS) - 2).astype(int)
            slope, width = warp[cell + 1] - warp[cell], high - low
            share = warp[cell] + slope * (at - cell)
            unit = low + width * share
            if kind == "integer":
                width = xp.round(width * self.spans[i]) + 1
                unit = low + xp.minimum(xp.floor(share * width), width - 1) / self.spans[i]
            if kind != "settled":
                volume += xp.log(xp.maximum(width * slope, 1e-300))
            units.append(unit)
            z = xp.concatenate([z, self._share(i, unit)[:, None]], axis=1)
        return xp.stack(units, axis=1), volume

    def written(self, runs: Any, own: Any) -> Any:
        """`runs` with `own` in these scalars' columns."""
        sources = np.arange(runs.shape[1])
        sources[list(self.columns)] = runs.shape[1] + np.arange(len(self.columns))
        return array_module(runs, own).concatenate([runs, own], axis=1)[:, sources]

    def _interval(self, i: int, earlier: Any) -> tuple[Any, Any]:
        """What is left open for one scalar, on the unit scale."""
        xp, span = array_module(self, earlier), self.spans[i]
        low, high = _affine(earlier, self.lows[i]).max(1), _affine(earlier, self.highs[i]).min(1)
        if self.kinds[i] == "integer":
            return xp.ceil(low * span - 1e-7) / span, xp.floor(high * span + 1e-7) / span
        if self.kinds[i] == "log":
            low, high = (xp.log1p(xp.maximum(z, 0) * span) / xp.log1p(span) for z in (low, high))
        return low, high

    def _share(self, i: int, unit: Any) -> Any:
        xp, span = array_module(self, unit), self.spans[i]
        return xp.expm1(unit * xp.log1p(span)) / span if self.kinds[i] == "log" else unit

    def _shares(self, own: Any) -> Any:
        shares = [self._share(i, own[:, i]) for i in range(len(self.kinds))]
        return array_module(shares).stack(shares, axis=1)


def split_relations(
    scalars: Mapping[str, Scalar | Category],
    relations: Sequence[tuple[str, Relation]],
    fixed: Mapping[str, float],
    listed: Collection[str],
) -> tuple[Polytope | None, tuple[tuple[str, Node], ...]]:
    """The polytope of the linear constraints; and each other one's text, and what must be ≤ 0.

    Scalars that are `fixed` count as numbers. Those with `listed` values stay out of the polytope.
    """
    names, rows, texts, others = list(scalars), [], [], []
    apart = [k in listed or bool(getattr(each, "values", ())) for k, each in scalars.items()]
    for text, (excess, is_equality) in relations:
        with np.errstate(all="ignore"):
            row = excess.linear(names, fixed)
        if row is None or row[:-1][np.array(apart, bool)].any():
            if is_equality:
                raise InputError(
                    f"constraint {text!r}: an equality must be linear in scalars that are not "
                    "kept to listed values; or allow a range, as in '1.99 <= a * b <= 2.01'"
                )
            others.append((text, excess))
        elif not np.isfinite(row).all():
            raise InputError(f"constraint {text!r}: its numbers must be finite")
        elif row[:-1].any():
            rows += [tuple(row), tuple(-row)][: 1 + is_equality]
            texts.append(text)
        elif not set(excess.names) & fixed.keys():
            raise InputError(f"constraint {text!r}: it must depend on a scalar")
        elif (abs(row[-1]) if is_equality else row[-1]) > TOLERANCE:
            raise InputError(f"the known values break the constraint {text!r}")
    given = tuple(scalars.items()), tuple(rows), tuple(dict.fromkeys(texts)), bool(fixed)
    return _polytope_of(*given) if rows else None, tuple(others)


@functools.lru_cache(maxsize=32)
def _polytope_of(
    scalars: tuple[tuple[str, Scalar | Category], ...],
    inequalities: tuple,
    texts: tuple[str, ...],
    some_are_known: bool,
) -> Polytope:
    """From rows (a, c) that each stand for a'x + c ≤ 0. Any that cannot be kept are refused."""
    names, rows = [name for name, _ in scalars], np.array(inequalities)
    used = _usable({i: scalars[i] for i in np.flatnonzero(rows[:, :-1].any(axis=0)).tolist()})
    # Whole numbers are placed first and plain scalars last, as those can fill any gap.
    columns = sorted(used, key=lambda i: (not used[i].integer, not used[i].log))
    own = [used[i] for i in columns]
    lower, upper = np.array([each.bounds for each in own]).T
    slopes = rows[:, columns]
    rows = _normalized(np.column_stack([slopes * (upper - lower), rows[:, -1] + slopes @ lower]))
    if _greatest(np.zeros(len(own) + 1), rows) is None:
        raise InputError(
            f"no values within the bounds meet the constraints {list(texts)}"
            + ", given what is known" * some_are_known
        )
    lows, highs = _eliminated(rows)
    kinds = tuple("integer" if s.integer else "log" if s.log else "plain" for s in own)
    spans = np.array([s.upper / s.lower - 1 if s.log else s.upper - s.lower for s in own])
    flat = np.tile(_KNOTS, (len(own), 1))
    found = Polytope(tuple(columns), kinds, spans, lows, highs, rows, flat)
    return _evened(_checked(found, [names[i] for i in columns], some_are_known))


def _usable(used: Mapping[int, tuple[str, Scalar | Category]]) -> dict[int, Scalar]:
    if len(used) > _MOST_SCALARS:
        raise InputError(f"constraints may hold {_MOST_SCALARS} scalars at most, got {len(used)}")
    found = {}
    for column, (name, each) in used.items():
        if isinstance(each, Category) or each.periodic or (each.integer and each.log):
            raise InputError(
                f"{name!r} cannot stand in a constraint: categories, periodic scalars and integers "
                "on a log scale cannot"
            )
        found[column] = each
    return found


def _affine(z: Any, rows: Any) -> Any:
    return z @ rows[:, :-1].T + rows[None, :, -1]


def _normalized(rows: np.ndarray) -> np.ndarray:
    sizes = np.abs(rows[:, :-1]).max(axis=1, initial=0.0)
    return rows[sizes > 1e-13] / sizes[sizes > 1e-13, None]


def _greatest(row: np.ndarray, rows: np.ndarray) -> float | None:
    """The greatest value of `row` in the unit box under `rows`; None if they cannot be met."""
    from scipy.optimize import linprog  # slow to import

    exact = {"primal_feasibility_tolerance": 1e-10}
    found = linprog(-row[:-1], rows[:, :-1], -rows[:, -1], bounds=(0, 1), options=exact)
    return row[-1] - found.fun if found.success else None


def _eliminated(rows: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    lows: list[np.ndarray] = []
    highs: list[np.ndarray] = []
    for i in reversed(range(rows.shape[1] - 1)):
        own, rest, one = rows[:, i], np.delete(rows, i, axis=1), np.eye(i + 1)[-1:]
        below, above = own < -1e-13, own > 1e-13
        lows.insert(0, np.concatenate([0 * one, -rest[below] / own[below, None]]))
        highs.insert(0, np.concatenate([one, -rest[above] / own[above, None]]))
        pairs = (lows[0][:, None] - highs[0][None]).reshape(-1, i + 1)
        rows = _normalized(np.concatenate([rest[~below & ~above], pairs]))
        if len(rows) > _MOST_ROWS:
            raise InputError("the constraints are too many and too entangled; use fewer")
        for index in reversed(range(len(rows))):
            others = np.delete(rows, index, axis=0)
            if (most := _greatest(rows[index], others)) is not None and most <= 1e-12:
                rows = others
    return tuple(lows), tuple(highs)


def _checked(polytope: Polytope, names: list[str], may_be_fixed: bool) -> Polytope:
    """The polytope with its settled scalars marked, if its whole numbers leave no gaps."""
    box = np.random.default_rng(0).random((_TRIAL_POINTS, len(names)))
    z, kinds = polytope._shares(unit := polytope.placed(box)[0]), list(polytope.kinds)
    for i, name in enumerate(names):
        low, high = polytope._interval(i, z[:, :i])
        if kinds[i] == "integer" and (high < low).any():
            raise InputError(
                f"the constraints can leave no whole number for {name!r}; loosen them, or give the "
                "integers in them factors of 1"
            )
        if np.ptp(unit[:, i]) <= TOLERANCE and not may_be_fixed:
            raise InputError(f"the constraints leave {name!r} only one value, so it cannot vary")
        if (high - low).max() <= TOLERANCE and kinds[i] != "integer":
            if kinds[i] == "log":
                raise InputError(
                    f"an equality needs a scalar that is not on a log scale, as {name!r} is"
                )
            kinds[i] = "settled"
    return dataclasses.replace(polytope, kinds=tuple(kinds))


def _evened(polytope: Polytope) -> Polytope:
    """The polytope with warps that give each share the distribution that it has in uniform runs."""
    rng = np.random.default_rng(0)
    for done in range(1, _TRIAL_ROUNDS + 1):
        box = rng.random((_TRIAL_POINTS, len(polytope.kinds)))
        volume = polytope.placed(box)[1]
        # The first weights are too uneven to trust, so they are tempered.
        weights = np.exp((volume - volume.max()) / max(1.0, volume.std()))
        warps = polytope.warps.copy()
        for i in np.flatnonzero(np.not_equal(polytope.kinds, "settled")):
            mass = np.histogram(box[:, i], _KNOTS, weights=weights)[0] / weights.sum()
            step = 0.9 if 3 * done <= 2 * _TRIAL_ROUNDS else 0.3
            below = step * np.append(0, np.cumsum(mass)) + (1 - step) * _KNOTS
            warps[i, 1:-1] = np.interp(_KNOTS[1:-1], below, warps[i])
        polytope = dataclasses.replace(polytope, warps=warps)
    return polytope
