"""How a proposal changes two runs in one group of columns."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.inputs.space import Space


@dataclasses.dataclass(frozen=True)
class Swap:
    """Exchange one group of columns.

    Attributes:
        sizes: the number of columns in each group.
        reach: how far apart two exchanged levels of one column may be, as a share of all levels.
            Once a design is good, hardly any exchange of distant levels improves it.
    """

    sizes: tuple[int, ...]
    reach: float = 0.03

    def offsets(self, group: Array, draw: Array, n: Array | np.int32) -> Array:
        """How many places apart the two runs are, in the order of the group's first column."""
        ordered = jnp.asarray(np.equal(self.sizes, 1))[group]
        near = jnp.minimum(n, 2 + self.reach * n.astype(float)).astype(np.float32) ** draw
        return jnp.minimum(
            jnp.where(ordered, near, 1 + draw * (n - 1).astype(np.float32)).astype(np.int32), n - 1
        )

    def __call__(self, rows: Float[Array, "2 width"], group: Array, draw: Array) -> Array:
        return jnp.where(self._columns(group), rows[::-1], rows)

    def _columns(self, group: Array) -> Array:
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)[None] == group


@dataclasses.dataclass(frozen=True)
class SwapOrShift(Swap):
    """Exchange one of the first `swapped` columns, or shift another of one run within [0, 1]."""

    swapped: int = 0

    def __call__(self, rows: Float[Array, "2 width"], group: Array, draw: Array) -> Array:
        shifted = jnp.stack([jnp.clip(rows[0] + (2 * draw - 1) ** 3, 0.0, 1.0), rows[1]])
        changed = jnp.where(group < self.swapped, rows[::-1], shifted)
        return jnp.where(self._columns(group), changed, rows)


def swap_in(space: Space, sizes: tuple[int, ...]) -> Swap:
    """The exchange that suits a space. Where runs share values, near ones would change nothing."""
    return Swap(sizes) if space._axes.counts is None else Swap(sizes, reach=1.0)
