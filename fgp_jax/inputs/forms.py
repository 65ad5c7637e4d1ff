"""How each kind of input becomes coordinates, and the M of its squared distance δ'Mδ.

A number, a curve and a field are their own coefficients. An angle is a point on a circle, and a
level is a corner of a simplex. A form holds no bounds or names, so it may be static under `jit`.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fgp_jax.splines import AnyBasis, Basis, gram, quadrature
from fgp_jax.tracing import array_module

# On a circle of this radius a small step counts as much as on a line with the same bounds.
RADIUS = 1 / (2 * math.pi)
_NODES = 8


@dataclasses.dataclass(frozen=True)
class Form:
    """What designs and models need to know of one input.

    Attributes:
        basis: a curve's or a field's; None for a scalar.
        levels: how many a category has; else 0.
        turns: whether the values are angles, of which 1 on the unit scale is a whole turn.
    """

    basis: AnyBasis | None = None
    levels: int = 0
    turns: bool = False

    @property
    def columns(self) -> int:
        """How many columns it has in a run."""
        return 1 if self.basis is None else self.basis.size

    @property
    def size(self) -> int:
        """How many coordinates it has."""
        return self.levels or self.columns * (1 + self.turns)

    @property
    def is_plain(self) -> bool:
        """Whether its columns are its coordinates."""
        return not (self.levels or self.turns)

    def coordinates(self, unit: Any) -> Float[Any, "runs size"]:
        """The coordinates of its columns, which are given on the unit scale."""
        xp = array_module(unit)
        if self.levels:
            return 1.0 * (xp.round(unit * (self.levels - 1)) == np.arange(self.levels)[None])
        if not self.turns:
            return unit
        values, back = _sampling(self.basis)
        angles = 2 * math.pi * unit @ values
        return RADIUS * xp.concatenate([xp.cos(angles) @ back, xp.sin(angles) @ back], axis=1)

    def metric(self, of_values: Any = None) -> Float[Any, "size size"]:
        """M: by default that of the L2 norm, in which any two levels are 1 apart."""
        if self.levels:
            return np.eye(self.levels) / 2
        if of_values is None:
            of_values = np.ones((1, 1)) if self.basis is None else gram(self.basis)
        return array_module(of_values).kron(np.eye(2), of_values) if self.turns else of_values

    @property
    def averages(self) -> Float[np.ndarray, "size terms"]:
        """What takes its coordinates to the terms of a linear mean."""
        if self.levels:
            return np.eye(self.levels)[:, 1:]
        own = np.ones(1) if self.basis is None else self.basis.integrals
        return np.kron(np.eye(1 + self.turns), own[:, None])

    @property
    def extremes(self) -> Float[np.ndarray, "size size"]:
        """E, such that the sum of M * E is the squared distance of two values that are far apart.

        They are the constants 0 and 1, opposite angles, or two levels on average.
        """
        if self.levels:
            return 2 * (np.eye(self.levels) - 1 / self.levels) / (self.levels - 1)
        ones = np.ones((self.columns, self.columns))
        return self.metric(2 * RADIUS**2 * ones) if self.turns else ones


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The forms of all inputs, in order."""

    forms: tuple[Form, ...] = ()

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether a run's columns are its coordinates."""
        return all(form.is_plain for form in self.forms)

    def coordinates(self, unit: Any, origin: Any = None) -> Float[Any, "runs coordinates"]:
        """The coordinates of runs on the unit scale, or of runs that have had `origin` taken off.

        Plain inputs stay as they are given.
        """
        if self.is_plain:
            return unit
        blocks, done, first = [], 0, 0
        for form in self.forms:
            if not form.is_plain:
                own = slice(first, first + form.columns)
                block = unit[:, own] if origin is None else unit[:, own] + origin[None, own]
                blocks += [unit[:, done:first], form.coordinates(block)]
                done = own.stop
            first += form.columns
        return array_module(unit, origin).concatenate([*blocks, unit[:, done:]], axis=1)

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of coordinates of each input."""
        return tuple(form.size for form in self.forms)

    @functools.cached_property
    def is_embedded(self) -> np.ndarray:
        """For each coordinate, whether it is not simply a column."""
        return np.repeat([not form.is_plain for form in self.forms], self.sizes)


@functools.lru_cache(maxsize=64)
def _sampling(basis: Basis | None) -> tuple[np.ndarray, np.ndarray]:
    """From coefficients to values at some points, and from those to the nearest spline."""
    if basis is None:
        return np.ones((1, 1)), np.ones((1, 1))
    t, widths = quadrature(basis, nodes=max(_NODES, basis.order))
    values = np.asarray(basis.evaluate(t)).T
    return values, np.linalg.solve(gram(basis), values * widths[None]).T
