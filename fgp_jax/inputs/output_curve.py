"""An output that is a curve: what each run gave at each time."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from fgp_jax.errors import InputError
from fgp_jax.tracing import as_floats, is_concrete, unmasked


@jax.tree_util.register_pytree_node_class
class OutputCurve:
    """The history of an output in each run: `fit`'s `y` for an output that is a curve.

    NaN or a NumPy mask marks a gap, and a row of NaN a missing run. `curve[rows]` selects runs.

    Args:
        t: increasing times, or places on any other axis: one grid for all runs, or a list with
            each run's own. Own grids may differ in length.
        values: one row for each run, as long as its grid.

    Attributes:
        t: `(times,)` for a common grid; else `(runs, times)`, with NaN after a shorter run's end.
        values: `(runs, times)`.
    """

    t: Float[np.ndarray, "*runs times"]
    values: Float[np.ndarray, "runs times"]

    def __init__(
        self, t: ArrayLike | Sequence[ArrayLike], values: ArrayLike | Sequence[ArrayLike]
    ) -> None:
        if not is_concrete(t, values):
            raise InputError(
                "an OutputCurve needs known values, so make it and fit it outside jit, vmap and "
                "grad; the fitted model can be used inside them"
            )
        times, found = _padded("t", t), _padded("the values of an OutputCurve", values)
        if found.ndim != 2 or times.shape not in (found.shape, found.shape[1:]):
            raise InputError(
                "an OutputCurve needs values of shape (runs, times), and t of shape (times,) or "
                f"the same as the values; got values {found.shape} and t {times.shape}"
            )
        _check(np.broadcast_to(times, found.shape), found, own=times.ndim == 2)
        is_common = times.ndim == 2 and len(times) and (times == times[:1]).all()
        self.t, self.values = times[0] if is_common else times, found

    @property
    def present(self) -> np.ndarray:
        """Whether each run has any value."""
        return ~np.isnan(self.values).all(axis=1)

    def of_run(self, index: int | np.integer) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of the run at `index`, without its gaps."""
        known = ~np.isnan(self.values[index])
        return (self.t if self.t.ndim == 1 else self.t[index])[known], self.values[index][known]

    def append(self, more: "OutputCurve") -> "OutputCurve":
        """These runs followed by `more`."""
        grids = [row for c in (self, more) for row in np.broadcast_to(c.t, c.values.shape)]
        return OutputCurve(grids, [*self.values, *more.values])

    def __getitem__(self, rows: Any) -> "OutputCurve":
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return OutputCurve(self.t if self.t.ndim == 1 else self.t[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        grid = "at {} times" if self.t.ndim == 1 else "at up to {} times of their own"
        return f"OutputCurve({len(self)} runs {grid.format(self.values.shape[1])})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.t, self.values), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "OutputCurve":
        curve = object.__new__(cls)
        curve.t, curve.values = (
            np.asarray(x) if isinstance(x, jax.Array) and is_concrete(x) else x for x in leaves
        )
        return curve


def _padded(name: str, given: Any) -> np.ndarray:
    """A copy as one array, in which rows that are shorter end in NaN."""
    given = unmasked(given)
    if not (isinstance(given, list) and given and all(np.ndim(r) == 1 for r in given)):
        return np.array(as_floats(name, given))
    rows = [as_floats(name, row) for row in given]
    longest = max(map(len, rows))
    return np.stack([np.pad(r, (0, longest - len(r)), constant_values=np.nan) for r in rows])


def _check(times: np.ndarray, values: np.ndarray, own: bool) -> None:
    known = ~np.isnan(times)
    before = np.pad(times, ((0, 0), (1, 0)), constant_values=np.nan)
    faults = {
        "a value is infinite; mark a gap by NaN": np.isinf(values),
        "t is infinite": np.isinf(times),
        "t is missing" + ", or shorter than the values" * own: ~known & ~(np.isnan(values) & own),
        "t does not increase": times <= np.fmax.accumulate(before, axis=1)[:, :-1],
    }
    for fault, where in faults.items():
        if where.any():
            run, place = np.argwhere(where)[0]
            raise InputError(f"in an OutputCurve, at index {place} of run {run}, {fault}")
